"""Nodes run on this machine: each when it is ready, within the cores and memory allowed."""

import gc
import heapq
import logging
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait as wait_for_handles
from pathlib import Path
from typing import Any, TypeAlias

from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.node import StepNode

Report: TypeAlias = Callable[[Any, StepError | None], None]

_KILLED = (
    "its worker process was killed, most often for lack of memory. "
    "Lower --nprocs or --mem-gb, then run again."
)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def exit_with_parent() -> None:
        # An orphan would go on writing in a work folder that the next run has taken over.
        wait_for_handles([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    gc.set_threshold(50_000)
    logging.disable(logging.CRITICAL)
    # The cores are shared out by the scheduler, so libraries need no pools of their own.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"


def run_node(node: Any) -> StepError | None:
    try:
        node.run()
    except Exception as error:
        return explain(error, Path(node.output_dir()))
    return None


class Workers:
    """Processes that each have their own pool, so that one's death fails only its own node."""

    def __init__(self) -> None:
        self.idle: list[ProcessPoolExecutor] = []
        self.busy: dict[Future[Any], ProcessPoolExecutor] = {}

    def start(self, count: int) -> None:
        while len(self.idle) < count:
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)
            # With the caller's script hidden, workers do not import it, so it needs no main guard.
            script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
            try:
                pool.submit(os.getpid)
            finally:
                sys.modules["__main__"] = script
            self.idle.append(pool)

    def submit(self, node: Any) -> Future[Any]:
        self.start(1)
        pool = self.idle.pop()
        try:
            future = pool.submit(run_node, node)
        except BrokenProcessPool as error:
            future = Future()
            future.set_exception(error)
        self.busy[future] = pool
        return future

    def collect(self, future: Future[Any], folder: Path) -> StepError | None:
        pool, error = self.busy.pop(future), future.exception()
        if isinstance(error, BrokenProcessPool):
            pool.shutdown()
            return StepError(_KILLED)
        self.idle.append(pool)
        return explain(error, folder) if error else future.result()

    def close(self) -> None:
        # A worker holds nothing that an orderly exit would save, and that takes a while.
        for pool in (*self.idle, *self.busy.values()):
            for process in list((pool._processes or {}).values()):
                process.terminate()
            pool.shutdown(cancel_futures=True)


class Scheduler:
    """Runs a graph in time linear in its size. Nodes after a failed one are not run."""

    def __init__(self, graph: Any, workers: Workers | None, cores: int, memory_gb: float) -> None:
        self.graph, self.workers = graph, workers
        self.free_cores, self.free_memory = cores, memory_gb
        self.waiting = dict(graph.in_degree())
        self.ready = [(node.index, node) for node, count in self.waiting.items() if not count]
        heapq.heapify(self.ready)
        self.running: dict[Future[Any], tuple[Any, int, float]] = {}

    def _finish(self, node: Any, failure: StepError | None, report: Report) -> None:
        report(node, failure)
        for after in () if failure else self.graph.successors(node):
            self.waiting[after] -= 1
            if not self.waiting[after]:
                heapq.heappush(self.ready, (after.index, after))

    def _share_of_cores(self, node: Any) -> int:
        if not (isinstance(node, StepNode) and node.duty.any_threads):
            return int(node.n_procs)
        others = (
            0
            if self.workers is None
            else sum(getattr(n, "record", None) is None for _, n in self.ready[:64])
        )
        side_by_side = min(1 + others, self.free_cores, self.free_memory // node.mem_gb)
        node.n_procs = self.free_cores // max(int(side_by_side), 1)
        return int(node.n_procs)

    def _start(self, node: Any, report: Report) -> bool:
        """Run or submit a node. Return false if it has to wait for cores or memory."""
        try:
            if isinstance(node, StepNode) and node.is_cached()[0]:
                self._finish(node, None, report)
                return True
            cores, memory = self._share_of_cores(node), node.mem_gb
        except Exception as error:
            self._finish(node, explain(error, Path(node.output_dir())), report)
            return True
        if self.running and (cores > self.free_cores or memory > self.free_memory):
            return False
        in_script = type(node.interface).__module__ == "__main__"
        if self.workers is None or node.run_without_submitting or in_script:
            self._finish(node, run_node(node), report)
        else:
            self.running[self.workers.submit(node)] = (node, cores, memory)
            self.free_cores -= cores
            self.free_memory -= memory
        return True

    def run(self, report: Report) -> None:
        while self.ready or self.running:
            while self.ready and self.free_cores > 0:
                entry = heapq.heappop(self.ready)
                if not self._start(entry[1], report):
                    heapq.heappush(self.ready, entry)
                    break
            for future in wait(self.running, return_when=FIRST_COMPLETED).done:
                node, cores, memory = self.running.pop(future)
                self.free_cores += cores
                self.free_memory += memory
                assert self.workers is not None
                self._finish(node, self.workers.collect(future, Path(node.output_dir())), report)
