"""What a response of any shape explains, taken out of residuals before they count as noise."""

import numpy as np
from scipy import ndimage, special

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.flexible import FlexibleColumns

# A noise level is an average over this many neighbouring cosines, twice over.
_WINDOW = 31
_NEGLIGIBLE = 1e-6
# The share of voxels without a misfit that get all the columns by chance.
_LEVEL = 0.02


def orthonormal_mix(columns: Floats, sizes: Floats | None = None) -> Floats:
    """Return the mixing that makes columns orthonormal, without those that add next to nothing.

    That is judged against `sizes`, their lengths before anything was projected out of them.
    """
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    sizes = np.where(sizes > 0, sizes, 1.0)
    if not columns.size:
        return np.empty((columns.shape[1], 0))
    _, singular, right = np.linalg.svd(np.linalg.qr(columns / sizes, "r"), full_matrices=False)
    real = singular > _NEGLIGIBLE
    return right[real].T / singular[real] / sizes[:, None]


def level_weights(profile: Floats, free: Floats) -> tuple[Floats, float]:
    """Return weights on squared residual cosines that give the noise level near a profile.

    `free` is the share of each cosine that is left in the residuals. The number returned is the
    level's degrees of freedom.
    """
    for _ in range(2):
        profile = ndimage.uniform_filter1d(profile, _WINDOW, mode="reflect")
    if not profile @ free > 0:
        return np.zeros_like(free), 1.0
    weights = np.maximum(profile, 0) / (profile @ free)
    return weights, float(1 / (weights**2 @ free))


class Guard:
    """Flexible columns made orthogonal to a design, under one weight per cosine for all voxels.

    The main columns are taken out of every voxel. The others cost more degrees of freedom than
    they are worth, except in the voxels where they explain clearly more than noise would.

    With many conditions the columns are those of their sum. A voxel that responds strongly uses
    its own mix of the conditions instead, which takes no more degrees of freedom.
    """

    def __init__(
        self,
        design: Floats,
        flexible: FlexibleColumns,
        to_effects: Floats,
        weights: Floats,
        observed: Floats,
    ) -> None:
        """`to_effects` takes coefficients of `design` to the effects of the conditions."""
        self.weights, self.gain = weights[:, None], np.sqrt(weights)[:, None]
        self.to_effects, self.mix = to_effects, orthonormal_mix(self.gain * design)
        self.fitted = design @ self.mix
        self.main = self._orthonormal(flexible.main, self.fitted)
        self.further = self._orthonormal(flexible.common, np.c_[self.fitted, self.main])
        self.vectors = np.c_[self.main, self.further]
        self.probes = np.ascontiguousarray((self.weights * self.vectors).T)
        # Of the main columns, and of all.
        self.leverages = np.array([self._leverage(self.main), self._leverage(self.vectors)])
        self.free = np.clip(observed - self._leverage(self.fitted) - self.leverages[1], 0, 1)
        self.free *= weights > 0
        self.level, dof = level_weights(self._leverage(self.further), self.free)
        count = self.further.shape[1]
        self.limit = count * special.fdtri(count, dof, 1 - _LEVEL) if count else np.inf
        self.apart: Floats | None = None
        if flexible.apart is not None and self.vectors.size:
            self._keep_apart(flexible.apart)

    def _beyond(self, columns: Floats, others: Floats) -> Floats:
        return columns - others @ (others.T @ (self.weights * columns))

    def _orthonormal(self, columns: Floats, others: Floats) -> Floats:
        sizes = np.linalg.norm(self.gain * columns, axis=0)
        columns = self._beyond(columns, others)
        return self._beyond(columns @ orthonormal_mix(self.gain * columns, sizes), others)

    def _leverage(self, vectors: Floats) -> Floats:
        return np.sum(self.weights * vectors**2, axis=1)

    def _keep_apart(self, apart: Floats) -> None:
        n_rows, n_conditions, n_filters = apart.shape

        def stacked(columns: Floats) -> Floats:
            return (self.gain[:, None] * columns).reshape(-1, n_filters)

        sizes = np.linalg.norm(stacked(apart), axis=0)
        apart = self._beyond(apart.reshape(n_rows, -1), self.fitted).reshape(apart.shape)
        apart = apart @ orthonormal_mix(stacked(apart), sizes)
        self.apart = apart.reshape(n_rows, -1)
        gram = self.apart.T @ (self.weights * self.apart)
        self.gram = gram.reshape(n_conditions, apart.shape[2], n_conditions, -1)
        self.to_scores = np.linalg.pinv(self.to_effects @ self.mix, rcond=_NEGLIGIBLE)

    def remove_all(self, residuals: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Take all the columns out of the residuals of a fit of the design with `coefficients`.

        Also return the weighted sum of squares that this explains.
        """
        amounts = self.probes @ residuals
        left = self.vectors @ -amounts
        left += residuals
        explained = np.sum(amounts**2, axis=0)
        if self.apart is None:
            return left, explained
        weighted = self.weights * residuals
        effects = self.to_effects @ (coefficients + self.mix @ (self.fitted.T @ weighted))
        noise = np.einsum("tv,tv->v", weighted, residuals) / np.count_nonzero(self.weights)
        evidence = np.sum((self.to_scores @ effects) ** 2, axis=0) / noise
        # Far above the chi-squared of chance. The limit only saves time where nothing responds.
        strong = np.flatnonzero(evidence > 2 * len(effects) + 20)
        if strong.size:
            misfit = self.apart @ self._own_mix(weighted[:, strong], effects[:, strong])
            left[:, strong] = residuals[:, strong] - misfit
            explained[strong] = np.einsum("tv,tv->v", misfit, weighted[:, strong])
        return left, explained

    def remove(self, residuals: Floats, coefficients: Floats) -> tuple[Floats, Flags]:
        """Take out the main columns, or all where they are needed. Also return where that is."""
        left, explained = self.remove_all(residuals, coefficients)
        amounts = self.probes[: self.main.shape[1]] @ residuals
        level = np.einsum("t,tv,tv->v", self.level * self.weights[:, 0], left, left)
        needed = explained - np.sum(amounts**2, axis=0) > self.limit * level
        noise = self.main @ -amounts
        noise += residuals
        noise[:, needed] = left[:, needed]
        return noise, needed

    def _own_mix(self, weighted: Floats, effects: Floats) -> Floats:
        """Fit one shape per voxel, whose size in each condition follows that condition's effect."""
        assert self.apart is not None
        n_conditions, n_filters = self.gram.shape[:2]
        shares = (effects / np.linalg.norm(effects, axis=0)).T
        products = (weighted.T @ self.apart).reshape(-1, n_conditions, n_filters)
        half = (shares @ self.gram.reshape(n_conditions, -1)).reshape(-1, *self.gram.shape[1:])
        gram = np.einsum("vicj,vc->vij", half, shares) + 1e-12 * np.eye(n_filters)
        shape = np.linalg.solve(gram, np.einsum("vci,vc->vi", products, shares)[..., None])
        return (shares[:, :, None] * shape.mT).reshape(len(shares), -1).T
