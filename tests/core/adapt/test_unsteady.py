"""Noise whose size follows the task."""

import numpy as np
import pytest
from scipy import linalg, stats

import fusiglm

import null_noise
from disturbed import envelope, fit, sparse, unit_noise
from null_noise import RATES, assert_calibrated, pvalues
from responses import MISFITS, MODEL, N_FRAMES, RATE, effect, noise, peak_of, regressors, said
from support import as_run

CHANGES = "noise changes with the task"


@pytest.mark.parametrize(("design", "ratio"), [("event", 1.5), ("block", 2.0)])
@pytest.mark.parametrize(("rate", "n_frames"), RATES)
def test_the_level_holds_and_the_ratio_is_found(rate, n_frames, design, ratio):
    events = sparse(design, n_frames / rate)
    values = unit_noise(rate, n_frames, 2000, np.random.default_rng(0))
    values *= 1 + (ratio - 1) * envelope(events, rate, n_frames)
    model, text = said(fit, as_run(values, 1 / rate), events)
    assert_calibrated(pvalues(model, "a"))
    assert model.diagnostics_[0]["TaskNoiseRatio"] == pytest.approx(ratio, rel=0.1)
    assert not text


def test_effects_keep_their_size_and_are_as_precise_as_under_the_true_covariance():
    events = sparse("block", N_FRAMES / RATE)
    design, scale = regressors(events, MODEL), 1 + 2 * envelope(events, RATE, N_FRAMES, None)
    values = scale * null_noise.noise("ar + white", RATE, N_FRAMES, 2000, np.random.default_rng(1))
    covariance = null_noise.covariance("ar + white", RATE, N_FRAMES) * scale * scale.T
    best = np.linalg.inv(design.T @ linalg.solve(covariance, design, assume_a="pos"))[0, 0]
    run = as_run(1000 + values - 20 * design[["a"]].to_numpy(), 1 / RATE)
    found = effect(fit(run, events, signal_scaling="percent")) * run.mean("time").values / 100
    assert found.mean() == pytest.approx(-20, rel=0.01)
    assert found.std() == pytest.approx(np.sqrt(best), rel=0.1)


def test_a_minority_of_moving_voxels_is_weighted_apart_from_the_rest():
    events, values = sparse("event", N_FRAMES / RATE), noise(6000, np.random.default_rng(2))
    values[:, :1200] *= 1 + envelope(events, RATE, N_FRAMES)
    kept = null_noise.censoring("stretches", N_FRAMES, np.random.default_rng(3))
    model = fusiglm.FirstLevelModel(MODEL, noise_model="auto")
    model.fit(as_run(values, 1 / RATE), events, sample_masks=kept)
    for p in np.split(pvalues(model, "a"), [1200]):
        assert_calibrated(p)


def test_the_hrf_is_learned_through_it():
    events, values = sparse("block", N_FRAMES / RATE), noise(300, np.random.default_rng(4))
    values *= 1 + 2 * envelope(events, RATE, N_FRAMES, None)
    assert "nothing responds" in said(fit, as_run(values, 1 / RATE), events, "auto")[1]
    values += 3 * regressors(events, "verhoef2025")[["a"]].to_numpy()
    assert peak_of(fit(as_run(values, 1 / RATE), events, "auto")) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("noise_model", ["ols", "ar1"])
def test_other_noise_models_warn_and_keep_their_numbers(noise_model):
    events = sparse("event", N_FRAMES / RATE)
    values = np.random.default_rng(5).standard_normal((N_FRAMES, 50))
    values *= 1 + envelope(events, RATE, N_FRAMES)
    model, text = said(fit, as_run(values, 1 / RATE), events, noise_model=noise_model)
    assert CHANGES in text
    plain = np.linalg.lstsq(model.design_matrices_[0], values)[0][0]
    np.testing.assert_allclose(effect(model), plain, atol=1e-9 if noise_model == "ols" else 0.05)


def test_steady_noise_and_a_strong_misfit_are_left_alone():
    random, weighted, count = np.random.default_rng(6), 0, 60
    for number in range(count):
        events = sparse(("block", "event")[number % 2], N_FRAMES / RATE)
        values = noise((1, 3, 100)[number % 3], random, shared=(0, 0.9)[number // 6 % 2])
        values += (0, 30)[number // 12 % 2] * regressors(events, MISFITS["faster"])[["a"]].values
        found = fit(as_run(values, 1 / RATE), events).diagnostics_[0]
        weighted += bool({"TaskNoiseRatio", "BaselineJumps", "Filtered"} & found.keys())
    assert weighted <= stats.binom.isf(0.01, count, 0.02)


def test_censoring_the_stimulus_does_not_pass_for_unsteady_noise():
    events = sparse("event", N_FRAMES / RATE)
    kept = envelope(events, RATE, N_FRAMES, None)[:, 0] == 0
    model = fusiglm.FirstLevelModel(MODEL, noise_model="auto")
    model.fit(as_run(noise(2000, np.random.default_rng(7)), 1 / RATE), events, sample_masks=kept)
    assert "TaskNoiseRatio" not in model.diagnostics_[0]
    assert_calibrated(pvalues(model, "a"))


@pytest.mark.parametrize(("rate", "n_frames"), RATES)
def test_slow_noise_that_follows_the_task_gets_a_warning(rate, n_frames):
    events, random = sparse("event", n_frames / rate), np.random.default_rng(8)
    added = 2 * envelope(events, rate, n_frames) * unit_noise(rate, n_frames, 100, random, "ar")
    run = as_run(unit_noise(rate, n_frames, 100, random) + added, 1 / rate)
    assert "mostly in its slow part" in said(fit, run, events)[1]


def test_large_drifts_that_do_not_follow_the_task_cost_no_precision():
    events, random = sparse("block", N_FRAMES / RATE), np.random.default_rng(9)
    values = noise(1000, random) * (1 + envelope(events, RATE, N_FRAMES))
    walks = 0.1 * np.cumsum(random.standard_normal(values.shape), axis=0)
    model = fit(as_run(values + walks, 1 / RATE), events)
    assert_calibrated(pvalues(model, "a"))
    assert model.compute_contrast("a", output_type="dof").median() > 15
