import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fusiglm.core.motion.interpolation import blank_unseen, resample, weight_table


def shift(*voxels):
    matrix = np.eye(4)
    matrix[:3, 3] = voxels
    return matrix[None]


def test_the_noise_is_the_same_at_every_shift():
    noise = np.random.default_rng(0).standard_normal((1, 1, 300, 300))
    spreads = [resample(noise, shift(0, s, s))[..., 8:-8, 8:-8].std() for s in np.arange(8) / 8]
    assert np.ptp(spreads) < 0.01 * np.mean(spreads)


def test_a_shift_is_the_plain_sum_of_its_weights():
    image = np.random.default_rng(1).standard_normal((1, 1, 1, 30))
    padded = np.pad(image.ravel(), (3, 4), mode="edge")
    expected = np.correlate(padded, weight_table()[64])
    np.testing.assert_allclose(
        resample(image, shift(0, 0, 0.25)).ravel()[:-1], expected[:-1], atol=1e-5
    )


@pytest.mark.parametrize("shape", [(1, 30, 34), (30, 1, 34), (30, 34, 1), (24, 28, 32)])
def test_a_smooth_image_is_read_where_the_matrix_says(shape):
    def wave(places):
        return np.sin(np.tensordot([0.5, 0.7, -0.4], places, 1))

    long, matrix = np.array(shape) > 1, shift(*([0.6, -1.3, 0.4] * (np.array(shape) > 1)))
    matrix[0, :3, :3] = Rotation.from_rotvec([0.05, -0.04, 0.06] * (~long | long.all())).as_matrix()
    places = np.indices(shape)
    expected = wave(np.tensordot(matrix[0, :3, :3], places, 1) + matrix[0, :3, 3, None, None, None])
    inner = tuple(slice(7, -7) if each else slice(None) for each in long)
    assert np.abs(resample(wave(places)[None], matrix)[0] - expected)[inner].max() < 0.02


def test_what_comes_from_outside_or_from_a_hole_is_missing():
    known, images = np.ones((1, 6, 8), dtype=bool), np.ones((1, 1, 6, 8), np.float32)
    known[0, 3, 4] = False
    blank_unseen(images, shift(0, -0.05, 1.3), known)
    expected = np.zeros((6, 8), dtype=bool)
    expected[:, 6:] = expected[3, 3] = True
    np.testing.assert_array_equal(np.isnan(images[0, 0]), expected)
