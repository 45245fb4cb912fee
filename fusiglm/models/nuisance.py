"""Confounds and frames to censor, estimated from a recording."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusiglm.core.adapt.blank_frames import censor_blank_frames, find_blank_frames
from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.errors import InputError, naming
from fusiglm.core.numerics.series import Series, mean_and_variance
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.preparation.bursts import find_bursts
from fusiglm.core.preparation.confounds import principal_signals
from fusiglm.io.images.frames import Recording
from fusiglm.specs.settings import ConfoundSpec

# More voxels than this barely change the leading components.
_COMPCOR_VALUES = 2**24


@dataclass(frozen=True)
class Nuisance:
    confounds: dict[str, Floats]
    censored: Flags  # (clocks, frames)


def _plane_of_voxel(recording: Recording) -> Indices:
    """Number the planes: each pose's slices along its shortest axis, or each clock's voxels."""
    if recording.n_clocks > 1 or recording.grid.regions:
        return recording.clock_of_voxel
    places = recording.grid.as_images(np.arange(recording.grid.size))
    places = np.moveaxis(places, 1 + int(np.argmin(places.shape[1:])), 1)
    planes = np.empty(places.size, dtype=np.intp)
    planes[places.ravel()] = np.arange(places.size) // places[0, 0].size
    return planes


def _sound(censored: Flags) -> Flags:
    return np.asarray(~censored.any(axis=0))


def _mean_of(data: Array, voxels: Indices) -> Floats:
    """Return each frame's mean over some voxels, which ascend."""
    if voxels[-1] - voxels[0] + 1 == voxels.size:
        return np.asarray(data[:, voxels[0] : voxels[-1] + 1].mean(axis=1, dtype=np.float64))
    step = max(2**18 // voxels.size, 1)
    parts = (data[start : start + step].take(voxels, axis=1) for start in range(0, len(data), step))
    return np.concatenate([part.mean(axis=1, dtype=np.float64) for part in parts])


def _variances(data: Array, kept: Flags, voxels: Indices) -> Floats:
    return np.asarray(mean_and_variance(Series(data, np.flatnonzero(kept), voxels), 1)[1])


def _bursts(recording: Recording, data: Array, voxels: Indices, threshold: float) -> Flags:
    plane = _plane_of_voxel(recording)[voxels]
    groups = [voxels[plane == index] for index in np.unique(plane)]
    power = np.column_stack([_mean_of(data, group) for group in groups])
    bursts = find_bursts(power, recording.clocks()[0].step, threshold)
    censored = np.zeros((recording.n_clocks, recording.n_frames), dtype=bool)
    for group, flags in zip(groups, bursts.T, strict=True):
        censored[recording.clock_of_voxel[group[0]]] |= flags
    return censored


def _compcor(
    data: Array, kept: Flags, voxels: Indices, fraction: float, count: int
) -> dict[str, Floats]:
    variances = _variances(data, kept, voxels)
    wanted = max(round(fraction * voxels.size), count)
    noisy = np.sort(
        voxels[np.argsort(-variances, kind="stable")[: min(wanted, np.sum(variances > 0))]]
    )
    series = Series(data, np.arange(len(data)), noisy)
    series = series.take(series.sample(max(_COMPCOR_VALUES // len(data), 10 * count)))
    with single_blas():
        components = principal_signals(series.read(), kept, count)
    return {f"compcor_{index}": column for index, column in enumerate(components.T, start=1)}


def estimate_nuisance(
    recording: Recording,
    spec: ConfoundSpec,
    mask: Flags | None = None,
    noise_mask: Flags | None = None,
    flagged: Flags | None = None,
    scratch: Path | None = None,
) -> Nuisance:
    """Censor first, so that bad frames shape none of the confounds."""
    censored = np.zeros((recording.n_clocks, recording.n_frames), dtype=bool)
    censored[:, : spec.drop_first] = True
    if flagged is not None:
        censored |= flagged
    n_components = (0 if noise_mask is None else 5) if spec.compcor is None else spec.compcor
    confounds: dict[str, Floats] = {}
    with naming(recording.source):
        if censored.any(axis=0).all():
            raise InputError("every frame is censored. Check drop_first and censor_columns.")
        if not (spec.censor_bursts or spec.global_signal or n_components):
            return Nuisance(confounds, censored)
        data = recording.matrix(scratch)
        blank = find_blank_frames(data, np.arange(recording.grid.size)) & _sound(censored)
        censored |= censor_blank_frames(blank[None], spec.switches)[0]
        varying = _variances(data, _sound(censored), np.arange(recording.grid.size)) > 0
        inside = np.flatnonzero(varying if mask is None else varying & mask)
        noise = inside if noise_mask is None else np.flatnonzero(varying & noise_mask)
        if not inside.size or not noise.size:
            raise InputError("no voxel in the mask or noise mask holds a signal. Check them.")
        if spec.censor_bursts:
            censored |= _bursts(recording, data, inside, spec.burst_threshold)
        kept = _sound(censored)
        if spec.global_signal:
            signal = _mean_of(data, inside)
            confounds["global_signal"] = np.where(kept, signal - signal[kept].mean(), 0.0)
        if n_components:
            fraction = spec.compcor_fraction if noise_mask is None else 1.0
            confounds |= _compcor(data, kept, noise, fraction, n_components)
    if confounds:
        # A frame's confounds serve all its slices, so they must all be sound.
        censored[:] = ~kept
    return Nuisance(confounds, censored)
