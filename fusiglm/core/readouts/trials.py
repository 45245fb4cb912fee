"""One estimate of each event's response.

"lsa" fits all trials at once. "lss" fits each beside the sums of the other trials of each condition
(Mumford et al., 2012). One such model differs from the run's own by a single column, so all of them
follow from one factorisation, and every estimate is a fixed weighted sum of frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Floats
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.events import Stimulus, boxcar, convolve, trim
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.noise.autoregression import ar_order, whiten, yule_walker
from fusiglm.core.numerics.basis import orthonormalise
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import block_size, map_blocks
from fusiglm.core.preparation.notes import TrialNotes
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.preparation.slice_group import SliceGroup

# A trial with this many times the usual standard error would swamp a decoder.
_USELESS = 10.0
# "lsa" gets a warning if its usual standard error is this many times that of "lss".
_UNSTABLE = 2.5
_SAMPLE = 512
# The seconds that the common autoregression reaches back, and the frames that each lag needs.
_MEMORY, _FRAMES_PER_LAG = 5.0, 25


def _trial_columns(trials: TrialNotes, clock: Clock) -> Floats:
    columns = []
    for onset, duration in zip(trials.onsets, trials.durations, strict=True):
        event = trim(Stimulus(np.array([onset]), np.array([duration]), np.ones(1)), trials.earliest)
        if trials.kernel is None:
            columns.append(boxcar(event, clock))
        else:
            columns.append(convolve(event, clock, trials.kernel, trials.spacing))
    return np.column_stack(columns)


@np.errstate(all="ignore")
def _one_against_rest(columns: Floats, design: Floats, heights: Floats) -> Floats:
    """`heights` are the `(trials, design columns)` amounts of each trial in each column."""
    basis = orthonormalise(design)
    inside = basis.vectors.T @ columns
    beyond = columns - basis.vectors @ inside
    shared = heights @ basis.columns.to_theta
    squares, lengths = np.sum(beyond**2, axis=0), np.sum(columns**2, axis=0)
    # The only trial of its condition adds nothing to the design.
    is_new, rest = squares > 1e-16 * lengths, 1 - np.sum(shared.T * inside, axis=0)
    weights = shared @ basis.vectors.T + (beyond * np.where(is_new, rest / squares, 0.0)).T
    is_known = (is_new | (np.abs(rest) < 1e-6)) & ~basis.columns.non_estimable(heights).any(axis=1)
    return np.where(is_known[:, None], weights, np.nan)


def _all_at_once(columns: Floats, design: Floats, heights: Floats) -> Floats:
    others, count = design[:, ~heights.any(axis=0)], columns.shape[1]
    if count + others.shape[1] >= len(design):
        raise InputError(
            f"{len(design)} frames are too few to fit {count} trials at once. Set single_trials "
            "to 'lss'."
        )
    basis = orthonormalise(np.c_[columns, others])
    is_known = np.count_nonzero(basis.columns.null[:count], axis=1) == 0
    return np.where(is_known[:, None], basis.columns.to_theta[:count] @ basis.vectors.T, np.nan)


@np.errstate(all="ignore")
def _common_filter(group: SliceGroup, order: int) -> Floats:
    """Return the coefficients of one autoregression, from the residuals of a sample of voxels."""
    some = group.series.take(group.series.sample(_SAMPLE))
    values, vectors = some.read(some.first()), group.basis.vectors
    values -= vectors @ (vectors.T @ values)
    values /= np.linalg.norm(values, axis=0)
    values = values[:, np.isfinite(values).all(axis=0)]
    products = [np.vdot(values[lag:], values[: len(values) - lag]) for lag in range(order + 1)]
    return yule_walker(np.array(products, np.float64)[:, None])[:, 0]


@dataclass(frozen=True)
class TrialWeights:
    values: Floats  # (trials, kept frames); NaN for a trial that has no estimate
    errors: Floats  # their standard errors, over the usual one
    inflation: float  # the usual one, over that of "lss"


def _usual(errors: Floats) -> float:
    return float(np.nanmedian(errors)) if np.isfinite(errors).any() else np.nan


def trial_weights(
    trials: TrialNotes, names: Sequence[str], group: SliceGroup, rho: Floats
) -> TrialWeights:
    """Return the weights under autoregressive noise with the coefficients `rho`, if any."""
    columns = whiten(_trial_columns(trials, group.clock)[group.kept], rho)
    design = whiten(group.design[group.kept], rho)
    none = np.zeros(trials.onsets.size)
    heights = np.column_stack([trials.heights.get(name, none) for name in names])
    heights = np.pad(heights, ((0, 0), (0, design.shape[1] - len(names))))
    weights = _one_against_rest(columns, design, heights)
    least = _usual(np.linalg.norm(weights, axis=1))
    if trials.method == "lsa":
        weights = _all_at_once(columns, design, heights)
    errors = np.linalg.norm(weights, axis=1)
    usual = _usual(errors)
    weights[errors > _USELESS * usual] = np.nan
    # Weights on whitened frames are weights on the frames, filtered backwards.
    return TrialWeights(whiten(weights.T[::-1], rho)[::-1].T, errors / usual, usual / least)


def _report(by_plan: Sequence[TrialWeights]) -> None:
    is_lost = np.any([np.isnan(weights.values[:, 0]) for weights in by_plan], axis=0)
    if (lost := np.flatnonzero(is_lost)).size:
        warn(
            f"the single trials {listing(lost + 1, 8)} are NaN: their responses are censored, "
            "beyond the run's end, or cannot be told from other columns. Drop them before decoding."
        )
    if (inflation := max(weights.inflation for weights in by_plan)) > _UNSTABLE:
        warn(
            f"the events overlap so much that fitting all at once gives {inflation:.1f} "
            "times the error of fitting each against the rest. Set single_trials to 'lss'."
        )


@dataclass(frozen=True)
class TrialEstimates:
    values: Floats  # (trials, voxels)
    errors: Floats  # (trials,): by the design, over the usual one


def _order(plans: Sequence[FitPlan]) -> int:
    if plans[0].noise_model not in ("auto", "reml", "gls"):
        return ar_order(plans[0].noise_model)
    if any(plan.passband and plan.passband.filtered for plan in plans):
        # Whitening would give most weight to what the filter has taken out.
        return 0
    group = plans[0].group
    return int(min(np.ceil(_MEMORY / group.clock.step), group.kept.sum() // _FRAMES_PER_LAG))


def estimate_trials(
    run: PreparedRun, plans: Sequence[FitPlan], trials: TrialNotes, n_jobs: int | None
) -> TrialEstimates:
    """Return estimates in the data's units, under one autoregression for the voxels of a plan."""
    values, order = np.full((trials.onsets.size, run.data.shape[1]), np.nan), _order(plans)
    by_plan = []
    for plan in plans:
        rho = _common_filter(plan.readout_group, order) if order else np.empty(0)
        weights = trial_weights(trials, run.names, plan.readout_group, rho)
        _fill(values, plan.group.series, weights.values, n_jobs)
        by_plan.append(weights)
    _report(by_plan)
    return TrialEstimates(values, weights.errors)


def _fill(estimates: Floats, series: Series, weights: Floats, n_jobs: int | None) -> None:
    weights = np.ascontiguousarray(weights)

    @np.errstate(all="ignore")
    def work(part: slice) -> None:
        block = series.take(part)
        estimates[:, block.voxels] = weights @ block.read(block.first())

    map_blocks(work, series.voxels.size, block_size(8 * series.frames.size, 2**23), n_jobs)
