"""Each compiled kernel against its plain NumPy or SciPy twin."""

import numpy as np
import pytest
from scipy import stats

from fusiglm.core.numerics import packed
from fusiglm.core.numerics.series import Probes, Series, moments
from fusiglm.core.numerics.tails import t_tails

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
    probes[:300, 1] = probes[20:, 2] = 0
    series = Series(data, np.delete(np.arange(331), 7), np.arange(3, 900, step))
    values = data[series.frames][:, series.voxels].astype(float) - 5
    found = moments(series, np.full(series.voxels.size, 5.0), Probes(probes), 3)
    np.testing.assert_allclose(found.products, probes.T @ values)
    np.testing.assert_allclose(
        found.lag_sums, [np.sum(values[k:] * values[: 330 - k], 0) for k in range(4)]
    )
    np.testing.assert_array_equal(found.tail, values[-3:])


@pytest.mark.parametrize("dof", [3, 49.5, 50, 120, 3000, 1e10])
def test_the_tails_of_t_are_scipys(dof):
    t = np.linspace(-30, 30, 2001)
    upper, lower, z = t_tails(t, np.full(t.size, float(dof)))
    np.testing.assert_allclose(
        [upper, lower], [stats.t.sf(t, dof), stats.t.cdf(t, dof)], rtol=1e-10
    )
    np.testing.assert_allclose(z[t > 0], stats.norm.isf(stats.t.sf(t[t > 0], dof)), atol=1e-10)
