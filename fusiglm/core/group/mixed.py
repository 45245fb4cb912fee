"""Weighted group fits, and the between-animal variance by ReML."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import Basis
from fusiglm.core.numerics.threads import map_blocks

_GRID = 28
_BISECTIONS = 30


@dataclass(frozen=True)
class WeightedNoise:
    """Each animal's weight in each voxel; zero where it does not cover the voxel."""

    weights: Floats  # (animals, voxels)
    vectors: Floats  # (animals, rank)

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats]:
        weights = self.weights[:, voxels]
        factor = packed.factorise(packed.outer(self.vectors.T) @ weights)
        return packed.sandwich(factor, rows), np.sum(weights > 0, axis=0) - float(rows.shape[1])


class _Regression:
    """Weighted least squares in a block of voxels."""

    def __init__(self, vectors: Floats, effects: Floats, weights: Floats) -> None:
        self.weights, self.grams = weights, packed.outer(vectors.T)
        self.factor = packed.factorise(self.grams @ weights)
        self.gamma = packed.solve(self.factor, vectors.T @ (weights * effects))
        self.squares = weights * (effects - vectors @ self.gamma) ** 2

    def deviance(self) -> Floats:
        """Return minus twice the restricted log-likelihood, up to a constant."""
        log_weights = np.log(self.weights + (self.weights == 0))
        log_det = -2 * np.log(packed.diagonal(self.factor)).sum(axis=0)
        return np.sum(self.squares - log_weights, axis=0) + log_det

    def leverage(self) -> Floats:
        return self.weights * (packed.doubled(self.grams.T) @ packed.invert(self.factor))

    def slope(self) -> Floats:
        """Return twice the likelihood's derivative by the between-animal variance."""
        return np.sum(self.weights * (self.squares - 1 + self.leverage()), axis=0)


def _between_variance(vectors: Floats, effects: Floats, variances: Floats) -> Floats:
    """Return the global ReML maximum: the best of a grid, then the zero of the slope beside it."""
    present = np.isfinite(variances)
    floor = variances.min(axis=0)
    scatter = _Regression(vectors, effects, present.astype(np.float64)).squares.sum(axis=0)
    # The search is over log(1 + tau² / floor), which is even where it matters and holds zero.
    spacing = np.log1p((scatter + np.where(present, variances, 0).max(axis=0)) / floor) / (
        _GRID - 1
    )

    def at(position: Floats) -> _Regression:
        return _Regression(vectors, effects, 1 / (variances + floor * np.expm1(position)))

    best = np.argmin([at(k * spacing).deviance() for k in range(_GRID)], axis=0)
    low, high = np.maximum(best - 1, 0) * spacing, (best + 1) * spacing
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = at(middle).slope() > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return floor * np.expm1(low)


def _knapp_hartung(solved: _Regression, precisions: Floats, count: Floats) -> Floats:
    """Return the scale of the covariance, estimated from the weighted residuals.

    That estimate is exact when animals are equally precise. When they are not, a few precise
    animals that happen to agree make it too small, so it is floored, at one once the precisions
    spread about tenfold, and raised a little for the uncertainty of the weights.
    """
    rank, weights = len(solved.gamma), solved.weights
    scale = solved.squares.sum(axis=0) / (count - rank)
    imbalance = 1 - precisions.sum(axis=0) ** 2 / np.sum(precisions**2, axis=0) / count
    share = solved.leverage() / rank
    unevenness = np.sum(share * (weights - np.sum(share * weights, axis=0)) ** 2, axis=0)
    return np.maximum(scale, np.minimum(4 * imbalance, 1)) * (
        1 + unevenness / np.sum(weights**2, 0)
    )


def fit_weighted(
    effects: Floats, variances: Floats | None, basis: Basis, n_jobs: int | None
) -> tuple[Fit, Floats]:
    """Fit `(animals, voxels)` effects that are NaN where missing. Also return tau².

    Without variances, the animals that cover a voxel weigh the same.
    """
    vectors, n_voxels = basis.vectors, effects.shape[1]
    noise = WeightedNoise(np.zeros_like(effects), vectors)
    fit = Fit.empty(basis.columns, n_voxels, len(vectors) - basis.rank, noise)
    between = np.full(n_voxels, np.nan)

    @np.errstate(all="ignore")
    def work(voxels: slice) -> None:
        present = np.isfinite(effects[:, voxels])
        values, count = np.where(present, effects[:, voxels], 0.0), present.sum(axis=0)
        plain = solved = _Regression(vectors, values, present.astype(np.float64))
        dispersion = plain.squares.sum(axis=0) / (count - basis.rank)
        if variances is not None:
            own = np.where(present, variances[:, voxels], np.inf)
            between[voxels] = _between_variance(vectors, values, own)
            solved = _Regression(vectors, values, 1 / (own + between[voxels]))
            dispersion = _knapp_hartung(solved, 1 / own, count)
        mean = values.sum(axis=0) / count
        total = np.sum(present * (values - mean) ** 2, axis=0)
        full_rank = (packed.diagonal(plain.factor) < 1e5).all(axis=0)
        usable = full_rank & (count > basis.rank) & (total > 1e-28 * mean**2)
        noise.weights[:, voxels], fit.mean[voxels] = solved.weights, mean
        fit.theta[:, voxels] = basis.columns.to_theta @ solved.gamma
        fit.dispersion[voxels], fit.spread[voxels] = dispersion, np.sqrt(total / count)
        fit.r_squared[voxels] = np.where(usable, 1 - plain.squares.sum(axis=0) / total, np.nan)

    map_blocks(work, n_voxels, 1024, n_jobs)
    return fit, np.where(fit.usable, between, np.nan)
