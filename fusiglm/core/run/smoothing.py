"""Gaussian smoothing that takes nothing from outside the mask or from missing voxels."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Array, Flags, Floats

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
# Along a short axis, one matrix product is several times faster than a sliding filter.
_LONGEST_DENSE_AXIS = 512


def _taps(sigma: float, length: int) -> Floats:
    reach = min(int(4 * sigma + 0.5), length - 1)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)


class Smoother:
    """Replaces each voxel in `valid` by the Gaussian-weighted mean of the valid ones near it."""

    def __init__(self, sigmas: Sequence[float], valid: Flags) -> None:
        self.valid = valid
        self.filters = {}
        for axis, (sigma, length) in enumerate(zip(sigmas, valid.shape, strict=True)):
            if sigma > 0 and length > 1:
                taps = _taps(sigma, length)
                dense = length <= _LONGEST_DENSE_AXIS
                identity = np.eye(length if dense else 1)
                matrix = ndimage.correlate1d(identity, taps, mode="constant")
                self.filters[axis + 1] = matrix if dense else taps
        with np.errstate(divide="ignore"):
            total = self._blur(valid[None].astype(np.float64))[0]
            self.scale = np.where(valid, 1 / total, np.nan)

    def _blur(self, frames: Floats) -> Floats:
        shape = frames.shape
        for axis, weights in self.filters.items():
            if weights.ndim == 1:
                frames = ndimage.correlate1d(frames, weights, axis, mode="constant")
            elif (after := int(np.prod(shape[axis + 1 :]))) == 1:
                frames = (frames.reshape(-1, shape[axis]) @ weights).reshape(shape)
            else:
                frames = (weights @ frames.reshape(-1, shape[axis], after)).reshape(shape)
        return frames

    def __call__(self, frames: Array) -> Floats:
        """Smooth `(frames, *shape)` values. Voxels that are not valid become NaN."""
        values = np.array(frames, dtype=np.float64)
        if not self.valid.all():
            np.copyto(values, 0.0, where=~self.valid)
        values = self._blur(values)
        values *= self.scale
        return values
