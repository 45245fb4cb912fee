"""Data that were filtered in time, and data that only look as if they were."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import fusiglm

from disturbed import as_recording, filtered, fit, sparse, table, trials, unit_noise, vasomotion
from null_noise import RATES, assert_calibrated, events, pvalues
from responses import MODEL, N_FRAMES, RATE, effect, noise, regressors, said
from support import as_run, noise_run


@pytest.mark.parametrize(("low", "high"), [(0.05, None), (0.02, 0.3)])
@pytest.mark.parametrize(("rate", "n_frames"), RATES)
def test_high_passed_data_are_found_and_hold_their_level(rate, n_frames, low, high):
    values = filtered(unit_noise(rate, n_frames, 2000, np.random.default_rng(0)), rate, low, high)
    model, text = said(fit, as_run(values, 1 / rate), events("event", n_frames / rate))
    assert "high-pass" in text
    assert model.diagnostics_[0]["FittedBand"][0] == pytest.approx(low, rel=0.25)
    assert_calibrated(pvalues(model, "a"))


@pytest.mark.parametrize("size", [3, 10])
@pytest.mark.parametrize(("rate", "n_frames"), RATES)
def test_strong_vasomotion_is_no_filter(rate, n_frames, size):
    random, design = np.random.default_rng(1), sparse("event", n_frames / rate)
    values = unit_noise(rate, n_frames, 200, random)
    values += size * vasomotion(rate, n_frames, 200, random)
    values += 3 * size * regressors(design, MODEL, rate, n_frames)[["a"]].to_numpy()
    model = fit(as_run(values, 1 / rate), design)
    assert model.diagnostics_[0]["FittedBand"] == pytest.approx([0.012, rate / 2], abs=0.003)
    assert (model.compute_contrast("a") > 2).all()


SMOOTHINGS = {
    "three frames": lambda values: ndimage.uniform_filter1d(values, 3, axis=0),
    "five frames": lambda values: ndimage.uniform_filter1d(values, 5, axis=0),
    "gaussian": lambda values: ndimage.gaussian_filter1d(values, 1, axis=0),
    "butterworth": lambda values: filtered(values, RATE, high=0.3),
}


@pytest.mark.parametrize("smoothing", SMOOTHINGS)
def test_fir_on_smoothed_data_gives_the_curve_of_least_squares_with_true_errors(smoothing):
    design = table(np.cumsum(np.random.default_rng(2).uniform(8, 20, 22)), 0.4)
    values = noise(1600, np.random.default_rng(3))
    values[:, :100] += 10 * regressors(design, MODEL)[["a"]].to_numpy()
    run = as_run(SMOOTHINGS[smoothing](values), 1 / RATE)
    model = fit(run, design, "fir", fir_delays=range(20))
    curve = model.response_curve("a")
    plain = np.linalg.lstsq(model.design_matrices_[0], run.values)[0][:20]
    np.testing.assert_allclose(curve.effect, plain, atol=1e-8)
    null = curve.isel(x=slice(100, None))
    np.testing.assert_allclose(np.sqrt((null.se**2).mean("x")), null.effect.std("x"), rtol=0.15)
    p = pvalues(model, "basis(a)")
    assert np.mean(p[:100] < 0.05) > 0.9
    assert np.mean(p[100:] < 0.05) < 0.065
    assert "BaselineJumps" not in model.diagnostics_[0]


def test_a_filter_is_found_behind_columns_that_were_not_filtered():
    random, design = np.random.default_rng(7), sparse("block", 360)
    values = noise(500, random) + 3 * regressors(design, MODEL)[["a"]].to_numpy()
    run = as_run(ndimage.gaussian_filter1d(values, 3, axis=0), 1 / RATE)
    model = fusiglm.FirstLevelModel(MODEL, noise_model="auto")
    model.fit(run, design, random.standard_normal((N_FRAMES, 24)))
    plain = np.linalg.lstsq(model.design_matrices_[0], run.values)[0][0]
    assert model.diagnostics_[0]["FittedBand"][1] < 0.3
    assert effect(model).mean() == pytest.approx(plain.mean(), rel=0.1)


@pytest.mark.parametrize(("count", "seconds"), [(8, 60.0), (3, 120.0)])
def test_trials_that_were_each_low_passed_keep_their_effect(count, seconds):
    values = trials(count, RATE, 300, np.random.default_rng(8), seconds)
    values += 3 * regressors(table([10], 5.0), MODEL, n_frames=values.shape[1])[["a"]].to_numpy()
    smooth = np.array([filtered(each, RATE, high=0.2) for each in values])
    model, text = said(fit, *as_recording(smooth, RATE, 200.0))
    assert effect(model).mean() == pytest.approx(3, rel=0.1)
    assert ("much of each is distorted" in text) == (seconds < 100)


@pytest.mark.parametrize(
    ("passband", "message"), [("full", "well inside the passband"), ([0.5, 0.8], "wholly outside")]
)
def test_a_band_that_does_not_suit_the_data_or_the_design_is_doubted(passband, message):
    values = noise(100, np.random.default_rng(9))
    run = as_run(filtered(values, RATE, high=0.3) if passband == "full" else values, 1 / RATE)
    assert message in said(fit, run, sparse("block", 360), passband=passband)[1]


def test_a_given_band_is_used_in_silence(recwarn):
    values = filtered(noise(2000, np.random.default_rng(4)), RATE, 0.05, 0.3)
    run, design = as_run(values, 1 / RATE), events("event", N_FRAMES / RATE)
    model = fit(run, design, passband=(0.05, 0.3))
    assert model.diagnostics_[0]["FittedBand"] == pytest.approx([0.05, 0.3])
    assert_calibrated(pvalues(model, "a"))
    assert not recwarn.list
    assert fit(run, design, passband="full").diagnostics_[0]["FittedBand"][1] == pytest.approx(1.25)


def test_the_full_band_changes_nothing_in_unfiltered_data():
    run, design = as_run(noise(60, np.random.default_rng(5)), 1 / RATE), sparse("block", 360)
    np.testing.assert_array_equal(
        effect(fit(run, design, passband="full")), effect(fit(run, design))
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"passband": [0.3, 0.1]}, "lower frequency first"),
        ({"passband": [20, 300]}, "leaves too little"),
        ({"passband": "wide"}, "passband cannot be"),
        ({"passband": [0, 0.2], "noise_model": "ar1"}, "no effect"),
    ],
)
def test_a_band_that_cannot_be_fitted_is_refused(settings, message):
    run = as_run(noise(2, np.random.default_rng(6)), 1 / RATE)
    with pytest.raises(fusiglm.InputError, match=message):
        fit(run, sparse("block", 360), **settings)


@pytest.mark.parametrize("size", [5, 50])
def test_a_strong_response_in_every_voxel_is_no_high_pass_filter(size):
    blocks = pd.DataFrame({"onset": [10, 35, 62, 90], "duration": 5})
    run = noise_run(0, (240, 1, 6, 7))
    response = fusiglm.make_first_level_design_matrix(run.time.values, blocks, "mouse")["event"]
    run += size * response.to_numpy()[:, None, None, None]
    model = fusiglm.FirstLevelModel("mouse", noise_model="auto").fit(run, blocks)
    assert "Filtered" not in model.diagnostics_[0]


@pytest.mark.parametrize(
    ("order", "floor", "rounded"),
    [(5, 0.03, False), (3, 0.03, False), (5, 0.1, False), (2, 0.08, True)],
)
@pytest.mark.parametrize("n_voxels", [6, 100])
def test_a_faint_floor_does_not_hide_a_filter(order, floor, rounded, n_voxels):
    random, design = np.random.default_rng(10), sparse("event", 600)
    values = noise(n_voxels, random, 0.8, n_frames=1500)
    values += 1.5 * regressors(design, MODEL, n_frames=1500)[["a"]].to_numpy()
    clean = filtered(values, RATE, high=0.2, order=order)
    size = floor * clean.std()
    noisy = clean + size * random.standard_normal(clean.shape)
    if rounded:
        noisy = np.rint(clean / (size * 12**0.5)) * size * 12**0.5
    expected, found = (fit(as_run(each, 1 / RATE), design) for each in (clean, noisy))
    assert found.diagnostics_[0]["Filtered"]
    assert effect(found).mean() == pytest.approx(effect(expected).mean(), rel=0.05)
    zscores = [model.compute_contrast("a").values.mean() for model in (found, expected)]
    assert zscores[0] == pytest.approx(zscores[1], rel=0.1)


def test_rounding_unfiltered_data_makes_no_filter():
    values = np.rint(2 * noise(100, np.random.default_rng(11))).astype(np.int16)
    assert "Filtered" not in fit(as_run(values, 1 / RATE), sparse("event", 360)).diagnostics_[0]
