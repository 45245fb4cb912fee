"""Frame times placed on a regular grid, with room left for dropped frames but not for pauses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.errors import InputError

# An interval of at least this many seconds, and as many steps, ends a segment.
LONG_GAP = 5.0


def _evened(intervals: Floats) -> Floats:
    """Take out the turns of a long and a short wait, which a slice has in a sweep to and fro."""
    if intervals.size < 8:
        return intervals
    even, odd = np.median(intervals[::2]), np.median(intervals[1::2])
    step, ratio = (even + odd) / 2, max(even, odd) / min(even, odd)
    evened = intervals - (even - odd) / 2 * (-1) ** np.arange(intervals.size)
    alternates = np.abs(evened - step).max() < 0.25 * min(step, abs(even - odd) * 2)
    # Whole steps are frames that were dropped.
    are_drops = abs(ratio - round(ratio)) < 0.01 and ratio < 5 and np.median(intervals) < 0.9 * step
    return (
        evened
        if alternates and ratio > 1.2 and not are_drops and step < LONG_GAP * 4
        else intervals
    )


@dataclass(frozen=True)
class Clock:
    """Recorded times in seconds, their usual step, and each frame's place on the grid."""

    times: Floats
    step: float
    slots: Indices
    breaks: Indices  # the first frame of each segment but the first

    @classmethod
    def from_times(cls, values: ArrayLike) -> "Clock":
        times, unit = np.asarray(values), getattr(values, "attrs", {}).get("units", "s")
        if unit not in ("s", "sec", "second", "seconds"):
            raise InputError(f"the frame times are in {unit!r}. Convert them to seconds.")
        if times.dtype.kind == "m":
            times = times / np.timedelta64(1, "s")
        if times.dtype.kind not in "iuf" or times.ndim != 1 or times.size < 2:
            raise InputError("frame times must be a 1-D array of two or more numbers, in seconds.")
        times = times.astype(np.float64)
        if not np.isfinite(times).all():
            raise InputError("some frame times are not finite. Give a time for every frame.")
        intervals = np.diff(times)
        if not (intervals > 0).all():
            frame = int(np.argmin(intervals > 0)) + 1
            raise InputError(
                f"frame times must be strictly increasing, but frame {frame + 1} is at "
                f"{times[frame]:g} s, after {times[frame - 1]:g} s. Correct the timing."
            )
        intervals = _evened(intervals)
        step = float(np.median(intervals))
        strides = np.maximum(np.rint(intervals / step), 1)
        long = intervals > (1 - 1e-6) * LONG_GAP * max(step, 1.0)
        strides[long] = 1
        if strides.sum() > 3 * times.size:
            raise InputError(
                f"most of the recording is short gaps (up to {intervals[~long].max():g} s, at a "
                f"step of {step:g} s). Average each burst of frames into one."
            )
        slots = np.concatenate([[0], np.cumsum(strides)]).astype(np.intp)
        return cls(times, step, slots, np.flatnonzero(long) + 1)

    def segments(self) -> Iterator[tuple[slice, "Clock"]]:
        """Yield the frames of each segment, and their own clock."""
        for frames in map(slice, [0, *self.breaks], [*self.breaks, self.times.size]):
            slots = self.slots[frames] - self.slots[frames.start]
            yield frames, Clock(self.times[frames], self.step, slots, self.breaks[:0])

    @property
    def longest_segment(self) -> float:
        """Its seconds."""
        return max(own.n_slots for _, own in self.segments()) * self.step

    @property
    def n_slots(self) -> int:
        return int(self.slots[-1]) + 1

    @property
    def slack(self) -> float:
        """The largest difference between two times that rounding alone can explain."""
        return max(1e-6 * self.step, 4 * float(np.spacing(np.abs(self.times).max())))

    def following(self, moments: Floats) -> Floats:
        """Return the time of the first frame from each moment on, or of the last if none is."""
        return self.times[np.searchsorted(self.times[:-1], moments)]

    def check_uniform(self, tolerance: float, *, allow_gaps: bool) -> None:
        expected = np.diff(self.slots) if allow_gaps else 1
        deviation = np.abs(_evened(np.diff(self.times)) / self.step - expected)
        deviation[self.breaks - 1] = 0
        if deviation.max() > tolerance + self.slack / self.step:
            frame = int(np.argmax(deviation))
            raise InputError(
                f"frame times are not uniform: the interval after {self.times[frame]:g} s is "
                f"{deviation.max():.1%} off the median of {self.step:g} s. If the times are "
                f"right, raise uniformity_tolerance (now {tolerance:g})."
            )
