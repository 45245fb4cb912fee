"""The one path from a run's frames and designs to its fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.contrasts.grid_fit import GridFit, Part
from fusiglm.core.design.absorption import DesignSummary
from fusiglm.core.design.flexible import Responses
from fusiglm.core.design.stream import Stream
from fusiglm.core.disturbances.bursts import count_bursts_left
from fusiglm.core.errors import InputError, warn
from fusiglm.core.noise.gls import check_dense_size
from fusiglm.core.noise.problem import Problem
from fusiglm.core.noise.whiteness import Whiteness
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.response.misfit import Misfit, measure_misfit, report_misfit
from fusiglm.core.run.clock_fit import FitOptions, Fitted, check_frame_count, fit_clock
from fusiglm.core.run.findings import (
    Findings,
    report_bursts,
    report_filter,
    report_length,
    report_noise,
    report_slow,
    report_voxels,
    report_whiteness,
)
from fusiglm.core.run.global_signal import check_global_signal
from fusiglm.core.run.scaling import baseline_mean, to_percent
from fusiglm.core.run.slow import slow_conditions


@dataclass(frozen=True)
class RunFit:
    fit: GridFit
    streams: tuple[Stream, ...]  # one per part of the fit
    noise_model: str
    whiteness: Whiteness
    misfit: Misfit | None
    findings: Findings
    origin: Floats  # per voxel; the fit is of (data - origin) * gain
    gain: Floats


def _check_design(stream: Stream, responses: Responses, names: Sequence[str]) -> DesignSummary:
    """Warn of the conditions that drifts or confounds absorb."""
    summary = DesignSummary.of(stream.design, stream.kept, stream.clock, responses.whole)
    summary.check(responses.contrasts(len(names)), responses.labels(names), names)
    return summary


def foresee_run(names: Sequence[str], stream: Stream, options: FitOptions) -> DesignSummary:
    """Give the warnings and errors of `fit_run` that follow from the design and the settings."""
    notes, nothing = options.notes, np.zeros((stream.kept.size, 1))
    conditions, nuisance = (notes.stimuli, notes.nuisance) if notes else ({}, ())
    problem = Problem.of(
        nothing,
        stream,
        names,
        conditions=conditions,
        nuisance=nuisance,
        ranking=None,
        passband="full",
    )
    check_frame_count(problem.series.frames.size, problem.basis.rank, options.noise_model)
    if options.noise_model in ("reml", "gls"):
        check_dense_size(stream.kept.size)
    design, found = _check_design(stream, problem.responses, names), Findings()
    found.slow.update(np.flatnonzero(slow_conditions(problem)).tolist())
    report_slow(problem.responses.labels(names), found, phases=options.of_phases)
    if options.noise_model == "auto":
        report_length(problem.series.frames.size * stream.clock.step)
    if options.baseline_window:
        baseline_mean(problem.series, stream.clock, options.baseline_window)
    return design


def _references(data: Array, fitted: Sequence[Fitted], window: Sequence[float] | None) -> Floats:
    """Return what each voxel's percent refers to."""
    origin = np.zeros(data.shape[1])
    for each in fitted:
        stream = each.stream
        series = Series(data, np.flatnonzero(stream.kept), stream.voxels)
        origin[stream.voxels] = (
            each.fit.mean if window is None else baseline_mean(series, stream.clock, window)
        )
    return origin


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
    notes, found, fitted = options.notes, Findings(), []
    conditions, nuisance = (notes.stimuli, notes.nuisance) if notes else ({}, ())
    problem_of = partial(
        Problem.of,
        conditions=conditions,
        nuisance=nuisance,
        ranking=ranking,
        passband=options.passband,
    )
    with single_blas():
        for stream in streams:
            problem = problem_of(data, stream, names)
            fitted += fit_clock(problem, options, found)
            if options.timed and not found.n_bursts:
                found.n_bursts = count_bursts_left(problem)
        # The designs of the clocks differ by less than a frame, so the last speaks for all.
        design = _check_design(problem.stream, problem.responses, names)
        parts = tuple(Part(each.stream.voxels, each.fit) for each in fitted)
        whole = GridFit(
            tuple(names), data.shape[1], parts, notes.selection if notes else None, design
        )
        report_voxels(whole)
        check_global_signal(problem, whole, proportional=options.proportional)
        n_voxels = sum(stream.voxels.size for stream in streams)
        misfit = measure_misfit([each.suspects for each in fitted], n_voxels, notes)
    shown = max((each.whiteness for each in fitted), key=lambda test: test.pvalues.size)
    whiteness = replace(shown, pvalues=np.concatenate([each.whiteness.pvalues for each in fitted]))
    report_bursts(found)
    if not options.only_seeds:
        report_whiteness(whiteness, options.noise_model)
        if options.timed:
            report_slow(problem.responses.labels(names), found, phases=options.of_phases)
        if options.noise_model == "auto":
            report_length(problem.series.frames.size * problem.stream.clock.step)
        report_filter(found)
        report_noise(found, options.noise_model)
        report_misfit(misfit, notes, timed=options.timed)
    origin, gain = np.zeros(data.shape[1]), np.ones(data.shape[1])
    if options.percent:
        if options.baseline_window and options.of_phases:
            warn(
                "baseline_window only sets what percent refers to. To choose the frames that "
                "phases are compared with, list them in the events as 'baseline'."
            )
        window = options.baseline_window or (notes.baseline if notes else None)
        origin = _references(data, fitted, window)
        gain = to_percent(whole, origin)
    used = tuple(each.stream for each in fitted)
    return RunFit(whole, used, options.noise_model, whiteness, misfit, found, origin, gain)
