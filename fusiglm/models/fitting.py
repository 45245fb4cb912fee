"""One recording fitted: the call that the estimator and the node share."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.design.absorption import DesignSummary
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.stream import Stream
from fusiglm.core.errors import InputError, naming, notify, warn
from fusiglm.core.noise.autoregression import ArNoise
from fusiglm.core.noise.spectrum import SpectralNoise
from fusiglm.core.response.notes import DesignNotes
from fusiglm.core.run.blank import blank_frames, report_blank
from fusiglm.core.run.clock_fit import FitOptions
from fusiglm.core.run.confounds import automatic_mask
from fusiglm.core.run.first_level import RunFit, fit_run, foresee_run
from fusiglm.io.images.frames import Recording
from fusiglm.io.stored.fit import StoredFit
from fusiglm.models.preparation import mean_image, prepare
from fusiglm.specs.settings import FitSpec

_HEAVY_CENSORING = 0.2
_PREVIEW_COLUMNS = 12


@dataclass(frozen=True)
class FitRequest:
    """What a fit needs besides the recording and the settings."""

    names: Sequence[str]
    designs: Sequence[Floats]  # one per clock, or one for all
    mask: Flags | None = None
    auto_mask: bool = False
    kept: Flags | None = None  # (clocks, frames)
    noise_covariance: Any = None
    n_jobs: int | None = None
    scratch: Path | None = None
    notes: DesignNotes | None = None
    seeded: bool = False  # whether seeds are to be correlated after it


def _clocks(recording: Recording, spec: FitSpec) -> list[Clock]:
    needs_time = spec.noise_model in ("auto", "reml") or spec.baseline_window
    if recording.timing is None and not needs_time:
        return [Clock.from_times(np.arange(recording.n_frames))]
    return recording.clocks()


def _check_censoring(kept: Flags, clock: Clock) -> None:
    if not kept.all(axis=0).any():
        raise InputError("every frame is censored. Check the censoring settings.")
    lost = 1 - kept.sum(axis=1).min() / clock.n_slots
    if lost:
        (warn if lost > _HEAVY_CENSORING else notify)(
            f"{lost:.1%} of the frames are censored or missing."
        )


def open_streams(
    recording: Recording, spec: FitSpec, request: FitRequest
) -> tuple[Array, list[Stream]]:
    """Return the `(frames, voxels)` array to fit, and one stream per clock."""
    clocks, designs = _clocks(recording, spec), list(request.designs)
    with naming(recording.source):
        if len(designs) not in (1, len(clocks)):
            raise InputError(
                f"the design is for {len(designs)} clocks but the recording has {len(clocks)}. "
                "Build the design from this recording."
            )
        if len(designs) < len(clocks):
            warn("slices or poses have their own clocks, but one design was given for all of them.")
            designs *= len(clocks)
        if (request.noise_covariance is None) == (spec.noise_model == "gls") and (
            spec.noise_model != "reml"
        ):
            raise InputError(
                "noise_model='gls' needs a noise covariance, and only 'reml' also takes one."
            )
        everything = np.ones((len(clocks), recording.n_frames), dtype=bool)
        kept = everything if request.kept is None else request.kept & everything
        shared = np.asarray(kept.all(axis=0))
        if spec.smoothing_fwhm or spec.signal_scaling in ("proportional", "grand_mean"):
            # These mix the slices of a frame, so a bad slice spoils all of them.
            kept = everything & shared
        _check_censoring(kept, clocks[0])
        mask = np.ones(recording.grid.size, dtype=bool) if request.mask is None else request.mask
        if request.auto_mask:
            recording = recording.loaded(request.scratch)
            mask = mask & automatic_mask(mean_image(recording, shared))
        data = prepare(recording, spec, mask, shared, request.n_jobs, request.scratch)
        owner = recording.clock_of_voxel
        voxels = [np.flatnonzero(mask & (owner == index)) for index in range(len(clocks))]
        blank = np.array([blank_frames(data, own) for own in voxels]) & kept
        report_blank(np.asarray(blank.any(axis=0)))
        streams = list(map(Stream, voxels, clocks, designs, kept & ~blank))
    return data, streams


def foresee_fit(recording: Recording, spec: FitSpec, request: FitRequest) -> DesignSummary:
    """Give the warnings and errors of a fit that need no frame to be read."""
    clock = _clocks(recording, spec)[0]
    kept = np.ones(recording.n_frames, dtype=bool)
    if request.kept is not None:
        kept &= request.kept.all(axis=0)
    _check_censoring(kept[None], clock)
    stream = Stream(np.zeros(1, dtype=np.intp), clock, request.designs[0], kept)
    return foresee_run(request.names, stream, _options(recording, spec, request))


def _options(recording: Recording, spec: FitSpec, request: FitRequest) -> FitOptions:
    only_seeds = request.seeded and request.notes is not None and not request.notes.stimuli
    return FitOptions(
        noise_model="ols" if only_seeds else spec.noise_model,
        percent=spec.signal_scaling == "percent",
        baseline_window=spec.baseline_window,
        noise_covariance=request.noise_covariance,
        reml_time_constants=spec.reml_time_constants,
        n_jobs=request.n_jobs,
        notes=request.notes,
        timed=recording.timing is not None,
        passband=spec.passband,
        proportional=spec.signal_scaling == "proportional",
        only_seeds=only_seeds,
    )


def fit_recording(recording: Recording, spec: FitSpec, request: FitRequest) -> tuple[RunFit, Array]:
    """Return the fit, and the `(frames, voxels)` array that was fitted."""
    data, streams = open_streams(recording, spec, request)
    options = _options(recording, spec, request)
    with naming(recording.source):
        return fit_run(data, request.names, streams, options, recording.grid.ranking()), data


def summarise(run: RunFit) -> dict[str, Any]:
    """Return the diagnostics of a run as plain numbers."""
    noises = [part.fit.noise for part in run.fit.parts]
    orders = [len(n.rho) for n in noises if isinstance(n, ArNoise)]
    spectral = [noise for noise in noises if isinstance(noise, SpectralNoise)]
    stream, r_squared = run.streams[0], run.fit.gather("r_squared")
    summary = {
        "NoiseModel": run.noise_model,
        "NoiseOrder": max([0, *orders, *(len(n.coefficients) - 1 for n in spectral)]),
        "Frames": int(stream.kept.size),
        "FrameInterval": stream.clock.step,
        "CensoredFrames": max(s.clock.n_slots - int(s.kept.sum()) for s in run.streams),
        "ResidualDegreesOfFreedom": min(int(part.fit.dof) for part in run.fit.parts),
        "Voxels": int(np.isfinite(r_squared).sum()),
        "MedianRSquared": float(np.nanmedian(r_squared)),
        "WhitenessVoxelsTested": int(run.whiteness.pvalues.size),
        "WhitenessFailingShare": run.whiteness.failing,
    }
    if any(name.startswith("segment_") for name in run.fit.names) and stream.clock.breaks.size:
        summary["Segments"] = stream.clock.breaks.size + 1
    if run.findings.n_bursts:
        summary["UncensoredBursts"] = run.findings.n_bursts
    if run.findings.n_joins:
        summary["BaselineJumps"] = run.findings.n_joins
    if run.findings.noise_ratio > 1:
        summary["TaskNoiseRatio"] = round(run.findings.noise_ratio, 2)
        summary["FramesWeighted"] = run.noise_model == "auto"
    if run.findings.band:
        summary["Filtered"] = True
    if run.fit.design and np.isfinite(run.fit.design.frequencies).any():
        summary["HighestDrift"] = float(np.nanmax(run.fit.design.frequencies))
    if run.misfit:
        summary["HRFVoxelsTested"] = run.misfit.n_voxels
        summary["HRFExplainedShare"] = round(run.misfit.share, 3)
        if run.misfit.time_to_peak is not None:
            summary["TimeToPeakThatFits"] = run.misfit.time_to_peak
    if spectral:
        summary["NoiseMemory"] = max(noise.memory for noise in spectral)
        summary["FittedBand"] = list(run.findings.band or spectral[0].passband.tolist())
    return summary


def _preview(run: RunFit, data: Array) -> dict[str, Array]:
    """Keep the series of the voxel that responds most to each of the first columns."""
    count = min(_PREVIEW_COLUMNS, len(run.fit.names))
    best, voxels, streams = np.full(count, -1.0), np.zeros(count, int), np.zeros(count, int)
    for index, part in enumerate(run.fit.parts):
        scale = np.linalg.norm(part.fit.columns.to_theta[:count], axis=1)
        for column in np.flatnonzero(scale):
            with np.errstate(all="ignore"):
                score = np.abs(part.fit.theta[column]) / np.sqrt(part.fit.dispersion)
            peak = int(np.argmax(np.nan_to_num(score, nan=-1.0)))
            if score[peak] / scale[column] > best[column]:
                best[column] = score[peak] / scale[column]
                voxels[column], streams[column] = part.voxels[peak], index
    distinct, first, trace = np.unique(voxels, return_index=True, return_inverse=True)
    chosen = [run.streams[index] for index in streams[first]]
    theta = run.fit.gather("theta")[:, distinct]
    signal = (data[:, distinct] - run.origin[distinct]) * run.gain[distinct]
    return {
        "peak_score": best,
        "peak_trace": trace,
        "peak_voxel": distinct,
        "peak_signal": signal.T.astype(np.float32),
        "peak_fitted": np.array(
            [stream.design @ beta for stream, beta in zip(chosen, theta.T, strict=True)], np.float32
        ),
        "peak_delay": np.array([s.clock.times[0] - run.streams[0].clock.times[0] for s in chosen]),
        "times": run.streams[0].clock.times,
        "censored": np.any([~stream.kept for stream in run.streams], axis=0).astype(np.int8),
        "spectra": np.array([run.whiteness.frequencies, run.whiteness.before, run.whiteness.after]),
    }


def to_stored(recording: Recording, spec: FitSpec, run: RunFit, data: Array) -> StoredFit:
    info = {"level": "first", "units": spec.units, "diagnostics": summarise(run)}
    return StoredFit(run.fit, recording.grid, info, _preview(run, data))
