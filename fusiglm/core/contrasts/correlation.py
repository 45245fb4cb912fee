"""The partial correlation of each voxel with a contrast's regressor, given the other columns.

It is Pearson's, of plain least squares, whichever noise model gives the p-value beside it.
"""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices


@dataclass(frozen=True)
class Correlations:
    to_theta: Floats  # (columns, rank), of the basis that least squares used
    scores: Array  # (rank, voxels): its coefficients, over the length of the residuals

    @classmethod
    def empty(cls, to_theta: Floats, n_voxels: int) -> "Correlations":
        return cls(to_theta, np.full((to_theta.shape[1], n_voxels), np.nan, np.float32))

    def record(self, voxels: slice | Indices, coefficients: Floats, squares: Floats) -> None:
        self.scores[:, voxels] = coefficients / np.sqrt(np.maximum(squares, 0))

    @np.errstate(all="ignore")
    def fisher(self, weights: Floats) -> Floats:
        """Return Fisher's z. With u = t / √dof, r is u / √(1 + u²), and its atanh is asinh(u)."""
        row = weights @ self.to_theta[: weights.size]
        return np.asarray(np.arcsinh(row / np.linalg.norm(row) @ self.scores))
