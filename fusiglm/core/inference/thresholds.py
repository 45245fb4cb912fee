"""Corrections for many tests, and the clusters that survive them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.contrasts.adjustment import adjust_pvalues
from fusiglm.core.contrasts.estimate import two_sided_pvalue
from fusiglm.core.numerics.layout import Layout


@dataclass(frozen=True)
class Thresholded:
    """Flat maps, and one entry per cluster from the highest peak down."""

    zscore: Floats  # zero where not significant, NaN where not tested
    pvalue: Floats
    corrected: Floats
    peaks: Indices
    sizes: Indices
    labels: Indices  # a map, in which the voxels of a cluster have the value of its peak

    @property
    def numbers(self) -> Indices:
        """A map of the clusters that were kept, numbered from one in their order."""
        numbers = np.zeros(self.labels.max() + 1, dtype=np.intp)
        numbers[self.labels[self.peaks]] = np.arange(1, self.peaks.size + 1)
        return numbers[self.labels]


def _image_clusters(members: Flags, layout: Layout) -> Indices:
    joined = layout.joined or (False,)
    structure = ndimage.generate_binary_structure(len(joined), 1)
    for axis in np.flatnonzero(~np.array(joined)):
        np.moveaxis(structure, axis, 0)[[0, 2]] = False
    return layout.gather(ndimage.label(np.atleast_1d(layout.spread(members)), structure)[0])


def _clusters(members: Flags, layout: Layout) -> Indices:
    """Give the members of each cluster a positive number of its own, and the rest zero."""
    if layout.ends is None:
        return _image_clusters(members, layout)
    from scipy.sparse import coo_array, csgraph

    (a, b), n_nodes = layout.ends[:, members], layout.ends.max() + 1
    network = coo_array((np.ones(a.size), (a, b)), (n_nodes, n_nodes))
    component = csgraph.connected_components(network, directed=False)[1]
    return np.where(members, component[layout.ends[0]] + 1, 0)


def threshold(
    z: Floats,
    layout: Layout,
    *,
    correction: str,
    alpha: float,
    two_sided: bool,
    min_cluster_size: int = 1,
    corrected: Floats | None = None,
) -> Thresholded:
    """Threshold a flat map. Clusters are of one sign, and join by faces, or edges by nodes."""
    pvalue = two_sided_pvalue(z) if two_sided else special.ndtr(-z)
    corrected = adjust_pvalues(pvalue, correction) if corrected is None else corrected
    labels, significant = np.zeros(z.size, dtype=np.intp), corrected <= alpha
    for side in (z > 0, z < 0):
        found = _clusters(significant & side, layout)
        labels += np.where(found > 0, found + labels.max(), 0)
    sizes = np.bincount(labels)
    members = np.flatnonzero((labels > 0) & (sizes[labels] >= min_cluster_size))
    members = members[np.argsort(-np.abs(z[members]), kind="stable")]
    peaks = members[np.sort(np.unique(labels[members], return_index=True)[1])]
    kept = np.where(np.isnan(corrected), np.nan, 0.0)
    kept[members] = z[members]
    return Thresholded(kept, pvalue, corrected, peaks, sizes[labels[peaks]], labels)
