"""Blocks of voxels spread over threads, each with one BLAS thread."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
_KEPT_BYTES = 2**24


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count(n_jobs: int | None) -> int:
    """Return the threads for `n_jobs`: None or -1 is all cores, -2 all but one, and so on."""
    if n_jobs is None:
        return available_cores()
    return max(1, n_jobs if n_jobs > 0 else available_cores() + 1 + n_jobs)


@lru_cache(maxsize=1)
def _controller(_scipy_loaded: bool) -> Any:
    # Finding the libraries takes milliseconds. SciPy brings its own, so look again once it loads.
    return ThreadpoolController()


@contextmanager
def single_blas() -> Iterator[None]:
    """Hold BLAS to one thread, which also makes results independent of the number of cores."""
    with _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield


@cache
def _keep_freed_memory() -> None:
    """Have glibc keep a thread's memory from block to block, instead of faulting it in anew.

    It keeps twice the largest piece that has been freed. This piece is never touched.
    """
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_KEPT_BYTES))))


def map_blocks(
    work: Callable[[slice], Result], total: int, size: int, n_jobs: int | None
) -> list[Result]:
    """Call `work` on consecutive slices of `range(total)`. The slices ignore the thread count."""
    blocks = [slice(start, min(start + size, total)) for start in range(0, total, size)]
    threads = min(thread_count(n_jobs), len(blocks))
    _keep_freed_memory()
    with single_blas():
        if threads <= 1:
            return [work(block) for block in blocks]
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(work, blocks))
        finally:
            pool.shutdown(cancel_futures=True)


def block_size(bytes_per_item: float, budget: float = 2**21, most: int = 512) -> int:
    """Return how many voxels fit a budget of bytes, as an odd number of cache lines.

    Rows whose length is a power of two would all fall in the same few sets of the cache.
    """
    lines = int(min(budget // max(bytes_per_item, 1), most)) // 8
    return 8 * max(lines - 1 + lines % 2, 3)
