"""One misfit for many conditions: one shape per voxel, with its own size in each condition."""

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.numerics.basis import orthonormal_mix


def _fit_factor(gram: Floats, products: Floats, given: Floats) -> Floats:
    """Fit each voxel's `(m, n)` coefficients as the outer product of `given` and n unknowns."""
    m, n = gram.shape[:2]
    half = (given @ gram.reshape(m, -1)).reshape(-1, n, m, n)
    normal = np.einsum("vicj,vc->vij", half, given)
    ridge = 1e-12 * np.trace(normal, axis1=1, axis2=2) + np.finfo(float).tiny
    normal += ridge[:, None, None] * np.eye(n)
    return np.linalg.solve(normal, np.einsum("vci,vc->vi", products, given)[..., None])[..., 0]


class Mixture:
    """Each condition's flexible columns, for the voxels that respond strongly to some of them."""

    def __init__(self, apart: Floats, fitted: Floats, weights: Floats, to_effects: Floats) -> None:
        """`fitted` spans the design, and is orthonormal under `(cosines, 1)` weights.

        `to_effects` takes its coefficients to the effects of the conditions.
        """
        n_rows, n_conditions, n_filters = apart.shape

        def stacked(columns: Floats) -> Floats:
            return (np.sqrt(weights)[:, None] * columns).reshape(-1, n_filters)

        lengths, flat = np.linalg.norm(stacked(apart), axis=0), apart.reshape(n_rows, -1)
        apart = (flat - fitted @ (fitted.T @ (weights * flat))).reshape(apart.shape)
        apart = apart @ orthonormal_mix(stacked(apart), lengths)
        self.columns, self.weights = apart.reshape(n_rows, -1), weights
        gram = self.columns.T @ (weights * self.columns)
        self.gram = gram.reshape(n_conditions, apart.shape[2], n_conditions, -1)
        self.fitted, self.to_effects = fitted, to_effects
        self.to_scores = np.linalg.pinv(to_effects, rcond=1e-6)

    def _misfits(self, sizes: Floats, shapes: Floats) -> Floats:
        return self.columns @ (sizes[:, :, None] * shapes[:, None]).reshape(len(sizes), -1).T

    def fit(self, residuals: Floats, effects: Floats, level: Floats) -> tuple[Indices, Floats]:
        """Return the voxels that respond strongly, and their misfits.

        `residuals` and `effects` are those of least squares. `level` takes squared noise to its
        variance near the columns.
        """
        weighted = self.weights * residuals
        effects = effects + self.to_effects @ (self.fitted.T @ weighted)
        noise = np.einsum("tv,tv->v", weighted, residuals) / np.count_nonzero(self.weights)
        evidence = np.sum((self.to_scores @ effects) ** 2, axis=0) / noise
        # Far above the chi-squared of chance. The limit only saves time where nothing responds.
        strong = np.flatnonzero(evidence > 2 * len(effects) + 20)
        if not strong.size:
            return strong, residuals[:, :0]
        products = (weighted[:, strong].T @ self.columns).reshape(-1, *self.gram.shape[:2])
        sizes = (effects[:, strong] / np.linalg.norm(effects[:, strong], axis=0)).T
        shapes = _fit_factor(self.gram, products, sizes)
        misfits = self._misfits(sizes, shapes)
        # Under a wrong HRF the conditions leak into each other's effects. Sizes fitted to the
        # misfit itself are then truer, and worth their degrees of freedom if they gain far more.
        for _ in range(2):
            sizes = _fit_factor(self.gram.transpose(1, 0, 3, 2), products.mT, shapes)
            shapes = _fit_factor(self.gram, products, sizes)
        refitted = self._misfits(sizes, shapes)
        gain = self.weights[:, 0] @ (refitted**2 - misfits**2)
        better = gain > 3 * len(effects) * (level @ (residuals[:, strong] - refitted) ** 2)
        return strong, np.where(better, refitted, misfits)
