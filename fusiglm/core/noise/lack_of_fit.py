"""Each voxel's sum of squares along a few directions beyond the design, taken during its fit.

They point out the voxels in which to test the HRF.
"""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.numerics.basis import Basis


@dataclass(frozen=True)
class LackOfFitScores:
    vectors: Floats  # (frames, directions)
    squares: Floats  # (voxels,), which a noise model fills in

    @classmethod
    def of(cls, columns: Floats, basis: Basis, n_voxels: int) -> "LackOfFitScores":
        return cls(basis.added_by(columns), np.zeros(n_voxels))

    def record(self, voxels: slice | Indices, products: Floats) -> None:
        self.squares[voxels] = np.sum(products**2, axis=0)
