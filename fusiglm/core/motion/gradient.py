"""Whether a map of effects is what a shift of the anatomy would give."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Floats

_FEWEST_VOXELS, _PARTS = 100, 16
# A map follows the gradient at this correlation, if it is this many of its standard errors.
_LEAST_CORRELATION, _LEAST_ERRORS = 0.4, 6.0
_MOST_VOXELS = 2**15


def _differences(images: Floats, axis: int) -> Floats:
    return np.asarray(ndimage.correlate1d(images, [-0.5, 0, 0.5], axis, mode="nearest"))


@dataclass(frozen=True)
class Anatomy:
    """The gradient of a mean image's logarithm, or of the image itself if it is in decibels."""

    mean: Floats | None  # (poses, k, j, i): what effects are divided by, unless in decibels
    slopes: Floats  # (voxels, axes); NaN where it is not known

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, mean: Floats) -> "Anatomy":
        is_power = np.sum(mean <= 0) < 0.1 * np.sum(mean > 0)
        image = np.log(mean) if is_power else mean
        axes = [axis for axis in (1, 2, 3) if mean.shape[axis] >= 6]
        slopes = np.reshape([_differences(image, axis) for axis in axes], (len(axes), mean.size))
        return cls(mean if is_power else None, slopes.T)

    @np.errstate(all="ignore")
    def correlation(self, effects: Floats) -> float:
        """Return that of effects, in the signal's units, with the gradient; zero unless clear.

        It is the multiple correlation over the axes. All parts of the image must share in it.
        """
        values = (effects if self.mean is None else effects / self.mean).ravel()
        known = np.flatnonzero(np.isfinite(values) & np.isfinite(self.slopes).all(axis=1))
        if known.size < _FEWEST_VOXELS or not self.slopes.size:
            return 0.0
        known = known[:: known.size // _MOST_VOXELS + 1]
        parts = known[: known.size // _PARTS * _PARTS].reshape(_PARTS, -1)
        slopes, values = self.slopes[parts], values[parts]
        # A true response in a small region would otherwise hide the rest of the map.
        values = np.clip(values, *np.percentile(values, [5, 95]))
        slopes -= slopes.mean(axis=1, keepdims=True)
        values -= values.mean(axis=1, keepdims=True)
        flat = slopes.reshape(parts.size, -1)
        fitted = slopes @ np.linalg.lstsq(flat, values.ravel())[0]
        products = np.sum(fitted * values, axis=1)
        correlation = np.sqrt(products.sum() / np.sum(values**2))
        error = np.linalg.norm(np.sum(fitted * (values - fitted), axis=1))
        is_clear = correlation > _LEAST_CORRELATION and products.sum() > _LEAST_ERRORS * error
        return float(correlation) if is_clear else 0.0
