"""The fitted cosines cut into narrow bands of frequency, and the sums that ReML needs in each."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import InputError
from fusiglm.core.noise.cosines import band_sums
from fusiglm.core.noise.reml import BandSums
from fusiglm.core.noise.spectrum import band_edges, delays, phases


@dataclass(frozen=True)
class Passband:
    """The cosines from `low` up to `high` are fitted."""

    low: int
    high: int
    slowest: int  # the first that the design leaves
    clock: Clock
    response_share: float = 1.0  # of the responses' power that lies inside

    @property
    def high_passed(self) -> bool:
        return self.low > self.slowest

    @property
    def low_passed(self) -> bool:
        return self.high < self.clock.n_slots

    @property
    def filtered(self) -> bool:
        return self.high_passed or self.low_passed

    @property
    def hertz(self) -> Floats:
        return np.array([self.low, self.high]) / (2 * self.clock.n_slots * self.clock.step)

    @property
    def step(self) -> float:
        """A band-limited signal is modelled at the rate that just holds its band."""
        return self.clock.step * self.clock.n_slots / self.high


@dataclass(frozen=True)
class Bands:
    passband: Passband
    edges: Indices
    delays: Floats  # in steps of the passband, up to the highest order that the run supports
    shapes: Floats  # (bands, that order + 1): their weighted sum is the inverse spectrum

    @classmethod
    def cut(cls, passband: Passband, design: Floats, observed: float, flat_below: int) -> "Bands":
        """Choose the delays, and the bands that they need.

        `design` holds the cosines of the regressors, and `observed` counts the independent values
        in the passband. The spectrum is taken to be flat below the cosine `flat_below`.
        """
        low, high, left = passband.low, passband.high, observed - design.shape[1]
        if left < 4:
            raise InputError(
                f"only {max(left, 0):.0f} degrees of freedom are left to estimate the noise. "
                "Use fewer regressors or a longer run, or noise_model='ols'."
            )
        # Memory is learnt at low frequencies, so what the design takes up there does not count.
        lowest = design[low : low + max(20, (high - low) // 8)]
        lags = delays(passband.step, (left + low) * (1 - np.sum(lowest**2) / len(lowest)))
        edges = band_edges(low, high, lags)
        centres = np.pi * np.maximum((edges[:-1] + edges[1:] - 1) / 2, flat_below) / high
        shapes = np.cos(phases(centres, lags))
        if passband.high_passed:
            # Without the slow cosines the shapes are nearly alike. The first stays a constant.
            shapes = np.linalg.qr(shapes)[0]
            shapes = shapes / shapes[0, 0]
        return cls(passband, edges, lags, shapes)

    def memory(self, order: int) -> float:
        """Return the seconds that the delays of an order reach back."""
        return float(self.delays[:order].sum() * self.passband.step)

    def add_up(self, values: Floats) -> Floats:
        """Sum `(cosines, ...)` values within each band."""
        return np.add.reduceat(values[: self.edges[-1]], self.edges[:-1], axis=0)

    def by_cosine(self, values: Floats) -> Floats:
        """Repeat each band's value for its cosines. Those outside the passband get zero."""
        outside = [(self.edges[0], self.passband.clock.n_slots - self.edges[-1])]
        repeated = np.repeat(values, np.diff(self.edges), axis=0)
        return np.pad(repeated, outside + [(0, 0)] * (values.ndim - 1))

    def grams(self, design: Floats) -> Floats:
        """Return a design's products with itself, as `(bands, columns, columns)`."""
        grams = np.array([design[a:b].T @ design[a:b] for a, b in pairwise(self.edges)])
        # A regressor with nothing inside the band gets a vast variance, not a singular matrix.
        return grams + 1e-13 * np.eye(design.shape[1])

    def sums(self, cosines: Array, design: Floats) -> BandSums:
        return BandSums(*band_sums(cosines, design, self.edges))
