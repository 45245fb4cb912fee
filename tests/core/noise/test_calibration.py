"""The null battery in small: `make calibration` runs it in full.

A bound on a rate is a bound on its true value, so each test fails only if the count is
implausible at the bound. The pooled tests have enough voxels to apply the bounds as they are.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fusiglm

import null_noise
from null_noise import KINDS, OTHER_KINDS, RATES, assert_calibrated, fit, noise, pvalues
from support import as_run, read_tsv

VOXELS = 3000


@pytest.mark.parametrize(("rate", "n_frames"), RATES)
def test_auto_holds_its_level_and_its_precision(rate, n_frames):
    random, pooled = np.random.default_rng(0), []
    for kind in KINDS + OTHER_KINDS:
        values = noise(kind, rate, n_frames, VOXELS, random)
        covariance = null_noise.covariance(kind, rate, n_frames) if rate < 10 else None
        for design, contrasts in (("block", ["a"]), ("event", ["a - b", ["a", "b"]])):
            model = fit([values], rate, design)
            for contrast in contrasts:
                pooled.append(pvalues(model, contrast))
                assert_calibrated(pooled[-1])
            if covariance is not None:
                x = model.design_matrices_[0]
                best = np.linalg.inv(x.T @ np.linalg.solve(covariance, x))[x.columns.get_loc("a")][
                    x.columns.get_loc("a")
                ]
                assert model.compute_contrast("a", output_type="effect").std() < 1.15 * np.sqrt(
                    best
                )
    assert 0.035 < np.mean(np.array(pooled) < 0.05) < 0.065
    assert np.mean(np.array(pooled) < 0.001) < 0.0025


@pytest.mark.parametrize("kind", KINDS)
def test_auto_holds_for_combined_runs_of_unlike_noise(kind):
    random = np.random.default_rng(1)
    runs = [
        noise(kind, 2.5, 900, VOXELS, random),
        2 * noise("ar + white", 2.5, 600, VOXELS, random),
    ]
    model = fusiglm.FirstLevelModel("verhoef2025", noise_model="auto")
    model.fit(
        [as_run(run, 0.4) for run in runs],
        [null_noise.events("two blocks", len(run) * 0.4) for run in runs],
    )
    assert_calibrated(pvalues(model, "a"))
    assert_calibrated(pvalues(model, ["a", "b"]))


@pytest.mark.parametrize("pattern", ["scattered", "stretches"])
@pytest.mark.parametrize(("rate", "n_frames"), RATES)
def test_auto_holds_with_a_tenth_of_the_frames_censored(pattern, rate, n_frames):
    random = np.random.default_rng(2)
    values = np.hstack([noise(kind, rate, n_frames, 1500, random) for kind in KINDS])
    kept = null_noise.censoring(pattern, n_frames, random)
    values[np.setdiff1d(np.arange(n_frames), kept)] = 1e3
    for p in np.split(pvalues(fit([values], rate, "block", sample_masks=kept), "a"), len(KINDS)):
        assert_calibrated(p)


def test_a_minority_of_vessels_is_calibrated_too():
    random = np.random.default_rng(3)
    values = np.hstack(
        [
            noise("white", 2.5, 900, 19000, random),
            30 * noise("ar + wave + white", 2.5, 900, 1000, random),
        ]
    )
    assert_calibrated(pvalues(fit([values], 2.5, "block"), "a")[19000:])


@pytest.mark.long
def test_noise_that_all_voxels_share_does_not_pass_for_evidence():
    random, found = np.random.default_rng(4), []
    for _ in range(150):
        values = noise("ar + white", 1.0, 300, 1, random) + 0.1 * random.standard_normal((300, 60))
        found.append(pvalues(fit([values], 1.0, "block"), "a")[0])
    assert np.sum(np.array(found) < 0.05) <= stats.binom.isf(1e-3, 150, 0.065)


@pytest.mark.parametrize(("rate", "n_frames"), RATES)
@pytest.mark.parametrize("kind", KINDS)
def test_low_passed_data_are_noticed_and_still_tested(kind, rate, n_frames):
    times = np.arange(n_frames) / rate
    response = fusiglm.make_first_level_design_matrix(
        times, null_noise.events("block", n_frames / rate), "verhoef2025"
    )
    values = noise(kind, rate, n_frames, 1600, np.random.default_rng(5))
    values[:, :100] += 2 * response[["a"]].to_numpy()
    with pytest.warns(fusiglm.FusiglmNotice, match="low-pass"):
        model = fit([null_noise.low_pass(values, rate).astype(np.float32)], rate, "block")
    p = pvalues(model, "a")
    assert np.isfinite(p).all()
    assert np.mean(p[100:] < 0.05) < 0.08
    assert np.mean(p[:100] < 0.05) > 0.95
    assert model.compute_contrast("a", output_type="effect")[:100].mean() == pytest.approx(
        2, rel=0.1
    )


@pytest.mark.long
def test_sham_designs_on_real_traces(data):
    traces = fusiglm.load_recording(data / "erol2022" / "traces.tsv")
    events, random, found = read_tsv(data / "erol2022" / "events.tsv"), np.random.default_rng(0), []
    model = fusiglm.FirstLevelModel("verhoef2025", noise_model="auto")
    for _ in range(300):
        sham = pd.DataFrame(
            {"onset": random.uniform(0, 345, 20), "duration": 4.0, "trial_type": "sham"}
        )
        found.append(pvalues(model.fit(traces, pd.concat([events, sham])), "sham"))
    assert 0.03 <= np.mean(np.array(found) < 0.05) <= 0.07
    assert pvalues(model.fit(traces, events), "visual")[0] < 0.01
    # The human preset is so late for a mouse that it finds SC's response with the wrong sign.
    mouse = model.set_params(hrf_model={"name": "gamma", "peak_delay": 1.0, "dispersion": 0.5})
    assert mouse.fit(traces, events).compute_contrast("visual").sel(region="SC") > 3


def test_ar1_warns_where_it_fails_and_auto_does_not(recwarn):
    values = noise("ar + white", 10.0, 3000, 200, np.random.default_rng(6))
    model = fit([values], 10.0, "block")
    assert not recwarn.list
    assert model.diagnostics_[0]["NoiseMemory"] > 2
    with pytest.warns(fusiglm.FusiglmWarning, match="far from white.*'auto'"):
        fit([values], 10.0, "block", "ar1")


def sham_rate(data, design, count, prepare):
    """The voxels share much of their noise, so it takes hundreds of designs to know a rate."""
    random = np.random.default_rng(0)
    found = [
        np.mean(
            null_noise.sham_pvalues(prepare(run[:, ::4], random), design, "auto", random) < 0.05
        )
        for run in null_noise.real_voxels(data).values()
        for _ in range(count)
    ]
    return np.mean(found)


@pytest.mark.long
def test_auto_holds_its_level_for_sham_events_in_real_voxels(data):
    assert 0.035 < sham_rate(data, "events", 200, lambda run, _: run) < 0.065


@pytest.mark.long
def test_auto_holds_its_level_for_sham_blocks_in_noise_like_that_of_real_voxels(data):
    assert 0.035 < sham_rate(data, "blocks", 500, null_noise.redrawn) < 0.065


@pytest.mark.long
def test_sham_blocks_in_real_voxels_pass_no_more_often_than_two_draws_of_noise_allow(data):
    # Blocks meet only a dozen slow cosines, which all voxels share. However many designs are tried,
    # one draw of such noise has a rate of its own, with an SD near 0.03 between redrawn runs.
    assert sham_rate(data, "blocks", 200, lambda run, _: run) < 0.05 + 2 * 0.03 / np.sqrt(2)
