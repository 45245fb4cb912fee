"""Recordings made of trials: joined end to end, with gaps between them, or as separate runs."""

import numpy as np
import pytest
from scipy import linalg, signal

import fusiglm

from disturbed import as_recording, fit, table, trials
from null_noise import assert_calibrated, pvalues
from responses import MODEL, N_FRAMES, RATE, effect, noise, peak_of, regressors, said
from support import as_run


def with_response(run, events, size, hrf=MODEL):
    column = fusiglm.make_first_level_design_matrix(run.time, events, hrf)[["a"]].to_numpy()
    return run + size * column


@pytest.mark.parametrize(("rate", "spread"), [(1.0, 30.0), (2.5, 3.0), (10.0, 1.5)])
def test_joined_trials_get_their_own_baselines_and_pass_for_no_filter(rate, spread):
    run, events = as_recording(
        trials(12, rate, 1500, np.random.default_rng(0), spread=spread), rate
    )
    model = fit(with_response(run, events, -1), events)
    assert model.diagnostics_[0]["BaselineJumps"] == 11
    assert "Filtered" not in model.diagnostics_[0]
    assert effect(model).mean() == pytest.approx(-1, abs=0.03)
    assert_calibrated(
        model.compute_contrast("a", output_type="pvalue", baseline=-1, two_sided=True).values
    )
    assert len(model.results_[0].theta) == model.design_matrices_[0].shape[1]


def test_bursts_are_no_joins():
    values = noise(100, np.random.default_rng(1))
    values[[100, 300, 301, 700]] += 20
    model = fit(as_run(values, 1 / RATE), table(np.arange(20, 340, 40), 10.0))
    assert "BaselineJumps" not in model.diagnostics_[0]


@pytest.mark.parametrize(("rate", "period"), [(1.0, 41.3), (2.5, 3600.0), (10.0, 36.05)])
def test_long_gaps_make_segments_that_share_a_noise_model(rate, period):
    run, events = as_recording(trials(10, rate, 1500, np.random.default_rng(2)), rate, period)
    with pytest.warns(fusiglm.FusiglmNotice, match="10 segments"):
        model = fit(run, events)
    assert_calibrated(pvalues(model, "a"))
    assert (model.diagnostics_[0]["Segments"], model.diagnostics_[0]["CensoredFrames"]) == (10, 0)


def test_segments_under_least_squares_equal_trials_that_are_each_centred():
    values = trials(6, RATE, 5, np.random.default_rng(3))
    run, events = as_recording(values, RATE, 100.0)
    column = regressors(table([10], 5.0), MODEL, n_frames=75)["a"].to_numpy()
    column = column - column.mean()
    expected = column @ values.mean(axis=0) / (column @ column)
    np.testing.assert_allclose(effect(fit(run, events, noise_model="ols")), expected, atol=1e-8)


def test_long_segments_keep_their_drifts():
    times = np.r_[np.arange(400), 1000 + np.arange(500)] / RATE
    design = fusiglm.make_first_level_design_matrix(times, table([20, 60, 420, 460], 10.0), MODEL)
    assert list(design)[1:] == ["segment_2", *(f"cosine_{k}" for k in range(1, 8)), "constant"]
    np.testing.assert_array_equal(design["segment_2"], np.arange(N_FRAMES) >= 400)


@pytest.mark.parametrize("period", [None, 60.0])
def test_the_hrf_is_learned_from_trials(period):
    run, events = as_recording(trials(12, RATE, 100, np.random.default_rng(4)), RATE, period)
    model, text = said(fit, with_response(run, events, 2, "verhoef2025"), events, "auto")
    assert peak_of(model) == pytest.approx(5, rel=0.1)
    assert effect(model).mean() == pytest.approx(2, rel=0.1)
    assert not text


def test_segments_that_a_condition_fills_share_their_baseline_with_a_warning():
    values = trials(8, RATE, 20, np.random.default_rng(5), spread=0.0)
    values[1::2] += 4
    run = as_recording(values, RATE, 100.0)[0]
    model, text = said(fit, run, table(np.arange(100, 800, 200), 30.0), None, "ols")
    assert "share one baseline" in text
    assert effect(model).mean() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("rate", "seconds"), [(1.0, 60.0), (2.5, 30.0), (10.0, 40.0)])
def test_short_runs_hold_their_level_under_precision_weighting(rate, seconds):
    values = trials(10, rate, 2000, np.random.default_rng(6), seconds)
    runs = [as_run(each, 1 / rate) for each in values]
    assert_calibrated(pvalues(fit(runs, table([10], 5.0), weighting="precision"), "a"))


def test_precision_weighting_still_discounts_a_noisy_run():
    random, events = np.random.default_rng(7), table(np.arange(20, 340, 40), 10.0)
    runs = [as_run(scale * noise(1500, random), 1 / RATE) for scale in (1, 1, 10)]
    weighted, best = fit(runs, events, weighting="precision"), fit(runs[:2], events)
    assert effect(weighted).std() == pytest.approx(effect(best).std(), rel=0.05)
    assert_calibrated(pvalues(weighted, "a"))


def test_a_run_too_short_to_show_its_noise_says_so():
    run = as_run(trials(1, RATE, 10, np.random.default_rng(8), 20.0)[0], 1 / RATE)
    assert "a run of 20 s is too short" in said(fit, run, table([5], 5.0))[1]


def test_onsets_that_ignore_the_gaps_are_doubted():
    run = as_recording(trials(10, RATE, 2, np.random.default_rng(9)), RATE, 100.0)[0]
    assert "fall in the gaps" in said(fit, run, table(np.arange(10) * 30 + 10, 5.0))[1]


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("repeats_a_column", [False, True])
def test_many_segments_give_the_dense_textbook_fit(order, repeats_a_column):
    random = np.random.default_rng(10)
    run, events = as_recording(100 + trials(40, 1.0, 1100, random), 1.0, 100.0)
    design = fusiglm.make_first_level_design_matrix(
        run.time, events, MODEL, confounds=random.standard_normal((len(run), 2))
    )
    given = design.assign(again=design["segment_7"]) if repeats_a_column else design
    kept = np.setdiff1d(np.arange(len(run)), [29, 30, 100, *range(300, 320)])
    model = fusiglm.FirstLevelModel(noise_model=f"ar{order}" if order else "ols")
    model.fit(run, design_matrices=given, sample_masks=kept)
    variances = model.compute_contrast("a", output_type="variance").values
    for voxel in (0, 600, 1099):
        x, y = design.to_numpy()[kept], run.values[kept, voxel]
        errors = y - x @ np.linalg.lstsq(x, y)[0]
        sums = np.array([errors[lag:] @ errors[: y.size - lag] for lag in range(order + 1)])
        rho = linalg.solve_toeplitz(sums[:-1], sums[1:]) if order else []
        x, y = (signal.lfilter(np.r_[1, -np.array(rho)], 1, each, axis=0) for each in (x, y))
        theta, squares, rank, _ = np.linalg.lstsq(x, y)
        variance = squares[0] / (y.size - rank) * np.linalg.inv(x.T @ x)[0, 0]
        assert effect(model)[voxel] == pytest.approx(theta[0], abs=1e-10)
        assert variances[voxel] == pytest.approx(variance, rel=1e-9)


@pytest.mark.parametrize("kind", ["white", "ar + white"])
def test_noise_that_follows_a_boxcar_is_weighted_among_many_segments(kind):
    values = trials(60, RATE, 1000, np.random.default_rng(11), spread=0.0, kind=kind)
    values[:, round(10 * RATE) : round(15 * RATE)] *= 2
    run, events = as_recording(values, RATE, 100.0)
    model = fit(with_response(run, events, 0.5, None), events, None)
    assert model.diagnostics_[0]["TaskNoiseRatio"] == pytest.approx(2, rel=0.15)
    assert effect(model).mean() == pytest.approx(0.5, abs=0.02)
    assert_calibrated(
        model.compute_contrast("a", output_type="pvalue", baseline=0.5, two_sided=True).values
    )
