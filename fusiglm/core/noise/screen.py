"""A look at every voxel for a response that the design misses, taken while it is being fitted."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.numerics.basis import Basis, orthonormal_mix


@dataclass(frozen=True)
class Screen:
    """A few directions beyond the design. A noise model fills in each voxel's sum of squares."""

    vectors: Floats  # (frames, directions)
    squares: Floats  # (voxels,)

    @classmethod
    def of(cls, columns: Floats, basis: Basis, n_voxels: int) -> "Screen":
        beyond = columns - basis.vectors @ (basis.vectors.T @ columns)
        mix = orthonormal_mix(beyond, np.linalg.norm(columns, axis=0))
        return cls(beyond @ mix, np.zeros(n_voxels))

    def record(self, voxels: slice, products: Floats) -> None:
        self.squares[voxels] = np.sum(products**2, axis=0)
