"""Extra columns that let each condition's response take any plausible shape.

The response to a stimulus under one HRF is a filtered copy of that under another. So a few leads,
lags and running means of a design column span the others, whichever HRF made it. Nothing but the
design is needed, which is why a ready-made one gets the same columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.roles import Responses

# A shift in seconds (a lead if negative), or the time constant of a running mean of the previous
# running mean. Together they turn any preset into any other, or into a response that peaks at 0.7
# to 7 s, adapts or undershoots, with an error near 1% of its size. The first few do most of that.
_FILTERS = (
    ("mean", 1.0),
    ("shift", -0.5),
    ("mean", 2.0),
    ("shift", -1.0),
    ("mean", 4.0),
    ("shift", -1.7),
    ("mean", 0.5),
    ("shift", -2.5),
    ("mean", 3.0),
    ("shift", 0.5),
    ("mean", 1.5),
    ("shift", -3.3),
    ("mean", 2.5),
    ("mean", 5.0),
)
_MAIN_FILTERS = 3
# A run affords one main column for each such stretch but the first, and one of any kind for less.
_SECONDS_PER_MAIN, _SECONDS_PER_COLUMN, _FRAMES_PER_COLUMN = 50.0, 4.0, 5
# With more conditions than this, or than the run can afford, the columns are those of their sum.
_MOST_APART = 4
# The columns of each condition are then kept too, up to this many conditions and values.
_MOST_KEPT, _MOST_VALUES = 64, 2**23
_PREDICTION_ORDER, _SPLINE_DEGREE = 6, 5


def _continued(column: Floats, stride: int, count: int) -> Floats:
    """Add `count` values by linear prediction, so that a lead has no kink at the run's end."""
    lags = stride * np.arange(1, _PREDICTION_ORDER + 1)
    longer = np.append(column, np.full(count, column[-1]))
    if column.size < 3 * lags[-1]:
        return longer
    past = np.column_stack([column[lags[-1] - lag : column.size - lag] for lag in lags])
    weights = np.linalg.lstsq(past, column[lags[-1] :], rcond=1e-6)[0]
    limit = 2 * np.abs(column).max()
    for index in range(column.size, longer.size):
        longer[index] = min(max(weights @ longer[index - lags], -limit), limit)
    return longer


def _running_means(column: Floats, step: float, constants: Floats) -> Floats:
    """Return the first of some exponential running means, then the second of that, and so on."""
    length = fft.next_fast_len(column.size + int(300 / step), real=True)
    delay = np.exp(-2j * np.pi * fft.rfftfreq(length))
    memory = np.exp(-step / constants)[:, None]
    gains = np.cumprod((1 - memory) / (1 - memory * delay), axis=0)
    return np.asarray(fft.irfft(gains * fft.rfft(column, length), length)[:, : column.size])


def _shifts(step: float, seconds: Floats) -> dict[int, int]:
    """Return distinct shifts in frames by position, but none that a slow rate pushes too far."""
    frames: dict[int, int] = {}
    for position, wanted in enumerate(seconds):
        sign = 1 if wanted > 0 else -1
        shift = sign * max(round(abs(wanted) / step), 1)
        while shift in frames.values():
            shift += sign
        if abs(shift) == 1 or abs(shift) * step <= abs(wanted) + 3:
            frames[position] = shift
    return frames


def shifted(column: Floats, step: float, shifts: Sequence[int]) -> Floats:
    """Return `(shifts, frames)` copies of a column that is at rest before the run."""
    reach = max(map(abs, shifts))
    longer = _continued(column - column[0], max(round(0.5 / step), 1), reach)
    longer = np.append(np.zeros(reach), longer)
    return np.array([longer[reach - shift :][: column.size] for shift in shifts])


def _filtered(column: Floats, step: float, count: int) -> Floats:
    """Return `(frames, count)` copies in the order of the filters; zero where one is dropped."""
    kinds, seconds = (np.array(part) for part in zip(*_FILTERS[:count], strict=True))
    copies = np.zeros((count, column.size))
    copies[kinds == "mean"] = _running_means(column - column[0], step, seconds[kinds == "mean"])
    if shifts := _shifts(step, seconds[kinds == "shift"]):
        places = np.flatnonzero(kinds == "shift")[list(shifts)]
        copies[places] = shifted(column, step, list(shifts.values()))
    return copies.T


def _copies(column: Floats, clock: Clock, count: int) -> Floats:
    """Return `(frames, filters)` copies of a column, at the times when frames were recorded."""
    if clock.breaks.size:
        return np.vstack([_copies(column[frames], own, count) for frames, own in clock.segments()])
    if column.size <= _SPLINE_DEGREE:
        return np.zeros((column.size, count))
    even = np.linspace(clock.times[0], clock.times[-1], clock.n_slots)
    if even.size == column.size and np.abs(even - clock.times).max() < 1e-4 * clock.step:
        return _filtered(column, clock.step, count)
    from scipy.interpolate import make_interp_spline

    regular = make_interp_spline(clock.times, column, k=_SPLINE_DEGREE)(even)
    copies = _filtered(regular, clock.step, count)
    return make_interp_spline(even, copies, k=_SPLINE_DEGREE)(clock.times)


@dataclass(frozen=True)
class FlexibleColumns:
    """The extra columns of a design, with one row per kept frame or per cosine."""

    responses: Responses
    values: Floats  # (rows, conditions, filters); with very many conditions, of their sum alone
    n_main: int = 0  # how many of the first filters every voxel gets
    shared: bool = False  # whether the conditions share the columns of their sum

    @classmethod
    def none(cls, responses: Responses, n_rows: int) -> "FlexibleColumns":
        return cls(responses, np.empty((n_rows, 1, 0)))

    @classmethod
    def of(
        cls, design: Floats, responses: Responses, clock: Clock, kept: Flags
    ) -> "FlexibleColumns":
        columns, n_kept = design[:, responses.main], int(kept.sum())
        n_conditions, spare = responses.main.size, n_kept - design.shape[1]
        budget = int(min(spare * clock.step / _SECONDS_PER_COLUMN, spare // _FRAMES_PER_COLUMN))
        count = min(budget, len(_FILTERS))
        if not n_conditions or count < 1:
            return cls.none(responses, n_kept)
        if n_conditions > _MOST_KEPT or n_conditions * count * n_kept > _MOST_VALUES:
            columns = columns.sum(axis=1, keepdims=True)
        values = np.stack([_copies(column, clock, count)[kept] for column in columns.T], axis=1)
        shared = n_conditions > _MOST_APART or n_conditions * count > budget
        n_main = max(int(spare * clock.step / _SECONDS_PER_MAIN) - 1, 0)
        n_main = n_main if shared else n_main // n_conditions
        return cls(responses, values, min(n_main, _MAIN_FILTERS), shared)

    def merged(self, values: Floats) -> Floats:
        """Turn `(rows, conditions, filters)` into columns: of their sum, or side by side."""
        return values.sum(axis=1) if self.shared else values.reshape(len(values), -1)

    @property
    def main(self) -> Floats:
        return self.merged(self.values[:, :, : self.n_main])

    @property
    def common(self) -> Floats:
        return self.merged(self.values)

    def mapped(self, function: Callable[[Floats], Floats]) -> "FlexibleColumns":
        """Apply a linear function of columns, such as the cosine transform, to all of them."""
        flat = function(self.values.reshape(len(self.values), -1))
        return replace(self, values=flat.reshape(len(flat), *self.values.shape[1:]))
