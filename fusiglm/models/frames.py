"""What is done to each frame before a fit: global scaling and smoothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.errors import InputError, warn
from fusiglm.core.numerics.threads import map_blocks
from fusiglm.core.preparation.scaling import find_centred, global_means
from fusiglm.core.preparation.smoothing import SIGMA_PER_FWHM, Smoother
from fusiglm.io.images.frames import Recording
from fusiglm.specs.settings import FramesSpec

_GLIMPSE_BYTES = 2**20
# A Gaussian of fewer voxels than this gives each neighbour a weight of under 0.002%.
_NARROWEST = 0.5


@dataclass(frozen=True)
class _Change:
    sigmas: tuple[float, ...]  # in voxels, along each axis
    scaling: str | None  # by the global mean
    dtype: type


class _Range:
    """The running extremes of each voxel, which NaN spoils for good."""

    def __init__(self, size: int) -> None:
        self.low, self.high = np.full(size, np.inf), np.full(size, -np.inf)

    def add(self, frames: Array) -> None:
        if len(frames):
            np.minimum(self.low, frames.min(axis=0), out=self.low)
            np.maximum(self.high, frames.max(axis=0), out=self.high)

    @property
    def varying(self) -> Flags:
        return np.isfinite(self.low) & np.isfinite(self.high) & (self.high > self.low)


def _kept_frames(recording: Recording, kept: Flags) -> Iterator[Array]:
    for span, frames in recording.chunks():
        yield frames if kept[span].all() else frames[kept[span]]


def mean_image(recording: Recording, kept: Flags) -> Floats:
    sums = (used.sum(axis=0, dtype=np.float64) for used in _kept_frames(recording, kept))
    return np.asarray(sum(sums) / kept.sum())


def _glimpse(recording: Recording, mask: Flags | None) -> Floats:
    """Return the first frames, which are quick to read."""
    count = np.clip(_GLIMPSE_BYTES * recording.n_frames // recording.n_bytes, 2, recording.n_frames)
    frames = recording.read(0, int(count)).astype(np.float64)
    return frames if mask is None else frames[:, mask]


@np.errstate(all="ignore")
def _check_percent(frames: Floats, n_frames: int) -> None:
    usable = np.isfinite(frames).all(axis=0) & (frames != frames[0]).any(axis=0)
    # A burst among a few frames would overstate the spread, so it counts only if all were read.
    spread = frames.std(axis=0) if len(frames) == n_frames else np.zeros(usable.size)
    find_centred(frames.mean(axis=0), spread, usable)


def check_scaling(recording: Recording, mask: Flags | None, scaling: str | None) -> None:
    """Apply the fit's rule against centred data to the first frames."""
    if scaling == "percent":
        _check_percent(_glimpse(recording, mask), recording.n_frames)
    elif scaling not in (None, "none"):
        global_means(_glimpse(recording, mask))


def looks_centred(recording: Recording, mask: Flags | None) -> bool:
    frames = _glimpse(recording, mask)
    try:
        _check_percent(frames, recording.n_frames)
    except InputError:
        return True
    return False


def _frame_gains(recording: Recording, kept: Flags, scaling: str) -> Floats:
    means = np.concatenate([global_means(frames) for _, frames in recording.chunks()])
    if not (means[kept] > 0).all():
        frame = np.flatnonzero(kept & ~(means > 0))[0]
        raise InputError(
            f"frame {frame + 1} has no positive global mean. Censor it, or change signal_scaling."
        )
    reference = np.where(kept, means, 1.0) if scaling == "proportional" else means[kept].mean()
    return np.broadcast_to(100 / reference, means.shape)


def _guess_varying(recording: Recording, kept: Flags) -> Flags:
    extremes, seen = _Range(recording.grid.size), 0
    for used in _kept_frames(recording, kept):
        extremes.add(used)
        if (seen := seen + len(used)) >= 8:
            break
    return extremes.varying


def prepare_frames(
    recording: Recording,
    spec: FramesSpec,
    mask: Flags,
    kept: Flags,
    n_jobs: int | None,
    folder: Path | None,
) -> Array:
    """Return the `(frames, voxels)` array to fit; the recording itself if nothing changes it."""
    grid = recording.grid
    widths = grid.in_voxels(spec.smoothing_fwhm) if spec.smoothing_fwhm else [0.0] * len(grid.shape)
    if 0 < max(widths) < _NARROWEST:
        warn(
            f"smoothing_fwhm is only {max(widths):.2g} voxels wide, so it changes next to nothing. "
            "It is in mm: check it, and the recording's voxel size."
        )
    scaling = spec.signal_scaling if spec.signal_scaling in ("proportional", "grand_mean") else None
    if not scaling and not any(widths):
        return recording.matrix(folder)
    change = _Change(
        sigmas=tuple(width * SIGMA_PER_FWHM for width in widths),
        scaling=scaling,
        dtype=np.float32 if recording.dtype == np.float32 and not scaling else np.float64,
    )
    recipe = (change, grid.shape, mask.tobytes(), kept.tobytes())
    return recording.derived(
        recipe, change.dtype, lambda: _changed(recording, change, mask, kept, n_jobs, folder)
    )


def _changed(
    recording: Recording,
    change: _Change,
    mask: Flags,
    kept: Flags,
    n_jobs: int | None,
    folder: Path | None,
) -> Array:
    grid, dtype, gains = recording.grid, change.dtype, None
    if change.scaling:
        recording = recording.loaded(folder)
        gains = _frame_gains(recording, kept, change.scaling)
    recording = recording.taken_over()

    def smooth(span: slice, frames: Array, out: Array) -> None:
        extremes.add(frames if kept[span].all() else frames[kept[span]])
        _smooth(smoother, frames, None if gains is None else gains[span], out, n_jobs)

    # Which voxels hold signal is known only after the last frame, but the first few nearly
    # always tell, so a second pass is rare.
    valid = mask & _guess_varying(recording, kept)
    while True:
        extremes = _Range(grid.size)
        smoother = Smoother(change.sigmas, valid.reshape(grid.shape))
        data = recording.transformed(smooth, dtype, folder)
        if np.array_equal(valid, mask & extremes.varying):
            return data
        valid = mask & extremes.varying
        del data


def _smooth(
    smoother: Smoother, frames: Array, gains: Floats | None, out: Array, n_jobs: int | None
) -> None:
    @np.errstate(all="ignore")
    def work(some: slice) -> None:
        shape = (-1, *smoother.valid.shape)
        smoother(frames[some].reshape(shape), out[some].reshape(shape))
        if gains is not None:
            out[some] *= gains[some, None]

    map_blocks(work, len(frames), max(2**16 // frames.shape[1], 1), n_jobs)
