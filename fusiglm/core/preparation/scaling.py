"""Signals expressed in percent of a voxel's baseline, or of the global mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import InputError
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import map_blocks

# A baseline below this many of its voxel's standard deviations counts as zero.
_LEAST_BASELINE = 0.2
# With a larger share of such voxels, or of negative values, the data count as centred.
_MOST_CENTRED = 0.25


def global_mean(image: ArrayLike) -> float:
    """Return the global mean of an image, as SPM defines it.

    Parameters
    ----------
    image : array
        One frame, of any shape. Values that are not finite are ignored.

    Returns
    -------
    float
        The mean of the voxels that exceed an eighth of the image's mean, in the image's units. It
        is NaN if there are none.
    """
    values = np.asarray(image, dtype=np.float64)
    values = values[np.isfinite(values)]
    bright = values[values > values.mean() / 8] if values.size else values
    return float(bright.mean()) if bright.size else float("nan")


def global_means(frames: ArrayLike) -> Floats:
    """Return the global mean of each frame, refusing frames that are not plainly positive."""
    stack = np.asarray(frames)
    means = np.array([global_mean(frame) for frame in stack])
    centred = np.sum(stack < 0) > _MOST_CENTRED * np.sum(np.isfinite(stack))
    if centred:
        raise InputError(
            "the data look centred (many values are negative), so they have no global mean. "
            "Set signal_scaling to 'none'."
        )
    return means


def baseline_frames(series: Series, clock: Clock, window: Sequence[float]) -> Series:
    """Return the kept frames from `window[0]` up to `window[1]` seconds."""
    times = clock.times[series.frames]
    inside = (times >= window[0] - clock.slack) & (times < window[1] - clock.slack)
    if not inside.any():
        raise InputError(
            f"the baseline, {window[0]:g} to {window[1]:g} s, holds no frame: the kept frames run "
            f"from {times[0]:g} to {times[-1]:g} s. Censor less of it, or give baseline_window on "
            "the recording's clock."
        )
    return replace(series, frames=series.frames[inside])


def baseline_mean(series: Series, clock: Clock, window: Sequence[float]) -> Floats:
    chosen = baseline_frames(series, clock, window)
    means = map_blocks(lambda part: chosen.take(part).read().mean(0), series.voxels.size, 256, 1)
    return np.concatenate(means)


def find_centred(baseline: Floats, spread: Floats, usable: Flags) -> Flags:
    """Flag the voxels that have no percent change, and refuse data in which many have none."""
    centred = usable & ~(baseline > _LEAST_BASELINE * spread)
    if centred.sum() > _MOST_CENTRED * usable.sum():
        raise InputError(
            f"{centred.sum()} of {usable.sum()} voxels have a mean near or below zero, so percent "
            "change has no meaning. If the data are centred or in dB, set signal_scaling to "
            "'none'; if those voxels are background, give a mask."
        )
    return centred
