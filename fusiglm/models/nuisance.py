"""Confounds and frames to censor, estimated from a recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fusiglm.core.adapt.blank_frames import censor_blank_frames, find_blank_frames
from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.design.events import Stimulus
from fusiglm.core.design.movement import response_basis
from fusiglm.core.errors import InputError, naming
from fusiglm.core.numerics.series import Series, mean_and_variance
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.preparation.bursts import brief_stretches, find_bursts
from fusiglm.core.preparation.compcor import principal_signals
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.planes import planes
from fusiglm.io.stored.motion import Motion
from fusiglm.specs.settings import ConfoundSpec

# More values than this barely change the leading components.
_COMPCOR_VALUES = 2**24
# The voxels that stand for a plane in the search for bursts, or for the image beside CompCor's.
_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_VALUES = 128, 1024, 2**22


@dataclass(frozen=True)
class NuisanceInputs:
    recording: Recording  # after any correction of its motion
    mask: Flags | None = None
    noise_mask: Flags | None = None
    flagged: Flags | None = None  # the frames that a table marks for censoring
    motion: Motion | None = None
    stimuli: Mapping[str, Stimulus] = field(default_factory=dict)
    scratch: Path | None = None


@dataclass(frozen=True)
class Nuisance:
    confounds: dict[str, Floats]
    censored: Flags  # (clocks, frames)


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


def _sample(data: Array, frames: Indices, voxels: Indices) -> Series:
    series = Series(data, frames, voxels)
    count = np.clip(_SAMPLED_VALUES // len(data), _FEWEST_SAMPLED, _MOST_SAMPLED)
    return series.take(series.sample(int(count)))


def _bursts(
    recording: Recording, data: Array, kept: Flags, inside: Flags, threshold: float
) -> Flags:
    censored = np.zeros((recording.n_clocks, recording.n_frames), dtype=bool)
    frames, step = np.flatnonzero(kept), recording.clocks()[0].step
    for plane in planes(recording):
        if (voxels := plane[inside[plane]]).size and frames.size > 2:
            values = _sample(data, frames, voxels).read(dtype=np.float32)
            clock = recording.clock_of_voxel[voxels[0]]
            censored[clock, frames] |= find_bursts(values, step, threshold)
    return censored


def _compcor(
    data: Array, kept: Flags, voxels: Indices, fraction: float, count: int, task: Sequence[Floats]
) -> dict[str, Floats]:
    variances, frames = _variances(data, kept, voxels), np.arange(len(data))
    wanted = max(round(fraction * voxels.size), count)
    noisy = np.sort(
        voxels[np.argsort(-variances, kind="stable")[: min(wanted, np.sum(variances > 0))]]
    )
    series = Series(data, frames, noisy)
    series = series.take(series.sample(max(_COMPCOR_VALUES // len(data), 10 * count)))
    others = _sample(data, frames, voxels).read() if task else None
    components = principal_signals(series.read(), kept, count, task, others)
    return {f"compcor_{index}": column for index, column in enumerate(components.T, start=1)}


def estimate_nuisance(inputs: NuisanceInputs, spec: ConfoundSpec) -> Nuisance:
    """Censor first, so that bad frames shape none of the confounds."""
    recording, mask, noise_mask = inputs.recording, inputs.mask, inputs.noise_mask
    censored = np.zeros((recording.n_clocks, recording.n_frames), dtype=bool)
    censored[:, : spec.drop_first] = True
    if inputs.flagged is not None:
        censored |= inputs.flagged
    n_components = (0 if noise_mask is None else 5) if spec.compcor is None else spec.compcor
    confounds: dict[str, Floats] = {}
    with naming(recording.source), single_blas():
        if censored.any(axis=0).all():
            raise InputError("every frame is censored. Check drop_first and censor_columns.")
        if not (spec.censor_bursts or spec.global_signal or n_components):
            return Nuisance(confounds, censored)
        data = recording.matrix(inputs.scratch)
        blank = find_blank_frames(data, np.arange(recording.grid.size)) & _sound(censored)
        censored |= censor_blank_frames(blank[None], spec.switches)[0]
        searched = _sound(censored)
        if spec.censor_bursts and inputs.motion and inputs.motion.out_of_plane is not None:
            # A lasting change may be a strong response, so it only gets a warning.
            censored |= brief_stretches(inputs.motion.out_of_plane, recording.clocks()[0].step)
        varying = _variances(data, _sound(censored), np.arange(recording.grid.size)) > 0
        inside = varying if mask is None else varying & mask
        noise = np.flatnonzero(inside if noise_mask is None else varying & noise_mask)
        if not inside.any() or not noise.size:
            raise InputError("no voxel in the mask or noise mask holds a signal. Check them.")
        if spec.censor_bursts:
            censored |= _bursts(recording, data, searched, inside, spec.burst_threshold)
        kept = _sound(censored)
        if spec.global_signal:
            signal = _mean_of(data, np.flatnonzero(inside))
            confounds["global_signal"] = np.where(kept, signal - signal[kept].mean(), 0.0)
        if n_components:
            fraction, task = 1.0, []
            if noise_mask is None:
                fraction = spec.compcor_fraction
                if inputs.stimuli:
                    task = response_basis(inputs.stimuli, recording.clocks()[0])
            confounds |= _compcor(data, kept, noise, fraction, n_components, task)
    if confounds:
        # A frame's confounds serve all its slices, so they must all be sound.
        censored[:] = ~kept
    return Nuisance(confounds, censored)
