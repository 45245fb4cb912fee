"""The seconds from an onset at which a time course is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, listing, notify

_ROUND_STEPS = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0)
_POINTS = 60
# In seconds: by default, what is shown of events, and how long after the longest has ended.
_BEFORE, _AFTER, _AFTER_END = 5.0, 25.0, 15.0
_EVENT_STEP, _PHASE_STEP = 0.5, 30.0


def _round_step(length: float) -> float:
    return min(_ROUND_STEPS, key=lambda step: abs(np.log(step * _POINTS / length)))


@dataclass(frozen=True)
class Window:
    """A step never depends on the run, so that the curves of all runs can be averaged."""

    start: float
    stop: float
    step: float

    def __post_init__(self) -> None:
        if not 2 <= (self.stop - self.start) / self.step <= limits.REGRESSORS:
            raise InputError(
                f"a window from {self.start:g} to {self.stop:g} s must hold 2 to "
                f"{limits.REGRESSORS} steps of {self.step:g} s. Give both in seconds."
            )

    @classmethod
    def given(cls, window: Sequence[float], step: float | None) -> "Window":
        return cls(window[0], window[1], step or _round_step(window[1] - window[0]))

    @classmethod
    def for_events(cls, longest: float, step: float | None) -> "Window":
        return cls(
            -_BEFORE, max(_AFTER, 5 * np.ceil((longest + _AFTER_END) / 5)), step or _EVENT_STEP
        )

    @classmethod
    def for_phases(cls, earliest: float, latest: float, step: float | None) -> "Window":
        step = step or _PHASE_STEP
        return cls(step * np.floor(earliest / step), step * np.ceil(latest / step), step)

    @property
    def multiples(self) -> Floats:
        first, last = np.ceil(self.start / self.step - 1e-6), np.floor(self.stop / self.step + 1e-6)
        return np.arange(first, last + 1) + 0.0

    @property
    def points(self) -> Floats:
        return (self.multiples * self.step).round(6)

    @property
    def middles(self) -> Floats:
        """Of the bins between the points."""
        return ((self.multiples[:-1] + 0.5) * self.step).round(6)


def report_durations(runs: Sequence[Mapping[str, Floats]]) -> None:
    """Tell of conditions whose events differ much in duration, given those of each run."""
    names = dict.fromkeys(name for run in runs for name in run)
    pooled = {name: np.concatenate([run[name] for run in runs if name in run]) for name in names}
    unlike = [name for name, own in pooled.items() if np.ptp(own) > max(1.0, own.mean() / 2)]
    if unlike:
        notify(
            f"the events of {listing(unlike, 4)} differ in duration; a time course is their mean."
        )
