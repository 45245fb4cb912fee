import numpy as np
import pytest
from scipy import ndimage

from fusiglm.core.preparation.smoothing import Smoother


@pytest.mark.parametrize("seed", range(12))
def test_any_grid_is_smoothed_as_by_scipy_within_its_mask(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 14, random.integers(2, 5))
    sigmas = random.choice([0, 0.1, 0.6, 1.3, 9.0], shape.size)
    valid, frames = random.random(shape) > 0.2 * (seed % 2), random.normal(size=(3, *shape))

    def blurred(values):
        return ndimage.gaussian_filter(values * valid, sigmas, mode="constant")[valid]

    found = Smoother(sigmas, valid)(np.where(valid, frames, np.nan))
    expected = [blurred(frame) / blurred(np.ones(shape)) for frame in frames]
    np.testing.assert_allclose(found[:, valid], expected, atol=1e-13)
    assert np.isnan(found[:, ~valid]).all()
