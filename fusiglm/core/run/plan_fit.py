"""The voxels of one plan, fitted under its noise model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.errors import InputError
from fusiglm.core.noise import gls
from fusiglm.core.noise.autoregression import ArNoise, ar_order, fit_autoregressive, whiten
from fusiglm.core.noise.cosines import to_cosines
from fusiglm.core.noise.lack_of_fit import LackOfFitScores
from fusiglm.core.noise.whiteness import SAMPLE, Whitened, Whiteness, measure_whiteness
from fusiglm.core.response.misfit import MismatchSample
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


def fit_plan(
    plan: FitPlan, covariance: ArrayLike | None, time_constants: Sequence[float], n_jobs: int | None
) -> PlanFit:
    """`covariance`, or else `time_constants`, give the noise of "gls" and "reml"."""
    group, matrix = plan.noise_group, None
    series, basis = group.series, group.basis
    lack_of_fit = LackOfFitScores.of(group.flexible.main, basis, series.voxels.size)
    if plan.spectral:
        fit = fit_spectral(series, plan.spectral, lack_of_fit, n_jobs)
    elif plan.noise_model in ("reml", "gls"):
        dense = _dense_covariance(plan, covariance, time_constants)
        fit, matrix = gls.fit_gls(series, group.design[group.kept], dense, lack_of_fit, n_jobs)
    else:
        order = ar_order(plan.noise_model)
        fit = fit_autoregressive(series, basis, order, n_jobs=n_jobs, lack_of_fit=lack_of_fit)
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
    return PlanFit(replace(plan, spectral=None), own, fit.theta[count:], whiteness, mismatch)
