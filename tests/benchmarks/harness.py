"""Interleaved timing, memory, and the rows of the printed table."""

import os
import platform
import statistics
import subprocess
import threading
import time
import tracemalloc
from importlib import metadata
from pathlib import Path

import psutil

REPEATS = int(os.environ.get("REPEATS", "3"))


def interleave(tasks, repeats=REPEATS):
    """Run named tasks in turn, several times. Return their median seconds and last results."""
    seconds, answers = {name: [] for name in tasks}, {}
    for _ in range(repeats):
        for name, task in tasks.items():
            start = time.perf_counter()
            answers[name] = task()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in seconds.items()}, answers


def _private_bytes(pid):
    """Return a process's resident memory that no file backs."""
    try:
        info = psutil.Process(pid).memory_info()
    except psutil.Error:
        return 0
    return info.rss - getattr(info, "shared", 0)


def peak_memory(task, pid=None):
    """Run a task, and return the highest private memory in MB that a process had meanwhile."""
    peak, done = [0], threading.Event()

    def watch():
        while not done.wait(0.002 if pid is None else 0.02):
            peak[0] = max(peak[0], _private_bytes(pid or os.getpid()))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        task()
    finally:
        done.set()
        watcher.join()
    return peak[0] / 1e6


def extra_memory(task):
    """Return how far a task raises this process's private memory, in MB."""
    before = _private_bytes(os.getpid()) / 1e6
    # Memory that the allocator reuses does not show as resident, so allocations are counted too.
    tracemalloc.start()
    resident = peak_memory(task) - before
    allocated = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return max(resident, allocated)


def environment(**more):
    return {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"} | more


def call(*command, **more):
    done = subprocess.run(
        list(map(str, command)), env=environment(**more), capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    return done.stdout + done.stderr


def row(work, measured, target, met):
    print(
        f"| {work} | {measured} | {target} | {'' if met is None else 'yes' if met else '**no**'} |",
        flush=True,
    )


def speedup(work, ours, theirs, peer, target):
    measured = f"{theirs / ours:.1f}x ({ours:.3g} s; {peer} {theirs:.3g} s)"
    row(work, measured, f"{target}x", theirs / ours >= target)


def agreement(work, error, most):
    row(work, f"{error:.1e}", f"{most:g}", error <= most)
    assert error <= most, f"{work}: the answers disagree"


def machine():
    names = ("fusiglm", "confusius", "nilearn", "tfce", "numpy", "scipy", "numba", "nipype")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in names)
    info = Path("/proc/cpuinfo")
    models = [
        line.split(":")[1].strip()
        for line in (info.read_text().splitlines() if info.exists() else [])
        if "model name" in line
    ]
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{(models or [platform.processor()])[0]}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"{platform.system()}; Python {platform.python_version()}, {versions}."
    )
