"""The HRF mismatch of many conditions as a rank-one fit: one shape, with a size in each."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.adapt.crosstalk import identifiable
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.numerics.basis import orthonormal_mix, with_ridge


@dataclass(frozen=True)
class Mismatches:
    voxels: Indices
    outside: Floats  # (cosines, voxels): the part that is orthogonal to the design
    crosstalk: Floats  # (rank, voxels): the coordinates of the part that other conditions took up


def _normal_matrices(gram: Floats, given: Floats) -> Floats:
    m, n = gram.shape[:2]
    normal = np.einsum("vicj,vc->vij", (given @ gram.reshape(m, -1)).reshape(-1, n, m, n), given)
    return with_ridge(normal)


def _fit_factor(gram: Floats, products: Floats, given: Floats) -> Floats:
    """Fit each voxel's `(m, n)` coefficients as the outer product of `given` and n unknowns."""
    targets = np.einsum("vci,vc->vi", products, given)[..., None]
    return np.linalg.solve(_normal_matrices(gram, given), targets)[..., 0]


class SharedShape:
    """Each condition's flexible columns, for the voxels that respond strongly to some of them."""

    def __init__(
        self, values: Floats, inside: Floats, fitted: Floats, weights: Floats, to_effects: Floats
    ) -> None:
        """`fitted` spans the design, and is orthonormal under `(cosines, 1)` weights.

        `inside` holds the coordinates of `values` that other conditions take up, and `to_effects`
        takes coordinates to the effects of the conditions.
        """
        n_rows, n_conditions, n_filters = values.shape

        def stacked(columns: Floats) -> Floats:
            return (np.sqrt(weights)[:, None] * columns).reshape(-1, n_filters)

        flat = values.reshape(n_rows, -1)
        outside = (flat - fitted @ (fitted.T @ (weights * flat))).reshape(values.shape)
        mix = orthonormal_mix(stacked(outside), np.linalg.norm(stacked(values), axis=0))
        self.columns, self.inside = (outside @ mix).reshape(n_rows, -1), inside @ mix
        gram = self.columns.T @ (weights * self.columns)
        self.gram = gram.reshape(n_conditions, mix.shape[1], n_conditions, -1)
        self.fitted, self.weights, self.to_effects = fitted, weights, to_effects
        self.to_scores = np.linalg.pinv(to_effects, rcond=1e-6)

    def _outside(self, sizes: Floats, shapes: Floats) -> Floats:
        return self.columns @ (sizes[:, :, None] * shapes[:, None]).reshape(len(sizes), -1).T

    def _crosstalk(self, sizes: Floats, shapes: Floats) -> Floats:
        roots = np.linalg.cholesky(_normal_matrices(self.gram, sizes))
        biases = np.linalg.solve(roots, np.einsum("rci,vc->vir", self.inside, sizes)).mT
        return (identifiable(biases) @ (roots.mT @ shapes[..., None]))[..., 0].T

    def fit(self, residuals: Floats, effects: Floats, level: Floats) -> Mismatches | None:
        """Return the mismatches of the voxels that respond strongly, if there are any.

        `residuals` and `effects` are those of least squares. `level` takes squared noise to its
        variance near the columns.
        """
        weighted = self.weights * residuals
        effects = effects + self.to_effects @ (self.fitted.T @ weighted)
        noise = np.einsum("tv,tv->v", weighted, residuals) / np.count_nonzero(self.weights)
        evidence = np.sum((self.to_scores @ effects) ** 2, axis=0) / noise
        # Far above the chi-squared of chance. The limit only saves time where nothing responds.
        strong = np.flatnonzero(np.isfinite(evidence) & (evidence > 2 * len(effects) + 20))
        if not strong.size:
            return None
        products = (weighted[:, strong].T @ self.columns).reshape(-1, *self.gram.shape[:2])
        sizes = refitted = (effects[:, strong] / np.linalg.norm(effects[:, strong], axis=0)).T
        shapes = reshaped = _fit_factor(self.gram, products, sizes)
        # Under a wrong HRF the conditions bias each other's effects. Sizes fitted to the
        # mismatch itself are then truer, and worth their degrees of freedom if they gain far more.
        for _ in range(2):
            refitted = _fit_factor(self.gram.transpose(1, 0, 3, 2), products.mT, reshaped)
            reshaped = _fit_factor(self.gram, products, refitted)
        first, second = self._outside(sizes, shapes), self._outside(refitted, reshaped)
        gain = self.weights[:, 0] @ (second**2 - first**2)
        better = gain > 3 * len(effects) * (level @ (residuals[:, strong] - second) ** 2)
        sizes = np.where(better[:, None], refitted, sizes)
        shapes = np.where(better[:, None], reshaped, shapes)
        return Mismatches(strong, np.where(better, second, first), self._crosstalk(sizes, shapes))
