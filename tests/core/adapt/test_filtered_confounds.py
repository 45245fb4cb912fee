"""Data that were filtered beforehand, with confounds that were not."""

import numpy as np
import pandas as pd
import pytest
from resting import edges, traces
from scipy import ndimage, signal

import fusiglm

from null_noise import noise
from support import as_run, blocks


def butter(order, cutoffs, side="low"):
    return signal.butter(order, cutoffs, side, fs=2, output="sos")


FILTERS = {
    "low-pass": lambda x: signal.sosfiltfilt(butter(4, 0.1), x, axis=0),
    "band-pass": lambda x: signal.sosfiltfilt(butter(5, (0.01, 0.1), "band"), x, axis=0),
    "high-pass": lambda x: signal.sosfiltfilt(butter(3, 0.05, "high"), x, axis=0),
    "causal": lambda x: signal.sosfilt(butter(4, 0.1), x, axis=0),
    "FIR": lambda x: signal.filtfilt(signal.firwin(61, 0.1, fs=2), 1, x, axis=0),
    "Gaussian": lambda x: ndimage.gaussian_filter1d(x, 3, axis=0),
    "running mean": lambda x: signal.lfilter(np.ones(8) / 8, 1, x, axis=0),
}


def moving(seed, n_voxels=36):
    """Return independent voxels that share only a movement, and that movement."""
    random = np.random.default_rng(seed)
    movement = 2 * noise("ar", 2, 1200, 1, random) + random.standard_normal((1200, 1))
    return noise("ar", 2, 1200, n_voxels, random) + movement, movement


def step_of(model):
    return next(s for s in model.diagnostics_[0]["Steps"] if s["Name"] == "filtered_confounds")


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("name", FILTERS)
def test_regions_that_share_only_a_confound_do_not_correlate(name, censored):
    values, movement = moving(0)
    kept = np.repeat(np.random.default_rng(0).random(240) > 0.1 * censored, 5)
    settings = {"confounds": movement, "sample_masks": kept, "drift_model": "cosine"}
    run = traces(100 + FILTERS[name](values))
    found = fusiglm.estimate_connectivity(run, **settings)
    assert abs(edges(found["correlation"]).mean()) < 0.03
    left = fusiglm.estimate_connectivity(run, adapt={"filtered_confounds": False}, **settings)
    assert edges(left["correlation"]).mean() > 0.2


def test_a_seed_of_low_passed_data_gives_r_near_zero_and_the_filter_is_found():
    values, movement = moving(0)
    model = fusiglm.FirstLevelModel(seeds={"s": np.arange(36) < 18})
    run = as_run(100 + FILTERS["low-pass"](values))
    with pytest.warns(fusiglm.FusiglmNotice, match="filtered to match"):
        model.fit(run, confounds=movement)
    assert abs(model.compute_contrast("seed_s", None, "correlation")[18:].mean()) < 0.06
    assert step_of(model)["Filter"] == "zero-phase Butterworth of order 4"
    assert step_of(model)["Cutoffs"] == [None, pytest.approx(0.1, rel=0.03)]


def test_a_confound_that_was_filtered_with_the_data_is_left_alone():
    (values, movement), other = moving(0), moving(1)[1]
    filtered = FILTERS["low-pass"](np.c_[other, values + other])
    confounds = pd.DataFrame({"raw": movement[:, 0], "done": filtered[:, 0]})
    model = fusiglm.FirstLevelModel(seeds={"s": np.arange(36) < 18})
    assert step_of(model.fit(as_run(filtered[:, 1:]), confounds=confounds))["Confounds"] == ["raw"]


@pytest.mark.parametrize("name", ["low-pass", "band-pass", "Gaussian"])
def test_confounds_that_explain_nothing_are_not_bent_to_fit_the_noise(name):
    values, unrelated = moving(0)[0], np.random.default_rng(1).standard_normal((1200, 12))
    model = fusiglm.FirstLevelModel("spm").fit(
        as_run(100 + FILTERS[name](values)), blocks(600), unrelated
    )
    assert "Statistic" in step_of(model)
    assert not step_of(model)["Fired"]


def test_unfiltered_data_keep_their_confounds():
    values, movement = moving(0)
    model = fusiglm.FirstLevelModel("spm").fit(as_run(100 + values), blocks(600), movement)
    assert not step_of(model)["Fired"]


@pytest.mark.parametrize("noise_model", ["auto", "ar1"])
def test_movement_that_follows_the_task_does_not_pass_for_a_response(noise_model):
    (values, movement), events = moving(0, 200), blocks(600, ("a",))
    times = np.arange(1200) / 2
    task = fusiglm.make_first_level_design_matrix(times, events, "verhoef2025")[["a"]].to_numpy()
    truth = np.repeat([0.0, 2.0], 100)
    run = as_run(100 + FILTERS["low-pass"](values + (3 + truth) * task))
    model = fusiglm.FirstLevelModel("verhoef2025", noise_model=noise_model)
    effects = model.fit(run, events, movement + 3 * task).compute_contrast("a", None, "effect")
    assert abs(effects[:100].mean()) < 0.1
    assert effects[100:].mean() == pytest.approx(2, rel=0.25)
