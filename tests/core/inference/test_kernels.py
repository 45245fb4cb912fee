"""Each compiled kernel against its plain NumPy or SciPy twin."""

import numpy as np
import pytest
import tfce as tfce_package
from scipy import ndimage

from fusiglm.core.inference import enhancement
from fusiglm.core.inference.statistics import _signed_f

RANDOM = np.random.default_rng(0)


def test_signed_f_is_explained_over_unexplained():
    projections, out = RANDOM.uniform(-0.4, 0.4, (3, 4, 6)), np.zeros((3, 6))
    left = 1 - np.sum(projections**2, axis=1)
    _signed_f(projections, 2, 5.0, out, 0)
    np.testing.assert_allclose(out, 5 * np.sum(projections[:, :2] ** 2, axis=1) / left)
    _signed_f(projections, 1, 5.0, out, 0)
    np.testing.assert_allclose(out, 5 * projections[:, 0] * np.abs(projections[:, 0]) / left)


@pytest.mark.parametrize("shape", [(1, 20, 24), (8, 9, 10)])
def test_cluster_mass_and_tfce_match_their_peers(shape):
    height = 6 * ndimage.gaussian_filter(RANDOM.standard_normal(shape), 1)
    mask = RANDOM.random(shape) > 0.1
    height *= mask
    neighbours, mass = enhancement.neighbour_table(mask, (True,) * 3), np.zeros(shape)
    for signed in (height, -height):
        labels = ndimage.label(signed > 0.8)[0]
        mass += np.bincount(labels.ravel(), signed.ravel() - 0.8)[labels] * (labels > 0)
    np.testing.assert_allclose(enhancement.cluster_mass(height[mask], neighbours, 0.8), mass[mask])
    expected = np.abs(tfce_package.tfce(height, connectivity=6))[mask]
    np.testing.assert_allclose(
        enhancement.tfce(height[mask], neighbours), expected, rtol=1e-4, atol=1e-9
    )


@pytest.mark.parametrize("n_regions", [2, 5, 14])
def test_chained_edges_give_the_clusters_of_all_true_neighbours(n_regions):
    ends = np.array(np.triu_indices(n_regions, 1))
    height, own = 2 * RANDOM.standard_normal(ends.shape[1]), np.arange(ends.shape[1])
    touch = (ends[:, None, :, None] == ends[None, :, None]).any(axis=(0, 1))
    true = np.where(touch, own, own[:, None]).astype(np.int32)
    np.testing.assert_allclose(
        enhancement.cluster_mass(height, enhancement.edge_neighbours(height, ends, 2.0), 2.0),
        enhancement.cluster_mass(height, true, 2.0),
    )
    np.testing.assert_allclose(
        enhancement.tfce(height, enhancement.edge_neighbours(height, ends, 0.0)),
        enhancement.tfce(height, true),
    )
