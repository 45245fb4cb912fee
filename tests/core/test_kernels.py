"""Each compiled kernel against its plain NumPy or SciPy twin."""

import numpy as np
import pytest
import tfce as tfce_package
from scipy import fft, ndimage

from fusiglm.core import enhancement, packed
from fusiglm.core.auto import _sum_bands
from fusiglm.core.gaps import Bridge
from fusiglm.core.permutation import _signed_f
from fusiglm.core.series import Series, moments

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("n", [1, 2, 7])
def test_packed_algebra_is_numpys(n):
    roots, vectors, rows = (
        RANDOM.random((9, n, n + 3)),
        RANDOM.random((n, 9)),
        RANDOM.random((2, n)),
    )
    stack = packed.pack(roots @ roots.mT).T.copy()
    packed.add_outer(stack, vectors, 0.5)
    inverse = np.linalg.inv(roots @ roots.mT + 0.5 * vectors.T[:, :, None] * vectors.T[:, None])
    factor = packed.factorise(stack)
    np.testing.assert_allclose(packed.unpack(packed.invert(factor).T), inverse, atol=1e-9)
    np.testing.assert_allclose(
        packed.solve(factor, vectors), np.einsum("vij,jv->iv", inverse, vectors), atol=1e-9
    )
    np.testing.assert_allclose(packed.sandwich(factor, rows), rows @ inverse @ rows.T, atol=1e-9)


@pytest.mark.parametrize("dtype", ["f4", "f8", ">i2"])
@pytest.mark.parametrize("step", [1, 2])
def test_moments_are_plain_sums(dtype, step):
    data, probes = (100 * RANDOM.random((331, 900))).astype(dtype), RANDOM.random((330, 4))
    series = Series(data, np.delete(np.arange(331), 7), np.arange(3, 900, step))
    values = data[series.frames][:, series.voxels].astype(float) - 5
    found = moments(series, np.full(series.voxels.size, 5.0), probes, 3)
    np.testing.assert_allclose(found.products, probes.T @ values)
    np.testing.assert_allclose(
        found.lag_sums, [np.sum(values[k:] * values[: 330 - k], 0) for k in range(4)]
    )
    np.testing.assert_array_equal(found.tail, values[-3:])


def test_band_sums_are_reduceat():
    values, basis, edges = RANDOM.random((30, 5)), RANDOM.random((30, 2)), np.array([2, 3, 9, 30])
    power, cross = np.zeros((3, 5)), np.zeros((3, 2, 5))
    _sum_bands(values, basis, edges, power, cross)
    np.testing.assert_allclose(power, np.add.reduceat(values**2, edges[:-1]))
    np.testing.assert_allclose(
        cross, np.add.reduceat(basis[:, :, None] * values[:, None], edges[:-1])
    )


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


def test_bridged_gaps_give_the_precision_of_the_kept_frames():
    weights, kept = RANDOM.uniform(0.1, 5, 40), np.delete(np.arange(40), [0, 7, 8, 9, 30])
    cosines = fft.dct(np.eye(40), axis=0, norm="ortho")
    covariance = (cosines.T / weights @ cosines)[np.ix_(kept, kept)]
    bridge = Bridge.build(kept, weights)
    filled = bridge.cosines(np.eye(35))
    np.testing.assert_allclose(filled.T * weights @ filled, np.linalg.inv(covariance), atol=1e-10)
    np.testing.assert_allclose(bridge.observed(), np.diag(filled @ covariance @ filled.T) * weights)
