"""A workflow planned, run, published and recorded."""

import gc
import logging
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import networkx

from fusiglm.core.errors import InputError
from fusiglm.engine import digests
from fusiglm.engine.account import Account
from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.lineage import Lineage
from fusiglm.engine.locks import claiming, publishing
from fusiglm.engine.nodes.nipype_patch import adopt, is_quick
from fusiglm.engine.nodes.node import users_code
from fusiglm.engine.publishing.kept import Earlier, out_of_date
from fusiglm.engine.publishing.outputs import OutputFolder
from fusiglm.engine.publishing.publish import (
    PROV,
    Finished,
    Presenter,
    foresee_removals,
    names_inside,
    publish,
)
from fusiglm.engine.publishing.sinks import Sinks
from fusiglm.engine.request import Request, Resources, Scope
from fusiglm.engine.result import RunResult, WorkflowError
from fusiglm.engine.runners.cluster import LOCAL, check_plugin, run_on_cluster
from fusiglm.engine.runners.local import Workers
from fusiglm.engine.runners.scheduler import Scheduler
from fusiglm.io.frame_cache import FRAME_CACHE, FrameFiles
from fusiglm.io.stored.record import FinishedStep, Invocation, Notice, raw_inputs
from fusiglm.io.text import absolute

_DIGESTS, _FRAMES = "digests.json", ".fusiglm-frames"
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


class _Expander:
    """A plugin that runs nothing, so that `Workflow.run` only returns the expanded graph.

    It has no base class, since Nipype's plugins import modules that Windows lacks.
    """

    plugin_args = None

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
        adopt(node)
        node.invocation, node.code = invocation, users_code(node.interface)
        node.run_without_submitting |= is_quick(node.interface)
    for source, node, data in graph.edges(data=True):
        for output, field in data["connect"]:
            node.input_source[field] = (str(source.result_file), output)
    return graph


def _choose(graph: Any, scope: Scope) -> tuple[set[Any], set[Any]]:
    """Return the nodes of a scope, and those that any subject's first level needs of the study."""
    wide = {node for node in graph if node.metadata.study_wide}
    own = {node for node in graph if scope.holds(node.metadata.subject)} - wide
    if scope.subjects is not None and not scope.subjects:
        sources = (source for node in own for source in graph.predecessors(node))
        return own | {source for source in sources if source.metadata.is_remade}, set()
    return own | wide, wide.union(*(networkx.ancestors(graph, node) for node in wide))


def _plan(lineage: Lineage, chosen: set[Any]) -> dict[str, str]:
    planned: dict[str, str] = {}
    for node, name in lineage.names.items():
        if node not in chosen:
            continue
        before = [n for n in (lineage.names[w.source] for w in lineage.wires[node]) if n in planned]
        try:
            reason = f"it follows {before[0]}" if before else node.staleness()
        except OSError as error:
            reason = f"{error.filename} cannot be read"
        except Exception as error:  # The step will fail with it, while the others go on.
            reason = str(explain(error, node.folder))
        if reason:
            planned[name] = reason
    return planned


def _changed_meanwhile(steps: Iterable[Any]) -> list[Notice]:
    # A user's own node may write to a file that one of its inputs names.
    finished = (step for step in steps if isinstance(step, FinishedStep) and not step.code)
    read = {(f.path, f.sha256) for step in finished for f in step.used_files if not f.step}
    now = {path: digests.current(path) for path, _ in read}
    changed = sorted({path for path, digest in read if now[path] not in (None, digest)})
    text = "changed during the run, so some results are of its earlier state. Run again."
    return [Notice(level="warning", text=f"{path} {text}") for path in changed]


class _Execution:
    def __init__(
        self, workflow: Any, presenter: Presenter, request: Request, out: Path | None, work: Path
    ) -> None:
        self.workflow, self.request, self.out, self.work = workflow, request, out, work
        invocation = uuid.uuid4().hex
        digests.recall(work / _DIGESTS)
        self.graph = _expand(workflow, work, request.resources, invocation)
        self.lineage = Lineage(self.graph)
        self.presenter = presenter.as_wired(self.lineage)
        own, shared = _choose(self.graph, request.scope)
        self.chosen = own | shared
        for node in shared:
            node.is_shared, node.is_early = not request.scope.group, True
        self.account = Account(self.lineage, invocation, guests=shared - own)
        self.graph.remove_nodes_from([n for n in self.lineage.nodes if n not in self.chosen])
        self.outcomes: dict[Any, StepError | None] = {}  # of the nodes, and of MapNodes' items
        self.n_finished, self.forecast = 0, request.forecast

    def _own_files(self, nodes: Any) -> set[str]:
        return {p for node in nodes for each in self.lineage.own_files(node).values() for p in each}

    def plan(self) -> RunResult:
        presenter, out, removed = self.presenter, self.out, []
        folder = OutputFolder(out) if out else None
        if out and folder:
            # Other jobs' recordings are compared with the record, and need not be read for that.
            digests.recall(out / ".fusiglm" / _DIGESTS)
            folder.refuse_foreign(dict.fromkeys([*presenter.reserved_names(out), PROV]))
            inputs = names_inside(out, self._own_files(self.lineage.nodes))
            taken = Earlier(folder, presenter.claims(Finished()), inputs).taken()
            presenter.check_names(self.chosen, taken, out)
            own = [part for part in folder.parts if presenter.made(part)]
            self.account.take_as_made(self.lineage.borrow(self.chosen, own, out), out)
            if self.request.dry_run:
                removed = foresee_removals(folder, self.lineage, presenter, inputs)
        self.sinks = Sinks(self.workflow.name, folder, presenter, self.request.repeats)
        self.sinks.take_over(self.lineage.names)
        return RunResult(_plan(self.lineage, self.chosen), removed=removed)

    def foresee(self, result: RunResult) -> None:
        """Give a dry run the warnings that are known before anything is fitted."""
        notices = [*self.presenter.origin.notices, *self.presenter.check()]
        result.notices += [notice.to_json() for notice in dict.fromkeys(notices)]

    def _report(self, node: Any, failure: StepError | None) -> None:
        self.outcomes[node] = failure
        self.sinks.note_inputs(node)
        self.forecast.finished(node)
        if self.request.progress and node in self.chosen:
            self.n_finished += 1
            self.request.progress(self.n_finished, len(self.chosen))

    @contextmanager
    def _frame_files(self) -> Iterator[FrameFiles | None]:
        """Yield a folder for frames to wait in. That of a run which was killed is emptied."""
        folder = self.work / _FRAMES
        # Jobs of single subjects share the work folder, and each fits only its own.
        if not self.request.scope.group:
            yield None
            return
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        # They are quick only while the system keeps them in memory.
        most = min(self.request.resources.memory * 2**30 / 2, shutil.disk_usage(folder).free / 4)
        try:
            yield FrameFiles(folder, int(most))
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def run(self, result: RunResult) -> None:
        with self._frame_files() as files:
            self._run(result, files)

    def _run(self, result: RunResult, files: FrameFiles | None) -> None:
        resources = self.request.resources
        held_bytes = int(resources.held_gb * 2**30) if resources.plugin in LOCAL else 0
        is_parallel = resources.plugin == "MultiProc" and resources.cores > 1
        workers = Workers(held_bytes, files) if is_parallel else None
        try:
            FRAME_CACHE.allow(0 if workers else held_bytes, files)
            if workers:
                workers.start(min(resources.cores, (len(result.planned) + 3) // 4))
            # Steps that are all up to date have accepted these same inputs before.
            if result.planned:
                self.presenter.check()
            stale = [node for node in self.chosen if self.lineage.names[node] in result.planned]
            digests.prefetch(self._own_files(stale), resources.cores)
            self.forecast.expect(stale, resources.cores)
            if resources.plugin in LOCAL:
                memory = resources.memory - resources.cores * resources.held_gb
                scheduler = Scheduler(self.graph, workers, resources.cores, memory)
                scheduler.run(self._report, self.forecast.started)
            else:
                config = self.workflow.config
                run_on_cluster(self.graph, resources, self.work, config, self._report)
        finally:
            FRAME_CACHE.allow(0)
            if workers:
                workers.close()

    def summarise(self, result: RunResult) -> None:
        account, notices = self.account, list(self.presenter.origin.notices)
        for node in self.lineage.nodes:
            if node in self.chosen:
                account.add(node, self.outcomes)
        for step in account.steps:
            if isinstance(step, FinishedStep):
                notices += [notice.given_by(step.name) for notice in step.notices]
        notices += _changed_meanwhile(account.steps)
        result.steps += [step.to_json() for step in account.steps]
        result.not_run += account.not_run
        result.notices += [notice.to_json() for notice in notices]
        if account.details:
            result.log = self.work / "logs" / f"run-{account.invocation[:8]}.log"
            with suppress(OSError):
                result.log.parent.mkdir(exist_ok=True)
                result.log.write_text("\n".join(account.details), encoding="utf-8")

    def is_spoilt(self, result: RunResult) -> bool:
        """Say whether a node that failed has changed what another had made."""
        steps = self.account.steps if result.failures else []
        made = (
            f for step in steps if isinstance(step, FinishedStep) for f in step.outputs.values()
        )
        return any(digests.current(file.path) != file.sha256 for file in made if not file.role)

    def publish(self, result: RunResult, out: Path) -> None:
        resources, scope = self.request.resources, self.request.scope
        invocation = Invocation(
            plugin=resources.plugin,
            nprocs=resources.cores,
            subjects=None if scope.subjects is None else sorted(scope.subjects),
            group=scope.group,
            repeats=str(self.request.repeats) if self.request.repeats else None,
        )
        with publishing(out):
            record, notices = publish(out, self.account, self.presenter, invocation)
            raw = {path for part in record.parts for path in raw_inputs(part.steps)}
            digests.remember(out / ".fusiglm" / _DIGESTS, raw)
        result.notices += [notice.to_json() for notice in notices]
        result.removed, result.out_of_date = record.removed, out_of_date(record.kept)


def folders_of(workflow: Any, request: Request) -> tuple[Path | None, Path]:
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
    out, work = folders_of(workflow, request)
    check_plugin(request.resources.plugin, work)
    scope = request.scope
    try:
        with _quiet_nipype(), ExitStack() as stack:
            execution = _Execution(workflow, presenter, request, out, work)
            if request.dry_run:
                result = execution.plan()
                execution.foresee(result)
                return result
            for folder in filter(None, (out, work)):
                stack.enter_context(claiming(folder, None if scope.group else scope.subjects))
            result = execution.plan()
            stack.callback(digests.remember, work / _DIGESTS)
            execution.run(result)
            execution.summarise(result)
            if out and not execution.is_spoilt(result):
                execution.publish(result, out)
    except OSError as error:
        raise explain(error, out or work) from None
    if result.failures:
        raise WorkflowError(result)
    return result
