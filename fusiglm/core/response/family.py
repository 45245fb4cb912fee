"""The responses that can be learned: a gamma density, less a later one if there is an undershoot.

Each is also a combination of a few splines. So one pass over the data, with a regressor for each
spline, is enough to compare all of them.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design.hrf_table import HrfTable

SPACING = 0.05
TIMES: Floats = np.arange(641, dtype=np.float64) / round(1 / SPACING)
EARLIEST, LATEST = 0.3, 8.0
# The knots are evenly spaced in log(t + offset), since a later response is also a wider one.
_N_INTERVALS, _KNOT_OFFSET = 22, 0.3


def _gamma(times: Floats, mode: float, scale: float) -> Floats:
    """Return a gamma density with a sum of one, taken relative to its mode so that it is quick."""
    relative = np.maximum(times / mode, 1e-9)
    values = np.exp(np.maximum(mode / scale * (1 + np.log(relative) - relative), -60)) * (times > 0)
    return values / values.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Shape:
    """By default, the middle of the range: a gamma that peaks at 2 s with a dispersion of 0.6 s."""

    peak: float = 2.0  # the mode of the first gamma, in seconds
    sharpness: float = 2.0 / 0.6  # its rise time over its scale
    onset: float = 0.0  # the share of the time to that mode that passes before it starts
    undershoot: float = 0.0  # the area of the second gamma over that of the first; below 0, a tail
    trough: float = 8.0  # the seconds from the first mode to the second

    def density(self, times: Floats = TIMES) -> Floats:
        """Return the response with a sum of one over `times`, which must be evenly spaced."""
        start = self.onset * self.peak
        rise = _gamma(times - start, self.peak - start, (self.peak - start) / self.sharpness)
        if self.undershoot:
            rise -= self.undershoot * _gamma(times, self.peak + self.trough, 1.0)
        return rise / rise.sum(axis=-1, keepdims=True)

    def table(self) -> HrfTable:
        """Return the response per second, so that its area is one."""
        return HrfTable(TIMES, (self.density() / SPACING).round(10))

    def coefficients(self) -> Floats:
        return _to_coefficients() @ self.density()

    @property
    def time_to_peak(self) -> float:
        if not self.undershoot:
            return self.peak
        fine = np.linspace(0, TIMES[-1], 6401)
        return float(fine[np.argmax(self.density(fine))].round(3))

    @property
    def width(self) -> float:
        """The full width at half of the maximum, in seconds."""
        fine = np.linspace(0, TIMES[-1], 3201)
        density = self.density(fine)
        return float((np.sum(density > density.max() / 2) * fine[1]).round(3))

    def at_peaks(self, peaks: Floats) -> list["Shape"]:
        return [replace(self, peak=float(peak)) for peak in peaks]


def peak_grid(count: int) -> Floats:
    return np.geomspace(EARLIEST, LATEST, count)


@lru_cache(maxsize=64)
def coefficients_by_peak(shape: Shape, count: int) -> Floats:
    """Return `(peaks, splines)` coefficients of one shape at each peak of `peak_grid`."""
    return np.array([each.coefficients() for each in shape.at_peaks(peak_grid(count))])


def stretched_coefficients(shape: Shape, stretches: Floats) -> Floats:
    """Return `(stretches, splines)` coefficients of a shape that takes so many times as long."""
    return shape.density(TIMES / stretches[:, None]) @ _to_coefficients().T


@cache
def splines() -> Floats:
    """Return `(splines, times)` cubic B-splines, each with a sum of one."""
    place = np.log1p(TIMES / _KNOT_OFFSET)
    distance = np.abs(place / place[-1] * _N_INTERVALS - np.arange(-1, _N_INTERVALS + 2)[:, None])
    values = np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3
    return values / values.sum(axis=1, keepdims=True)


@cache
def _to_coefficients() -> Floats:
    return np.asarray(np.linalg.pinv(splines().T), np.float64)
