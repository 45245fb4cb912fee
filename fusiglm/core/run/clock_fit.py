"""The voxels of one clock, fitted under the noise model that was chosen."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core import limits
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.design.flexible import FlexibleColumns
from fusiglm.core.design.stream import Stream
from fusiglm.core.disturbances.preparation import count_jumps_within_phases, prepared
from fusiglm.core.disturbances.unsteady import overall_weights
from fusiglm.core.errors import InputError
from fusiglm.core.noise.auto import fit_auto
from fusiglm.core.noise.autoregression import ArNoise, fit_autoregressive, whiten
from fusiglm.core.noise.bands import Bands
from fusiglm.core.noise.gaps import to_cosines
from fusiglm.core.noise.passband import Passband
from fusiglm.core.noise.problem import Problem
from fusiglm.core.noise.screen import Screen
from fusiglm.core.noise.whiteness import SAMPLE, Whitened, Whitener, Whiteness, measure_whiteness
from fusiglm.core.numerics.basis import Basis
from fusiglm.core.numerics.series import Series
from fusiglm.core.response.misfit import Suspects
from fusiglm.core.response.notes import DesignNotes
from fusiglm.core.run.findings import Findings
from fusiglm.core.run.slow import are_blocks, shape_columns, slow_conditions, with_means


@dataclass(frozen=True)
class FitOptions:
    noise_model: str = "ar1"
    percent: bool = False
    baseline_window: Sequence[float] | None = None
    noise_covariance: ArrayLike | None = None
    reml_time_constants: Sequence[float] = (1.0, 4.0)
    n_jobs: int | None = None
    notes: DesignNotes | None = None
    timed: bool = True  # false if the clocks only count frames
    passband: Passband = "auto"
    proportional: bool = False  # whether each frame was divided by its global mean
    only_seeds: bool = False  # whether they alone are tested, which the noise model has no part in

    @property
    def of_phases(self) -> bool:
        return self.notes is not None and self.notes.baseline is not None


def _plain_whitener(basis: Basis, apply: Callable[[Floats, Indices], Floats]) -> Whitener:
    def whitener(residuals: Floats, theta: Floats, voxels: Indices) -> Whitened:
        free = 1 - np.sum(to_cosines(basis.vectors) ** 2, axis=1)
        raw, white = to_cosines(residuals), to_cosines(apply(residuals, voxels))
        return Whitened(raw, white, free, np.arange(free.size))

    return whitener


def _fit_dense(problem: Problem, screen: Screen, options: FitOptions) -> tuple[Fit, Floats]:
    from fusiglm.core.noise import gls

    series, stream = problem.series, problem.stream
    gls.check_dense_size(stream.kept.size)
    design, kept = stream.design[stream.kept], stream.kept
    if options.noise_covariance is not None:
        stack = gls.covariance_stack(options.noise_covariance, kept.size)[:, kept][:, :, kept]
    else:
        stack = gls.default_components(stream.clock.times[kept], options.reml_time_constants)
    if options.noise_model == "reml":
        weights = gls.pooled_reml(series, design, stack, standardise=True)
        return gls.fit_gls(series, design, np.tensordot(weights, stack, 1), screen, options.n_jobs)
    if len(stack) != 1:
        raise InputError("noise_model='gls' needs noise_covariance: one frames-by-frames matrix.")
    return gls.fit_gls(series, design, stack[0], screen, options.n_jobs)


def ar_order(noise_model: str) -> int:
    return int(noise_model[2:]) if re.fullmatch(r"ar\d+", noise_model) else 0


def check_frame_count(n_frames: int, rank: int, noise_model: str) -> None:
    order = ar_order(noise_model)
    if n_frames <= rank + order or order > limits.AR_ORDER:
        raise InputError(
            f"{n_frames} frames are too few for {rank} regressors under "
            f"noise_model={noise_model!r}. Use fewer regressors, a lower order, or censor fewer "
            "frames."
        )


def _fit_stream(
    problem: Problem, screen: Screen, options: FitOptions, found: Findings, *, means: bool
) -> tuple[Fit, Whitener]:
    series, basis, model = problem.series, problem.basis, options.noise_model
    check_frame_count(series.frames.size, basis.rank, model)
    if options.percent and not basis.columns.has_constant:
        raise InputError("signal_scaling='percent' needs a constant in the design. Add one.")
    if model == "auto":
        found.add_band(bands := Bands(problem), problem)
        return fit_auto(series, bands, screen, options.n_jobs, means=means)
    if model in ("reml", "gls"):
        fit, matrix = _fit_dense(problem, screen, options)
        return fit, _plain_whitener(basis, lambda residuals, _: matrix @ residuals)
    fit = fit_autoregressive(series, basis, ar_order(model), n_jobs=options.n_jobs, screen=screen)
    rho = fit.noise.rho if isinstance(fit.noise, ArNoise) else np.empty((0, series.voxels.size))
    return fit, _plain_whitener(basis, lambda residuals, voxels: whiten(residuals, rho[:, voxels]))


def _diagnose(series: Series, stream: Stream, fit: Fit, whitener: Whitener) -> Whiteness:
    noisy = fit.noisy
    voxels = noisy[series.take(noisy).sample(SAMPLE)]
    if not voxels.size:
        return Whiteness(*np.empty((4, 0)))
    residuals = series.take(voxels).read() - stream.design[stream.kept] @ fit.theta[:, voxels]
    whitened = whitener(residuals, fit.theta[:, voxels], voxels)
    return measure_whiteness(whitened, whitened.free.size * stream.clock.step)


@dataclass(frozen=True)
class Fitted:
    """Some voxels of one clock, with the checks that need their residuals."""

    stream: Stream
    fit: Fit
    whiteness: Whiteness
    suspects: Suspects | None


def _fit_part(
    problem: Problem, given: Stream, options: FitOptions, found: Findings, *, means: bool
) -> Fitted:
    """Fit a problem, and drop the columns that were added to the `given` design."""
    stream = problem.stream
    screen = Screen.of(problem.flexible.main, problem.basis, stream.voxels.size)
    fit, whitener = _fit_stream(problem, screen, options, found, means=means)
    fit.blank(~fit.usable)
    if problem.weights:
        plain = fit_autoregressive(problem.series, problem.basis, 0, n_jobs=options.n_jobs)
        fit = replace(fit, correlations=plain.correlations)
    whiteness = _diagnose(problem.series, stream, fit, whitener)
    suspects, count = Suspects.of(problem, fit, screen), given.design.shape[1]
    fit = replace(fit, columns=fit.columns.first(count), theta=fit.theta[:count])
    return Fitted(replace(given, voxels=stream.voxels), fit, whiteness, suspects)


def _fit_means(problem: Problem, options: FitOptions, found: Findings) -> Fitted:
    none = FlexibleColumns.none(problem.responses, problem.series.frames.size)
    wider = replace(problem.widened(shape_columns(problem)), flexible=none)
    fitted = _fit_part(wider, problem.stream, options, found, means=True)
    return replace(fitted, fit=with_means(fitted.fit, problem, options.n_jobs))


def fit_clock(problem: Problem, options: FitOptions, found: Findings) -> list[Fitted]:
    """Fit a clock's voxels, in several parts if their frames need different weights."""
    automatic, slow = options.noise_model == "auto", slow_conditions(problem)
    found.slow.update(np.flatnonzero(slow).tolist())
    if options.of_phases or (automatic and slow.all() and are_blocks(problem)):
        if automatic:
            found.n_jumps_left = max(found.n_jumps_left, count_jumps_within_phases(problem))
        return [_fit_means(problem, options, found)]
    if not automatic:
        if options.noise_covariance is None:
            found.add_weights(overall_weights(problem))
        return [_fit_part(problem, problem.stream, options, found, means=False)]
    parts = prepared(problem, options.n_jobs)
    for part in parts:
        if part.weights:
            found.add_weights(part.weights.values)
            found.rough_weights |= part.weights.rough
        found.n_joins = max(found.n_joins, len(part.joins))
        found.n_jumps_left = max(found.n_jumps_left, part.n_jumps_left)
    return [_fit_part(part, problem.stream, options, found, means=False) for part in parts]
