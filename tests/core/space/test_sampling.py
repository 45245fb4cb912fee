"""The kernels against their plain twins, and what a carried image may and may not hold."""

import itertools

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from sklearn.metrics import mutual_info_score

from fusiglm.core.space import sampling
from fusiglm.core.space.agreement import far_worse, mutual_information
from fusiglm.core.space.placement import Frame, Placement
from fusiglm.core.space.transforms import Chain


def frame(shape, sizes, *origins):
    affines = np.array([np.diag([*sizes, 1.0])] * len(origins))
    affines[:, :3, 3] = origins
    return Frame(shape, affines)


@pytest.mark.parametrize("shape", [(4, 5, 6), (1, 5, 6), (4, 1, 6), (1, 1, 1)])
def test_interpolation_is_scipys_over_the_known_voxels(shape):
    random = np.random.default_rng(0)
    image = np.where(random.random(shape) < 0.8, random.normal(size=shape), np.nan)
    places = random.uniform(-1, np.array(shape[::-1])[:, None], (3, 2000))

    def plain(values, order):
        return ndimage.map_coordinates(values, places[::-1], order=order, mode="nearest")

    known = np.isfinite(image) * 1.0
    covered = sampling.is_inside(places, shape) & (plain(known, 0) > 0)
    expected = plain(np.nan_to_num(image), 1) / np.where(covered, plain(known, 1), np.nan)
    np.testing.assert_allclose(sampling.linear(image.reshape(1, -1), shape, places)[0], expected)


@pytest.mark.parametrize("seed", range(30))
def test_the_voxels_that_land_are_those_of_a_full_search(seed):
    random, target, source = np.random.default_rng(seed), (9, 10, 11), (1 + seed % 3, 6, 7)
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.random(random_state=seed).as_matrix() if seed % 2 else np.eye(3)
    matrix[:3] = matrix[random.permutation(3)] * random.uniform(0.3, 1.5)
    matrix[:3, 3] = random.normal(1, 1, 3) - matrix[:3, :3] @ [5, 5, 4]
    places = sampling.moved(matrix, sampling.indices_of(np.arange(990), target))
    expected = np.flatnonzero(sampling.is_inside(places, source))
    voxels, found = sampling.landing_voxels(matrix, target, source)
    np.testing.assert_array_equal(voxels, expected)
    np.testing.assert_allclose(found, places[:, expected], atol=1e-12)


def test_a_slice_covers_its_thickness_and_a_hole_stays_a_hole():
    template = frame((40, 20, 20), (0.05, 0.05, 0.05), (-0.025, -0.025, 0.025))
    values = np.full((10, 10), 7.0)
    values[4, 5] = np.nan
    placement = Placement(template, frame((1, 10, 10), (0.1, 0.1, 0.4), (0, 0, 1)), Chain())
    voxels, (carried,), _ = vars(placement.to_template(values.reshape(1, -1))).values()
    np.testing.assert_allclose(carried, 7)
    assert voxels.size * 0.05**3 == pytest.approx(99 * 0.1 * 0.1 * 0.4)
    assert set(voxels // 400) == set(range(16, 24))


@pytest.mark.parametrize(("smooth", "shared"), [(True, 2.0), (False, 1.0)])
def test_poses_go_into_one_volume(smooth, shared):
    template = frame((12, 2, 2), (1, 1, 1), (0, 0, 0))
    poses = frame((1, 2, 2), (1, 1, 3), (0, 0, 1), (0, 0, 3), (0, 0, 9))
    values = np.repeat([1.0, 3.0, 9.0], 4)[None]
    found = Placement(template, poses, Chain()).to_template(values, smooth=smooth)
    by_plane = dict(zip((found.voxels // 4).tolist(), found.values[0].tolist(), strict=True))
    assert by_plane == {0: 1, 1: 1, 2: shared, 3: 3, 4: 3, 8: 9, 9: 9, 10: 9}


@pytest.mark.parametrize("shape", [(1, 40, 50), (12, 14, 16)])
def test_the_share_of_independent_noise_is_what_is_left_of_it(shape):
    random = np.random.default_rng(0)
    places = random.uniform(-0.5, np.array(shape[::-1])[:, None] - 0.5, (3, 900))
    left = sampling.linear(random.normal(size=(200, np.prod(shape))), shape, places).var()
    assert sampling.independent_share(shape, places) == pytest.approx(left, rel=0.02)


def test_mutual_information_is_that_of_the_ranks_and_zero_by_chance():
    first, noise = np.random.default_rng(0).normal(size=(2, 12_000))
    second = np.abs(first) + 0.3 * noise
    ranks = [values.argsort().argsort() // 1000 for values in (first, second)]
    expected = mutual_info_score(*ranks) / np.log(2)
    assert mutual_information(first, np.exp(-second)) == pytest.approx(expected, abs=0.01)
    assert mutual_information(first, noise) < 0.004


def test_an_animal_is_measured_against_others_only():
    for fits in itertools.permutations([1.0, 1.1, 0.9, 0.3]):
        assert list(far_worse(fits, "abcd")) == [fits.index(0.3)]
    assert list(far_worse([0.3, 0.3, 0.3, 1, 1, None], "aaabcd")) == [0, 1, 2]
    assert not far_worse([0.05, 0.06, 0.01, 0.04], "abcd")
