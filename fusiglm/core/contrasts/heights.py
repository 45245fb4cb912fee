"""The heights of a fit's conditions, which contrasts take in place of those columns' plateaus."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.numerics import packed


@dataclass(frozen=True)
class Heights:
    """Covariances are packed, and per unit of the fit's dispersion."""

    columns: Indices  # the conditions' places in the design
    scales: Floats  # the height that one unit of each column's coefficient has
    effects: Floats  # (conditions, voxels)
    covariance: Floats
    plain_covariance: Floats  # of the coefficients times their scales, under the same noise
    log_stretch: Floats  # (conditions, voxels)
    log_stretch_variance: Floats
    stretched: bool = True  # if not, `effects` are the coefficients times their scales

    @classmethod
    def empty(cls, columns: Indices, scales: Floats, n_voxels: int) -> "Heights":
        effects, log_stretch, variance = np.full((3, columns.size, n_voxels), np.nan)
        own, plain = np.ones((2, columns.size * (columns.size + 1) // 2, n_voxels))
        return cls(columns, scales, effects, own, plain, log_stretch, variance)

    def on_plateaus(self, contrast: Floats) -> Floats:
        """Return the weights on the coefficients that give a contrast of unstretched heights."""
        scaled = contrast.copy()
        scaled[:, self.columns] *= self.scales
        return scaled

    def effect(self, contrast: Floats, theta: Floats, voxels: slice) -> Floats:
        others = contrast.copy()
        others[:, self.columns] = 0
        own = contrast[:, self.columns] @ self.effects[:, voxels]
        return own + others @ theta[:, voxels]

    def adjusted(self, covariance: Floats, contrast: Floats, voxels: slice) -> Floats:
        """Turn the `(voxels, q, q)` covariance of `on_plateaus(contrast)` into its own."""
        rows = contrast[:, self.columns]
        if not rows.any() or not self.stretched:
            return covariance
        own, plain = (
            rows @ packed.unpack(each[:, voxels].T) @ rows.T
            for each in (self.covariance, self.plain_covariance)
        )
        if np.delete(contrast, self.columns, axis=1).any():
            return covariance + own - plain
        # The noise model's allowance for having been estimated carries over as a factor.
        allowance = np.trace(covariance, axis1=1, axis2=2) / np.trace(plain, axis1=1, axis2=2)
        return np.asarray(own * allowance[:, None, None])
