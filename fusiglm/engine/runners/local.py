"""Worker processes on this machine."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import types
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait as wait_for_handles
from pathlib import Path
from typing import Any

from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.runners.job import packed, run_packed
from fusiglm.io.frame_cache import FRAME_CACHE, FrameFiles

_KILLED = (
    "its worker process was killed, most often for lack of memory. "
    "Lower --nprocs or --mem-gb, then run again."
)


def _start_worker(held_bytes: int, files: FrameFiles | None) -> None:
    FRAME_CACHE.allow(held_bytes, files)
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


class Workers:
    """Processes that each have their own pool, so that one's death fails only its own node."""

    def __init__(self, held_bytes: int, files: FrameFiles | None) -> None:
        self.holding = (held_bytes, files)
        self.subjects: dict[ProcessPoolExecutor, str] = {}  # whose frames each may hold
        self.idle: list[ProcessPoolExecutor] = []
        self.busy: dict[Future[Any], ProcessPoolExecutor] = {}

    def start(self, count: int) -> None:
        while len(self.idle) < count:
            context = multiprocessing.get_context("spawn")
            pool = ProcessPoolExecutor(1, context, _start_worker, self.holding)
            # With the caller's script hidden, workers do not import it, so it needs no main guard.
            script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
            try:
                pool.submit(os.getpid)
            finally:
                sys.modules["__main__"] = script
            self.idle.append(pool)

    def _take(self, subject: str | None) -> ProcessPoolExecutor:
        """Take the idle worker that last had this subject, or else the one that last worked."""
        self.start(1)
        own = [pool for pool in self.idle if subject and self.subjects.get(pool) == subject]
        pool = (own or self.idle)[-1]
        self.idle.remove(pool)
        if subject:
            self.subjects[pool] = subject
        return pool

    def submit(self, node: Any) -> Future[Any]:
        pool = self._take(node.metadata.subject)
        try:
            future = pool.submit(run_packed, packed(node))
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
