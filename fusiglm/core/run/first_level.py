"""The one path from a run's frames and designs to its fit."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core import limits
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.contrasts.grid_fit import GridFit, Part
from fusiglm.core.design.stream import Stream
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.noise.auto import fit_auto
from fusiglm.core.noise.autoregression import ArNoise, fit_autoregressive, whiten
from fusiglm.core.noise.bands import Bands
from fusiglm.core.noise.gaps import to_cosines
from fusiglm.core.noise.problem import Problem
from fusiglm.core.noise.screen import Screen
from fusiglm.core.noise.whiteness import SAMPLE, Whitened, Whitener, Whiteness, measure_whiteness
from fusiglm.core.numerics.basis import Basis
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.response.misfit import Misfit, Suspects, measure_misfit, report_misfit
from fusiglm.core.response.notes import DesignNotes
from fusiglm.core.run.scaling import baseline_mean, to_percent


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


@dataclass(frozen=True)
class RunFit:
    fit: GridFit
    streams: tuple[Stream, ...]  # one per part of the fit
    noise_model: str
    whiteness: Whiteness
    misfit: Misfit | None
    origin: Floats  # per voxel; the fit is of (data - origin) * gain
    gain: Floats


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


def _ar_order(noise_model: str) -> int:
    return int(noise_model[2:]) if re.fullmatch(r"ar\d+", noise_model) else 0


def check_frame_count(n_frames: int, rank: int, noise_model: str) -> None:
    order = _ar_order(noise_model)
    if n_frames <= rank + order or order > limits.AR_ORDER:
        raise InputError(
            f"{n_frames} frames are too few for {rank} regressors under "
            f"noise_model={noise_model!r}. Use fewer regressors, a lower order, or censor fewer "
            "frames."
        )


def _fit_stream(problem: Problem, screen: Screen, options: FitOptions) -> tuple[Fit, Whitener]:
    series, basis, model = problem.series, problem.basis, options.noise_model
    check_frame_count(series.frames.size, basis.rank, model)
    if options.percent and not basis.columns.has_constant:
        raise InputError("signal_scaling='percent' needs a constant in the design. Add one.")
    if model == "auto":
        return fit_auto(series, Bands(problem), screen, options.n_jobs)
    if model in ("reml", "gls"):
        fit, matrix = _fit_dense(problem, screen, options)
        return fit, _plain_whitener(basis, lambda residuals, _: matrix @ residuals)
    fit = fit_autoregressive(series, basis, _ar_order(model), n_jobs=options.n_jobs, screen=screen)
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


def _report(fit: GridFit, whiteness: Whiteness, noise_model: str) -> None:
    inside = sum(part.voxels.size for part in fit.parts)
    usable = sum(int(part.fit.usable.sum()) for part in fit.parts)
    if not usable:
        raise InputError(
            "every voxel is constant or not finite. Check the recording and its mask, and censor "
            "any frames that are NaN."
        )
    if usable < fit.n_voxels:
        notify(
            f"{fit.n_voxels - usable} of {fit.n_voxels} voxels are NaN in every map: "
            f"{fit.n_voxels - inside} masked out, {inside - usable} constant or not finite."
        )
    if whiteness.failing > 0.25:
        remedy = "Look for artefacts" if noise_model == "auto" else "Use noise_model='auto'"
        warn(
            f"the residuals are far from white in {whiteness.failing:.0%} of the voxels tested "
            f"under noise_model={noise_model!r}, so p-values may be too small. {remedy}."
        )


def fit_run(
    data: Array,
    names: Sequence[str],
    streams: Sequence[Stream],
    options: FitOptions,
    ranking: Indices | None = None,
) -> RunFit:
    """Fit a `(frames, voxels)` array. Voxels that belong to no stream are left out."""
    streams = tuple(stream for stream in streams if stream.voxels.size)
    if not streams:
        raise InputError("the mask holds no voxel. Check the mask.")
    notes, parts, tests, suspects = options.notes, [], [], []
    conditions, nuisance = (notes.stimuli, notes.nuisance) if notes else ({}, ())
    origin, gain = np.zeros(data.shape[1]), np.ones(data.shape[1])
    with single_blas():
        for stream in streams:
            problem = Problem.of(
                data, stream, names, conditions=conditions, nuisance=nuisance, ranking=ranking
            )
            series = problem.series
            screen = Screen.of(problem.flexible.main, problem.basis, stream.voxels.size)
            fit, whitener = _fit_stream(problem, screen, options)
            fit.blank(~fit.usable)
            parts.append(Part(stream.voxels, fit))
            tests.append(_diagnose(series, stream, fit, whitener))
            suspects.append(Suspects.of(problem, fit, screen))
            if options.percent:
                window = options.baseline_window
                reference = (
                    fit.mean if window is None else baseline_mean(series, stream.clock, window)
                )
                origin[stream.voxels] = reference
        misfit = measure_misfit(suspects, sum(stream.voxels.size for stream in streams), notes)
    whole = GridFit(tuple(names), data.shape[1], tuple(parts), notes.selection if notes else None)
    shown = max(tests, key=lambda test: test.pvalues.size)
    pvalues = np.concatenate([test.pvalues for test in tests])
    whiteness = Whiteness(shown.frequencies, shown.before, shown.after, pvalues)
    _report(whole, whiteness, options.noise_model)
    report_misfit(misfit, notes, timed=options.timed)
    if options.percent:
        gain = to_percent(whole, origin)
    return RunFit(whole, streams, options.noise_model, whiteness, misfit, origin, gain)
