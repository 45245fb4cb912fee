"""hrf_model="auto" on simulated responses. `make calibration` has the full null battery."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fusiglm
from fusiglm.core.contrasts.selection import Search, tube_factor
from fusiglm.core.response.family import TIMES, Shape, splines
from fusiglm.core.response.probe import effective_count

from null_noise import pvalues
from responses import RATE, effect, events, fit, gamma, noise, peak_of, regressors, said
from support import as_run

SHORT = {"rate": 1.0, "n_frames": 300}


def responding(truth, table, n_voxels, active, size, seed=0):
    values = noise(n_voxels, np.random.default_rng(seed))
    response = regressors(table, truth)[["a"]].to_numpy()
    values[:, :active] += size * response
    return values


@pytest.mark.parametrize(("design", "size"), [("block", 2.0), ("event", 8.0)])
@pytest.mark.parametrize(
    "truth", [gamma(0.7), gamma(1.0, 0.8), gamma(3.0), gamma(6.0), "mouse", "boynton"], ids=str
)
def test_the_peak_the_effect_and_nearly_all_of_z_are_recovered(truth, design, size):
    table = events(design)
    values = responding(truth, table, 400, 40, size)
    (learned, text), known = said(fit, values, table, "auto"), fit(values, table, truth)
    assert not text
    assert peak_of(learned) == pytest.approx(peak_of(known), rel=0.15)
    assert effect(learned)[:40].mean() == pytest.approx(size, rel=0.15)
    ours, best = (model.compute_contrast("a")[:40].mean() for model in (learned, known))
    assert ours > 0.9 * best
    assert learned.hrf_.integrate("time") == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("design", "size"), [("block", 2.0), ("event", 8.0)])
def test_a_response_with_a_tail_that_no_gamma_has_still_gives_its_peak_and_z(design, size):
    table = events(design)
    values = responding("claron2021", table, 400, 40, size)
    learned, known = (fit(values, table, hrf) for hrf in ("auto", "claron2021"))
    assert peak_of(learned) == pytest.approx(peak_of(known), rel=0.15)
    ours, best = (model.compute_contrast("a")[:40].mean() for model in (learned, known))
    assert ours > 0.9 * best


@pytest.mark.parametrize(("truth", "depth"), [("glover", 0.25), (gamma(5.0), 0.0)], ids=str)
def test_an_undershoot_is_fitted_only_where_there_is_one(truth, depth):
    table = events("event")
    model = fit(responding(truth, table, 100, 100, 8.0), table, "auto")
    assert -model.hrf_.min() / model.hrf_.max() == pytest.approx(depth, rel=0.3, abs=1e-9)
    assert effect(model).mean() == pytest.approx(8, rel=0.1)


def test_a_negative_response_stays_negative():
    table = events("block")
    model = fit(responding(gamma(1.5), table, 20, 20, -2.0), table, "auto")
    assert effect(model).mean() == pytest.approx(-2, rel=0.1)
    assert peak_of(model) == pytest.approx(1.5, rel=0.15)


def test_the_map_gives_each_regions_own_peak_with_honest_errors():
    table, peaks = events("event"), np.repeat([1.0, 2.0, np.nan], [150, 150, 300])
    values = noise(600, np.random.default_rng(1))
    for peak in (1.0, 2.0):
        values[:, peaks == peak] += 8 * regressors(table, gamma(peak))[["a"]].to_numpy()
    found = fit(values, table, "auto").time_to_peak_
    assert np.isfinite(found.seconds[300:]).sum() <= 3
    errors = ((found.seconds - peaks) / found.se)[:300]
    assert np.mean(abs(errors) < 2) > 0.85
    assert errors.std() > 0.7
    np.testing.assert_allclose(found.seconds[:300].coarsen(x=150).median(), [1, 2], rtol=0.05)


@pytest.mark.parametrize("size", [4.0, 20.0])
@pytest.mark.parametrize("late", [3.0, 4.5])
def test_regions_too_far_apart_for_one_hrf_get_a_warning_and_keep_their_sign(late, size):
    table, values = events("event").assign(duration=2.0), noise(300, np.random.default_rng(9))
    values[:, :60] += size * regressors(table, gamma(1.0))[["a"]].to_numpy()
    values[:, 60:120] += size * regressors(table, gamma(late))[["b"]].to_numpy()
    model, text = said(fit, values, table, "auto")
    first, last = map(float, re.search(r"peak from ([\d.]+) to ([\d.]+) s", text).groups())
    assert (first, last) == (pytest.approx(1, rel=0.25), pytest.approx(late, rel=0.25))
    assert model.hrf_.min() >= 0
    assert effect(model, "a")[:60].mean() > 0.3 * size
    assert effect(model, "b")[60:120].mean() > 0.3 * size


def test_runs_that_are_too_weak_alone_add_up():
    tables = [events("block"), events("two blocks").query("trial_type == 'a'")] * 4
    runs = [as_run(responding(gamma(4), t, 1, 1, 0.65, n), 1 / RATE) for n, t in enumerate(tables)]
    model, text = said(fusiglm.FirstLevelModel("auto", noise_model="auto").fit, runs, tables)
    assert "nothing responds" not in text
    assert peak_of(model) == pytest.approx(4, rel=0.4)


def test_each_slice_is_learned_on_its_own_clock():
    table, times = events("event"), np.arange(450)[:, None] * 0.8 + [0, 0.4]
    designs = [fusiglm.make_first_level_design_matrix(t, table, gamma(0.8)) for t in times.T]
    values = noise(20, np.random.default_rng(2), 0, 1.25, 450).reshape(450, 2, 10)
    values += 8 * np.column_stack([design["a"] for design in designs])[..., None]
    coords = {"time": times[:, 0], "slice_time": (("time", "z"), times)}
    model = fusiglm.FirstLevelModel("auto").fit(
        xr.DataArray(values, coords, ("time", "z", "x")), table
    )
    np.testing.assert_allclose(model.time_to_peak_.seconds.mean("x"), 0.8, rtol=0.1)


def test_a_continuous_regressor_and_very_many_conditions_teach_it_too():
    random = np.random.default_rng(3)
    speed = pd.DataFrame({"a": np.abs(noise(1, random)[:, 0])})
    column = fusiglm.make_first_level_design_matrix(
        np.arange(900) / RATE, None, gamma(1.2), regressors=speed
    )
    run = as_run(noise(20, random) + 4 * column[["a"]].to_numpy(), 1 / RATE)
    model = fusiglm.FirstLevelModel("auto").fit(run, regressors=speed)
    assert peak_of(model) == pytest.approx(1.2, rel=0.15)
    table = events("event").assign(trial_type="a")
    values = responding(gamma(1.2), table, 20, 20, 6.0)
    trials = table.assign(trial_type=[f"trial{number}" for number in range(len(table))])
    model = fit(values, trials, "auto")
    assert peak_of(model) == pytest.approx(1.2, rel=0.15)
    assert effect(model, dict.fromkeys(trials.trial_type, 1 / len(trials))).mean() == pytest.approx(
        6, rel=0.1
    )


def test_units_order_threads_and_blank_voxels_change_nothing():
    table = events("block")
    values = 100 + responding(gamma(1.0), table, 900, 60, 2.0)
    values[:, 100], values[5, 101] = 0, np.nan
    first, second = fit(values, table, "auto", n_jobs=1), fit(1e9 * values, table[::-1], "auto")
    np.testing.assert_allclose(first.hrf_, second.hrf_, atol=1e-3)
    np.testing.assert_array_equal(fit(values, table, "auto", n_jobs=2).hrf_, first.hrf_)
    assert np.isnan(first.compute_contrast("a")[100:102]).all()


def test_if_nothing_responds_it_says_so_and_fits_a_fixed_response():
    table, values = events("block"), noise(3000, np.random.default_rng(4))
    model, text = said(fit, values, table, "auto")
    assert "nothing responds" in text
    assert np.isnan(model.time_to_peak_.seconds).all()
    np.testing.assert_allclose(
        model.compute_contrast("a"), fit(values, table, gamma(2.0)).compute_contrast("a"), atol=0.05
    )


@pytest.mark.parametrize(
    ("n_voxels", "shared"), [pytest.param(1, 0.0, marks=pytest.mark.long), (40, 0.95)]
)
def test_noise_is_not_fitted(n_voxels, shared):
    random, table, count = np.random.default_rng(5), events("event", 300), 120
    outcomes = [
        said(fit, noise(n_voxels, random, shared, **SHORT), table, "auto", rate=1.0)
        for _ in range(count)
    ]
    found = sum(pvalues(model, name)[0] < 0.05 for model, _ in outcomes for name in "ab")
    assert (
        stats.binom.ppf(1e-3, 2 * count, 0.035) <= found <= stats.binom.isf(1e-3, 2 * count, 0.065)
    )
    learned = sum("nothing responds" not in text for _, text in outcomes)
    assert learned <= stats.binom.isf(1e-3, count, 0.01)


@pytest.mark.parametrize("design", ["two blocks", "event", "adjacent"])
def test_a_null_condition_and_an_equal_one_keep_their_level(design):
    table = events(design)
    columns = regressors(table, gamma(1.3))
    for real, contrast in ((["a"], "b"), (["a", "b"], "a - b")):
        values = noise(3000, np.random.default_rng(6)) + 4 * columns[real].values.sum(1)[:, None]
        assert 0.035 < np.mean(pvalues(fit(values, table, "auto"), contrast) < 0.05) < 0.065


def test_a_late_response_to_one_condition_is_not_taken_for_an_early_one_to_the_next():
    table, random = events("adjacent"), np.random.default_rng(10)
    response = regressors(table, gamma(4.5))[["a"]].to_numpy()
    outcomes = [said(fit, noise(1, random) + 1.4 * response, table, "auto") for _ in range(30)]
    assert any(peak_of(model) < 1.5 for model, _ in outcomes)
    assert any("fits about as well" in text for _, text in outcomes)
    assert min(pvalues(model, "b")[0] for model, _ in outcomes) > 0.001


def test_one_trace_pays_for_the_search_and_many_do_not():
    table, losses = events("event"), []
    for n_voxels in (1, 300):
        values = responding(gamma(1.0), table, n_voxels, n_voxels, 3.0)
        learned = fit(values, table, "auto")
        given = fit(values, table, learned.hrf_)
        np.testing.assert_allclose(effect(learned), effect(given))
        losses.append(float((given.compute_contrast("a") - learned.compute_contrast("a")).mean()))
        contrast = fusiglm.Contrast.from_results(
            learned.results_[0], learned.design_matrices_[0].columns == "a"
        )
        np.testing.assert_allclose(contrast.zscore, learned.compute_contrast("a"))
    assert 0.2 < losses[0] < 1
    assert 0 <= losses[1] < 0.01


@pytest.mark.parametrize("rows", [1, 3])
def test_the_tube_formula_gives_the_simulated_maximum_along_an_arc(rows):
    angles, random = np.linspace(0, 1.2, 40), np.random.default_rng(7)
    path = np.array([np.cos(angles), np.sin(angles)])
    largest = np.sum((random.standard_normal((200_000, rows, 2)) @ path) ** 2, axis=1).max(axis=1)
    limit = stats.chi2.isf(0.002, rows)
    assert np.mean(largest > limit) == pytest.approx(0.002 * tube_factor(limit, 1.2), rel=0.2)


@given(st.floats(0, 6), st.integers(1, 3), st.floats(9, 1e4), st.sampled_from([1, 2, 8]))
def test_the_allowance_keeps_the_order_and_sign_of_z_and_never_raises_it(length, free, total, q):
    z = np.linspace(-40, 40, 801)
    found = Search(length, free, total).corrected(z, "t" if q == 1 else "F", q)
    assert (np.abs(found) <= np.abs(z) + 1e-9).all()
    assert (found * z >= 0).all()
    assert (np.diff(found) > -1e-9).all()


@given(st.floats(0.3, 8), st.floats(0.7, 14), st.floats(0, 0.6), st.floats(3, 14))
def test_the_splines_hold_every_response_of_the_family(peak, sharpness, undershoot, trough):
    shape = Shape(peak, sharpness, undershoot=undershoot, trough=trough)
    steps = np.cumsum([shape.density(), shape.coefficients() @ splines()], axis=1)
    assert np.abs(steps[0] - steps[1]).max() < 0.02 * steps[0].max()
    assert shape.time_to_peak == pytest.approx(TIMES[np.argmax(shape.density())], abs=0.05)


@pytest.mark.parametrize("shared", [0.0, 0.3, 0.9])
def test_the_effective_count_is_that_of_the_true_correlations(shared):
    random = np.random.default_rng(8)
    shams = np.sqrt(1 - shared) * random.standard_normal((400, 200))
    shams += np.sqrt(shared) * random.standard_normal((400, 1))
    assert effective_count(shams) == pytest.approx(200 / (1 + 199 * shared**2), rel=0.2)
