"""Estimates of one contrast combined across the runs or sessions of an animal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.errors import InputError


def _inverse(matrices: Floats) -> Floats:
    if matrices.shape[1] == 1:
        return 1 / matrices
    good = np.isfinite(matrices).all(axis=(1, 2)) & (matrices[:, 0, 0] > 0)
    inverse = np.full_like(matrices, np.nan)
    inverse[good] = np.linalg.inv(matrices[good])
    return inverse


def _check_alike(estimates: Sequence[Estimate]) -> None:
    kinds = {(e.stat_type, len(e.effect), e.baseline) for e in estimates}
    if len(kinds) > 1:
        raise InputError(
            "the contrasts differ in type, number of rows or baseline. "
            "Combine estimates of one and the same contrast."
        )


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
    if weights is not None and len(weights) != n:
        raise InputError(f"there are {len(weights)} weights for {n} contrasts. Give one each.")
    if n == 1 and weights is None:
        return first
    factors = np.full(n, 1 / n) if weights is None else np.asarray(weights, dtype=np.float64)
    pairs = list(zip(factors, estimates, strict=True))
    by_precision = weighting == "precision" and weights is None
    parts = [_inverse(e.covariance) if by_precision else w**2 * e.covariance for w, e in pairs]
    total = np.sum(parts, axis=0)
    inverse = _inverse(total)
    # Each estimate's share of the result's variance, averaged over the rows.
    shares = np.array([np.einsum("vij,vji->v", inverse, p) for p in parts]) / len(first.effect)
    dofs = np.array([e.dof for e in estimates])
    if by_precision:
        weighted = sum(
            np.einsum("vij,jv->iv", p, e.effect) for p, e in zip(parts, estimates, strict=True)
        )
        effect = np.einsum("vij,jv->iv", inverse, weighted)
        # Meier (1953): weights that are themselves estimated make the mean less precise.
        inflation = 1 + 4 * np.sum(shares * (1 - shares) / dofs, axis=0)
        covariance = inverse * inflation[:, None, None]
    else:
        effect, covariance = np.sum([w * e.effect for w, e in pairs], axis=0), total
    approximate = any(e.satterthwaite for e in estimates)
    searches = [e.search for e in estimates if e.search]
    return replace(
        first,
        search=min(searches, key=lambda search: search.evidence, default=None),
        effect=effect,
        covariance=covariance,
        dispersion=np.sum([w**2 * e.dispersion for w, e in pairs], axis=0),
        dof=1 / np.sum(shares**2 / dofs, axis=0) if approximate else dofs.sum(axis=0),
        satterthwaite=approximate,
        baseline=first.baseline * (1.0 if weights is None else float(factors.sum())),
    )
