"""Each compiled kernel against its plain NumPy or SciPy twin."""

from functools import partial

import numpy as np
import pytest
from scipy import fft, optimize

from fusiglm.core.noise.cosines import band_sums
from fusiglm.core.noise.gaps import GapImputer
from fusiglm.core.noise.reml import BandModel, BandSums
from fusiglm.core.numerics import blocks, packed

RANDOM = np.random.default_rng(0)


def test_band_sums_are_reduceat():
    values, basis, edges = RANDOM.random((30, 5)), RANDOM.random((30, 2)), np.array([2, 3, 9, 30])
    power, cross = band_sums(values, basis, edges)
    np.testing.assert_allclose(power, np.add.reduceat(values**2, edges[:-1]))
    np.testing.assert_allclose(
        cross, np.add.reduceat(basis[:, :, None] * values[:, None], edges[:-1])
    )


def test_imputed_gaps_give_the_precision_of_the_kept_frames():
    weights, kept = RANDOM.uniform(0.1, 5, 40), np.delete(np.arange(40), [0, 7, 8, 9, 30])
    cosines = fft.dct(np.eye(40), axis=0, norm="ortho")
    covariance = (cosines.T / weights @ cosines)[np.ix_(kept, kept)]
    imputer = GapImputer.build(kept, weights)
    filled = imputer.cosines(np.eye(35))
    np.testing.assert_allclose(filled.T * weights @ filled, np.linalg.inv(covariance), atol=1e-10)
    np.testing.assert_allclose(imputer.observed, np.diag(filled @ covariance @ filled.T) * weights)


def test_absorbed_baselines_give_the_precision_of_what_they_leave():
    weights, kept = RANDOM.uniform(0.1, 5, 40), np.delete(np.arange(40), [7, 8, 30])
    cosines = fft.dct(np.eye(40), axis=0, norm="ortho")
    covariance = (cosines.T / weights @ cosines)[np.ix_(kept, kept)]
    levels, precision = np.eye(4)[kept // 10], np.linalg.inv(covariance)
    precision -= (
        precision @ levels @ np.linalg.solve(levels.T @ precision @ levels, levels.T @ precision)
    )
    imputer = GapImputer.build(kept, weights, levels)
    filled = imputer.cosines(np.eye(37))
    np.testing.assert_allclose(filled.T * weights @ filled, precision, atol=1e-10)
    expected = np.diag(filled @ covariance @ filled.T) * weights
    np.testing.assert_allclose(imputer.observed, expected.clip(1e-3, None))


def test_scoring_reaches_the_maximum_of_the_restricted_likelihood():
    edges = np.arange(0, 241, 12)
    shapes = np.cos(np.outer(np.linspace(0.1, 3, 20), np.arange(3)))
    design = np.linalg.qr(RANDOM.standard_normal((240, 6)))[0]
    values = RANDOM.standard_normal((240, 5)) / np.repeat(shapes @ [2, -1, 0.3], 12)[:, None] ** 0.5
    values -= design @ (design.T @ values)
    grams = np.einsum("bki,bkj->bij", *[design.reshape(20, 12, 6)] * 2)
    model = BandModel(shapes, np.full(20, 12.0), packed.pack(grams))
    found = model.estimate(BandSums(*band_sums(values, design, edges)))

    def deviance(coefficients, voxel):
        weights = np.repeat(shapes @ coefficients, 12)
        if weights.min() <= 0:
            return np.inf
        information, score = design.T * weights @ design, design.T @ (weights * voxel)
        squares = weights @ voxel**2 - score @ np.linalg.solve(information, score)
        return np.linalg.slogdet(information)[1] - np.log(weights).sum() + squares

    for own, voxel in zip(found.T, values.T, strict=True):
        best = optimize.minimize(deviance, [1, 0, 0], (voxel,), "Nelder-Mead", tol=1e-9).x
        np.testing.assert_allclose(own, best, atol=2e-3)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-12)])
def test_the_arithmetic_on_blocks_is_numpys(dtype, tolerance):
    block, columns = RANDOM.random((300, 7)).astype(dtype), RANDOM.random((300, 3))
    amounts, weights = RANDOM.random((3, 7)), RANDOM.random((2, 300))
    left = block - columns @ amounts
    close = partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance)
    close(blocks.less(block, columns, amounts), left)
    close(blocks.weighted_squares(block, columns, amounts, weights), weights @ left**2)
    close(blocks.sum_and_squares(block), [block.sum(axis=0), np.sum(block**2, axis=0)])
