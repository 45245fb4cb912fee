"""Confounds and regressors, with one value per frame or on a clock of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.numerics.resampling import resample

# Seconds per unit, in which a table of one row per frame may give the frames' times.
_UNITS = (1.0, 1e-3, 1e-6, 60.0)
# A table with rows further apart than the frames is doubted, or refused, at this many runs' length.
# One with closer rows may be the log of a whole day, and is only doubted at the second.
_LONG, _FAR_TOO_LONG = 5, 300
# A gap is an interval of this many of a table's usual ones, and of this many seconds.
_GAP_STEPS, _GAP_SECONDS = 5, 1.0
# A table with a row per frame has a clock of its own only if its rows are this much further apart.
_WRONG_STEP = 0.1


@dataclass(frozen=True)
class Signal:
    name: str
    values: Floats
    times: Floats | None = None  # in seconds, unless there is one value per frame

    def at(self, times: Floats, step: float) -> Floats:
        """Return the signal in frames that are `step` apart, without what is too fast for them."""
        return self.values if self.times is None else resample(self.times, self.values, times, step)


@dataclass(frozen=True)
class FrameTimes:
    times: Floats  # (clocks, frames)
    step: float

    @property
    def count(self) -> int:
        return int(self.times.shape[1])

    def are_rows(self, times: Floats, unit: float = 1.0) -> bool:
        """Say whether a table's times only count the frames, or give the frames' own."""
        known = np.isfinite(times)
        if times.size != self.count or not known.any():
            return False
        numbers = np.arange(self.count)[known]

        def distance(frames: Floats) -> float:
            return min(np.abs(times[known] * each - frames[known]).max() for each in _UNITS)

        def match(frames: Floats) -> bool:
            # A frame may be stamped at its start or at its end.
            return distance(frames) <= 1.001 * self.step

        counts = any(np.array_equal(times[known], numbers + first) for first in (0, 1))
        if counts or any(map(match, self.times)):
            if (least := min(map(distance, self.times))) > self.step / 4:
                how = "count the frames" if counts else f"are up to {least:.3g} s from the frames'"
                notify(
                    f"a table has a row per frame, and times that {how}, so its rows were taken as "
                    "the frames. To have it aligned by those times, add a row at its end."
                )
            return True
        start = self.times[0, 0]
        if times[0] == 0 and match(self.times[0] - start):
            warn(
                f"a table of one row per frame has times from 0, but the frames start at {start:g} "
                "s. Its rows were taken as the frames. Correct its times, or remove them."
            )
            return True
        if fault := self._why_not_a_clock(times[known] * unit, numbers):
            warn(
                f"a table has a row per frame, but its times {fault}. Its rows were taken as the "
                "frames. Correct its times, or remove them."
            )
        return bool(fault)

    def _why_not_a_clock(self, times: Floats, rows: Indices) -> str | None:
        """Say why the times of a row per frame are not seconds on the frames' clock."""
        frames = self.times[0, rows]
        if falls := np.sum(np.diff(times) < 0):
            # Rows that are only out of order have the frames' own times.
            is_shuffled = (
                falls > times.size / 5 or np.abs(np.sort(times) - frames).max() <= self.step
            )
            return None if is_shuffled else "start again"
        spans = f"{times[0]:.10g} to {times[-1]:.10g} s, against {frames[0]:g} to {frames[-1]:g} s"
        pace = np.ptp(times) / (np.ptp(frames) or 1)
        slack = 1.001 * max(pace, 1) * self.step
        if frames[0] + slack < times[0] < frames[-1]:
            return None  # It starts late, and the check of its span says so.
        covers = times[0] <= frames[0] + slack and times[-1] >= frames[-1] - slack
        return None if covers and pace > 1 + _WRONG_STEP else f"run from {spans} for the frames"


def _check_span(times: Floats, frames: FrameTimes, what: str) -> None:
    first, last = frames.times.min(), frames.times.max()
    if times.size < 2:
        raise InputError(f"{what} has fewer than two values with a time. Fill it in.")
    step = float(np.median(np.diff(times)))
    spans = (
        f"{what} runs from {times[0]:.10g} to {times[-1]:.10g} s, and the recording from "
        f"{first:.10g} to {last:.10g} s"
    )
    # Slices that are acquired later in a frame may lie a little beyond the last row.
    slack = 1.001 * max(step, frames.step) + np.ptp(frames.times[:, 0])
    if times[0] > first + slack or times[-1] < last - slack:
        raise InputError(
            f"{spans}. Give a table that covers the run, in seconds on the frames' clock; or if "
            "its rows are the frames, remove its time column."
        )
    length, is_coarse = (times[-1] - times[0]) / max(last - first, frames.step), step > frames.step
    doubt = f"{spans}, with a row every {step:g} s. Are its times in milliseconds, or samples?"
    if is_coarse and length > _FAR_TOO_LONG:
        raise InputError(f"{doubt} Give them in seconds.")
    if length > (_LONG if is_coarse else _FAR_TOO_LONG):
        warn(f"{doubt} They were read as seconds.")


def _check_gaps(times: Floats, frames: FrameTimes, what: str) -> None:
    intervals = np.diff(times)
    longest = max(_GAP_STEPS * np.median(intervals), _GAP_SECONDS, 2 * frames.step)
    around = np.clip(np.searchsorted(times, frames.times[0], side="right") - 1, 0, times.size - 2)
    nearest = np.minimum(frames.times[0] - times[around], times[around + 1] - frames.times[0])
    if (unseen := (intervals[around] > longest) & (nearest > frames.step)).any():
        gap = around[unseen][intervals[around[unseen]].argmax()]
        warn(
            f"{what} has no value in {unseen.sum()} of {frames.count} frames, longest from "
            f"{times[gap]:g} to {times[gap + 1]:g} s. Straight lines fill the gaps; if that is "
            "wrong, fill them in or censor those frames."
        )


def _on_own_clock(name: str, values: Floats, times: Floats, frames: FrameTimes) -> Signal:
    if np.isinf(values).any():
        first = np.argmax(np.isinf(values)) + 1
        raise InputError(
            f"column {name!r} is infinite in row {first}. Correct it, or empty the cell."
        )
    known = np.isfinite(values) & np.isfinite(times)
    what = "the table" if np.array_equal(known, np.isfinite(times)) else f"column {name!r}"
    # Rows that share a rounded time are averaged.
    distinct, row, counts = np.unique(times[known], return_inverse=True, return_counts=True)
    _check_span(distinct, frames, what)
    _check_gaps(distinct, frames, what)
    return Signal(name, np.bincount(row, values[known]) / counts, distinct)


def _per_frame(name: str, values: Floats) -> Signal:
    if np.isnan(values[0]):
        values = np.append(0.0, values[1:])
        notify(f"confound {name!r} has no value in its first row; zero was used.")
    if not np.isfinite(values).all():
        raise InputError(
            f"confound {name!r} is NaN or infinite in row {np.argmin(np.isfinite(values)) + 1}."
            " Fill it in, or leave the column out."
        )
    return Signal(name, values)


def check_order(times: Floats) -> None:
    if (np.diff(times[np.isfinite(times)]) < 0).any():
        raise InputError("the table's time column is not in order. Sort the rows by time.")


def named_signals(
    names: Sequence[str], values: Floats, times: Floats | None, frames: FrameTimes
) -> list[Signal]:
    """Check the `(rows, signals)` values of one table. Without `times`, its rows are the frames."""
    if times is not None:
        check_order(times)
        return [
            _on_own_clock(n, own, times, frames) for n, own in zip(names, values.T, strict=True)
        ]
    if len(values) != frames.count:
        raise InputError(
            f"the table has {len(values)} rows but the recording has {frames.count} frames. "
            "Give one row per frame, or add a time column in seconds."
        )
    return [_per_frame(name, own) for name, own in zip(names, values.T, strict=True)]


def flagged_frames(flags: Flags, times: Floats | None, frames: FrameTimes) -> Flags:
    """Return the frames during which any row is flagged, or whose nearest row is."""
    (signal,) = named_signals(["flags"], flags[:, None].astype(np.float64), times, frames)
    if signal.times is None:
        return flags
    rows, counted = signal.times, np.cumsum(np.append(0, signal.values > 0))
    starts = frames.times.min(axis=0)
    first, last = np.searchsorted(rows, starts), np.searchsorted(rows, starts + frames.step)
    nearest = np.searchsorted((rows[1:] + rows[:-1]) / 2, starts + frames.step / 2)
    return np.asarray((counted[last] > counted[first]) | (signal.values[nearest] > 0))


def _own_times(column: pd.Series, frames: FrameTimes, unit: float) -> Floats | None:
    """Return a time column in seconds, unless its rows are the frames."""
    if column.dtype.kind == "m":
        column, unit = column.dt.total_seconds(), 1.0
    try:
        times = np.array(column, np.float64) if column.dtype.kind != "M" else None
    except (TypeError, ValueError):
        times = None
    if times is None and len(column) != frames.count:
        raise InputError("the table's time column must hold seconds on the frames' clock.")
    if times is None:
        return None
    return None if frames.are_rows(times, unit) else times * unit


def _labelled(table: Any, unit: float) -> tuple[Any, float]:
    """Turn a time coordinate or index into a time column."""
    if hasattr(table, "dims"):
        has_times = "time" in table.coords
        stated = table["time"].attrs.get("units") if has_times else None
        unit = {"s": 1.0, "ms": 1e-3, "min": 60.0}.get(str(stated), unit)
        table = table.transpose("time", ...).to_pandas().rename_axis("time" if has_times else None)
        table = table.rename(None) if isinstance(table, pd.Series) else table
    if isinstance(table, pd.DataFrame | pd.Series) and table.index.name == "time":
        if "time" not in (table := pd.DataFrame(table)):
            return table.reset_index(), unit
    return table, unit


def signals_of(
    given: Any, frames: FrameTimes, names: Sequence[str] | None = None, unit: float = 1.0
) -> list[Signal]:
    """Check an array, a table, or a list of tables. `unit` is the seconds in one of their times."""
    if given is None or isinstance(given, Signal):
        return [] if given is None else [given]
    if is_several(given):
        return [signal for table in given for signal in signals_of(table, frames, None, unit)]
    (table, unit), times = _labelled(given, unit), None
    if isinstance(table, pd.DataFrame) and "time" in table:
        times, table = _own_times(table["time"], frames, unit), table.drop(columns="time")
    try:
        values = np.array(table, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("confounds must hold numbers only. Leave out the text columns.") from None
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    if values.ndim > 2:
        raise InputError("confounds must be a table, with a row for each frame or time.")
    if names is None:
        labels = table.columns if isinstance(table, pd.DataFrame) else range(values.shape[1])
        names = [name if isinstance(name, str) else f"confound_{name}" for name in labels]
    if len(names) != values.shape[1]:
        raise InputError(f"there are {len(names)} confound_names for {values.shape[1]} confounds.")
    return named_signals(names, values, times, frames)


def is_several(given: Any) -> bool:
    """Tell a list of tables, or of signals that are checked already, from the rows of one table."""
    if not isinstance(given, list | tuple):
        return False
    return all(isinstance(item, Signal | pd.DataFrame) or hasattr(item, "dims") for item in given)
