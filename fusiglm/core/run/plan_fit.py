"""The voxels of one plan, fitted under its noise model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.contrasts.heights import Heights
from fusiglm.core.errors import InputError
from fusiglm.core.noise import gls
from fusiglm.core.noise.autoregression import ArNoise, ar_order, fit_autoregressive, whiten
from fusiglm.core.noise.cosines import to_cosines
from fusiglm.core.noise.lack_of_fit import LackOfFitScores
from fusiglm.core.noise.whiteness import SAMPLE, Whitened, Whiteness, measure_whiteness
from fusiglm.core.numerics import packed
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.response.heights import HeightEstimator
from fusiglm.core.response.misfit import MismatchSample
from fusiglm.core.response.stretch import Stretches
from fusiglm.core.run.height_fit import fit_heights_anew
from fusiglm.core.run.spectral_fit import fit_spectral, whitened_cosines


@dataclass(frozen=True)
class PlanFit:
    plan: FitPlan
    fit: Fit  # of the run's own columns
    baselines: Floats  # (baseline steps, voxels): the coefficients of the plan's further columns
    whiteness: Whiteness
    mismatch_sample: MismatchSample | None


def _dense_covariance(
    plan: FitPlan, covariance: ArrayLike | None, time_constants: Sequence[float]
) -> Floats:
    group, kept = plan.noise_group, plan.group.kept
    if covariance is not None:
        stack = gls.covariance_stack(covariance, kept.size)[:, kept][:, :, kept]
    else:
        stack = gls.default_components(group.clock.times[kept], time_constants)
    if plan.noise_model == "reml":
        weights = gls.pooled_reml(group.series, group.design[kept], stack, standardise=True)
        return np.tensordot(weights, stack, 1)
    if len(stack) != 1:
        raise InputError("noise_model='gls' needs noise_covariance: one frames-by-frames matrix.")
    return np.asarray(stack[0])


def _whitened(
    plan: FitPlan, fit: Fit, matrix: Floats | None, residuals: Floats, voxels: Indices
) -> Whitened:
    if plan.spectral:
        return whitened_cosines(plan.spectral, fit, residuals, voxels)
    white = residuals if matrix is None else matrix @ residuals
    if isinstance(fit.noise, ArNoise):
        white = whiten(residuals, fit.noise.rho[:, voxels])
    free = 1 - np.sum(to_cosines(plan.noise_group.basis.vectors) ** 2, axis=1)
    return Whitened(to_cosines(residuals), to_cosines(white), free, np.arange(free.size))


def _whiteness(plan: FitPlan, fit: Fit, matrix: Floats | None) -> Whiteness:
    """`matrix` whitens the frames under "reml" and "gls"."""
    group, noisy = plan.noise_group, fit.noisy
    voxels = noisy[group.series.take(noisy).sample(SAMPLE)]
    if not voxels.size:
        return Whiteness(*np.empty((4, 0)))
    residuals = group.series.take(voxels).read() - group.design[group.kept] @ fit.theta[:, voxels]
    whitened = _whitened(plan, fit, matrix, residuals, voxels)
    return measure_whiteness(whitened, whitened.free.size * group.clock.step)


def _fit_in_time(
    group: SliceGroup,
    noise_model: str,
    dense: Floats | None,
    lack_of_fit: LackOfFitScores | None,
    n_jobs: int | None,
) -> tuple[Fit, Floats | None]:
    """Fit under any model but "auto". With a `dense` covariance, also return what whitens it."""
    if dense is not None:
        return gls.fit_gls(group.series, group.design[group.kept], dense, lack_of_fit, n_jobs)
    order = ar_order(noise_model)
    return fit_autoregressive(group.series, group.basis, order, None, n_jobs, lack_of_fit), None


def _with_heights(fit: Fit, heights: Heights, plan: FitPlan) -> Fit:
    """Where the timing is not to count, or is unknown, a height is that of the HRF as it is."""
    is_timed = np.isfinite(heights.effects).all(axis=0) & fit.usable & plan.stretches_heights
    heights.effects[:, ~is_timed] = (heights.scales[:, None] * fit.theta[heights.columns])[
        :, ~is_timed
    ]
    identity = packed.pack(np.eye(heights.columns.size))[:, None]
    heights.covariance[:, ~is_timed] = heights.plain_covariance[:, ~is_timed] = identity
    return replace(fit, heights=replace(heights, stretched=bool(is_timed.any())))


def fit_plan(
    plan: FitPlan,
    stretches: Stretches | None,
    covariance: ArrayLike | None,
    time_constants: Sequence[float],
    n_jobs: int | None,
) -> PlanFit:
    """`covariance`, or else `time_constants`, give the noise of "gls" and "reml".

    With `stretches`, the conditions also get their heights.
    """
    group, model, matrix = plan.noise_group, plan.noise_model, None
    series = group.series
    lack_of_fit = LackOfFitScores.of(group.flexible.main, group.basis, series.voxels.size)
    heights = HeightEstimator(stretches, series.voxels.size) if stretches else None
    if plan.spectral:
        fit = fit_spectral(series, plan.spectral, lack_of_fit, heights, n_jobs)
    else:
        is_dense = model in ("reml", "gls")
        dense = _dense_covariance(plan, covariance, time_constants) if is_dense else None
        fit, matrix = _fit_in_time(group, model, dense, lack_of_fit, n_jobs)
        if heights:
            fit_heights_anew(
                heights,
                group,
                fit,
                lambda own: _fit_in_time(own, model, dense, None, n_jobs)[0],
                n_jobs,
            )
    fit.blank(~fit.usable)
    whiteness, mismatch = _whiteness(plan, fit, matrix), MismatchSample.of(plan, fit, lack_of_fit)
    if plan.frame_weights or plan.block_shapes is not None:
        # R² and correlations are always of plain least squares, and so are the means of blocks.
        plain = fit_autoregressive(series, plan.group.basis, 0, n_jobs=n_jobs)
        plain.blank(~fit.usable)
        theta = fit.theta if plan.frame_weights else plain.theta
        fit = replace(fit, theta=theta, r_squared=plain.r_squared, correlations=plain.correlations)
    count = plan.group.design.shape[1] - plan.baseline_steps.size
    own = replace(fit, columns=fit.columns.first(count), theta=fit.theta[:count])
    own = _with_heights(own, heights.found, plan) if heights else own
    return PlanFit(replace(plan, spectral=None), own, fit.theta[count:], whiteness, mismatch)
