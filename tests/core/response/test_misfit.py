"""The warning that the voxels that respond do not follow the HRF."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fusiglm

from responses import MODEL, RATE, events, fit, gamma, noise, regressors, said
from support import as_run

WRONG = "do not follow"


def seconds(text):
    return float(re.search(r"that fits them is (?:about )?([\d.]+) s", text)[1])


@pytest.mark.parametrize("noise_model", ["auto", "ols", "ar1", "ar3", "reml"])
def test_every_noise_model_names_the_hrf_and_the_peak_that_fits(noise_model):
    table = events("block")
    values = noise(100, np.random.default_rng(0))
    values[:, :10] += 3 * regressors(table, gamma(1.0))[["a"]].to_numpy()
    model, text = said(fit, values, table, "verhoef2025", noise_model=noise_model)
    assert "do not follow the HRF (verhoef2025)" in text
    assert seconds(text) == pytest.approx(1, rel=0.2)
    assert model.diagnostics_[0]["HRFExplainedShare"] < 0.6


def test_a_region_that_fits_does_not_hide_one_that_is_missed():
    table, values = events("event").assign(duration=2.0), noise(300, np.random.default_rng(6))
    values[:, :100] += 20 * regressors(table, gamma(1.0))[["a"]].to_numpy()
    values[:, 100:130] += 8 * regressors(table, gamma(4.0))[["b"]].to_numpy()
    assert seconds(said(fit, values, table, gamma(1.0))[1]) == pytest.approx(4, rel=0.15)


def test_derivatives_do_not_hide_an_effect_of_the_wrong_sign():
    table = pd.DataFrame({"onset": np.arange(10, 350, 8), "duration": 2.0, "trial_type": "a"})
    values = noise(50, np.random.default_rng(1)) + 3 * regressors(table, gamma(1.0))[["a"]].values
    model, text = said(fit, values, table, "verhoef2025 + derivative")
    assert (model.compute_contrast("a") < 0).all()
    assert seconds(text) == pytest.approx(1, rel=0.15)


def test_derivatives_that_absorb_a_small_delay_raise_no_warning():
    table = events("block")
    values = noise(50, np.random.default_rng(2)) + 5 * regressors(table, gamma(3.5))[["a"]].values
    assert WRONG in said(fit, values, table, MODEL)[1]
    assert WRONG not in said(fit, values, table, MODEL | {"name": "gamma + derivative"})[1]


@pytest.mark.parametrize("noise_model", ["auto", "ar1"])
def test_a_small_focus_that_the_design_misses_altogether_is_found(noise_model):
    table = events("event").assign(trial_type="a")
    values = noise(3000, np.random.default_rng(3))
    values[:, 1234:1244] += 14 * regressors(table, gamma(4.5, 1.0))[["a"]].to_numpy()
    model, text = said(fit, values, table, MODEL, noise_model=noise_model)
    assert abs(model.compute_contrast("a")[1234:1244].mean()) < 3
    assert seconds(text) == pytest.approx(4.5, rel=0.15)


@pytest.mark.parametrize(("peak", "side"), [(5.0, "later"), (0.7, "earlier")])
def test_a_ready_made_design_gets_the_delay_that_fits(peak, side):
    table = events("block")
    truth = regressors(table, gamma(peak, 0.6))[["a"]].to_numpy()
    run = as_run(noise(30, np.random.default_rng(4)) + 5 * truth, 1 / RATE)
    text = said(fusiglm.FirstLevelModel().fit, run, design_matrices=regressors(table, MODEL))[1]
    assert f"s {side}" in text
    assert seconds(text) == pytest.approx(abs(peak - 2), abs=0.45)


@pytest.mark.parametrize("noise_model", ["auto", "ar1"])
def test_the_right_hrf_is_rarely_blamed(noise_model):
    random, warned, count = np.random.default_rng(5), 0, 72
    for number in range(count):
        table = events(("block", "event")[number % 2]).assign(trial_type="a")
        values = noise((1, 60)[number // 2 % 2], random, shared=(0, 0.9)[number // 4 % 2])
        values += (0, 1, 30)[number % 3] * regressors(table, MODEL)[["a"]].to_numpy()
        warned += WRONG in said(fit, values, table, MODEL, noise_model=noise_model)[1]
    assert warned <= stats.binom.isf(0.05, count, 0.03)
