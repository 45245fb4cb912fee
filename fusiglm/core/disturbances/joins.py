"""Frames at which the baseline jumps, as where trials were joined end to end."""

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.numerics.tails import SD_PER_MAD

# A jump stands this many standard deviations above all steps, and this factor above its neighbours.
_RARE, _SUDDEN = 5.5, 1.8
# Its square is at least this share of the residuals' variance.
_LEAST_SIZE = 0.25
# The seconds over which most of it must last, which a burst does not.
_LASTING, _FEWEST_FRAMES = 2.0, 4


def _rare(squares: Floats) -> Flags:
    # The cube root of a mean square is nearly normal, whatever its degrees of freedom.
    roots = np.cbrt(squares)
    centre = np.median(roots)
    return np.asarray(roots > centre + _RARE * SD_PER_MAD * np.median(np.abs(roots - centre)))


@np.errstate(all="ignore")
def find_joins(data: Floats, residuals: Floats, frames: Indices, step: float) -> Indices:
    """Return the rows of `(frames, voxels)` data at which a new baseline starts."""
    reach = max(round(_LASTING / step), _FEWEST_FRAMES)
    if len(residuals) < 8 * reach:
        return np.empty(0, np.intp)
    scale = SD_PER_MAD * np.median(np.abs(np.diff(residuals, axis=0)), axis=0)
    values = residuals[:, scale > 0] / scale[scale > 0]
    steps = np.diff(values, axis=0, prepend=values[:1])
    sizes = np.mean(steps**2, axis=1)
    rare = _rare(steps.mean(axis=1) ** 2) | _rare(steps.var(axis=1))
    # Slow noise moves further across frames that are missing.
    elapsed = np.diff(frames, prepend=frames[0] - 1)
    usual = (
        np.maximum(ndimage.median_filter(sizes, 7, mode="mirror"), np.median(sizes)) * elapsed**2
    )
    alone = sizes == ndimage.maximum_filter1d(sizes, 2 * reach + 1)
    # In filtered data a step can be rare and yet far too small to matter.
    large = np.mean(steps**2 / values.var(axis=0), axis=1) > _LEAST_SIZE
    joins = []
    for row in np.flatnonzero(rare & alone & large & (sizes > _SUDDEN * usual)):
        if reach <= row <= len(values) - reach:
            before, after = np.median(values[row - reach : row + reach].reshape(2, reach, -1), 1)
            # A sharp column of the design can put a jump in the residuals that the data lack.
            seen = (data[row] - data[row - 1])[scale > 0] / scale[scale > 0]
            if min((after - before) @ steps[row], seen @ steps[row]) > steps[row] @ steps[row] / 2:
                joins.append(row)
    return np.array(joins, np.intp)
