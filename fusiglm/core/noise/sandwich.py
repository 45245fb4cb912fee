"""The covariance of least squares under each voxel's own spectrum."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.noise.reml import BandModel, match_f
from fusiglm.core.noise.spectrum import SpectralNoise
from fusiglm.core.numerics import packed


@dataclass(frozen=True, kw_only=True)
class SandwichNoise(SpectralNoise):
    """Noise whose spectrum gives the variances, but did not weight the effects."""

    # (bands, packed): the basis in each band. The outer bands also hold what lies beyond them.
    spread: Floats

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats]:
        coefficients, groups = self.coefficients[:, voxels], self.group[voxels]
        by_band = rows @ packed.unpack(self.spread) @ rows.T
        variances = 1 / (self.shapes @ coefficients)
        covariance, dof = np.tensordot(variances.T, by_band, 1), np.full(groups.size, np.nan)
        fitted = np.isfinite(coefficients[0])
        for group in np.unique(groups[fitted]):
            which = fitted & (groups == group)
            model = BandModel(self.shapes, self.counts[group], self.grams[group])
            uncertainty = packed.unpack(model.uncertainty(1 / variances[:, which])[1].T)
            # (voxels, order + 1, q, q): the covariance's relative change with each coefficient.
            slopes = np.tensordot(variances[:, which].T[:, None] ** 2 * self.shapes.T, by_band, 1)
            left = np.linalg.inv(covariance[which])[:, None] @ slopes
            right = (uncertainty @ left.reshape(*left.shape[:2], -1)).reshape(left.shape)
            dof[which], scale = match_f(left, right)
            covariance[which] *= scale[:, None, None]
        return covariance, np.minimum(dof, self.counts[0].sum())

    def variances(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats]:
        variances, dofs = zip(*(self.covariance(row[None], voxels) for row in rows), strict=True)
        return np.hstack(variances)[:, :, 0], np.column_stack(dofs)
