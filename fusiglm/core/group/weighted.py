"""Least squares with a weight for each animal in each voxel."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.numerics import packed


@dataclass(frozen=True)
class WeightedNoise:
    """Each animal's weight in each voxel; zero where it does not cover the voxel."""

    weights: Floats  # (animals, voxels)
    vectors: Floats  # (animals, rank)

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats]:
        weights = self.weights[:, voxels]
        factor = packed.factorise(packed.outer(self.vectors.T) @ weights)
        return packed.sandwich(factor, rows), np.sum(weights > 0, axis=0) - float(rows.shape[1])


class Regression:
    """Weighted least squares in a block of voxels."""

    def __init__(self, vectors: Floats, effects: Floats, weights: Floats) -> None:
        self.weights, self.grams = weights, packed.outer(vectors.T)
        self.factor = packed.factorise(self.grams @ weights)
        self.gamma = packed.solve(self.factor, vectors.T @ (weights * effects))
        self.residuals = effects - vectors @ self.gamma
        self.squares = weights * self.residuals**2

    @property
    def full_rank(self) -> Flags:
        """Where the animals that have a weight determine every coefficient."""
        pivots = packed.diagonal(self.factor) * np.sqrt(self.weights.max(axis=0))
        return np.asarray((pivots < 1e5).all(axis=0))

    def leverage(self) -> Floats:
        return self.weights * (packed.doubled(self.grams.T) @ packed.invert(self.factor))

    def freedom(self) -> Floats:
        """Return each animal's share of the residual degrees of freedom."""
        return np.maximum((self.weights > 0) - self.leverage(), 0.0)


def covariance_by_group(vectors: Floats, weights: Floats, rows: Floats, members: Floats) -> Floats:
    """Return what each group adds to a contrast's covariance, as `(groups, voxels, q, q)`."""
    factor = packed.factorise(packed.outer(vectors.T) @ weights)
    pulls = np.array([vectors @ packed.solve(factor, row[:, None]) for row in rows])
    return np.array(
        [
            np.einsum("inv,jnv->vij", pulls[:, own] * weights[own], pulls[:, own])
            for own in members > 0
        ]
    )
