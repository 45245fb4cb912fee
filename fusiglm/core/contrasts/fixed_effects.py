"""Estimates of one contrast combined across the runs or sessions of an animal."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.scale import check_durations, summed_scale
from fusiglm.core.errors import InputError
from fusiglm.core.numerics.basis import independent_rows

# A run or session with this many times the design variance of the best is left out of a mean. An
# animal needs more, since animals also differ among themselves.
SWAMPING_RUN, SWAMPING_ANIMAL = 20.0, 100.0
# The largest share of a variance that estimated weights are taken to hide.
_MOST_HIDDEN = 0.6
# In simulated short runs, variances scattered as if they had this share of their dof.
_DOF_SHARE = 0.6


class _Combined(NamedTuple):
    effect: Floats
    covariance: Floats
    shares: Floats  # (estimates, voxels): of the result's variance


def find_swamping(design_variances: Sequence[float | None], limit: float) -> dict[int, str]:
    """Return the places of the estimates whose noise would swamp the others, and the reason."""
    best = min(filter(None, design_variances), default=0.0)
    return {
        index: (
            f"its design says almost nothing about it, with {np.sqrt(variance / best):.3g} times "
            "the standard error of the best. Check for events at a run's end, in censored frames, "
            "or with a far smaller modulation."
        )
        for index, variance in enumerate(design_variances)
        if variance and variance > limit * best
    }


def _design_variance(
    estimates: Sequence[Estimate], factors: Floats, *, by_precision: bool
) -> float | None:
    variances = np.array([estimate.design_variance or np.nan for estimate in estimates])
    total = 1 / np.sum(1 / variances) if by_precision else factors**2 @ variances
    return float(total) if np.isfinite(total) else None


def inverse(matrices: Floats) -> Floats:
    """Invert `(voxels, q, q)` covariances. One that is missing or singular gives NaN."""
    if matrices.shape[1] == 1:
        return 1 / matrices
    good = np.isfinite(matrices).all(axis=(1, 2)) & (matrices[:, 0, 0] > 0)
    good[good] = np.linalg.slogdet(matrices[good])[0] > 0
    inverted = np.full_like(matrices, np.nan)
    inverted[good] = np.linalg.inv(matrices[good])
    return inverted


def _check_alike(estimates: Sequence[Estimate]) -> None:
    kinds = {(e.stat_type, len(e.effect), e.baseline) for e in estimates}
    if len(kinds) > 1:
        raise InputError(
            "the contrasts differ in type, number of rows or baseline. "
            "Combine estimates of one and the same contrast."
        )


def _shares(parts: Sequence[Floats]) -> Floats:
    """Return each one's share of the sum of some covariances, averaged over the rows."""
    whole = inverse(np.sum(parts, axis=0))
    return np.array([np.einsum("vij,vji->v", whole, part) for part in parts]) / whole.shape[1]


def _weighted_sum(estimates: Sequence[Estimate], weights: Floats) -> _Combined:
    """`weights` has a row per estimate, with one weight for all voxels or one for each."""
    pairs = list(zip(weights, estimates, strict=True))
    parts = [w[:, None, None] ** 2 * e.covariance for w, e in pairs]
    effect = np.sum([w * e.effect for w, e in pairs], axis=0)
    return _Combined(effect, np.sum(parts, axis=0), _shares(parts))


def _by_precision(estimates: Sequence[Estimate]) -> _Combined:
    parts = [inverse(e.covariance) for e in estimates]
    covariance, shares = inverse(np.sum(parts, axis=0)), _shares(parts)
    pairs = zip(parts, estimates, strict=True)
    weighted = sum(np.einsum("vij,jv->iv", part, e.effect) for part, e in pairs)
    # Meier (1953): weights that are themselves estimated make the mean less precise.
    inflation = 1 + 4 * np.sum(shares * (1 - shares) / [e.dof for e in estimates], axis=0)
    effect = np.einsum("vij,jv->iv", covariance, weighted)
    return _Combined(effect, covariance * inflation[:, None, None], shares)


def _by_moderated_precision(estimates: Sequence[Estimate]) -> _Combined:
    """Weight by the designs, and by each run's noise only as far as runs truly differ in it.

    A variance with few degrees of freedom is often far too small, and its run would then get
    most of the weight and lend the mean its false precision.
    """
    by_design = np.array([e.design_variance for e in estimates], np.float64)[:, None]
    levels = np.log([np.trace(e.covariance, axis1=1, axis2=2) for e in estimates] / by_design)
    present = np.isfinite(levels).all(axis=0)
    if not present.any():
        return _by_precision(estimates)
    dofs = _DOF_SHARE * np.array([np.median(e.dof[present]) for e in estimates])[:, None]
    by_chance = float(np.mean(special.polygamma(1, dofs / 2)))
    trust = max(1 - by_chance / np.mean(np.var(levels[:, present], axis=0, ddof=1)), 0.0)
    weights = np.exp(-trust * (levels - levels.mean(axis=0))) / by_design
    weights /= weights.sum(axis=0)
    effect, covariance, shares = _weighted_sum(estimates, weights)
    # Meier's allowance, in the form that is exact for many runs.
    hidden = np.minimum(4 * trust * np.sum(shares * (1 - weights) / dofs, axis=0), _MOST_HIDDEN)
    return _Combined(effect, covariance / (1 - hidden)[:, None, None], shares)


def _mean_fisher(estimates: Sequence[Estimate]) -> Floats | None:
    each = [estimate.fisher for estimate in estimates if estimate.fisher is not None]
    return np.mean(each, axis=0) if len(each) == len(estimates) else None


@np.errstate(all="ignore")
def combine(
    estimates: Sequence[Estimate], weighting: str = "mean", weights: Sequence[float] | None = None
) -> Estimate:
    """Return the mean, the precision-weighted mean, or a weighted sum of independent estimates.

    A voxel that is missing from any of them is missing from the result, so that a map means
    the same thing everywhere.
    """
    _check_alike(estimates)
    first, n = estimates[0], len(estimates)
    if weighting not in ("mean", "precision"):
        raise InputError(f"weighting is {weighting!r}. Use 'mean' or 'precision'.")
    if n == 1 and weights is None:
        return first
    factors = np.full(n, 1 / n) if weights is None else np.asarray(weights, dtype=np.float64)
    scales = [estimate.scale for estimate in estimates]
    scale = summed_scale(scales, factors)
    check_durations(scales)
    by_precision = weighting == "precision" and weights is None
    if not by_precision:
        combined = _weighted_sum(estimates, factors[:, None])
    elif all(e.satterthwaite and e.design_variance for e in estimates):
        combined = _by_moderated_precision(estimates)
    else:
        combined = _by_precision(estimates)
    return replace(
        _summed(estimates, combined),
        dispersion=factors**2 @ [e.dispersion for e in estimates],
        design_variance=_design_variance(estimates, factors, by_precision=by_precision),
        scale=scale,
        fisher=_mean_fisher(estimates) if weights is None else None,
        baseline=first.baseline * (1.0 if weights is None else float(factors.sum())),
    )


def combine_where_present(estimates: Sequence[Estimate], weighting: str) -> Estimate:
    """Average in each voxel the estimates that have it, as for runs in different planes."""
    whole, present = combine(estimates, weighting), np.array([e.present for e in estimates])
    partial = np.flatnonzero(present.any(axis=0) & ~present.all(axis=0))
    patterns = np.zeros(partial.size, dtype=np.intp)
    for flags in present[:, partial]:
        patterns = np.unique(2 * patterns + flags, return_inverse=True)[1]
    for pattern in range(patterns.max(initial=-1) + 1):
        voxels = partial[patterns == pattern]
        own = [each.take(voxels) for each in itertools.compress(estimates, present[:, voxels[0]])]
        whole.fill(voxels, combine(own, weighting))
    return whole


@np.errstate(all="ignore")
def mix(estimates: Sequence[Estimate], matrices: Sequence[Floats]) -> Estimate:
    """Return the sum of independent estimates, each multiplied by its `(q, rows)` matrix."""
    pairs = list(zip(matrices, estimates, strict=True))
    parts = [matrix @ e.covariance @ matrix.T for matrix, e in pairs]
    effect = np.sum([matrix @ e.effect for matrix, e in pairs], axis=0)
    return replace(
        _summed(estimates, _Combined(effect, np.sum(parts, axis=0), _shares(parts))),
        dispersion=np.mean([e.dispersion for e in estimates], axis=0),
        stat_type="F" if len(effect) > 1 else "t",
        design_variance=None,
        scale=summed_scale(
            [e.scale for e in estimates], [m[0].sum() or abs(m).sum() for m in matrices]
        ),
        baseline=0.0,
    )


def weigh(estimates: Sequence[Estimate], weights: Sequence[Any]) -> Estimate:
    """Return a weighted sum of independent estimates or, for rows of weights, their F contrast."""
    rows = [list(row) for row in weights] if np.ndim(weights[0]) else [list(weights)]
    if wrong := [len(row) for row in rows if len(row) != len(estimates)]:
        raise InputError(
            f"there are {wrong[0]} weights for {len(estimates)} contrasts. Give one each."
        )
    if len(rows) == 1:
        return combine(estimates, weights=rows[0])
    _check_alike(estimates)
    matrix, identity = np.array(rows, dtype=np.float64), np.eye(len(estimates[0].effect))
    columns = matrix[independent_rows(matrix, 0.0)].T
    mixed = mix(estimates, [np.kron(column[:, None], identity) for column in columns])
    return replace(mixed, stat_type="F")


def _summed(estimates: Sequence[Estimate], combined: _Combined) -> Estimate:
    dofs = np.array([e.dof for e in estimates])
    approximate = any(e.satterthwaite for e in estimates)
    searches = [e.search for e in estimates if e.search]
    return replace(
        estimates[0],
        search=min(searches, key=lambda search: search.evidence, default=None),
        effect=combined.effect,
        fisher=None,
        covariance=combined.covariance,
        dof=1 / np.sum(combined.shares**2 / dofs, axis=0) if approximate else dofs.sum(axis=0),
        satterthwaite=approximate,
    )
