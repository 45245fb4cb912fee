"""Hedges' g: a group contrast in units of the standard deviation between animals."""

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats
from fusiglm.core.numerics.basis import orthonormalise

_LEVEL = 0.95


@np.errstate(all="ignore")
def hedges_g(effects: Floats, design: Floats, weights: Floats, baseline: float) -> Floats:
    """Return g and its confidence limits, for one region's effects in all animals.

    The standard deviation is the pooled one of least squares, and the limits are those of the
    noncentral t. Animals that lack the region are left out.
    """
    known = np.isfinite(effects)
    if not design[known].any():
        return np.full(3, np.nan)
    basis, values = orthonormalise(design[known]), effects[known]
    dof = values.size - basis.rank
    if dof < 2 or basis.columns.non_estimable(weights[None]).any():
        return np.full(3, np.nan)
    gamma, row = basis.vectors.T @ values, weights @ basis.columns.to_theta
    deviation = np.linalg.norm(values - basis.vectors @ gamma) / np.sqrt(dof)
    d, error = (row @ gamma - baseline) / deviation, np.linalg.norm(row)
    unbiasing = np.exp(special.gammaln(dof / 2) - special.gammaln((dof - 1) / 2)) / np.sqrt(dof / 2)
    limits = special.nctdtrinc(dof, [(1 + _LEVEL) / 2, (1 - _LEVEL) / 2], d / error)
    return np.r_[unbiasing * d, limits * error]
