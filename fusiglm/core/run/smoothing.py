"""Gaussian smoothing that takes nothing from outside the mask or from missing voxels."""

import math
from collections.abc import Sequence

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.numerics.jit import kernel

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
# So many values at a time stay in the first-level cache while all taps are added.
_STRETCH = 512


def _taps(sigma: float, length: int) -> Floats:
    reach = min(int(4 * sigma + 0.5), length - 1)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)


@kernel("f8[2] f8[1] i8 f8[2]!")
def _filter_rows(rows: Floats, taps: Floats, stride: int, out: Floats) -> None:
    """Filter each row with taps that are `stride` values apart, and zeros beyond its ends."""
    length, reach = rows.shape[1], taps.size // 2
    for row in range(len(rows)):
        for start in range(0, length, _STRETCH):
            stop = min(start + _STRETCH, length)
            out[row, start:stop] = 0.0
            for tap in range(taps.size):
                shift, weight = (tap - reach) * stride, taps[tap]
                low, high = max(start, -shift), min(stop, length - shift)
                if low < high:
                    source, target = rows[row, low + shift : high + shift], out[row, low:high]
                    for index in range(target.size):
                        target[index] += weight * source[index]


class Smoother:
    """Replaces each voxel in `valid` by the Gaussian-weighted mean of the valid ones near it."""

    def __init__(self, sigmas: Sequence[float], valid: Flags) -> None:
        self.valid, self.is_whole = valid, bool(valid.all())
        self.filters = {
            axis: _taps(sigma, length)
            for axis, (sigma, length) in enumerate(zip(sigmas, valid.shape, strict=True))
            if sigma > 0 and length > 1
        }
        with np.errstate(divide="ignore"):
            total = self._blur(valid[None].astype(np.float64, order="C"))[0]
            self.scale = np.where(valid, 1 / total, np.nan)

    def _blur(self, frames: Floats) -> Floats:
        """The frames may be overwritten."""
        shape, spare = self.valid.shape, np.empty_like(frames)
        for axis, taps in self.filters.items():
            length, stride = math.prod(shape[axis:]), math.prod(shape[axis + 1 :])
            _filter_rows(frames.reshape(-1, length), taps, stride, spare.reshape(-1, length))
            frames, spare = spare, frames
        return frames

    def __call__(self, frames: Array) -> Floats:
        """Smooth `(frames, *shape)` values. Voxels that are not valid become NaN."""
        values = np.array(frames, dtype=np.float64, order="C")
        if not self.is_whole:
            np.copyto(values, 0.0, where=~self.valid)
        values = self._blur(values)
        values *= self.scale
        return values
