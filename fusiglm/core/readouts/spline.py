"""A response as a natural cubic spline of the seconds from the onset, and what frames say of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.design.events import Stimulus

# The frames support a point if its variance is at most this many times that of a single frame.
MOST_AMPLIFIED = 4.0
# A shape is unseen if the frames hold less than this share of one frame's information on it.
_UNSEEN_SHAPE = 0.01
# The knots on either side of a hole in the frames that it may leave unsupported.
_NEAR_A_HOLE = 3


@dataclass(frozen=True)
class Spline:
    """Knots at the multiples of `spacing` from `first`, which is negative, to `last`."""

    first: int
    last: int
    spacing: float

    @property
    def knots(self) -> Floats:
        return np.arange(self.first, self.last + 1, dtype=np.float64) * self.spacing

    def at(self, lags: Floats) -> Floats:
        """Return the weight of each knot's value at each lag."""
        knots = self.knots
        return np.asarray(CubicSpline(knots, np.eye(knots.size), bc_type="natural")(lags))

    def rows(self, lags: Floats, usable: Flags | bool = True) -> Floats:
        """The same, less the mean of the `usable` knots before the onset. NaN if there is none."""
        before = (self.knots < 0) & usable
        return np.asarray(self.at(lags) - before / (before.sum() or np.nan))

    def holds(self, lags: Floats) -> Flags:
        slack = 1e-6 * self.spacing
        return np.asarray((lags >= self.knots[0] - slack) & (lags <= self.knots[-1] + slack))

    def shortened(self, n_steps: int) -> "Spline":
        first = -min(-self.first, max(n_steps // 4, 1))
        return Spline(first, first + n_steps, self.spacing)

    def pairs(self, stimulus: Stimulus, times: Floats) -> tuple[Indices, Indices]:
        """Return the event and the frame of each pair whose lag the spline holds."""
        slack = 1e-6 * self.spacing
        start = np.searchsorted(times, stimulus.onset + self.knots[0] - slack)
        counts = np.searchsorted(times, stimulus.onset + self.knots[-1] + slack) - start
        event = np.repeat(np.arange(counts.size), counts)
        return event, np.arange(event.size) + np.repeat(start - np.cumsum(counts) + counts, counts)

    def columns(self, stimulus: Stimulus, times: Floats) -> tuple[Floats, Floats]:
        """Return a condition's columns, and their products as if no events overlapped."""
        event, frame = self.pairs(stimulus, times)
        values = self.at(times[frame] - stimulus.onset[event]) * stimulus.height[event, None]
        pairs = (np.ones(event.size), (frame, np.arange(event.size)))
        return sparse.csr_array(pairs, (times.size, event.size)) @ values, values.T @ values


@dataclass(frozen=True)
class Sampling:
    """How the kept frames sample one condition's spline, as if its events did not overlap."""

    spline: Spline
    columns: Floats
    information: Floats  # (knots, knots), in units of one frame of a typical event
    holes: Floats  # (holes, 2): the lags between which no event has a frame

    @classmethod
    def of(cls, spline: Spline, stimulus: Stimulus, times: Floats, step: float) -> "Sampling":
        columns, gram = spline.columns(stimulus, times)
        event, frame = spline.pairs(stimulus, times)
        lags = np.sort(times[frame] - stimulus.onset[event])
        # A hole is wider than one and a half steps, or at either end than one.
        width = max(step, spline.spacing)
        edges = np.r_[spline.knots[0] - 0.501 * width, lags, spline.knots[-1] + 0.501 * width]
        wide = np.flatnonzero(np.diff(edges) > 1.5 * width)
        information = gram / (np.mean(stimulus.height**2) or 1.0)
        return cls(spline, columns, information, np.c_[edges[wide], edges[wide + 1]])

    def _in_a_hole(self, lags: Floats, margin: float) -> Flags:
        starts, stops = self.holes.T
        return np.asarray(
            ((lags[:, None] > starts - margin) & (lags[:, None] < stops + margin)).any(1)
        )

    def resolves(self, start: float, stop: float) -> bool:
        """Say whether all lags of a span are supported, but for holes, which no spacing fills."""
        lags = np.clip(self.spline.knots, start, stop)
        rows = self.spline.at(lags)
        covariance = np.linalg.inv(self.information + 1e-9 * np.eye(len(self.information)))
        is_precise = np.sum(rows @ covariance * rows, axis=1) <= MOST_AMPLIFIED
        return bool((is_precise | self._in_a_hole(lags, _NEAR_A_HOLE * self.spline.spacing)).all())

    @cached_property
    def shapes(self) -> Floats:
        """The `(knots, shapes)` to fit. Where no frame sees them, they bend the least."""
        sizes, shapes = np.linalg.eigh(self.information)
        if sizes[0] > _UNSEEN_SHAPE:
            return np.eye(sizes.size)
        seen, unseen = shapes[:, sizes > _UNSEEN_SHAPE], shapes[:, sizes <= _UNSEEN_SHAPE]
        bends = np.diff(np.eye(sizes.size), 2, axis=0)
        return np.asarray(seen - unseen @ np.linalg.pinv(bends @ unseen) @ bends @ seen)

    def supports(self, lags: Floats) -> Flags:
        rows = self.spline.at(lags) @ self.shapes
        covariance = np.linalg.inv(self.shapes.T @ self.information @ self.shapes)
        is_precise = np.sum(rows @ covariance * rows, axis=1) <= MOST_AMPLIFIED
        in_a_hole = self._in_a_hole(lags, -0.01 * self.spline.spacing)
        return np.asarray(is_precise & ~in_a_hole & self.spline.holds(lags))
