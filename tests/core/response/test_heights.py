"""Heights and times to peak, against simulated responses whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import fusiglm

import compared
from compared import events, fit, maps, noise, noise_for, response
from null_noise import assert_calibrated, low_pass, pvalues
from responses import effect, gamma, said, warned
from support import as_run

HRF = gamma(1.5)


def simulated(regressors, z, count, seed=0):
    """Give each regressor to `count` voxels of independent noise."""
    signal = np.repeat(np.transpose(regressors), count, axis=1)
    size = noise_for(z, regressors[0])
    return signal + size * noise(signal.shape[1], np.random.default_rng(seed), 0.0)


@pytest.mark.parametrize("noise_model", ["auto", "ols", "ar2", "reml"])
@pytest.mark.parametrize("duration", [1, 5, 20])
def test_height_and_timing_are_those_of_each_voxels_own_response(noise_model, duration):
    peaks = (0.8, 1.5, 3.0)
    values = -2 * simulated([response(duration, peak) for peak in peaks], 30, 40)
    model = fit(values, events(duration), HRF, noise_model=noise_model)
    np.testing.assert_allclose(effect(model).reshape(3, -1).mean(axis=1), -2, rtol=0.03)
    seconds = effect(model, "a_time_to_peak").reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(seconds, peaks, rtol=0.08)


@pytest.mark.parametrize("duration", [1, 5, 20])
def test_a_weak_response_is_as_high_as_a_clear_one(duration):
    values = simulated([response(duration, 1.5)], 2, 2000)
    assert effect(fit(values, events(duration), HRF)).mean() == pytest.approx(1, abs=0.1)


def test_intervals_of_heights_and_times_cover_the_truth():
    model = fit(simulated([response(5, 2.2)], 10, 1500), events(5), HRF)
    for term, truth in (("a", 1.0), ("a_time_to_peak", 2.2)):
        p = model.compute_contrast(term, output_type="pvalue", baseline=truth, two_sided=True)
        assert 0.025 < np.mean(p < 0.05) < 0.08


@pytest.mark.parametrize("n_runs", [1, 4])
@pytest.mark.parametrize("duration", [1, 20])
def test_heights_hold_their_level_in_noise(duration, n_runs):
    random = np.random.default_rng(1)
    runs = [noise(3000, random, 0.0) for _ in range(n_runs)]
    assert_calibrated(pvalues(fit(runs, events(duration), gamma(2.0)), "a"))


def two_conditions():
    onsets = 10 + np.cumsum(np.random.default_rng(2).uniform(4, 12, 33))
    is_a = np.random.default_rng(3).permutation(onsets.size) % 2 == 0
    regressors = response(2, 1.0, onsets=onsets[is_a]), response(2, 2.2, onsets=onsets[~is_a])
    return events(2, onsets, np.where(is_a, "a", "b")), *regressors


@pytest.mark.parametrize("hrf", [HRF, HRF | {"name": "gamma + derivative"}])
def test_conditions_that_differ_only_in_timing_are_equal(hrf):
    table, a, b = two_conditions()
    model = fit(simulated([a + b, a], 15, 1000), table, hrf)
    assert effect(model, "a - b")[:1000].mean() == pytest.approx(0, abs=0.02)
    assert_calibrated(pvalues(model, "a - b")[:1000])
    assert_calibrated(pvalues(model, "b")[1000:])
    delay = effect(model, "b_time_to_peak - a_time_to_peak")[:1000]
    assert delay.mean() == pytest.approx(1.2, abs=0.1)
    t, f = (model.compute_contrast("a - b", kind, "statistic") for kind in "tF")
    np.testing.assert_allclose(f, t**2)
    assert (model.compute_contrast(["a", "b"]) > 5).all()
    with pytest.raises(fusiglm.InputError, match="mixes a time to peak"):
        model.compute_contrast("a - a_time_to_peak")


def test_heights_survive_censoring_jumps_percent_and_any_unit():
    values = 50 + simulated([response(5, 2.5)], 25, 120)
    values[410:] += 3
    kept = np.setdiff1d(np.arange(750), [*range(100, 130), *range(3, 750, 17)])
    found = []
    for gain, dtype in ((1e-9, "f8"), (1e6, "f4")):
        model = fusiglm.FirstLevelModel(
            HRF, noise_model="auto", effect="height", signal_scaling="percent"
        )
        model.fit(as_run((gain * values).astype(dtype), 0.4), events(5), sample_masks=kept)
        found.append(effect(model))
    assert 411 in model.diagnostics_[0]["BaselineJumpFrames"]["1"]
    assert found[0].mean() == pytest.approx(100 / values[kept].mean(), rel=0.03)
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_modulators_regressors_fir_and_boxcars_keep_their_units():
    random = np.random.default_rng(4)
    table = events(5).assign(size=random.standard_normal(9))
    speed = pd.DataFrame({"speed": random.standard_normal(750)})
    run = as_run(simulated([response(5, 1.5)], 10, 5), 0.4)
    for hrf, settings, terms in (
        (HRF, {"modulators": ["size"]}, ["a_by_size", "speed"]),
        ("fir", {"fir_delays": [0, 1, 2]}, ["a_delay_1"]),
        ("none", {}, ["a"]),
    ):
        plain, height = (
            fusiglm.FirstLevelModel(hrf, effect=kind, **settings).fit(run, table, regressors=speed)
            for kind in ("plateau", "height")
        )
        for term in terms:
            np.testing.assert_allclose(height.compute_contrast(term), plain.compute_contrast(term))


def test_an_impulse_and_single_trials_are_heights_too():
    onsets = compared.ONSETS[1]
    kernel = compared.SHAPES["gamma"](1.5)
    lags = compared.TIMES[:, None] - onsets
    x = np.interp(lags, 0.02 * np.arange(kernel.size), kernel / kernel.max(), 0, 0).sum(axis=1)
    model = fit(3 * simulated([x], 30, 30), events(0, onsets), HRF, single_trials=True)
    assert effect(model).mean() == pytest.approx(3, rel=0.03)
    assert float(model.trial_effects_.mean()) == pytest.approx(3, rel=0.03)


def test_low_passed_data_have_the_height_that_the_filter_left():
    x = response(20, 1.5)
    values = low_pass(simulated([x], 20, 100), compared.RATE)
    model = fit(values, events(20), HRF)
    assert model.diagnostics_[0]["Filtered"]
    assert effect(model).mean() == pytest.approx(1, abs=0.07)
    assert np.isfinite(effect(model, "a_time_to_peak")).all()


def test_a_wrong_hrf_is_only_a_warning_beyond_the_reach_of_the_stretch():
    for peak, warns in ((2.5, False), (7.0, True)):
        values = simulated([response(5, peak)], 20, 30)
        assert ("do not follow" in warned(fit, values, events(5), HRF)) == warns


def test_heights_need_events_and_do_not_depend_on_threads():
    values = simulated([response(5, 2.0)], 5, 1700)
    one, three = (fit(values, events(5), HRF, n_jobs=count) for count in (1, 3))
    np.testing.assert_array_equal(one.compute_contrast("a"), three.compute_contrast("a"))
    with pytest.raises(fusiglm.InputError, match="needs the events and the HRF"):
        one.fit(as_run(values, 0.4), design_matrices=one.design_matrices_[0])


def test_heights_and_plateaus_are_never_combined():
    models = [
        fit(simulated([response(5, 1.5)], 5, 4, seed), events(5), HRF, effect=kind)
        for seed, kind in enumerate(["height", "height", "plateau"])
    ]
    effects = [model.compute_contrast("a", output_type="effect") for model in models]
    for arguments in ((models, "a"), (effects,)):
        with pytest.raises(fusiglm.InputError, match="heights and others are not"):
            fusiglm.SecondLevelModel().fit(*arguments)


def test_heights_of_longer_events_are_not_compared_in_silence():
    onsets = compared.ONSETS[5]
    models = [
        fit(simulated([response(d, 1.5, onsets=onsets)], 5, 4, d), events(d, onsets), HRF)
        for d in (1, 2, 3)
    ]
    assert "usually last from 1 to 3 s" in warned(fusiglm.SecondLevelModel().fit, models, "a")


def group_warnings(peaks, hrf, kind="plateau", zs=(10,) * 8):
    random, table = np.random.default_rng(5), events(1)
    animals = [
        compared.animal(x, np.ones(6), noise_for(z, x), random)
        for x, z in zip([response(1, peak) for peak in peaks], zs, strict=True)
    ]
    models = [said(fit, values, table, hrf, effect=kind)[0] for values in animals]
    design = pd.DataFrame({"slow": [0.0] * 4 + [1.0] * 4})
    assert maps(models).shape == (8, 14)
    return warned(fusiglm.SecondLevelModel().fit, models, "a", design)


@pytest.mark.parametrize("hrf", ["auto", gamma(2.0)])
def test_plateaus_of_groups_that_differ_in_latency_get_a_warning(hrf):
    unlike = [0.9] * 4 + [1.8] * 4
    assert "differ in the shape of their responses" in group_warnings(unlike, hrf)
    assert "shape" not in group_warnings(unlike, hrf, "height")
    assert "shape" not in group_warnings([1.2] * 8, hrf)


def test_modulators_and_times_to_peak_under_unlike_hrfs_get_a_warning():
    random, table = np.random.default_rng(6), events(1).assign(size=np.tile([0.0, 1.0], 10))
    models = [
        fit(simulated([response(1, peak)], 10, 6, random), table, "auto", modulators=["size"])
        for peak in [1.0] * 4 + [2.0] * 4
    ]
    design = pd.DataFrame({"slow": [0.0] * 4 + [1.0] * 4})
    said_of = {
        term: warned(fusiglm.SecondLevelModel().fit, models, term, design)
        for term in ("a", "a_by_size", "a_time_to_peak")
    }
    assert "that are compared" not in said_of["a"]
    assert "Effects are plateaus" in said_of["a_by_size"]
    assert "Where nothing responds" in said_of["a_time_to_peak"]
    assert (models[0].compute_contrast(["a", "a_by_size"]) > 5).all()


def test_stand_ins_among_learned_hrfs_get_a_warning():
    text = group_warnings([1.0] * 8, "auto", zs=[10, 0.01] * 4)
    assert "4 of 8 animals have the stand-in HRF" in text


def test_maps_keep_their_measure_and_scaling_on_the_way_to_a_template():
    table = pd.DataFrame({"onset": [10, 40, 70], "duration": 5, "trial_type": "a"})
    run = fusiglm.simulate_run(table, {"a": 5.0}, n_frames=250, shape=(24, 30))

    def carried(**settings):
        model = fusiglm.FirstLevelModel(HRF, **settings).fit(run, table)
        own = model.compute_contrast("a", output_type="effect")
        return fusiglm.apply_transform(own, run.mean("time", keep_attrs=True))

    plateau, group = carried(), fusiglm.SecondLevelModel()
    with pytest.raises(fusiglm.InputError, match="heights and others are not"):
        group.fit([plateau, plateau * 1, carried(effect="height")])
    assert "signal_scaling" in warned(group.fit, [plateau, carried(signal_scaling="percent")])
