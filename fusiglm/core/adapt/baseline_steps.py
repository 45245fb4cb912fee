"""Frames at which the baseline jumps, as where trials were joined end to end."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.design.absorption import HIGH_COST, baselines_absorb
from fusiglm.core.errors import counted, notify, warn
from fusiglm.core.numerics.basis import compressed
from fusiglm.core.numerics.tails import SD_PER_MAD
from fusiglm.core.preparation.slice_group import SliceGroup

STEP = AdaptiveStep(
    "baseline_steps",
    measure="frames at which the baseline jumps",
    methods="a new baseline was fitted after each jump found in the data",
    harm="the baseline jumps, which adds to the noise and may pass for an effect",
)
# A jump stands this many standard deviations above all steps, and this factor above its neighbours.
_RARE, _SUDDEN = 5.5, 1.8
# Its square is at least this share of the residuals' variance.
_LEAST_SIZE = 0.25
# The seconds over which most of it must last, which a burst does not.
_LASTING, _FEWEST_FRAMES = 2.0, 4


def _rare(squares: Floats) -> Flags:
    # The cube root of a mean square is nearly normal, whatever its degrees of freedom.
    roots = np.cbrt(squares)
    centre = np.median(roots)
    return np.asarray(roots > centre + _RARE * SD_PER_MAD * np.median(np.abs(roots - centre)))


def _growth(values: Floats, elapsed: Indices) -> Floats:
    """Return the usual size of a step over each number of frames, relative to that over one."""

    def variogram(lag: int) -> Floats:
        steps = values[lag:] - values[:-lag]
        return np.array([np.median(steps.mean(axis=1) ** 2), np.median(np.mean(steps**2, axis=1))])

    lags, growth, adjacent = (
        np.minimum(elapsed, len(values) // 4),
        np.ones(elapsed.size),
        variogram(1),
    )
    for lag in np.unique(lags[lags > 1]).tolist():
        # The noise that voxels share may be slower than their own.
        growth[lags == lag] = np.clip(np.nanmax(variogram(lag) / adjacent), 1, lag**2) ** 0.5
    return growth


@np.errstate(all="ignore")
def find_baseline_steps(data: Floats, residuals: Floats, frames: Indices, step: float) -> Indices:
    """Return the rows of `(frames, voxels)` data at which a new baseline starts."""
    reach = max(round(_LASTING / step), _FEWEST_FRAMES)
    if len(residuals) < 8 * reach:
        return np.empty(0, np.intp)
    scale = SD_PER_MAD * np.median(np.abs(np.diff(residuals, axis=0)), axis=0)
    values = residuals[:, scale > 0] / scale[scale > 0]
    steps = np.diff(values, axis=0, prepend=values[:1])
    # Slow noise moves further across frames that are missing.
    evened = steps / _growth(values, np.diff(frames, prepend=frames[0] - 1))[:, None]
    sizes = np.mean(evened**2, axis=1)
    rare = _rare(evened.mean(axis=1) ** 2) | _rare(evened.var(axis=1))
    usual = np.maximum(ndimage.median_filter(sizes, 7, mode="mirror"), np.median(sizes))
    alone = sizes == ndimage.maximum_filter1d(sizes, 2 * reach + 1)
    # In filtered data a step can be rare and yet far too small to matter.
    large = np.mean(steps**2 / values.var(axis=0), axis=1) > _LEAST_SIZE
    rows = []
    for row in np.flatnonzero(rare & alone & large & (sizes > _SUDDEN * usual)):
        if reach <= row <= len(values) - reach:
            before, after = np.median(values[row - reach : row + reach].reshape(2, reach, -1), 1)
            # A sharp column of the design can put a jump in the residuals that the data lack.
            seen = (data[row] - data[row - 1])[scale > 0] / scale[scale > 0]
            if min((after - before) @ steps[row], seen @ steps[row]) > steps[row] @ steps[row] / 2:
                rows.append(row)
    return np.array(rows, np.intp)


def _jumps(group: SliceGroup, sample: Floats) -> Indices:
    """Return the frames at which a sample jumps, other than the first of a segment."""
    clock, frames = group.clock, group.series.frames
    if not sample.size:
        return np.empty(0, np.intp)
    rows = find_baseline_steps(sample, group.beyond_responses(sample), group.slots, clock.step)
    return np.setdiff1d(frames[rows], frames[np.searchsorted(frames[:-1], clock.breaks)])


def _jumps_within_blocks(group: SliceGroup) -> Indices:
    frames = group.series.frames
    changes = np.abs(np.diff(group.design[frames], axis=0))
    edges = frames[1:][(changes > np.ptp(group.design, axis=0) / 4).any(axis=1)]
    return np.setdiff1d(_jumps(group, group.small_sample), edges)


def _absorbs_a_condition(wider: SliceGroup, n_steps: int) -> bool:
    design = compressed(wider.design[wider.kept])
    return baselines_absorb(design, wider.responses.contrasts(design.shape[1]), n_steps, HIGH_COST)


def plan_baseline_steps(plan: FitPlan, sample: Floats, switches: Switches) -> FitPlan:
    """Give each stretch between jumps its own baseline, unless that would absorb a condition."""
    if plan.block_shapes is None:
        steps = _jumps(plan.group, sample)
        wider = plan.with_baselines(steps)
        absorbs = bool(steps.size) and _absorbs_a_condition(wider.group, steps.size)
    else:
        steps, wider = _jumps_within_blocks(plan.group), plan
        absorbs = bool(steps.size)
    decision = STEP.decide(switches, steps.size, 0, possible=not absorbs, AbsorbsACondition=absorbs)
    return (wider if decision.fired else plan).after(decision)


def report(decisions: Sequence[Decision]) -> None:
    if fitted := [int(each.statistic) for each in decisions if each.fired]:
        notify(
            f"the baseline jumps at {counted(max(fitted), 'frame')}, as where trials are joined or "
            "the probe moves. Each stretch between jumps was given its own."
        )
    if left := [int(each.statistic) for each in decisions if each.found["AbsorbsACondition"]]:
        warn(
            f"the baseline jumps at {counted(max(left), 'frame')} where a new baseline would "
            "absorb a condition, so effects may be those jumps. Check for movement. If there is "
            "any, set motion = 'auto'."
        )
