"""The statistic of every voxel under rearranged designs.

Each class takes the residuals of the null model, and an orthonormal basis of the design whose first
q vectors are tested. Its `columns` are what is rearranged.
"""

from typing import TypeAlias

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.jit import kernel

_TILE, _SMALL_TILE = 2040, 248


@kernel("f8[3] i8 f8 f8[2]! i8")
def _signed_f(projections: Floats, q: int, scale: float, out: Floats, start: int) -> None:
    """Turn projections of unit-length data, the first q of them tested, into F with t's sign."""
    n, rank, width = projections.shape
    left = np.empty(width)
    for i in range(n):
        target, first = out[i, start : start + width], projections[i, 0]
        for v in range(width):
            target[v] = first[v] * (abs(first[v]) if q == 1 else first[v])
            left[v] = 1.0 - first[v] * first[v]
        for j in range(1, rank):
            row, tested = projections[i, j], 1.0 if j < q else 0.0
            for v in range(width):
                target[v] += tested * row[v] * row[v]
                left[v] -= row[v] * row[v]
        for v in range(width):
            target[v] *= scale / max(left[v], 1e-12)


class PlainStatistics:
    """t or F of `(animals, voxels)` residuals with one variance."""

    def __init__(self, residuals: Floats, vectors: Floats, q: int, two_sided: bool) -> None:
        self.columns, self.q, self.two_sided = vectors, q, two_sided
        self.n_voxels, self.dof = residuals.shape[1], float(len(vectors) - vectors.shape[1])
        self.scale, self.dim = self.dof / q, q
        unit = residuals / np.linalg.norm(residuals, axis=0)
        self.tiles = {s: unit[:, s : s + _TILE].copy() for s in range(0, self.n_voxels, _TILE)}

    def _fill(self, bases: Floats, tile: Floats, out: Floats, start: int) -> None:
        projections = bases.reshape(-1, len(tile)) @ tile
        _signed_f(projections.reshape(*bases.shape[:2], -1), self.q, self.scale, out, start)

    def heights(self, bases: Floats) -> Floats:
        """Return t, or the root of F, as `(arrangements, voxels)`."""
        f = np.empty((len(bases), self.n_voxels))
        for start, tile in self.tiles.items():
            self._fill(bases, tile, f, start)
        for row in f:
            np.copysign(np.sqrt(np.abs(row)), row, out=row)
        return f

    def maxima(self, bases: Floats) -> Floats:
        best, f = np.full(len(bases), -np.inf), np.empty((len(bases), _TILE))
        # With no other regressor, t rises with the projection, so only the largest is converted.
        alone = bases.shape[1] == 1
        for tile in self.tiles.values():
            if alone:
                values = bases[:, 0] @ tile
            else:
                self._fill(bases, tile, f, 0)
                values = f[:, : tile.shape[1]]
            best = np.maximum(best, values.max(axis=1))
            if self.two_sided:
                best = np.maximum(best, -values.min(axis=1))
        if alone:
            _signed_f(best[None, None].copy(), 1, self.scale, best[None], 0)
        return np.copysign(np.sqrt(np.abs(best)), best)


class WaldStatistics:
    """t or F of `(animals, rows, voxels)` residuals, with weights for the animals' squared errors.

    Those weights give Welch's t, or something between it and the pooled t. With several rows, F is
    the Lawley-Hotelling trace.
    """

    def __init__(
        self,
        residuals: Floats,
        vectors: Floats,
        q: int,
        two_sided: bool,
        error_weights: Floats,
        dof: float,
    ) -> None:
        _, n_rows, self.n_voxels = residuals.shape
        self.q, self.dim, self.two_sided = q, q * n_rows, two_sided
        self.dof = max(dof - n_rows + 1, 0.5)
        self.scale = self.dof / dof / self.dim
        # For data e, the weighted squares of the errors are e'Be - (e'vectors)(others'e).
        weighted = error_weights[:, None] * vectors
        self.columns = np.hstack([vectors, 2 * weighted - vectors @ (vectors.T @ weighted)])
        self.residuals = residuals / np.linalg.norm(residuals, axis=0)
        totals = np.einsum("n,niv,njv->vij", error_weights, self.residuals, self.residuals)
        self.totals = packed.pack(totals).T
        self.tiles = [slice(s, s + _SMALL_TILE) for s in range(0, self.n_voxels, _SMALL_TILE)]

    def _tile(self, bases: Floats, voxels: slice) -> Floats:
        data, count = self.residuals[:, :, voxels], len(bases)
        n_animals, n_rows, width = data.shape
        projections = bases.reshape(-1, n_animals) @ data.reshape(n_animals, -1)
        own, others = np.split(projections.reshape(count, -1, n_rows, width), 2, axis=1)
        errors = np.empty((len(self.totals), count, width))
        for entry, (i, j) in enumerate(zip(*np.tril_indices(n_rows), strict=True)):
            explained = np.einsum("akv,akv->av", own[:, :, i], others[:, :, j])
            if i != j:
                explained = (
                    explained + np.einsum("akv,akv->av", own[:, :, j], others[:, :, i])
                ) / 2
            errors[entry] = self.totals[entry, voxels] * (1 + 1e-12 * (i == j)) - explained
        factor, wald = packed.factorise(errors.reshape(len(errors), -1)), np.zeros(count * width)
        for tested in own[:, : self.q].transpose(1, 2, 0, 3):
            wald += np.sum(packed.half_solve(factor, tested.reshape(n_rows, -1)) ** 2, axis=0)
        heights = np.sqrt(np.nan_to_num(wald, nan=1e12) * self.scale).reshape(count, width)
        return np.copysign(heights, own[:, 0, 0]) if self.dim == 1 else heights

    @np.errstate(all="ignore")
    def heights(self, bases: Floats) -> Floats:
        """Return t, or the root of F, as `(arrangements, voxels)`."""
        heights = np.empty((len(bases), self.n_voxels))
        for voxels in self.tiles:
            heights[:, voxels] = self._tile(bases, voxels)
        return heights

    @np.errstate(all="ignore")
    def maxima(self, bases: Floats) -> Floats:
        best = np.full(len(bases), -np.inf)
        for voxels in self.tiles:
            heights = self._tile(bases, voxels)
            best = np.maximum(best, (np.abs(heights) if self.two_sided else heights).max(axis=1))
        return best


Statistics: TypeAlias = PlainStatistics | WaldStatistics
