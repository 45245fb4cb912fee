"""Each adaptive step fires on data that call for it, is reported, and can be switched off."""

import json
from pathlib import Path

import numpy as np
import pytest

import fusiglm
from fusiglm.core.adapt.steps import STEPS

import small_study
from disturbed import as_recording, trials
from fit_cases import CASES, Case
from responses import RATE, said
from support import ROOT


def many_segments():
    return Case(*as_recording(trials(30, RATE, 60, np.random.default_rng(0)), RATE, 100.0))


FIRING = {
    "blank_frames": CASES["blank_frames"],
    "column_roles": CASES["ready_made"],
    "slow_blocks": CASES["slow_blocks"],
    "baseline_steps": CASES["joined_trials"],
    "variance_classes": CASES["unsteady_in_some_voxels"],
    "frame_weights": CASES["unsteady"],
    "absorbed_baselines": many_segments,
    "gap_classes": CASES["few_censored"],
    "high_pass": CASES["band_passed"],
    "low_pass": CASES["low_passed"],
    "hrf_mismatch": CASES["mismatch_in_all"],
    "crosstalk": CASES["mismatch_in_a_few"],
    "noise_peaks": CASES["breathing"],
    "noise_order": CASES["steady"],
    "filtered_least_squares": CASES["fir_on_smoothed_frames"],
    "single_precision": CASES["steady"],
}


def entry(model, name):
    return next(step for step in model.diagnostics_[0]["Steps"] if step["Name"] == name)


# The other two have no part in a fit without confounds, and are tested with their own data.
@pytest.mark.parametrize(
    "step",
    [s for s in STEPS if s.name not in ("filtered_confounds", "shrinkage")],
    ids=lambda step: step.name,
)
def test_a_step_fires_is_reported_and_can_be_switched_off(step):
    case = FIRING[step.name]()
    on, text_on = said(case.fit)
    off, text_off = said(case.fit, adapt={step.name: False})
    taken, left = entry(on, step.name), entry(off, step.name)
    assert (taken["Enabled"], taken["Fired"], taken["Description"]) == (True, True, step.methods)
    assert np.isfinite([taken["Statistic"], taken["Threshold"]]).all()
    assert (left["Enabled"], left["Fired"], "Description" in left) == (False, False, False)
    assert not np.array_equal(case.maps(on), case.maps(off), equal_nan=True)
    assert "calibrated" not in text_on
    assert f"adapt switches off '{step.name}'" in text_off
    assert step.harm in text_off
    json.dumps(on.diagnostics_ + off.diagnostics_, allow_nan=False)


def test_clean_data_take_only_the_routine_steps():
    case = CASES["double_precision"]()
    model, text = said(case.fit, adapt={"low_pass": True})
    fired = {step["Name"] for step in model.diagnostics_[0]["Steps"] if step["Fired"]}
    assert (fired, text) == ({"hrf_mismatch", "crosstalk", "noise_order"}, "")


@pytest.mark.parametrize("name", ["vast_drift", "deep_stopband_fitted_whole", "double_precision"])
def test_single_precision_is_not_used_where_it_would_show(name):
    assert not entry(CASES[name]().fit(), "single_precision")["Fired"]


@pytest.mark.parametrize("scale", [1e-30, 1e25])
@pytest.mark.parametrize("voxels", [slice(None), slice(3, 4)])
def test_z_does_not_depend_on_units_beyond_the_range_of_float32_squares(scale, voxels):
    case = CASES["unsteady"]()
    expected = case.fit().compute_contrast("a")
    case.run.values[:, voxels] *= np.float32(scale)
    np.testing.assert_allclose(case.fit().compute_contrast("a"), expected, atol=2e-3)


def test_a_misspelt_step_is_refused():
    with pytest.raises(fusiglm.InputError, match="Did you mean 'baseline_steps'"):
        CASES["three_traces"]().fit(adapt={"baseline_step": False})


@pytest.mark.usefixtures("empty_folder")
def test_the_dry_run_and_the_report_say_that_a_step_is_off():
    small_study.bids()
    first = {"noise_model": "auto", "adapt": {"noise_order": False}}
    assert (
        "not the analysis whose p-values were calibrated" in small_study.foreseen("s", first).said
    )
    small_study.analyse("s", first)
    report = Path("out/report.html").read_text("utf-8")
    assert "switched off (noise_order), so this is not the analysis whose error rates" in report
    assert "<td>noise_order</td><td>switched off" in report
    diagnostics = json.loads(next(Path("out").glob("sub-01/*_diagnostics.json")).read_text())
    assert [step["Name"] for step in diagnostics["Steps"] if not step["Enabled"]] == ["noise_order"]


@pytest.mark.parametrize("page", ["methods.md", "contributing.md"])
def test_the_manual_names_every_step(page):
    text = (ROOT / "docs" / page).read_text("utf-8")
    assert [step.name for step in STEPS if f"`{step.name}`" not in text] == []
