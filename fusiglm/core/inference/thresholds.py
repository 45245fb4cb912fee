"""Corrections for many tests, and the clusters that survive them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.adjustment import adjust_pvalues


@dataclass(frozen=True)
class Thresholded:
    """Flat maps, and one entry per cluster from the highest peak down."""

    zscore: Floats  # zero where not significant, NaN where not tested
    pvalue: Floats
    corrected: Floats
    peaks: Indices
    sizes: Indices


def threshold(
    zscore: Floats,
    joined: tuple[bool, ...],
    *,
    correction: str,
    alpha: float,
    two_sided: bool,
    min_cluster_size: int = 1,
    corrected: Floats | None = None,
) -> Thresholded:
    """Threshold an image. Clusters are of one sign, and join by faces along `joined` axes."""
    zscore, joined = np.atleast_1d(zscore), joined or (False,)
    z = zscore.ravel()
    pvalue = 2 * special.ndtr(-np.abs(z)) if two_sided else special.ndtr(-z)
    corrected = adjust_pvalues(pvalue, correction) if corrected is None else corrected
    structure = ndimage.generate_binary_structure(zscore.ndim, 1)
    for axis in np.flatnonzero(~np.array(joined)):
        np.moveaxis(structure, axis, 0)[[0, 2]] = False
    labels, significant = np.zeros(z.size, dtype=np.intp), corrected <= alpha
    for side in (z > 0, z < 0):
        found = ndimage.label((significant & side).reshape(zscore.shape), structure)[0].ravel()
        labels += np.where(found > 0, found + labels.max(), 0)
    sizes = np.bincount(labels)
    members = np.flatnonzero((labels > 0) & (sizes[labels] >= min_cluster_size))
    members = members[np.argsort(-np.abs(z[members]), kind="stable")]
    peaks = members[np.sort(np.unique(labels[members], return_index=True)[1])]
    kept = np.where(np.isnan(corrected), np.nan, 0.0)
    kept[members] = z[members]
    return Thresholded(kept, pvalue, corrected, peaks, sizes[labels[peaks]])
