"""A baseline that jumps is allowed for by every part of an analysis."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fusiglm
from fusiglm.interfaces import BuildDesign, EstimateTimeCourse, FitFirstLevel
from fusiglm.io.stored.fit import load_fit

import null_noise
import small_study
from disturbed import as_recording, envelope, fit, table, trials
from null_noise import assert_calibrated
from responses import MODEL, N_FRAMES, RATE, effect, noise, regressors
from support import as_run, one, read_tsv, save_image, save_table, voxels

EVENTS = table(np.arange(15, 340, 30), 5.0)
RESPONSE = 3 * regressors(EVENTS, MODEL)[["a"]].to_numpy()


def jumping(n_voxels=120, size=15.0):
    """Return a run whose baseline jumps within the seventh response."""
    random = np.random.default_rng(0)
    values = 100 + RESPONSE + noise(n_voxels, random)
    values[497:] += size * random.uniform(0.5, 1.5, n_voxels) * random.choice([-1, 1, 1], n_voxels)
    return values


@pytest.mark.parametrize("scaling", [None, "percent"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_residuals_give_the_r_squared_that_is_reported(scaling, weighted):
    values = jumping()
    if weighted:
        values += 3 * envelope(EVENTS, RATE, N_FRAMES) * noise(120, np.random.default_rng(1))
    model = fit(as_run(values, 1 / RATE), EVENTS, minimize_memory=False, signal_scaling=scaling)
    assert model.diagnostics_[0]["BaselineJumpFrames"] == {"1": [498]}
    assert model.diagnostics_[0].get("FramesWeighted", False) == weighted
    design = np.c_[model.design_matrices_[0], np.arange(N_FRAMES) >= 497]
    expected = 1 - np.linalg.lstsq(design, values)[1] / N_FRAMES / values.var(axis=0)
    np.testing.assert_allclose(model.r_squared_[0], expected, atol=1e-9)
    results = model.results_[0]
    own = 1 - np.mean(results.residuals**2, axis=0) / results.Y.var(axis=0)
    assert np.median(own) == pytest.approx(np.median(expected), abs=0.01)


def test_the_trial_at_a_jump_is_as_good_as_the_others():
    model = fit(as_run(jumping(), 1 / RATE), EVENTS, single_trials=True)
    errors = np.sqrt(np.mean((model.trial_effects_.values - 3) ** 2, axis=1))
    assert errors.max() < 1.5 * np.median(errors)


@pytest.mark.parametrize("events", [EVENTS, None], ids=["beside events", "alone"])
def test_a_jump_that_voxels_share_is_no_correlation(events):
    values = jumping() - (RESPONSE if events is None else 0)
    seed = xr.DataArray(np.arange(120) == 0, dims="x")
    model = fit(as_run(values, 1 / RATE), events, seeds={"s": seed})
    assert np.abs(effect(model, "seed_s")[1:]).mean() < 0.1


@pytest.mark.parametrize("seconds", [30.0, 45.0])
def test_joined_trials_give_the_readouts_of_the_same_trials_with_gaps(seconds):
    values = trials(12, RATE, 200, np.random.default_rng(2), seconds, spread=10.0)
    values += 3 * regressors(table([10], 5.0), MODEL, n_frames=values.shape[1])[["a"]].to_numpy()
    joined, apart = (
        fit(*as_recording(values, RATE, period), time_courses=(-4, 14), single_trials=True)
        for period in (None, 100.0)
    )
    assert joined.diagnostics_[0]["BaselineJumps"] == 11
    curves, expected = joined.time_courses_, apart.time_courses_
    assert abs(curves.effect - expected.effect).max() < 0.1 * 3
    assert curves.se.values.mean() == pytest.approx(expected.se.values.mean(), rel=0.1)
    difference = joined.trial_effects_ - apart.trial_effects_
    assert np.sqrt((difference**2).mean()) < 0.1 * 3
    assert joined.trial_effects_.values.std() == pytest.approx(
        apart.trial_effects_.values.std(), rel=0.1
    )
    assert joined.trial_effects_.values.mean() == pytest.approx(3, rel=0.03)


@pytest.mark.usefixtures("empty_folder")
def test_the_nodes_draw_the_fit_and_take_the_courses_with_the_jump():
    values, here = jumping(), Path.cwd()
    run = save_image("run.nii", values.T.reshape(12, 10, 1, -1), 1 / RATE)
    built = BuildDesign(in_file=run, events_file=save_table("events.tsv", EVENTS), hrf_model=MODEL)
    shared = {"in_file": run, "design_file": built.run(here).outputs.design_file}
    fitted = FitFirstLevel(**shared, noise_model="auto").run(here).outputs
    drawn = load_fit(fitted.fit_file).extras
    assert np.std(drawn["peak_signal"] - drawn["peak_fitted"], axis=1).max() < 1.2
    expected = fit(as_run(values, 1 / RATE), EVENTS, time_courses=True).time_courses_.effect[0]
    for plan in ({"diagnostics_file": fitted.diagnostics_file}, {}):
        found = voxels(EstimateTimeCourse(**shared, **plan).run(here).outputs.effect_file)
        np.testing.assert_allclose(found.reshape(120, -1).T, expected, atol=1e-3)
    other = small_study.put("other.json", {"Frames": 12})
    with pytest.raises(fusiglm.InputError, match="no diagnostics of a run of 900 frames"):
        EstimateTimeCourse(**shared, diagnostics_file=other).run(here)


@pytest.mark.usefixtures("empty_folder")
def test_the_course_of_a_cluster_is_not_moved_by_a_jump():
    rows = {"subject": ["m"], "recording": "run.nii", "events": save_table("events.tsv", EVENTS)}
    curves = []
    for size in (0.0, 15.0):
        save_image("run.nii", jumping(size=size).T.reshape(12, 10, 1, -1), 1 / RATE)
        first = {"hrf_model": MODEL, "noise_model": "auto", "signal_scaling": "none"}
        small_study.analyse(save_table("runs.tsv", pd.DataFrame(rows)), first, time_courses={})
        curves.append(read_tsv(one(Path("out"), "sub-m/*clusters_timecourses.tsv")).effect)
    np.testing.assert_allclose(curves[1], curves[0], atol=0.05)


@pytest.mark.parametrize("period", [None, 100.0], ids=["joined", "with gaps"])
def test_absorbed_baselines_hold_the_level_in_voxels_of_unlike_noise(period):
    random, kinds = np.random.default_rng(3), ("white", "ar", "ar + wave + white")
    values = np.concatenate([trials(40, RATE, 700, random, 24.0, 20.0, kind) for kind in kinds], 2)
    values += 0.5 * regressors(table([10], 5.0), MODEL, n_frames=60)[["a"]].to_numpy()
    run, events = as_recording(values, RATE, period)
    kept = null_noise.censoring("stretches", len(run), random) if period else None
    model = fusiglm.FirstLevelModel(MODEL, noise_model="auto", minimize_memory=False)
    model.fit(run, events, sample_masks=kept)
    assert next(s for s in model.diagnostics_[0]["Steps"] if s["Name"] == "absorbed_baselines")[
        "Fired"
    ]
    p = model.compute_contrast("a", output_type="pvalue", baseline=0.5, two_sided=True).values
    for own, effects in zip(np.split(p, 3), np.split(effect(model), 3), strict=True):
        assert_calibrated(own)
        assert effects.mean() == pytest.approx(0.5, abs=0.02)
    assert np.nanstd(model.results_[0].residuals) < 1.05
    assert model.diagnostics_[0]["WhitenessFailingShare"] < 0.25


def test_absorbing_baselines_costs_no_precision():
    run, events = as_recording(trials(30, RATE, 300, np.random.default_rng(4)), RATE, 100.0)
    absorbed, exact = (fit(run, events, adapt={"absorbed_baselines": on}) for on in (True, False))
    assert np.std(effect(absorbed) - effect(exact)) < 0.1 * effect(exact).std()
    variances = [
        m.compute_contrast("a", output_type="variance").values.mean() for m in (absorbed, exact)
    ]
    assert variances[0] == pytest.approx(variances[1], rel=0.03)


@pytest.mark.parametrize("n_censored", [1, 4, 12])
def test_a_jump_within_censored_frames_is_found(n_censored):
    random, kept = np.random.default_rng(5), np.ones(N_FRAMES, dtype=bool)
    values = RESPONSE + noise(200, random, shared=0.3)
    values[500:] += random.normal(0, 6, 200)
    for start in (100, 300, 500, 700):
        kept[start : start + n_censored] = False
    model = fusiglm.FirstLevelModel(MODEL, noise_model="auto")
    model.fit(as_run(values, 1 / RATE), EVENTS, sample_masks=kept)
    assert model.diagnostics_[0]["BaselineJumpFrames"] == {"1": [501 + n_censored]}


def test_censored_stretches_of_steady_noise_seldom_pass_for_jumps():
    random, found = np.random.default_rng(6), 0
    for number in range(36):
        kind, n_voxels = null_noise.KINDS[1 + number % 3], (1, 3, 60)[number // 3 % 3]
        own, shared = (null_noise.noise(kind, RATE, N_FRAMES, n, random) for n in (n_voxels, 1))
        kept = null_noise.censoring("stretches", N_FRAMES, random)
        model = fusiglm.FirstLevelModel(MODEL, noise_model="auto")
        model.fit(as_run(own + number % 2 * shared, 1 / RATE), EVENTS, sample_masks=kept)
        found += "BaselineJumps" in model.diagnostics_[0]
    assert found <= 1
