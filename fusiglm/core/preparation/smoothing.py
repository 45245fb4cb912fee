"""Gaussian smoothing that takes nothing from outside the mask or from missing voxels."""

import math
from collections.abc import Sequence

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.numerics.jit import kernel

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
# So many values at a time stay in the first-level cache while all taps are added.
_STRETCH = 1024


def _taps(sigma: float, length: int) -> Floats:
    """Return the weights at one voxel's distance, at two, and so on. The centre's is one."""
    reach = min(int(4 * sigma + 0.5), length - 1)
    return np.exp(-0.5 * (np.arange(1, reach + 1) / sigma) ** 2)


@kernel("f8[1] f8[1] i8 i8 f8[1]!")
def _filter(values: Floats, taps: Floats, stride: int, margin: int, out: Floats) -> None:
    """Add to each value its neighbours at multiples of `stride`, except in the two margins."""
    for start in range(margin, values.size - margin, _STRETCH):
        stop = min(start + _STRETCH, values.size - margin)
        total, centre = out[start:stop], values[start:stop]
        for index in range(total.size):
            total[index] = centre[index]
        for tap in range(0, taps.size, 2):
            # Two taps at once halve the writes. An odd one out is paired with a weight of zero.
            other = min(tap + 1, taps.size - 1)
            near, far = (tap + 1) * stride, (other + 1) * stride
            first, second = taps[tap], taps[other] * (other - tap)
            a, b = values[start - near : stop - near], values[start + near : stop + near]
            c, d = values[start - far : stop - far], values[start + far : stop + far]
            for index in range(total.size):
                total[index] += first * (a[index] + b[index]) + second * (c[index] + d[index])


class Smoother:
    """Replaces each voxel in `valid` by the Gaussian-weighted mean of the valid ones near it.

    Frames are laid out flat, with as many zeros after each row, and each plane, as the filter
    reaches. Then every axis is filtered in one long run that needs no test for an edge.
    """

    def __init__(self, sigmas: Sequence[float], valid: Flags) -> None:
        self.valid, self.is_whole = valid, bool(valid.all())
        pairs = list(zip(sigmas, valid.shape, strict=True))
        taps = [_taps(sigma, length) if sigma > 0 else np.empty(0) for sigma, length in pairs]
        self.padded = [length + own.size for length, own in zip(valid.shape, taps, strict=True)]
        # The outer axes come first, since filtering along one spoils its own zeros.
        self.filters = [
            (own, math.prod(self.padded[axis + 1 :])) for axis, own in enumerate(taps) if own.size
        ]
        self.margin = max((own.size * stride for own, stride in self.filters), default=0)
        with np.errstate(divide="ignore"):
            self.scale = np.where(valid, 1 / self._blur(valid[None])[0], np.nan)

    def _frames_in(self, flat: Floats) -> Floats:
        padded = flat[self.margin : flat.size - self.margin].reshape(-1, *self.padded)
        return padded[(slice(None), *map(slice, self.valid.shape))]

    def _blur(self, frames: Array) -> Floats:
        values, spare = np.zeros((2, len(frames) * math.prod(self.padded) + 2 * self.margin))
        np.copyto(self._frames_in(values), frames, where=self.is_whole or self.valid)
        for taps, stride in self.filters:
            _filter(values, taps, stride, self.margin, spare)
            values, spare = spare, values
        return self._frames_in(values)

    def __call__(self, frames: Array, out: Array | None = None) -> Array:
        """Smooth `(frames, *shape)` values. Voxels that are not valid become NaN."""
        return np.asarray(np.multiply(self._blur(frames), self.scale, out, casting="same_kind"))
