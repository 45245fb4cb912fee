"""Frames whose power leaps, as when an animal moves."""

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.numerics.tails import SD_PER_MAD
from fusiglm.core.preparation.slice_group import SliceGroup

_VOXELS, _USUAL_THRESHOLD = 64, 5.0
# Bursts matter if they hold this share of a typical voxel's residuals, and as many times their due.
_HARMFUL_SHARE, _TIMES_THEIR_DUE = 0.1, 5.0


@np.errstate(all="ignore")
def find_bursts(power: Floats, step: float, threshold: float) -> Flags:
    """Flag the frames of `(frames, planes)` mean power that stand out from their neighbours.

    A burst is more than `threshold` robust standard deviations above the running median of ten
    seconds, which follows drifts and slow responses, and at least a tenth above it, which few
    responses of a whole plane are.
    """
    width = 2 * max(int(5 / step), 5) + 1
    filled = np.nan_to_num(power)
    trend = np.column_stack([ndimage.median_filter(p, width, mode="mirror") for p in filled.T])
    excess = filled - trend
    # A running median equals the signal wherever that is monotonic, so steps set a floor.
    spread = np.maximum(
        np.median(np.abs(excess), axis=0), np.median(np.abs(np.diff(filled, axis=0)), 0) / 2**0.5
    )
    return np.asarray((excess > threshold * SD_PER_MAD * spread) & (excess > 0.1 * np.abs(trend)))


@np.errstate(all="ignore")
def count_bursts_left(group: SliceGroup) -> int:
    """Count the bursts in a sample of voxels that the design leaves, if they are enough to harm."""
    values = group.series.take(group.series.sample(_VOXELS)).read()
    means, spreads = values.mean(axis=0), values.std(axis=0)
    # Centred data have no level that a leap could be measured against.
    is_power = (spreads > 0) & (means > spreads)
    if not is_power.any():
        return 0
    residuals = group.beyond_responses(values[:, is_power] / means[is_power] - 1)
    power = 1 + residuals.mean(axis=1, keepdims=True)
    bursts = find_bursts(power, group.clock.step, _USUAL_THRESHOLD)[:, 0]
    share = np.median(np.sum(residuals[bursts] ** 2, axis=0) / np.sum(residuals**2, axis=0))
    return int(bursts.sum()) if share > max(_HARMFUL_SHARE, _TIMES_THEIR_DUE * bursts.mean()) else 0
