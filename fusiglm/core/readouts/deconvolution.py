"""The weights on frames that give each condition's response, with overlapping events separated.

A response is a cubic spline of the seconds from the onset, so neither frames nor events need lie on
any grid. If they do, and the knots are a frame apart, this is the usual FIR model. It is fitted by
least squares, and counted from its own mean before the onset.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import ndimage

from fusiglm.core import limits
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.events import Stimulus
from fusiglm.core.errors import InputError
from fusiglm.core.numerics.basis import Basis, orthonormalise
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.spline import MOST_AMPLIFIED, Sampling, Spline
from fusiglm.core.readouts.window import Window

# In seconds: a response has surely ended, and has nearly ended, this long after its stimulus.
_SURELY_OVER, _NEARLY_OVER = 20.0, 10.0
_SHORTEST_BASELINE, _SLOW_SCALE = 2.0, 5.0
# Factors by which overlap raises a variance: what is worth paying to model more than the window, to
# show more than the response, and to model the response itself.
_SMALL_COST, _LARGE_COST, _HIGHEST_COST = 4.0, 10.0, 50.0
# Frames resolve a spline if its worst-sampled shape has this share of the usual information, and a
# part of that at its ends. Each clock has its own place among the events, but a few stand for many.
_LEAST_RESOLVED, _AT_ENDS, _MOST_CLOCKS = 0.1, 0.3, 16
# A point with this many times the usual variance of its curve rests on next to no frames. At a
# spline's free end a lower limit holds, since noise there would often pass for the peak.
_UNSEEN, _UNSEEN_AT_END = 25.0, 3.0


def _is_resolved(spline: Spline, stimulus: Stimulus, clock: Clock) -> bool:
    """Say whether the events fall among the frames so that they sample every shape of a spline."""
    onsets = stimulus.onset[:200]
    phases = (clock.following(onsets) - onsets + clock.slack) % clock.step - clock.slack
    first, last = spline.knots[[0, -1]] / clock.step
    lags = np.add.outer(phases, np.arange(np.floor(first) - 1, last + 1) * clock.step).ravel()
    values = spline.at(lags[spline.holds(lags)])
    gram = values.T @ values
    inner, whole = np.linalg.eigvalsh(gram[1:-1, 1:-1]), np.linalg.eigvalsh(gram)
    return bool(min(inner[0], whole[0] / _AT_ENDS) > _LEAST_RESOLVED * inner.mean())


def _spacing(
    stimuli: Mapping[str, Stimulus],
    groups: Sequence[SliceGroup],
    span: tuple[float, float],
    least: float,
) -> float:
    """Return the finest spacing of knots, from `least` up, that the frames resolve over a span."""
    step, some = groups[0].clock.step, groups[:: -(-len(groups) // _MOST_CLOCKS)]
    # Clocks that lose frames of their own cannot be spoken for by others.
    censored = [group for group in groups if not np.array_equal(group.kept, groups[0].kept)]
    finer = [least * factor for factor in (1, 1.5, 2, 3, 4, 6) if least * factor < 0.99 * step]
    coarser = [max(least, step) * factor for factor in (1, 1.25, 1.5, 2)]
    for spacing in (*finer, *coarser):
        first, last = int(np.floor(span[0] / spacing + 1e-6)), int(np.ceil(span[1] / spacing))
        sample, whole = Spline(first, first + 12, spacing), Spline(first, last + 2, spacing)
        if all(
            _is_resolved(sample, own, group.clock) for own in stimuli.values() for group in some
        ):
            kept_times = [group.clock.times[group.kept] for group in (*some, *censored)]
            pairs = product(stimuli.values(), kept_times)
            if all(Sampling.of(whole, own, times, step).resolves(*span) for own, times in pairs):
                break
    return spacing


def _overlap_cost(spline: Spline, stimuli: Mapping[str, Stimulus], times: Floats) -> float:
    """Return the most that overlap raises the variance of a point, or of a few seconds' mean."""
    # Regular events can be told apart by the first and the last alone, with one trial's noise.
    onsets = np.concatenate([stimulus.onset for stimulus in stimuli.values()])
    inner = times[
        (times > onsets.min() + spline.knots[-1]) & (times < onsets.max() + spline.knots[0])
    ]
    if inner.size and np.ptp(inner) > 2 * np.ptp(spline.knots):
        times = inner
    columns, apart = zip(*(spline.columns(own, times) for own in stimuli.values()), strict=True)
    size, design = spline.knots.size, np.hstack(columns)
    design -= design.mean(axis=0)
    ridges = [1e-8 * (np.trace(gram) / size or 1.0) for gram in apart]
    together = np.linalg.inv(design.T @ design + np.diag(np.repeat(ridges, size)))
    rows = spline.rows(spline.knots)
    slow = ndimage.uniform_filter1d(rows, max(round(_SLOW_SCALE / spline.spacing), 1), axis=0)
    rows = np.vstack([rows, slow])[np.tile(spline.knots >= 0, 2)]
    worst = 1.0
    for number, (gram, ridge) in enumerate(zip(apart, ridges, strict=True)):
        own = slice(number * size, (number + 1) * size)
        least = np.sum(rows @ np.linalg.inv(gram + ridge * np.eye(size)) * rows, axis=1)
        worst = max(worst, np.max(np.sum(rows @ together[own, own] * rows, axis=1) / least))
    return worst


def choose_spline(
    stimuli: Mapping[str, Stimulus], groups: Sequence[SliceGroup], window: Window
) -> Spline:
    """Model responses to their end, even beyond the window, or as far as events can be parted."""
    clock, longest = groups[0].clock, max(stimulus.duration.max() for stimulus in stimuli.values())
    start, end = min(window.start, -_SHORTEST_BASELINE), max(window.stop, longest + _SURELY_OVER)
    affordable = min(clock.times.size // 2, limits.REGRESSORS // 2) // len(stimuli) - 5
    if affordable < 3:
        raise InputError(
            f"{clock.times.size} frames are too few for the time courses of {len(stimuli)} "
            "conditions. Choose fewer, with conditions."
        )
    spacing = _spacing(
        stimuli, groups, (start, window.stop), max(window.step, (end - start) / affordable)
    )

    def up_to(seconds: float) -> Spline:
        # A spline is least certain at its end, so that lies beyond the window.
        seconds = max(seconds, window.stop + 2 * spacing)
        first, last = np.floor(start / spacing + 1e-6), np.ceil(seconds / spacing - 1e-6)
        return Spline(int(first), max(int(last), 2), spacing)

    own_cost = cache(partial(_overlap_cost, stimuli=stimuli, times=clock.times))
    # Beyond a third of the events' span, regular events would pass for separable.
    third = np.ptp(np.concatenate([own.onset for own in stimuli.values()])) / 3
    judged = up_to(end).shortened(max(int(third / spacing) - 2, 1))

    def cost(spline: Spline) -> float:
        if longest + _SURELY_OVER <= judged.knots[-1] < spline.knots[-1]:
            return max(own_cost(spline), own_cost(judged))
        return own_cost(spline)

    if cost(up_to(end)) <= _SMALL_COST:
        return up_to(end)
    needed = up_to(longest + _NEARLY_OVER)
    if cost(needed) <= _LARGE_COST:
        return needed
    splines = [needed.shortened(count) for count in range(3, needed.last - needed.first)] + [needed]

    def longest_within(limit: float) -> Spline:
        # If not even the shortest will do, events coincide, and others should not suffer for it.
        return splines[bisect_right(splines, limit, key=cost) - 1]

    cheap = longest_within(_SMALL_COST)
    return cheap if cheap.knots[-1] >= longest + _NEARLY_OVER else longest_within(_HIGHEST_COST)


@dataclass(frozen=True)
class Deconvolution:
    basis: Basis
    rows: Floats  # (conditions, delays, rank): on the basis's coefficients; NaN if not estimable
    trials: list[Indices]  # for each condition, the first kept frame of each event's stretch


def deconvolve(
    spline: Spline,
    stimuli: Mapping[str, Stimulus],
    group: SliceGroup,
    others: Floats,
    delays: Floats,
) -> Deconvolution:
    """`others` are the design's other columns in the kept frames."""
    times, step = group.clock.times[group.kept], group.clock.step
    samplings = [Sampling.of(spline, stimulus, times, step) for stimulus in stimuli.values()]
    basis = orthonormalise(np.hstack([*(own.columns @ own.shapes for own in samplings), others]))
    unknowable = np.linalg.qr(basis.columns.null)[0]
    firsts = np.cumsum([0, *(own.shapes.shape[1] for own in samplings)])
    rows = np.full((len(stimuli), delays.size, basis.rank), np.nan)
    for number, (stimulus, sampling) in enumerate(zip(stimuli.values(), samplings, strict=True)):
        own = slice(firsts[number], firsts[number + 1])
        on_shapes = spline.rows(delays, sampling.supports(spline.knots)) @ sampling.shapes
        weights = on_shapes @ basis.columns.to_theta[own]
        variances = np.sum(weights**2, axis=1) * np.mean(stimulus.height**2)
        known = sampling.supports(delays) & (variances <= MOST_AMPLIFIED * _HIGHEST_COST)
        known &= np.linalg.norm(on_shapes @ unknowable[own], axis=1) < 1e-4
        if known.any():
            limit = np.where(delays > spline.knots[-2], _UNSEEN_AT_END, _UNSEEN)
            known &= variances <= limit * np.median(variances[known])
        rows[number, known] = weights[known]
    starts = [np.searchsorted(times, own.onset + spline.knots[0]) for own in stimuli.values()]
    trials = [np.unique(np.append(0, own[1:][own[1:] < times.size])) for own in starts]
    return Deconvolution(basis, rows, trials)
