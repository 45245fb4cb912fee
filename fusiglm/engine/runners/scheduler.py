"""Each node of a graph run when it is ready, within the cores and memory allowed."""

import heapq
import itertools
import math
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.nodes.mapped import StepMapNode
from fusiglm.engine.nodes.nipype_patch import has_our_class
from fusiglm.io.frame_cache import FRAME_CACHE

Report: TypeAlias = Callable[[Any, StepError | None], None]
_Entry: TypeAlias = tuple[int, int, int, Any]  # what orders a node, and then the node
# How many of the nodes that are ready bear on a choice, which keeps its cost bounded.
_LOOKAHEAD = 64


class CannotSendError(StepError):
    """A node holds an object that another process cannot rebuild, so it has to run in this one."""


class Pool(Protocol):
    """Other processes that run nodes: workers on this machine, or a cluster's jobs."""

    def submit(self, node: Any) -> Future[Any]: ...

    def collect(self, future: Future[Any], folder: Path) -> StepError | None: ...


def run_node(node: Any) -> StepError | None:
    FRAME_CACHE.turn_to(node.metadata.subject, node.is_early)
    try:
        if has_our_class(node):
            node.settle()
        else:
            node.run()  # which a user's subclass may have overridden
    except Exception as error:
        return explain(error, node.folder)
    return None


class Scheduler:
    """Runs a graph in time linear in its size. Nodes after a failed one are not run."""

    def __init__(self, graph: Any, pool: Pool | None, cores: float, memory_gb: float) -> None:
        """With infinitely many cores, as on a cluster, each node keeps its number of threads."""
        self.pool, self.free_cores, self.free_memory = pool, cores, memory_gb
        self.after = {node: list(graph.successors(node)) for node in graph}
        self.waiting = dict(graph.in_degree())
        self.ready: list[_Entry] = []
        self.running: dict[Future[Any], tuple[Any, int, float]] = {}
        self.opened: set[Any] = set()  # the MapNodes whose items have been queued
        self._tickets = itertools.count()
        self._starts: dict[str, int] = {}  # the index of each subject's first node
        for node in sorted(graph, key=lambda node: node.index):
            if node.metadata.subject is not None:
                self._starts.setdefault(node.metadata.subject, node.index)
        for node in graph:
            if not self.waiting[node]:
                self._queue(node)

    def _queue(self, node: Any) -> None:
        """A subject's nodes go together, while its frames are held."""
        start = self._starts.get(node.metadata.subject, node.index)
        heapq.heappush(self.ready, (start, node.index, next(self._tickets), node))

    def _finish(self, node: Any, failure: StepError | None, report: Report) -> None:
        report(node, failure)
        if failure:
            return
        for after in self.after[node]:
            self.waiting[after] -= 1
            if not self.waiting[after]:
                self._queue(after)

    def _open(self, node: StepMapNode) -> None:
        """Queue a MapNode's items. It comes round again to gather their results."""
        items = node.get_subnodes()
        self.opened.add(node)
        self.waiting[node] = len(items)
        for item in items:
            item.index, self.after[item] = node.index, [node]
        for each in items or [node]:
            self._queue(each)

    def _share_of_cores(self, node: Any) -> int:
        if node.metadata.any_threads and math.isfinite(self.free_cores):
            rivals = [entry[-1] for entry in self.ready[:_LOOKAHEAD]] if self.pool else []
            others = sum(getattr(rival, "record", None) is None for rival in rivals)
            side_by_side = min(1 + others, self.free_cores, self.free_memory // node.mem_gb)
            node.n_procs = int(self.free_cores // max(int(side_by_side), 1))
        return int(node.n_procs)

    def _start(self, node: Any, report: Report, announce: Callable[[Any], None]) -> bool:
        """Run or submit a node. Return false if it has to wait for cores or memory."""
        if node in self.opened:
            self._finish(node, run_node(node), report)
            return True
        try:
            if isinstance(node, StepMapNode) and node.num_subnodes() > 1:
                self._open(node)
                return True
            if node.is_cached()[0]:
                self._finish(node, None, report)
                return True
            cores, memory = self._share_of_cores(node), node.mem_gb
        except Exception as error:
            self._finish(node, explain(error, node.folder), report)
            return True
        if self.running and (cores > self.free_cores or memory > self.free_memory):
            return False
        announce(node)
        if self.pool is None or node.run_without_submitting:
            self._finish(node, run_node(node), report)
        else:
            self.running[self.pool.submit(node)] = (node, cores, memory)
            self.free_cores -= cores
            self.free_memory -= memory
        return True

    def _collect(self, future: Future[Any], report: Report) -> None:
        node, cores, memory = self.running.pop(future)
        self.free_cores += cores
        self.free_memory += memory
        assert self.pool is not None
        failure = self.pool.collect(future, node.folder)
        if isinstance(failure, CannotSendError):
            node.run_without_submitting = True
            self._queue(node)
        else:
            self._finish(node, failure, report)

    def _next(self) -> _Entry:
        """Take the first node of a subject that no worker is on, or failing that the first of all.

        A subject's steps then stay with the worker that holds its frames.
        """
        busy = {node.metadata.subject for node, _, _ in self.running.values()} - {None}
        passed: list[_Entry] = []
        while (
            self.ready and self.ready[0][-1].metadata.subject in busy and len(passed) < _LOOKAHEAD
        ):
            passed.append(heapq.heappop(self.ready))
        is_found = self.ready and len(passed) < _LOOKAHEAD
        entry = heapq.heappop(self.ready) if is_found else passed.pop(0)
        for other in passed:
            heapq.heappush(self.ready, other)
        return entry

    def run(self, report: Report, announce: Callable[[Any], None] = lambda node: None) -> None:
        """`announce` is told of each node that starts, and `report` of each that ends."""
        while self.ready or self.running:
            while self.ready and self.free_cores > 0:
                entry = self._next()
                if not self._start(entry[-1], report, announce):
                    heapq.heappush(self.ready, entry)
                    break
            for future in wait(self.running, return_when=FIRST_COMPLETED).done:
                self._collect(future, report)
