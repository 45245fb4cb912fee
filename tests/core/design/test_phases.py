"""Conditions that last minutes."""

import numpy as np
import pytest

import fusiglm

from disturbed import COURSES, fit, injection, table, unit_noise
from null_noise import assert_calibrated, pvalues
from responses import effect, said
from support import as_run

DRUG = table([600], 1200.0, "drug")
ONE_RUN = "one run cannot tell"


def change(run, start, stop, baseline=(0, 600)):
    """The mean of a stretch over that of the baseline, in percent."""
    during, before = (
        run.where((run.time >= a) & (run.time < b)).mean("time").values
        for a, b in ((start, stop), baseline)
    )
    return 100 * (during / before - 1)


def phases(run, events, **settings):
    return fit(run, events, "phases", signal_scaling="percent", **settings)


@pytest.mark.parametrize("noise_model", ["auto", "ols", "ar1"])
@pytest.mark.parametrize(
    ("course", "rate"), [("step", 0.5), ("slow rise", 1.0), ("rise and decay", 2.5)]
)
def test_the_effect_is_the_mean_change_from_the_baseline(course, rate, noise_model):
    run, truth = injection(np.full(100, -18.0), course, rate, 100, np.random.default_rng(0))
    model, text = said(phases, run, DRUG, noise_model=noise_model)
    np.testing.assert_allclose(effect(model, "drug"), change(run, 600, 1800))
    assert effect(model, "drug").mean() == pytest.approx(truth[0], rel=0.05)
    assert ONE_RUN in text


@pytest.mark.parametrize("size", [0, 30])
def test_without_slow_noise_the_variance_is_true_whatever_the_rise(size):
    rise = np.r_[np.zeros(600), COURSES["slow rise"](np.arange(1200.0))]
    values = unit_noise(1.0, 1800, 2000, np.random.default_rng(1)) + size * rise[:, None]
    model = fit(as_run(values, 1.0), DRUG, "phases")
    variance = model.compute_contrast("drug", output_type="variance").mean().item()
    assert variance == pytest.approx(effect(model, "drug").var(), rel=0.2)


def test_the_group_test_holds_its_level_under_slow_noise():
    random = np.random.default_rng(2)
    runs = (injection(np.zeros(2000), "step", 0.2, 2000, random)[0] for _ in range(6))
    group = fusiglm.SecondLevelModel().fit([phases(run, DRUG) for run in runs], "drug")
    assert_calibrated(pvalues(group, "intercept"))


def test_bins_are_means_too_and_the_phase_is_their_mean():
    run = injection(np.full(5, 10.0), "rise and decay", 1.0, 5, np.random.default_rng(3))[0]
    model = phases(run, table([600], 1000.0, "drug"), phase_bins=300)
    edges = [(0, 300), (300, 600), (600, 900), (900, 1000)]
    names = [f"drug_{start}to{stop}s" for start, stop in edges]
    assert list(model.design_matrices_[0]) == [*names, "outside_phases", "constant"]
    for name, (start, stop) in zip(["drug", *names], [(0, 1000), *edges], strict=True):
        np.testing.assert_allclose(effect(model, name), change(run, 600 + start, 600 + stop))
    assert effect(model, "basis(drug)").shape == (4, 5)


@pytest.mark.parametrize("name", ["baseline", "vehicle"])
def test_a_first_phase_that_opens_the_run_is_the_baseline(name):
    run = injection(np.full(5, 10.0), "slow rise", 1.0, 5, np.random.default_rng(4))[0]
    events = table([0, 600, 1300], [500.0, 700, 500], [name, "drug", "washout"])
    model = phases(run, events)
    np.testing.assert_allclose(effect(model, "drug"), change(run, 600, 1300, (0, 500)))
    np.testing.assert_allclose(effect(model, "washout"), change(run, 1300, 1800, (0, 500)))


def test_a_pause_for_the_injection_and_censored_frames_leave_the_mean():
    run = injection(np.full(5, 10.0), "step", 1.0, 5, np.random.default_rng(5))[0]
    paused = run.drop_sel(time=np.arange(570.0, 640))
    model = fusiglm.FirstLevelModel("phases", noise_model="auto", signal_scaling="percent")
    model.fit(paused, DRUG, sample_masks=~paused.time.isin(range(900, 930)).values)
    kept = paused.drop_sel(time=np.arange(900.0, 930))
    np.testing.assert_allclose(effect(model, "drug"), change(kept, 600, 1800))


def test_a_polynomial_trend_comes_from_the_baseline_alone():
    times = np.arange(1800.0)
    rise = np.r_[np.zeros(600), COURSES["slow rise"](times[:1200])]
    run = as_run((0.01 * times + 5 * rise)[:, None], 1.0)
    model = fit(run, DRUG, "phases", "ols", drift_model="polynomial")
    assert effect(model, "drug")[0] == pytest.approx(5 * rise[600:].mean())


def test_the_name_baseline_wins_and_markers_and_slight_overlaps_do_no_harm():
    run = injection(np.full(5, 10.0), "slow rise", 1.0, 5, np.random.default_rng(7))[0]
    names = ["settling", "Baseline", "injection", "drug"]
    model = phases(run, table([0, 300, 600, 600], [300.0, 301, 0, 1200], names))
    assert list(model.design_matrices_[0]) == ["settling", "drug", "constant"]
    np.testing.assert_allclose(effect(model, "drug"), change(run, 600, 1800, (300, 600)))
    with pytest.raises(fusiglm.InputError, match="already a change from the baseline"):
        model.compute_contrast("drug - Baseline")


def test_a_phase_outlives_a_censored_bin():
    run = injection(np.full(5, 10.0), "slow rise", 1.0, 5, np.random.default_rng(8))[0]
    model = fusiglm.FirstLevelModel("phases", signal_scaling="percent", phase_bins=60)
    model.fit(run, DRUG, sample_masks=np.r_[:600, 660:1800])
    np.testing.assert_allclose(effect(model, "drug"), change(run, 660, 1800))


def test_a_probe_that_moves_within_a_phase_is_reported():
    random = np.random.default_rng(9)
    run = injection(np.full(100, 18.0), "step", 1.0, 100, random)[0]
    assert "jumps" not in said(phases, run, DRUG)[1]
    run[1000:] += random.normal(0, 100, 100)
    assert "the baseline jumps at 1 frame" in said(phases, run, DRUG)[1]


def test_a_slow_difference_is_slow_though_its_conditions_fill_the_run():
    run = injection(np.zeros(5), "step", 1.0, 5, np.random.default_rng(10))[0]
    events = table([0, 600], [600.0, 1200], ["before", "drug"])
    assert ONE_RUN in said(fit, run, events, "mouse", low_cutoff="auto")[1]


def test_phases_in_minutes_are_doubted():
    design = fusiglm.make_first_level_design_matrix
    assert "in seconds" in said(design, np.arange(1800), table([10], 20.0), "phases")[1]


@pytest.mark.parametrize(("rate", "size"), [(1.0, 3.0), (2.5, -30.0)])
def test_a_long_boxcar_gives_its_mean_or_says_what_absorbs_it(rate, size):
    run, truth = injection(np.full(100, size), "slow rise", rate, 100, np.random.default_rng(6))
    text = said(fit, run, DRUG, "none")[1]
    assert "absorb most of 'drug'" in text
    assert "hrf_model = 'phases'" in text
    model, text = said(fit, run, DRUG, "none", drift_model=None)
    assert effect(model, "drug").mean() == pytest.approx(5 * truth[0], abs=1.5)
    assert ONE_RUN in text


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (table([600, 1000], 800.0, ["drug", "blocker"]), "'drug' and 'blocker' overlap at 1000 s"),
        (table([600], 0.0), "'a' is no phase"),
        (DRUG.assign(modulation=2), "has a modulation"),
        (table([0], 1800.0), "leaves no baseline"),
    ],
)
def test_events_that_are_no_phases_are_refused(events, message):
    with pytest.raises(fusiglm.InputError, match=message):
        fusiglm.make_first_level_design_matrix(np.arange(1800), events, "phases")


def test_bins_need_phases():
    with pytest.raises(fusiglm.InputError, match="phase_bins has no effect"):
        fusiglm.make_first_level_design_matrix(np.arange(1800), DRUG, phase_bins=60)
