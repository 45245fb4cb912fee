"""Weighted group fits, and the between-animal variance by ReML."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.group.variances import GroupedNoise, VarianceRatios, fit_moderated
from fusiglm.core.group.weighted import Regression, WeightedNoise
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import Basis
from fusiglm.core.numerics.threads import map_blocks

_GRID = 28
_BISECTIONS = 30


def _deviance(solved: Regression) -> Floats:
    """Return minus twice the restricted log-likelihood, up to a constant."""
    log_weights = np.log(solved.weights + (solved.weights == 0))
    log_det = -2 * np.log(packed.diagonal(solved.factor)).sum(axis=0)
    return np.sum(solved.squares - log_weights, axis=0) + log_det


def _slope(solved: Regression) -> Floats:
    """Return twice the likelihood's derivative by the between-animal variance."""
    return np.sum(solved.weights * (solved.squares - 1 + solved.leverage()), axis=0)


def _between_variance(vectors: Floats, effects: Floats, variances: Floats) -> Floats:
    """Return the global ReML maximum: the best of a grid, then the zero of the slope beside it."""
    present = np.isfinite(variances)
    floor = variances.min(axis=0)
    scatter = Regression(vectors, effects, present.astype(np.float64)).squares.sum(axis=0)
    # The search is over log(1 + tau² / floor), which is even where it matters and holds zero.
    spacing = np.log1p((scatter + np.where(present, variances, 0).max(axis=0)) / floor) / (
        _GRID - 1
    )

    def at(position: Floats) -> Regression:
        return Regression(vectors, effects, 1 / (variances + floor * np.expm1(position)))

    best = np.argmin([_deviance(at(k * spacing)) for k in range(_GRID)], axis=0)
    low, high = np.maximum(best - 1, 0) * spacing, (best + 1) * spacing
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = _slope(at(middle)) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return floor * np.expm1(low)


def _in_proportion(totals: Floats, shape: Floats, ratios: VarianceRatios) -> Floats:
    """Scale each group's variances so that their geometric means are in proportion to `shape`.

    Otherwise the error of tau² would move the ratio between the groups, which no test allows for.
    """
    members, present = ratios.members, np.isfinite(totals)
    logs = np.where(present, np.log(totals / shape), 0.0)
    by_group = members @ logs / np.maximum(members @ present, 1)
    return totals * np.exp(logs.sum(axis=0) / present.sum(axis=0) - by_group[ratios.groups])


@np.errstate(all="ignore")
def mixed_weights(
    vectors: Floats, effects: Floats, variances: Floats, ratios: VarianceRatios | None
) -> tuple[Floats, Floats]:
    """Return the weights, and the mean tau². Each group's is in proportion to its ratio."""
    shape = ratios.by_animal if ratios else np.ones(len(effects))
    present, shape = np.isfinite(effects), shape[:, None] / shape.mean()
    values, own = np.where(present, effects, 0.0), np.where(present, variances, np.inf)
    between = _between_variance(vectors / np.sqrt(shape), values / np.sqrt(shape), own / shape)
    totals = own + shape * between
    return 1 / (_in_proportion(totals, shape, ratios) if ratios else totals), between


def _knapp_hartung(solved: Regression, precisions: Floats, scale: Floats) -> Floats:
    """Return the scale of the covariance, from its estimate by the weighted residuals.

    That estimate is exact when animals are equally precise. When they are not, a few precise
    animals that happen to agree make it too small, so it is floored, at one once the precisions
    spread about tenfold, and raised a little for the uncertainty of the weights.
    """
    rank, weights, count = len(solved.gamma), solved.weights, np.sum(precisions > 0, axis=0)
    imbalance = 1 - precisions.sum(axis=0) ** 2 / np.sum(precisions**2, axis=0) / count
    share = solved.leverage() / rank
    unevenness = np.sum(share * (weights - np.sum(share * weights, axis=0)) ** 2, axis=0)
    return np.maximum(scale, np.minimum(4 * imbalance, 1)) * (
        1 + unevenness / np.sum(weights**2, 0)
    )


@dataclass(frozen=True)
class GroupVariances:
    """How the groups' variances differ across an image."""

    prior: VarianceRatios  # of the residuals, after any weights of "mixed"
    plain: VarianceRatios  # before those weights


def fit_weighted(
    effects: Floats,
    variances: Floats | None,
    basis: Basis,
    grouped: GroupVariances | None,
    n_jobs: int | None,
) -> tuple[Fit, Floats]:
    """Fit `(animals, voxels)` effects that are NaN where missing. Also return tau².

    Without variances or groups, the animals that cover a voxel weigh the same.
    """
    vectors, n_voxels = basis.vectors, effects.shape[1]
    noise: WeightedNoise | GroupedNoise = WeightedNoise(np.zeros_like(effects), vectors)
    ratios = grouped.plain if grouped else None
    if grouped:
        prior = grouped.prior
        group_dof = np.zeros((prior.ratios.size, n_voxels))
        noise = GroupedNoise(noise.weights, vectors, prior.groups, group_dof, prior.prior_dof)
    fit = Fit.empty(basis.columns, n_voxels, len(vectors) - basis.rank, noise)
    between = np.full(n_voxels, np.nan)

    @np.errstate(all="ignore")
    def work(voxels: slice) -> None:
        present = np.isfinite(effects[:, voxels])
        values, count = np.where(present, effects[:, voxels], 0.0), present.sum(axis=0)
        plain = solved = Regression(vectors, values, present.astype(np.float64))
        if variances is not None:
            own = np.where(present, variances[:, voxels], np.inf)
            weights, between[voxels] = mixed_weights(vectors, effects[:, voxels], own, ratios)
            solved = Regression(vectors, values, weights)
        dispersion = solved.squares.sum(axis=0) / (count - basis.rank)
        if grouped:
            solved, dispersion, dof = fit_moderated(vectors, values, solved.weights, prior)
            group_dof[:, voxels] = dof
        if variances is not None:
            dispersion = _knapp_hartung(solved, 1 / own, dispersion)
        mean = values.sum(axis=0) / count
        total = np.sum(present * (values - mean) ** 2, axis=0)
        usable = plain.full_rank & (count > basis.rank) & (total > 1e-28 * mean**2)
        usable &= np.isfinite(solved.gamma).all(axis=0)
        noise.weights[:, voxels], fit.mean[voxels] = solved.weights, mean
        fit.theta[:, voxels] = basis.columns.to_theta @ solved.gamma
        fit.dispersion[voxels], fit.spread[voxels] = dispersion, np.sqrt(total / count)
        fit.r_squared[voxels] = np.where(usable, 1 - plain.squares.sum(axis=0) / total, np.nan)

    map_blocks(work, n_voxels, 1024, n_jobs)
    return fit, np.where(fit.usable, between, np.nan)
