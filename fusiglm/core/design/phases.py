"""Conditions that last minutes, each measured by its mean against the time before the first."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.events import Stimulus
from fusiglm.core.errors import InputError, listing, notify, warn

BASELINE = "baseline"
BIN_SUFFIX = r"_(\d+)to(\d+)s"
# A first phase that starts within this many seconds of the run leaves no time before it.
_SHORTEST_BASELINE = 10.0
# A last bin that lacks less than this share keeps its name, so that runs agree on it.
_BIN_SLACK = 0.1
# In seconds.
_SHORTEST_PHASE, _LONGEST_MARKER, _LONGEST_OVERLAP = 115.0, 15.0, 5.0
_LEAST_COVERED = 0.1


@lru_cache(maxsize=8)
def _bins_by_phase(columns: tuple[str, ...]) -> dict[str, dict[str, int]]:
    lengths: dict[str, dict[str, int]] = {}
    for match in filter(None, map(re.compile(f"(?s)(.*){BIN_SUFFIX}").fullmatch, columns)):
        lengths.setdefault(match[1], {})[match[0]] = int(match[3]) - int(match[2])
    return lengths


def bin_weights(phase: str, columns: Sequence[str]) -> dict[str, float]:
    """Return the weights on a phase's bins that give its mean. Their names tell their lengths."""
    lengths = _bins_by_phase(tuple(columns)).get(phase, {})
    total = sum(lengths.values())
    return {name: length / total for name, length in lengths.items()} if total > 0 else {}


def _elapsed(stimulus: Stimulus, clock: Clock) -> Floats:
    """Return the seconds that each frame is into a phase, or NaN outside it."""
    elapsed = np.full(clock.times.size, np.nan)
    for onset, duration in zip(stimulus.onset, stimulus.duration, strict=True):
        since = clock.times - onset + clock.slack
        inside = (since >= 0) & (since < duration)
        elapsed[inside] = since[inside]
    return elapsed


def _without_markers(conditions: Mapping[str, Stimulus]) -> dict[str, Stimulus]:
    """Drop single brief events, such as the injection itself, and order the rest by onset."""
    brief = [name for name, own in conditions.items() if own.duration.max() < _LONGEST_MARKER]
    phases = sorted(conditions.keys() - brief, key=lambda name: conditions[name].onset.min())
    for name, own in conditions.items():
        if (name in brief and (own.onset.size > 1 or not phases)) or (own.height != 1).any():
            raise InputError(
                f"{name!r} is no phase, since it is brief or has a modulation. Give each phase its "
                "whole duration and no modulation, or use another hrf_model."
            )
    if brief:
        notify(f"{listing(brief)} only marks a moment, so it is not modelled as a phase.")
    return {name: conditions[name] for name in phases}


def _keep_apart(elapsed: Mapping[str, Floats], clock: Clock) -> None:
    """Give the later phase the few frames that it shares with another, and refuse more."""
    for (first, earlier), (second, later) in combinations(elapsed.items(), 2):
        shared = np.flatnonzero(np.isfinite(earlier) & np.isfinite(later))
        if (shared.size - 1) * clock.step > _LONGEST_OVERLAP:
            raise InputError(
                f"the phases {first!r} and {second!r} overlap at {clock.times[shared[0]]:g} s. End "
                "each where the next begins. For stimuli within a phase, use another hrf_model."
            )
        earlier[shared] = np.nan


def _baseline_phase(phases: Mapping[str, Stimulus], clock: Clock) -> str | None:
    """Return the phase that is called the baseline, or that leaves next to no time before it."""
    for name in phases:
        if name.casefold() == BASELINE:
            return name
    name, first = next(iter(phases.items()))
    before = first.onset.min() - clock.times[0]
    little = max(_SHORTEST_BASELINE, first.duration.min() / 20 if len(phases) > 1 else 0)
    return name if before < little else None


@dataclass(frozen=True)
class Phases:
    """A run's frames, divided into its baseline, its phases and the rest."""

    clock: Clock
    elapsed: dict[str, Floats]  # of each phase but the baseline
    baseline: Flags

    @classmethod
    def of(cls, conditions: Mapping[str, Stimulus], clock: Clock) -> "Phases":
        if not conditions:
            raise InputError(
                "hrf_model 'phases' needs events, with a row for each phase. Add them."
            )
        phases = _without_markers(conditions)
        elapsed = {name: _elapsed(stimulus, clock) for name, stimulus in phases.items()}
        _keep_apart(elapsed, clock)
        first = next(iter(phases))
        start = phases[first].onset.min()
        if reference := _baseline_phase(phases, clock):
            baseline = np.isfinite(elapsed.pop(reference))
            notify(f"{reference!r} is the baseline, from which the other phases are measured.")
        else:
            baseline = clock.times < start - clock.slack
        if not elapsed or not baseline.any():
            raise InputError(
                f"the first phase, {first!r}, starts at {start:g} s and the recording at "
                f"{clock.times[0]:g} s, which leaves no baseline or nothing to compare with it. "
                "List a phase that starts after the baseline."
            )
        if np.mean(baseline | np.isfinite(list(elapsed.values())).any(axis=0)) < _LEAST_COVERED:
            warn("the phases cover very little of the run. Check that their times are in seconds.")
        return cls(clock, elapsed, baseline)

    @property
    def window(self) -> tuple[float, float]:
        """The seconds of the baseline's first stretch."""
        frames = np.flatnonzero(self.baseline)
        unbroken = frames[frames - frames[0] == np.arange(frames.size)]
        first, last = self.clock.times[unbroken[[0, -1]]].tolist()
        return first, last + self.clock.step / 2

    @property
    def last_minutes(self) -> bool:
        """Whether these look like the phases of an injection, rather than repeated blocks."""
        inside = np.isfinite(list(self.elapsed.values()))
        starts = np.diff(inside.astype(int), axis=1, prepend=0) > 0
        seconds = inside.sum(axis=1) * self.clock.step
        return bool((starts.sum(axis=1) == 1).all() and seconds.max() >= _SHORTEST_PHASE)

    def _bins(self, name: str, seconds: int) -> list[tuple[str, Floats]]:
        elapsed, columns = self.elapsed[name], []
        length = np.max(elapsed, initial=0, where=np.isfinite(elapsed)) + self.clock.step
        # A remainder that is too short to count joins the last bin.
        count = max(int(np.ceil(length / seconds - _BIN_SLACK)), 1)
        numbers = np.minimum(np.floor(elapsed / seconds), count - 1)
        for number in range(count):
            start, stop = number * seconds, (number + 1) * seconds
            if length < stop - _BIN_SLACK * seconds:
                stop = max(round(length), start + 1)
            if (inside := numbers == number).any():
                columns.append((f"{name}_{start}to{stop}s", inside.astype(np.float64)))
        return columns

    def columns(self, bin_seconds: int | None) -> list[tuple[str, Floats]]:
        """Return a column of ones and zeros for each phase, or for each of its bins."""
        if bin_seconds is None:
            return [(name, np.isfinite(own) * 1.0) for name, own in self.elapsed.items()]
        if bin_seconds != int(bin_seconds) or bin_seconds < max(self.clock.step, 1):
            raise InputError(
                f"phase_bins is {bin_seconds}. Give whole seconds, and no less than a frame."
            )
        return [column for name in self.elapsed for column in self._bins(name, int(bin_seconds))]

    def nuisance(self, trends: Mapping[str, Floats], bin_seconds: int | None) -> dict[str, Floats]:
        """Return a column that keeps other frames out of the baseline, and trends of the baseline.

        Within a phase a trend is replaced by its mean there. So it is learnt from the baseline
        alone, and the shape of a response cannot tilt it.
        """
        parts = [column > 0 for _, column in self.columns(bin_seconds)]
        outside = ~np.any([self.baseline, *parts], axis=0)
        columns = {"outside_phases": outside * 1.0} if outside.any() else {}
        for name, trend in trends.items():
            columns[name] = trend.copy()
            for part in filter(np.any, [outside, *parts]):
                columns[name][part] = trend[part].mean()
        return columns
