"""The mean image of a recording, which shows its vessels."""

import os
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.numerics.series import evenly_spread
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.recordings import read_extent
from fusiglm.io.text import absolute
from fusiglm.models.spaces.images import Image

_FEWEST_FRAMES, _MOST_FRAMES, _MOST_BYTES = 8, 100, 2**25
_KEPT = 75  # percent of the frames: the others are the brightest, and may hold clutter


def _count(recording: Recording, fewest: int) -> int:
    fitting = _MOST_BYTES * recording.n_frames // recording.n_bytes
    return min(int(np.clip(fitting, fewest, _MOST_FRAMES)), recording.n_frames)


@np.errstate(all="ignore")
def _calm_mean(frames: Array) -> Floats:
    known = np.isfinite(frames)
    levels = np.sum(frames, axis=1, dtype=np.float64, where=known) / known.sum(axis=1)
    if (usable := np.isfinite(levels) & (levels != 0)).any():
        known &= (usable & (levels <= np.percentile(levels[usable], _KEPT)))[:, None]
    return np.sum(frames, axis=0, dtype=np.float64, where=known) / known.sum(axis=0)


def robust_mean(recording: Recording) -> Floats:
    """Return the mean of frames from all over a run, without its flashes."""
    frames = evenly_spread(recording.n_frames, _count(recording, _FEWEST_FRAMES))
    return _calm_mean(np.concatenate([recording.read(n, n + 1) for n in frames.tolist()]))


def early_mean(recording: Recording) -> Floats:
    """Return the same of the first frames, which are quick to read."""
    return _calm_mean(recording.read(0, _count(recording, 1)))


def anatomy_of(given: Any, name: str, motion_file: Any = None) -> tuple[Image, Array]:
    """Return a recording or a single image, as a file or a DataArray, with its mean."""
    from fusiglm.models.motion import open_corrected

    if isinstance(given, str | os.PathLike):
        grid, n_frames = read_extent(path := absolute(given))
        image = Image(str(path), grid)
        if n_frames > 1:
            return image, robust_mean(open_corrected(given, motion_file))
        return image, image.values
    from fusiglm.io.images.labelled import recording_of

    image = Image.of(given, name)
    return image, robust_mean(recording_of(given, name)) if "time" in given.dims else image.values
