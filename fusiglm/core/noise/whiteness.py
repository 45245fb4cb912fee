"""Spectra of residuals before and after whitening, and a test of whether they are white."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.noise.cosines import log_bands

SAMPLE = 64
LEVEL = 0.01


@dataclass(frozen=True)
class Whitened:
    """Cosine transforms of some voxels' residuals, before and after whitening."""

    raw: Floats
    white: Floats
    free: Floats  # the share of each cosine that the design leaves in them
    orders: Indices  # the cosines that were fitted


@dataclass(frozen=True)
class Whiteness:
    """Mean spectra of a sample of voxels, each scaled to a mean of one, and their p-values."""

    frequencies: Floats
    before: Floats
    after: Floats
    pvalues: Floats

    @property
    def failing(self) -> float:
        """The share of sampled voxels whose whitened residuals are not white."""
        return float(np.mean(self.pvalues < LEVEL)) if self.pvalues.size else 0.0


@np.errstate(all="ignore")
def measure_whiteness(residuals: Whitened, duration: float) -> Whiteness:
    """Compare power across bands of cosines with Bartlett's test of equal variances."""
    raw, white, free, orders = residuals.raw, residuals.white, residuals.free, residuals.orders
    orders = orders[free[orders] > 0.5]
    if orders.size < 16 or not raw.size:
        return Whiteness(*np.empty((4, 0)))
    starts = log_bands(0, orders.size, 8, 1.4)[:-1]
    counts = np.add.reduceat(free[orders], starts)

    def spectrum(values: Floats) -> Floats:
        power = np.add.reduceat(values[orders] ** 2, starts, axis=0)
        return power / counts[:, None] / (power.sum(axis=0) / counts.sum())

    after, dof = spectrum(white), starts.size - 1
    correction = 1 + (np.sum(1 / counts) - 1 / counts.sum()) / (3 * dof)
    pvalues = chdtrc(dof, -(counts @ np.log(after)) / correction)
    centres = np.add.reduceat(orders * free[orders], starts) / counts
    return Whiteness(centres / (2 * duration), spectrum(raw).mean(1), after.mean(1), pvalues)
