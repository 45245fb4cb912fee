"""Each compiled kernel against its plain NumPy or SciPy twin."""

import numpy as np
from scipy import fft

from fusiglm.core.noise.cosines import band_sums
from fusiglm.core.noise.gaps import GapImputer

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
