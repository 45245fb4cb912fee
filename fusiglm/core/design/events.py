"""Events checked, grouped by condition, and turned into regressors at the recorded times."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.clock import LONG_GAP, Clock
from fusiglm.core.errors import InputError, listing, notify, warn

_PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Stimulus:
    """Boxcars in seconds. One of zero duration is an impulse of area one second."""

    onset: Floats
    duration: Floats
    height: Floats


def _numbers(events: pd.DataFrame, column: str) -> Floats:
    if column not in events:
        raise InputError(
            f"the events have no {column!r} column (found: {listing(events.columns)}). Add it."
        )
    if events[column].dtype.kind == "m":
        return np.asarray(events[column].dt.total_seconds(), dtype=np.float64)
    try:
        return np.asarray(events[column].to_numpy(dtype=np.float64, na_value=np.nan))
    except (TypeError, ValueError):
        raise InputError(f"the events' {column!r} column must hold numbers.") from None


def split_conditions(events: pd.DataFrame) -> dict[str, Stimulus]:
    """Check an events table, and return its conditions in order of first appearance."""
    if not isinstance(events, pd.DataFrame):
        raise TypeError(f"events must be a pandas DataFrame, not {type(events).__name__}.")
    onset, duration = _numbers(events, "onset"), _numbers(events, "duration")
    height = _numbers(events, "modulation") if "modulation" in events else np.ones(len(events))
    labels = events["trial_type"] if "trial_type" in events else pd.Series(["event"] * len(events))
    timed = ~np.isnan(onset)
    if not timed.all():
        notify(f"{np.sum(~timed)} event(s) with no onset were dropped.")
    faults = {
        "an onset that is not finite": np.isinf(onset),
        "a duration that is missing or negative (use 0 for an impulse)": ~np.isfinite(duration)
        | (duration < 0),
        "no modulation (use 1 for none)": ~np.isfinite(height),
        "no condition name": labels.isna().to_numpy(),
    }
    for fault, rows in faults.items():
        if (rows & timed).any():
            raise InputError(f"event {np.argmax(rows & timed) + 1} has {fault}. Correct that row.")
    names = np.array([str(label) for label in labels], dtype=object)
    conditions = {}
    for name in dict.fromkeys(names[timed]):
        # Sorting makes the sums independent of the order of the table's rows.
        table = np.column_stack([onset, duration, height])[timed & (names == name)]
        table = table[np.lexsort(table.T[::-1])]
        if (np.diff(table[:, :2], axis=0) == 0).all(axis=1).any():
            warn(f"condition {name!r} lists the same event twice; duplicates were added together.")
        conditions[name] = Stimulus(*table.T)
    spellings = Counter(name.casefold() for name in conditions)
    if alike := [name for name in conditions if spellings[name.casefold()] > 1]:
        warn(f"the conditions {listing(alike)} differ only in case, and are modelled apart.")
    return conditions


def check_alignment(conditions: Sequence[Stimulus], clock: Clock, min_onset: float) -> None:
    """Refuse events that are plainly on another clock or in another unit than the frames."""
    if not conditions:
        return
    onset = np.concatenate([stimulus.onset for stimulus in conditions])
    offset = onset + np.concatenate([stimulus.duration for stimulus in conditions])
    first, last = clock.times[0], clock.times[-1] + clock.step
    late, early = onset > last, offset < first + min_onset
    if early.all() or (late.all() and onset.min() > 1e4 * (last - first)):
        raise InputError(
            f"the recording's clock starts at {first:.10g} s but the onsets start at "
            f"{onset.min():.10g} s, an offset of {first - onset.min():.10g} s. "
            "Put onsets and frame times on the same clock."
        )
    if late.mean() >= 0.5 and onset.max() - first > 10 * (last - first):
        raise InputError(
            f"the last onset ({onset.max():g}) is far beyond the recording's end ({last:g} s). "
            "Are the onsets in milliseconds? Convert them to seconds."
        )
    if late.mean() > 0.5:
        raise InputError(
            f"{late.sum()} of {late.size} events start after the recording's end ({last:g} s). "
            "Give onsets in seconds, not milliseconds or frames, and check the frame rate; if the "
            "run was cut short, remove those events."
        )
    if late.any():
        warn(
            f"{late.sum()} of {late.size} events start after the recording's end ({last:g} s) and "
            "have no effect. Check that onsets are in seconds, and the frame rate."
        )
    following = clock.times[np.searchsorted(clock.times[:-1], onset)]
    unseen = (onset > first) & (following > offset + 2 * LONG_GAP)
    if clock.breaks.size and unseen.mean() > 0.1:
        warn(
            f"{unseen.sum()} of {unseen.size} events fall in the gaps between segments. "
            "Check that onsets are on the clock of the frame times, which counts those gaps."
        )
    if (onset < first + min_onset).any():
        warn(f"what happens before {first + min_onset:g} s is left out of the model (min_onset).")


def trim(stimulus: Stimulus, earliest: float) -> Stimulus:
    """Cut off what comes before `earliest`."""
    cut = np.maximum(earliest - stimulus.onset, 0.0)
    keep = (cut == 0) | (cut < stimulus.duration)
    return Stimulus(
        (stimulus.onset + cut)[keep], (stimulus.duration - cut)[keep], stimulus.height[keep]
    )


def _superpose(
    stimulus: Stimulus,
    times: Floats,
    reach: tuple[float, float],
    response: Callable[[Floats, Floats], Floats],
) -> Floats:
    """Add up `response(lag, duration)` over the frames that each event can reach."""
    start = np.searchsorted(times, stimulus.onset + reach[0])
    stop = np.searchsorted(times, stimulus.onset + stimulus.duration + reach[1], side="right")
    counts = stop - start
    total = np.zeros(times.size)
    batches = np.cumsum(counts) // _PAIRS_AT_ONCE
    for batch in np.split(np.arange(counts.size), np.flatnonzero(np.diff(batches)) + 1):
        event: Indices = np.repeat(batch, counts[batch])
        skipped = np.cumsum(counts[batch]) - counts[batch]
        frame = np.arange(event.size) + np.repeat(start[batch] - skipped, counts[batch])
        values = response(times[frame] - stimulus.onset[event], stimulus.duration[event])
        total += np.bincount(frame, values * stimulus.height[event], times.size)
    return total


def convolve(stimulus: Stimulus, clock: Clock, kernel: Floats, spacing: float) -> Floats:
    """Return the response to a stimulus, from a kernel sampled every `spacing` seconds."""
    centres = np.arange(kernel.size) * spacing
    edges = np.concatenate([[0.0], centres + spacing / 2])
    step_response = partial(np.interp, xp=edges, fp=np.concatenate([[0.0], np.cumsum(kernel)]))

    def response(lag: Floats, duration: Floats) -> Floats:
        values = np.asarray(step_response(lag) - step_response(lag - duration))
        impulse = duration == 0
        values[impulse] = np.interp(lag[impulse], centres, kernel, right=0.0) / spacing
        return values

    return _superpose(stimulus, clock.times, (0.0, edges[-1]), response)


def boxcar(stimulus: Stimulus, clock: Clock) -> Floats:
    """Sample a stimulus as it is. An event shorter than a frame puts its area in the next one."""
    start = np.searchsorted(clock.times, stimulus.onset - clock.slack)
    stop = np.searchsorted(clock.times, stimulus.onset + stimulus.duration - clock.slack)
    brief = (stimulus.duration < clock.step - clock.slack) | (start == stop)
    ahead = clock.times[np.minimum(start, clock.times.size - 1)] - stimulus.onset
    brief &= ahead < 1.5 * clock.step
    brief &= stimulus.onset > clock.times[0] - clock.step
    area = np.where(stimulus.duration == 0, 1.0, stimulus.duration)
    heights = stimulus.height * np.where(brief, area / clock.step, 1.0)
    total = np.zeros(clock.times.size)
    for first, last, height in zip(start, np.where(brief, start + 1, stop), heights, strict=True):
        total[first:last] += height
    return total


def delayed(stimulus: Stimulus, clock: Clock, delay: int) -> Floats:
    """Return the stimulus's mean over the frame `delay` frames before each one: an FIR column."""
    step, slack = clock.step, clock.slack

    def response(lag: Floats, duration: Floats) -> Floats:
        start = lag - delay * step
        overlap = np.minimum(start + step, duration) - np.maximum(start, 0.0)
        impulse = (start <= slack) & (start + step > slack)
        covered = np.where(overlap > np.minimum(slack, duration / 2), overlap, 0.0)
        return np.where(duration == 0, impulse, covered) / step

    return _superpose(stimulus, clock.times, ((delay - 1) * step, delay * step + slack), response)
