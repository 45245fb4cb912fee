import moved
import numpy as np
import pytest
from moved import labelled, measured, tissue, vessels

from fusiglm import estimate_confounds

N = 500


def censored(frames):
    return ~estimate_confounds(labelled(frames), censor_bursts=True)[1]


def resting(random, changes=()):
    return measured(tissue(vessels((1, 24, 26)), N, random, changes), random)


@pytest.mark.parametrize("scale", [lambda power: power, lambda power: 10 * np.log10(power) - 60])
@pytest.mark.parametrize("seconds", [3, 7, 15])
def test_bouts_are_censored_from_start_to_end(seconds, scale):
    random, bouts = np.random.default_rng(0), moved.during(N, [20, 70, 130, 190], seconds) > 0
    found = censored(scale(moved.with_clutter(resting(random), 0.1 * bouts, random)))
    assert found[bouts].mean() > 0.95
    assert found[~bouts].mean() < 0.01


def test_an_animal_may_run_nearly_half_of_the_time():
    random, bouts = np.random.default_rng(0), moved.during(N, np.arange(5, 240, 18), 8) > 0
    found = censored(moved.with_clutter(resting(random), 0.1 * bouts, random))
    assert found[bouts].mean() > 0.95
    assert found[~bouts].mean() < 0.02


def test_flashes_without_speckle_are_censored_even_where_they_crowd():
    random, level = np.random.default_rng(0), np.zeros(N)
    level[[50, 120, 121]] = 0.3, 2, 1.3
    level[300:330] = (random.random(30) < 0.6) * random.uniform(1, 4, 30)
    frames = resting(random)
    np.testing.assert_array_equal(censored(frames + 1e3 * level[:, None, None, None]), level > 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("duration", "peak"), [(0.5, 1.0), (1.0, 0.8), (3.0, 1.0), (12.0, 1.5)])
def test_a_response_of_every_voxel_is_never_censored(duration, peak, seed):
    random = np.random.default_rng(seed)
    course = moved.response(N, moved.trials(N, duration, seed), peak)
    assert not censored(
        resting(random, [(course / course.max(), random.uniform(20, 30, (1, 24, 26)))])
    ).any()


@pytest.mark.parametrize("gain", [0.7, 1.3])
def test_an_injection_that_changes_the_noise_is_not_censored(gain):
    random, after = np.random.default_rng(0), np.arange(N)[:, None, None, None] >= 150
    noise = 30 * random.normal(size=(N, 1, 24, 26)) * np.where(after, gain**3, 1)
    assert not censored(
        tissue(vessels((1, 24, 26)), N, random) * np.where(after, gain, 1) + noise
    ).any()


def test_noise_that_grows_without_any_power_is_left_to_the_frame_weights():
    random, task = np.random.default_rng(0), moved.during(N, moved.trials(N).onset, 5)
    frames = tissue(vessels((1, 24, 26)), N, random)
    assert not censored(measured(frames, random, 3 * (1 + task[:, None, None, None]))).any()


def test_a_response_that_ends_within_one_slow_frame_is_kept():
    random = np.random.default_rng(0)
    run = labelled(resting(random, [(1.0 * (np.arange(N) % 11 < 3), 30.0)]))
    assert estimate_confounds(run.assign_coords(time=3.0 * np.arange(N)), censor_bursts=True)[
        1
    ].all()
