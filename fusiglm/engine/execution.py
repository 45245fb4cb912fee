"""`run_workflow`: one call that plans, runs, publishes and records a workflow."""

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
from fusiglm.engine.lineage import Lineage
from fusiglm.engine.local import Scheduler, Workers
from fusiglm.engine.locks import claiming, publishing
from fusiglm.engine.node import StepNode, notices_from
from fusiglm.engine.outputs import OutputFolder
from fusiglm.engine.publish import FIXED_NAMES, Analysis, publish
from fusiglm.engine.request import Resources, Scope
from fusiglm.engine.result import RunResult, WorkflowError
from fusiglm.engine.step import Step
from fusiglm.io.text import PathLike, absolute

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
        else:
            result = Path(node.output_dir()) / f"result_{node.name}.pklz"
            node.stored_before = result.stat().st_mtime_ns if result.exists() else None
    return graph


def _plan(lineage: Lineage, chosen: set[Any]) -> dict[str, str]:
    planned: dict[str, str] = {}
    for node in (node for node in lineage.nodes if node in chosen):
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
        self, workflow: Any, out: Path | None, work: Path, resources: Resources, scope: Scope
    ):
        self.workflow, self.out, self.work = workflow, out, work
        self.resources, self.scope = resources, scope
        self.analysis: Analysis = getattr(workflow, "analysis", Analysis())
        self.invocation = uuid.uuid4().hex
        self.outcomes: dict[Any, StepError | None] = {}

    def plan(self) -> RunResult:
        digests.recall(self.work / "digests.json")
        graph = _expand(self.workflow, self.work, self.resources, self.invocation)
        self.lineage = Lineage(graph)
        self.chosen = {node for node in graph if self.scope.holds(node)}
        self.borrowed: dict[str, Any] = {}
        if self.out:
            folder = OutputFolder(self.out)
            folder.refuse_foreign(dict.fromkeys(FIXED_NAMES))
            self.borrowed = self.lineage.borrow(graph, self.chosen, folder.earlier, self.out)
        graph.remove_nodes_from([node for node in self.lineage.nodes if node not in self.chosen])
        self.graph = graph
        return RunResult(_plan(self.lineage, self.chosen))

    def check(self, result: RunResult) -> None:
        # Steps that are all up to date have accepted these same inputs before.
        if result.planned and self.analysis.check:
            self.analysis.check()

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
        result.notices += self.analysis.notices
        for node in (node for node in self.lineage.nodes if node in self.chosen):
            name = self.lineage.names[node]
            if node not in self.outcomes:
                result.not_run.append(name)
            elif failure := self.outcomes[node]:
                result.steps.append(
                    self.lineage.heading(node) | {"status": "failed", "error": str(failure)}
                )
                details.append(f"{name}: {failure}\n{failure.details}")
            else:
                standing[name] = self.lineage.describe(node, standing, self.invocation)
                result.steps.append(standing[name])
                result.notices += [notice | {"step": name} for notice in standing[name]["notices"]]
        if details:
            result.log = self.work / "logs" / f"run-{self.invocation[:8]}.log"
            with suppress(OSError):
                result.log.parent.mkdir(exist_ok=True)
                result.log.write_text("\n".join(details), encoding="utf-8")

    def publish(self, result: RunResult, out: Path) -> None:
        subjects = self.scope.subjects
        invocation = {
            "plugin": self.resources.plugin,
            "nprocs": self.resources.cores,
            "subjects": None if subjects is None else sorted(subjects),
            "group": self.scope.group,
        }
        with publishing(out), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            publish(out, self.lineage, self.chosen, result.steps, self.analysis, invocation)
        result.notices += notices_from(caught)


def execute(
    workflow: Any,
    out_dir: PathLike | None,
    work_dir: PathLike | None,
    resources: Resources,
    scope: Scope,
    dry_run: bool,
    progress: Callable[[int, int], None] | None,
) -> RunResult:
    out = None if out_dir is None else absolute(out_dir)
    folder = work_dir or workflow.base_dir or (out and f"{out}_work")
    if not folder:
        raise InputError("give an out_dir or a work_dir, or set the workflow's base_dir.")
    work = Path(os.path.realpath(folder))
    if out and work == Path(os.path.realpath(out)):
        raise InputError(
            f"{work}: the work folder is disposable, so it cannot be the output folder."
        )
    for path in (path for path in (out, work) if path and path.exists() and not path.is_dir()):
        raise InputError(f"{path}: this is a file, not a folder. Choose another name.")
    check_plugin(resources.plugin, work)
    execution, place = _Execution(workflow, out, work, resources, scope), out or work
    try:
        with _quiet_nipype(), ExitStack() as stack:
            for each in () if dry_run else filter(None, (out, work)):
                stack.enter_context(claiming(each, None if scope.group else scope.subjects))
            result = execution.plan()
            if dry_run:
                execution.check(result)
                return result
            stack.callback(digests.remember, work / "digests.json")
            execution.run(result, progress)
            execution.summarise(result)
            if out:
                execution.publish(result, out)
    except OSError as error:
        raise explain(error, place) from None
    if result.failures:
        raise WorkflowError(result)
    return result


def run_workflow(
    workflow: Any,
    out_dir: PathLike | None = None,
    *,
    work_dir: PathLike | None = None,
    plugin: str = "MultiProc",
    plugin_args: dict[str, Any] | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> RunResult:
    """Run a Nipype workflow so that a rerun gives what a fresh run would.

    Parameters
    ----------
    workflow : nipype.Workflow
        From one of the `init_*_wf` builders, or your own.
    out_dir : path, optional
        Receives the builders' maps, the report and the provenance record.
    work_dir : path, optional
        The cache. By default the workflow's `base_dir`, or else `<out_dir>_work`.
    plugin, plugin_args
        "MultiProc", "Linear", or one of Nipype's batch plugins such as "SLURM".
    nprocs, mem_gb
        Cores and memory for all steps together. On a cluster, `nprocs` is each fit's CPUs.
    dry_run : bool
        Only say what would run, and why, in the result's `planned`.
    progress : callable, optional
        Called with the number of steps finished, and of all steps.

    Raises
    ------
    WorkflowError
        If any step failed, once all that do not depend on it have finished.
    """
    resources = Resources(plugin, plugin_args or {}, nprocs, mem_gb)
    return execute(workflow, out_dir, work_dir, resources, Scope(), dry_run, progress)
