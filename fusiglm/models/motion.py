"""A recording's motion measured, and its frames read as if it had lain still."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.motion.alignment import Alignment, Reference, pyramid
from fusiglm.core.motion.excursions import movement_signals
from fusiglm.core.motion.intensity import Intensity
from fusiglm.core.motion.interpolation import blank_unseen, resample
from fusiglm.core.motion.rigid import Geometry, to_matrices
from fusiglm.core.motion.trace import Trace
from fusiglm.core.numerics.series import evenly_spread
from fusiglm.core.numerics.threads import map_blocks, single_blas
from fusiglm.core.preparation.bursts import brief_stretches
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.planes import rigid_parts
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.stored.motion import Motion, PartMotion, motion_of
from fusiglm.io.text import PathLike

# The reference is built from so many frames, or from fewer if they hold more than so many values.
_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_VALUES = 12, 32, 2**23
_BLOCK_VALUES = 2**20
# A flash also loses its similarity, but not for this many seconds.
_LONGER_THAN_A_FLASH = 2.0


@dataclass(frozen=True)
class _Part:
    """A plane or a volume of a recording."""

    voxels: Indices  # (k, j, i)
    geometry: Geometry

    @cached_property
    def columns(self) -> slice | Indices:
        flat = self.voxels.ravel()
        return slice(flat[0], flat[-1] + 1) if (np.diff(flat) == 1).all() else flat

    def images(self, frames: Array) -> Array:
        return frames[:, self.columns].reshape(-1, *self.voxels.shape)


def _parts(recording: Recording) -> list[_Part]:
    sizes = recording.grid.voxel_size_mm()
    # A slice may have been given no thickness.
    spacing = np.ones(3) if sizes is None else np.where(sizes > 0, sizes, 1.0)
    return [_Part(voxels, Geometry.of(voxels.shape, spacing)) for voxels in rigid_parts(recording)]


def _fingerprint(recording: Recording) -> float:
    """Return a number that tells a recording from others, and from its own corrected frames."""
    values = recording.read(0, 1)[0].astype(np.float64)
    return float(np.log1p(np.abs(values[np.isfinite(values)])).sum())


def _sample(data: Array, part: _Part) -> Array:
    count = np.clip(_SAMPLED_VALUES // part.voxels.size, _FEWEST_SAMPLED, _MOST_SAMPLED)
    # Even steps could fall on the same moment of every trial.
    frames = evenly_spread(len(data), int(count))
    sample = np.concatenate([part.images(data[frame : frame + 1]) for frame in frames])
    return sample.astype(np.float32)[np.nan_to_num(sample).any(axis=(1, 2, 3))]


def _follow(
    data: Array, part: _Part, mask: Flags | None, n_jobs: int | None
) -> tuple[Trace, Intensity] | None:
    """Return a part's motion, unless it is too small or shows no anatomy."""
    sample = _sample(data, part)
    if len(sample) < 2:
        return None
    intensity = Intensity.of(sample)
    levels = pyramid(part.geometry, intensity.known, None if mask is None else mask[part.voxels])
    if not levels or not intensity.shows_anatomy(sample := intensity.to_log(sample)):
        return None
    if not (reference := Reference.of(sample, levels)):
        return None

    def align(frames: slice) -> Alignment:
        return reference.align(intensity.to_log(part.images(data[frames])))

    size = max(_BLOCK_VALUES // part.voxels.size, 1)
    found = Alignment.joined(map_blocks(align, len(data), size, n_jobs))
    return Trace.of(found, part.geometry), intensity


def _measures(traces: list[Trace]) -> dict[str, Floats]:
    """Displacements are root mean squares over the voxels."""
    places = np.hstack([trace.in_mm for trace in traces]) / np.sqrt(len(traces))
    steps = np.diff(places, axis=0, prepend=places[:1])
    return {
        "framewise_displacement": np.linalg.norm(steps, axis=1),
        "displacement": np.linalg.norm(places, axis=1),
        "similarity": np.min([trace.similarity for trace in traces], axis=0),
    }


def _no_anatomy(source: object) -> InputError:
    return InputError(
        f"{source}: motion cannot be corrected, because the frames show no vessels to align: they "
        "are traces, centred, or too small. Give the images as they were recorded, in power or dB, "
        "or set motion to 'auto' or 'none'."
    )


def _step(recording: Recording) -> float:
    return 1.0 if recording.timing is None else recording.clocks()[0].step


def measure_motion(
    recording: Recording,
    mode: str,
    mask: Flags | None = None,
    n_jobs: int | None = None,
    scratch: Path | None = None,
) -> Motion:
    """Measure a run under "measure", "correct" or "auto", and decide whether it is corrected."""
    parts, units = _parts(recording), "voxels" if recording.grid.affine is None else "mm"
    recording = recording.loaded(scratch) if parts else recording
    with single_blas():
        each = (_follow(recording.matrix(), part, mask, n_jobs) for part in parts)
        found = {number: own for number, own in enumerate(each, start=1) if own}
        nothing = Motion(recording.n_frames, len(parts), _fingerprint(recording), units)
        if not found and mode == "correct":
            raise _no_anatomy(recording.source)
        if not found:
            if parts:
                notify("motion was not measured: the frames are too small, or show no vessels.")
            return nothing
        traces, step = [trace for trace, _ in found.values()], _step(recording)
        moves = any(trace.moves(step) for trace in traces)
        signals = movement_signals(traces, step) if moves else {}
    if len(found) < len(parts) and moves:
        notify("some planes show no vessels to align, so they were left as they are.")
    return replace(
        nothing,
        parts=tuple(
            PartMotion(number, trace.parameters, intensity.offset, intensity.unknown_runs)
            for number, (trace, intensity) in found.items()
        ),
        moves=moves,
        corrected=mode == "correct" or (mode == "auto" and moves),
        measures=_measures(traces),
        out_of_plane=np.any([trace.out_of_plane for trace in traces], axis=0),
        signals=signals,
    )


def report_out_of_plane(motion: Motion, recording: Recording, kept: Flags | None) -> None:
    """Warn of frames that are kept although they have long lost their likeness to the others."""
    if motion.out_of_plane is None:
        return
    lost = motion.out_of_plane if kept is None else motion.out_of_plane & kept.any(axis=0)
    starts, stops = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2).T
    lasting = stops - starts >= max(_LONGER_THAN_A_FLASH / _step(recording), 2)
    if not lasting.any():
        return
    remedy = "Set censor_bursts = true. In Python, take sample_masks from estimate_confounds."
    if (lost & ~brief_stretches(motion.out_of_plane, _step(recording))).any():
        remedy = (
            "It lasts too long for censor_bursts. Unless it is a very strong response, exclude the "
            "run, or mark those frames for censor_columns."
        )
    warn(
        f"{lost.sum()} frames, from frame {starts[0] + 1}, do not resemble the others even when "
        "aligned, as when the brain moves out of the plane. That cannot be corrected, and may pass "
        f"for a response. {remedy}"
    )


def _undo(frames: Array, part: _Part, intensity: Intensity, parameters: Floats) -> Array:
    images, matrices = part.images(frames), part.geometry.in_voxels(to_matrices(parameters))
    out = intensity.from_log(resample(intensity.to_log(images), matrices))
    blank_unseen(out, matrices, intensity.known)
    for frame in np.flatnonzero((~np.isfinite(images) & intensity.known).any(axis=(1, 2, 3))):
        blank_unseen(out[frame, None], matrices[frame, None], np.isfinite(images[frame]))
    return out.reshape(len(out), -1)


def corrected(recording: Recording, motion: Motion, n_jobs: int | None = 1) -> Recording:
    """Return a recording whose frames are corrected as they are read, if the motion says so."""
    if not motion.corrected:
        return recording
    source, every = recording.taken_over(), _parts(recording)
    moved = [
        (part, Intensity.stored(part.voxels.shape, own.unknown, own.offset), own.parameters)
        for own in motion.parts
        for part in [every[own.number - 1]]
    ]

    def read(start: int, stop: int) -> Array:
        frames = source.read(start, stop)
        out = frames.astype(np.float32)

        def work(some: slice) -> None:
            for part, intensity, parameters in moved:
                own = parameters[start:stop][some]
                out[some, part.columns] = _undo(frames[some], part, intensity, own)

        map_blocks(work, len(frames), max(2**18 // recording.grid.size, 1), n_jobs)
        return out

    digest = hashlib.sha256(b"".join(own.parameters.tobytes() for own in motion.parts)).digest()
    identity = recording.identity and (recording.identity, digest)
    dtype = np.dtype(np.float32)
    return replace(source, read=read, direct=None, dtype=dtype, identity=identity)


def open_corrected(path: PathLike, motion_file: PathLike | None, n_jobs: int = 1) -> Recording:
    recording = open_recording(path)
    motion = motion_of(motion_file, recording)
    # Region means were taken from corrected frames, and need the motion only for their design.
    if not motion or not motion.corrected or recording.grid.regions:
        return recording
    if not np.isclose(_fingerprint(recording), motion.fingerprint, rtol=1e-9, atol=0):
        raise InputError(
            f"{motion_file}: this motion was not measured on {path}. Give the recording that "
            "CorrectMotion read; its out_file is corrected already, and needs no motion_file."
        )
    return corrected(recording, motion, n_jobs)
