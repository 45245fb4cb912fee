"""Events checked, grouped by condition, and turned into regressors at the recorded times."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.clock import LONG_GAP, Clock
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.intake.event_rows import modelled_events
from fusiglm.core.intake.labels import doubtful, look_alike
from fusiglm.core.intake.signals import Signal
from fusiglm.core.intake.units import SLOWEST_STEP, Frames, check_durations, check_early, check_late

_PAIRS_AT_ONCE = 2**20
# In seconds: no response passes what changes faster, or lasts longer.
_FINEST_STEP, _LONGEST_RESPONSE = 0.1, 60.0
# A regressor's level is doubted at this many times its standard deviation.
_FAR_FROM_ZERO = 5.0


@dataclass(frozen=True)
class Stimulus:
    """Boxcars in seconds. One of zero duration is an impulse of area one second."""

    onset: Floats
    duration: Floats
    height: Floats


def split_conditions(
    events: pd.DataFrame,
    conditions: Sequence[str] | None = None,
    modulators: Sequence[str] | None = None,
) -> dict[str, Stimulus]:
    """Check an events table, and return its conditions in order of first appearance."""
    rows, stimuli = modelled_events(events, conditions, modulators), {}
    names = rows["trial_type"].to_numpy()
    values = rows[["onset", "duration", "modulation"]].to_numpy(dtype=np.float64)
    for name in dict.fromkeys(names):
        # Sorting makes the sums independent of the order of the table's rows.
        table = values[names == name]
        table = table[np.lexsort(table.T[::-1])]
        if (np.diff(table[:, :2], axis=0) == 0).all(axis=1).any():
            warn(f"condition {name!r} lists the same event twice; duplicates were added together.")
        stimuli[name] = Stimulus(*table.T)
    check_names(stimuli)
    return stimuli


def check_names(conditions: Iterable[str]) -> None:
    names = list(conditions)
    for alike in look_alike(names):
        warn(
            f"the conditions {listing(alike)} differ only in case, spacing or zeros, and are "
            "modelled apart. If they are one, spell it in one way."
        )
    if unsure := doubtful(names):
        warn(f"{listing(unsure)} is modelled as a condition. If it stands for none, write n/a.")


def check_alignment(
    conditions: Mapping[str, Stimulus], clock: Clock, min_onset: float, frames: Frames | None = None
) -> None:
    """Refuse or question events that are on another clock or in another unit than the frames."""
    if not conditions:
        return
    frames = frames or Frames(clock.times, clock.step)
    onset = np.concatenate([stimulus.onset for stimulus in conditions.values()])
    duration = np.concatenate([stimulus.duration for stimulus in conditions.values()])
    offset, first = onset + duration, frames.start
    is_far = (onset > frames.end).all() and onset.min() > 1e4 * frames.span
    if (offset < first + min_onset).all() or is_far:
        if frames.step >= SLOWEST_STEP and first < 1000 * offset.max():
            raise frames.too_slow()
        raise InputError(
            f"the recording's clock starts at {first:.10g} s but the onsets start at "
            f"{onset.min():.10g} s, an offset of {first - onset.min():.10g} s. "
            "Put onsets and frame times on the same clock."
        )
    check_late(onset, frames)
    for name, stimulus in conditions.items():
        check_durations(name, stimulus.onset, stimulus.duration, frames)
    check_early(onset, duration, frames)
    unseen = (onset > first) & (clock.following(onset) > offset + 2 * LONG_GAP)
    if clock.breaks.size and unseen.mean() > 0.1:
        warn(
            f"{unseen.sum()} of {unseen.size} events fall in the gaps between segments. "
            "Check that onsets are on the clock of the frame times, which counts those gaps."
        )
    if count := np.sum(onset < first + min_onset):
        warn(
            f"of the events, {count} start before {first + min_onset:g} s, and what happens "
            f"until then is left out of the model (min_onset). The first frame is at {first:g} s: "
            "check that onsets and frames are on one clock."
        )


def trim(stimulus: Stimulus, earliest: float) -> Stimulus:
    """Cut off what comes before `earliest`."""
    cut = np.maximum(earliest - stimulus.onset, 0.0)
    keep = (cut == 0) | (cut < stimulus.duration)
    return Stimulus(
        (stimulus.onset + cut)[keep], (stimulus.duration - cut)[keep], stimulus.height[keep]
    )


def _framewise_stimulus(signal: Signal, clock: Clock, convolved: bool) -> Stimulus:
    if convolved and abs(np.median(signal.values)) > _FAR_FROM_ZERO * signal.values.std() > 0:
        warn(
            f"regressor {signal.name!r} is far from zero, and counts as zero before the run, so "
            "its first seconds look like a huge response. Subtract its mean."
        )
    # Each sample holds until the next, so that jitter leaves neither holes nor overlaps.
    spans = np.append(np.diff(clock.times), clock.step)
    spans[clock.breaks - 1] = clock.step
    return Stimulus(
        clock.times - clock.step / 2 if convolved else clock.times, spans, signal.values
    )


def signal_stimulus(signal: Signal, clock: Clock, min_onset: float, *, convolved: bool) -> Stimulus:
    """Return a signal as a row of boxcars. One with its own times counts from its median."""
    if signal.times is None:
        return _framewise_stimulus(signal, clock, convolved)
    step = max(min(_FINEST_STEP, clock.step), clock.step / 25)
    start = max(signal.times[0], clock.times[0] + min_onset)
    onsets = np.arange(start, min(signal.times[-1], clock.times[-1] + clock.step), step)
    onsets = onsets[clock.following(onsets) - onsets < _LONGEST_RESPONSE]
    heights = signal.at(onsets + step / 2, step) - np.median(signal.values)
    return Stimulus(onsets, np.full(onsets.size, step), heights)


def lagged(signal: Signal, clock: Clock, delays: Sequence[int]) -> list[Floats]:
    """Return the FIR columns of a signal with its own times; zero where it was not recorded."""
    assert signal.times is not None
    times = clock.times - np.array(delays)[:, None] * clock.step
    values = signal.at(times.ravel(), clock.step).reshape(times.shape) - np.median(signal.values)
    recorded = (times > signal.times[0] - clock.step) & (times < signal.times[-1] + clock.step)
    return list(np.where(recorded, values, 0.0))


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
