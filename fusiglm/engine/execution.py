"""A workflow planned, run, published and recorded."""

import gc
import logging
import os
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.pipeline.plugins.base import PluginBase

from fusiglm.core.errors import InputError
from fusiglm.engine import digests
from fusiglm.engine.cluster import LOCAL, check_plugin, run_with_plugin
from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.lineage import Lineage, Steps
from fusiglm.engine.local import Scheduler, Workers
from fusiglm.engine.locks import claiming, publishing
from fusiglm.engine.node import StepNode, notices_from
from fusiglm.engine.outputs import OutputFolder
from fusiglm.engine.publish import PROV, Presenter, publish
from fusiglm.engine.request import Request, Resources
from fusiglm.engine.result import RunResult, WorkflowError
from fusiglm.engine.step import Step
from fusiglm.io.stored.record import FailedStep, FinishedStep, Invocation
from fusiglm.io.text import absolute

# Set on each workflow, since Nipype also reads settings from files that we do not control.
EXECUTION = {
    "hash_method": "content",
    "remove_unnecessary_outputs": False,
    "remove_node_directories": False,
    "stop_on_first_crash": False,
    "stop_on_first_rerun": False,
    "local_hash_check": True,
    "create_report": False,
    "write_provenance": False,
    "crashfile_format": "txt",
    "poll_sleep_duration": 0.05,
}


class _Expander(PluginBase):
    """Runs nothing, so that `Workflow.run` only returns the expanded graph."""

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        pass


@contextmanager
def _quiet_nipype() -> Iterator[None]:
    loggers = [logging.getLogger(f"nipype.{name}") for name in ("workflow", "interface", "utils")]
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, whose passes over a growing graph cost more than building it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _expand(workflow: Any, work: Path, resources: Resources, invocation: str) -> Any:
    workflow.base_dir = str(work)
    workflow.config["execution"].update(EXECUTION, crashdump_dir=str(work / "logs"))
    if resources.plugin not in LOCAL:
        workflow.config["execution"]["poll_sleep_duration"] = 0.5
    with without_collection():
        graph = workflow.run(plugin=_Expander())
    for node in graph:
        if type(node) is Node and isinstance(node.interface, Step):
            node.__class__ = StepNode
            node.adopt()
        if isinstance(node, StepNode):
            node.invocation = invocation
    return graph


def _plan(lineage: Lineage, chosen: set[Any]) -> dict[str, str]:
    planned: dict[str, str] = {}
    for node in lineage.nodes:
        if node not in chosen:
            continue
        before = [n for n in (lineage.names[w.source] for w in lineage.wires[node]) if n in planned]
        if not isinstance(node, StepNode):
            reason: str | None = "Nipype decides for this node"
        elif before:
            reason = f"it follows {before[0]}"
        else:
            try:
                reason = node.staleness()
            except OSError as error:
                reason = f"{error.filename} cannot be read"
        if reason:
            planned[lineage.names[node]] = reason
    return planned


class _Execution:
    def __init__(
        self, workflow: Any, presenter: Presenter, request: Request, out: Path | None, work: Path
    ) -> None:
        self.workflow, self.presenter, self.out, self.work = workflow, presenter, out, work
        self.resources, self.scope = request.resources, request.scope
        self.invocation = uuid.uuid4().hex
        self.outcomes: dict[Any, StepError | None] = {}
        self.steps: list[FinishedStep | FailedStep] = []

    def plan(self) -> RunResult:
        digests.recall(self.work / "digests.json")
        graph = _expand(self.workflow, self.work, self.resources, self.invocation)
        self.lineage = Lineage(graph)
        self.chosen = {node for node in graph if self.scope.holds(node)}
        self.borrowed: Steps = {}
        if self.out:
            folder = OutputFolder(self.out)
            folder.refuse_foreign(dict.fromkeys([*self.presenter.reserved_names, PROV]))
            self.borrowed = self.lineage.borrow(graph, self.chosen, folder.earlier, self.out)
        graph.remove_nodes_from([node for node in self.lineage.nodes if node not in self.chosen])
        self.graph = graph
        return RunResult(_plan(self.lineage, self.chosen))

    def check(self, result: RunResult) -> None:
        # Steps that are all up to date have accepted these same inputs before.
        if result.planned:
            self.presenter.check()

    def run(self, result: RunResult, progress: Callable[[int, int], None] | None) -> None:
        resources = self.resources

        def report(node: Any, failure: StepError | None) -> None:
            self.outcomes[node] = failure
            if progress:
                progress(len(self.outcomes), len(self.chosen))

        workers = Workers() if resources.plugin == "MultiProc" and resources.cores > 1 else None
        try:
            if workers:
                workers.start(min(resources.cores, (len(result.planned) + 3) // 4))
            self.check(result)
            stale = [node for node in self.chosen if self.lineage.names[node] in result.planned]
            files = {p for n in stale for each in self.lineage.own_files(n).values() for p in each}
            digests.prefetch(files, resources.cores)
            if resources.plugin in LOCAL:
                Scheduler(self.graph, workers, resources.cores, resources.memory).run(report)
            else:
                arguments, config = resources.plugin_args, self.workflow.config
                run_with_plugin(
                    self.graph, resources.plugin, arguments, resources.nprocs, config, report
                )
        finally:
            if workers:
                workers.close()

    def summarise(self, result: RunResult) -> None:
        standing, details = dict(self.borrowed), []
        notices = list(self.presenter.origin.notices)
        for node, name in self.lineage.names.items():
            if node not in self.chosen:
                continue
            if node not in self.outcomes:
                result.not_run.append(name)
            elif failure := self.outcomes[node]:
                self.steps.append(self.lineage.describe_failure(node, failure))
                details.append(f"{name}: {failure}\n{failure.details}")
            else:
                standing[name] = self.lineage.describe(node, standing, self.invocation)
                self.steps.append(standing[name])
                notices += [notice.given_by(name) for notice in standing[name].notices]
        result.steps += [step.to_json() for step in self.steps]
        result.notices += [notice.to_json() for notice in notices]
        if details:
            result.log = self.work / "logs" / f"run-{self.invocation[:8]}.log"
            with suppress(OSError):
                result.log.parent.mkdir(exist_ok=True)
                result.log.write_text("\n".join(details), encoding="utf-8")

    def publish(self, result: RunResult, out: Path) -> None:
        subjects = self.scope.subjects
        invocation = Invocation(
            plugin=self.resources.plugin,
            nprocs=self.resources.cores,
            subjects=None if subjects is None else sorted(subjects),
            group=self.scope.group,
        )
        with publishing(out), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            publish(out, self.lineage, self.chosen, self.steps, self.presenter, invocation)
        result.notices += [notice.to_json() for notice in notices_from(caught)]


def _folders(workflow: Any, request: Request) -> tuple[Path | None, Path]:
    """Return the output folder, if there is one, and the work folder."""
    out = None if request.out_dir is None else absolute(request.out_dir)
    folder = request.work_dir or workflow.base_dir or (out and f"{out}_work")
    if not folder:
        raise InputError("give an out_dir or a work_dir, or set the workflow's base_dir.")
    work = Path(os.path.realpath(folder))
    if out and work == Path(os.path.realpath(out)):
        raise InputError(
            f"{work}: the work folder is disposable, so it cannot be the output folder."
        )
    for path in (out, work):
        if path and path.exists() and not path.is_dir():
            raise InputError(f"{path}: this is a file, not a folder. Choose another name.")
    return out, work


def execute(workflow: Any, presenter: Presenter, request: Request) -> RunResult:
    out, work = _folders(workflow, request)
    check_plugin(request.resources.plugin, work)
    execution, scope = _Execution(workflow, presenter, request, out, work), request.scope
    try:
        with _quiet_nipype(), ExitStack() as stack:
            if request.dry_run:
                result = execution.plan()
                execution.check(result)
                return result
            for folder in filter(None, (out, work)):
                stack.enter_context(claiming(folder, None if scope.group else scope.subjects))
            result = execution.plan()
            stack.callback(digests.remember, work / "digests.json")
            execution.run(result, request.progress)
            execution.summarise(result)
            if out:
                execution.publish(result, out)
    except OSError as error:
        raise explain(error, out or work) from None
    if result.failures:
        raise WorkflowError(result)
    return result
