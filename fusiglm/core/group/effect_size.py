"""Hedges' g: a group contrast in units of the standard deviation between animals."""

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats
from fusiglm.core.numerics.basis import orthonormalise

_LEVEL = 0.95
# The limits of more t values than this, as a matrix's edges have, are interpolated.
_MOST_SOLVED = 400


def _noncentral_limits(t: Floats, dof: int) -> Floats:
    """Return the confidence limits of the noncentrality behind each t, as `(2, t.size)`."""
    tails = np.array([[(1 + _LEVEL) / 2], [(1 - _LEVEL) / 2]])
    known = np.arcsinh(t[np.isfinite(t)])
    if known.size <= _MOST_SOLVED or not np.ptp(known):
        return np.asarray(special.nctdtrinc(dof, tails, t))
    from scipy.interpolate import make_interp_spline

    grid = np.linspace(known.min(), known.max(), _MOST_SOLVED)
    solved = special.nctdtrinc(dof, tails, np.sinh(grid))
    return np.asarray(make_interp_spline(grid, solved, axis=1, check_finite=False)(np.arcsinh(t)))


def _of_same_animals(effects: Floats, design: Floats, weights: Floats, baseline: float) -> Floats:
    unknown = np.full((3, effects.shape[1]), np.nan)
    if not design.any():
        return unknown
    basis = orthonormalise(design)
    dof = len(effects) - basis.rank
    if dof < 2 or basis.columns.non_estimable(weights[None]).any():
        return unknown
    gamma, row = basis.vectors.T @ effects, weights @ basis.columns.to_theta
    deviation = np.linalg.norm(effects - basis.vectors @ gamma, axis=0) / np.sqrt(dof)
    d, error = (row @ gamma - baseline) / deviation, np.linalg.norm(row)
    unbiasing = np.exp(special.gammaln(dof / 2) - special.gammaln((dof - 1) / 2)) / np.sqrt(dof / 2)
    return np.vstack([unbiasing * d, _noncentral_limits(d / error, dof) * error])


@np.errstate(all="ignore")
def hedges_g(effects: Floats, design: Floats, weights: Floats, baseline: float) -> Floats:
    """Return g and its confidence limits as `(3, regions)`, for `(animals, regions)` effects.

    The standard deviation is the pooled one of least squares, and the limits are those of the
    noncentral t. Animals that lack a region are left out of it.
    """
    sizes = np.empty((3, effects.shape[1]))
    patterns, owners = np.unique(np.isfinite(effects), axis=1, return_inverse=True)
    for number, known in enumerate(patterns.T):
        own = owners.ravel() == number
        sizes[:, own] = _of_same_animals(effects[known][:, own], design[known], weights, baseline)
    return sizes
