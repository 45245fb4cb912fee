"""What a run is doing, and how long the rest will take by the steps that have finished."""

import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

# Seconds of a quick step, until one of its kind has run.
_QUICK = 0.2


@dataclass(frozen=True)
class Status:
    running: list[str]
    done: int
    total: int | None  # None while the inputs are checked
    seconds_left: float | None


class _Kind(NamedTuple):
    interface: str
    is_quick: bool


def _kind(node: Any) -> _Kind:
    return _Kind(type(node.interface).__name__, getattr(node.interface, "light", False))


class Forecast:
    """The scheduler tells it of the nodes that have to run. Any thread may ask for its status."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._left: set[Any] = set()
        self._starts: dict[Any, float] = {}
        self._seconds: dict[_Kind, list[float]] = {}  # times the cores, by kind
        self._total: int | None = None
        self._cores = 1.0

    def expect(self, nodes: Iterable[Any], cores: float) -> None:
        with self._lock:
            self._left, self._cores = set(nodes), cores
            self._total = len(self._left)

    def started(self, node: Any) -> None:
        with self._lock:
            self._starts[node] = self._clock()

    def finished(self, node: Any) -> None:
        with self._lock:
            self._left.discard(node)
            if node in self._starts:
                self._seconds.setdefault(_kind(node), []).append(self._spent(node))
                del self._starts[node]

    def _spent(self, node: Any) -> float:
        return float((self._clock() - self._starts[node]) * node.n_procs)

    def _seconds_left(self) -> float | None:
        usual = {kind: statistics.median(each) for kind, each in self._seconds.items()}
        slow = [seconds for kind, seconds in usual.items() if not kind.is_quick]
        counts = Counter(map(_kind, self._left))
        for kind in counts.keys() - usual.keys():
            if not kind.is_quick and not slow:
                return None
            usual[kind] = _QUICK if kind.is_quick else max(slow)
        spent = sum(min(self._spent(n), usual[_kind(n)]) for n in self._starts if n in self._left)
        return (sum(usual[kind] * count for kind, count in counts.items()) - spent) / self._cores

    def status(self) -> Status:
        with self._lock:
            return Status(
                running=[node.name for node in self._starts],
                done=(self._total or 0) - len(self._left),
                total=self._total,
                seconds_left=self._seconds_left() if self._seconds else None,
            )
