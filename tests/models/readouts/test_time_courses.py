"""Time courses against known responses, plain averages and dense least squares."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import fusiglm
from fusiglm import FirstLevelModel, InputError
from fusiglm.core.readouts.curves import Axes, Curves
from fusiglm.core.readouts.features import common_span, features_of
from fusiglm.core.readouts.minque import Minque

import locked
from null_noise import covariance, noise
from responses import warned
from support import as_run

pytestmark = pytest.mark.filterwarnings("ignore::fusiglm.FusiglmWarning")
TIMES = np.arange(800) / 2


def table(onsets, names="a", duration=2.0):
    return pd.DataFrame(
        {"onset": onsets, "duration": duration, "trial_type": np.resize(list(names), len(onsets))}
    )


def quiet(events, times=TIMES, level=0.0):
    jitter = 1e-3 * np.random.default_rng(0).standard_normal((times.size, 3))
    return as_run(level + locked.signal(events, times) + jitter).assign_coords(time=times)


def courses(run, events, **settings):
    return locked.fit(run, events, **settings).time_courses_


@pytest.mark.parametrize(
    ("design", "changes"),
    [
        ("rapid", {}),
        ("jittered", {"kind": "1/f", "censored": "stretches"}),
        ("regular", {"varying": 1.0}),
    ],
)
def test_curves_of_mixed_rates_are_unbiased_and_their_bands_hold(design, changes):
    usual = {"kind": "ar + wave + white", "rates": (1.0, 2.5, 4.0), "n_voxels": 1500}
    found = locked.animal(design, random=np.random.default_rng(0), **usual | changes)
    errors = found.effect.mean("x") - locked.truth(found)[..., 0]
    assert np.abs(errors / (found.effect.std("x") / 1500**0.5)).max() < 4.5
    assert 93 < locked.coverage(found).mean() < 97


def test_a_groups_band_is_students_and_each_level_has_its_own():
    random = np.random.default_rng(0)
    animals = [locked.animal("jittered", "ar", (1.0,), 4, random, size=n) for n in range(7)]
    group = fusiglm.average_time_courses(animals, ["wt"] * 3 + ["ko"] * 4)
    for level, members in {"wt": animals[:3], "ko": animals[3:]}.items():
        values, own = (
            np.array([each.effect.sel(condition=group.condition) for each in members]),
            group.sel(group=level),
        )
        expected = stats.ttest_1samp(values, 0).confidence_interval()
        np.testing.assert_allclose([own.ci_low, own.ci_high], expected, atol=1e-4)
        assert (own.n_subjects == len(members)).all()


def test_an_animal_that_lacks_a_condition_is_left_out_of_that_alone():
    both, only = table(np.arange(20, 360, 40), "ab"), table(np.arange(20, 360, 40))
    group = fusiglm.average_time_courses([courses(quiet(e), e) for e in (only, both, both)])
    assert group.n_subjects.mean(["delay", "x"]).to_series().to_dict() == {"a": 3, "b": 2}


def test_without_overlap_a_curve_is_the_plain_average_from_its_baseline():
    events, values = table(np.arange(20, 380, 40)), noise("ar", 2, 800, 5, np.random.default_rng(0))
    found = courses(as_run(values), events, drift_model="none").effect[0]
    average = np.mean([values[2 * onset - 10 : 2 * onset + 51] for onset in events.onset], axis=0)
    np.testing.assert_allclose(found, average - average[:10].mean(axis=0), atol=1e-5)


@settings(max_examples=15)
@given(
    st.floats(1.0, 9.0),
    st.floats(-500, 5000),
    st.sampled_from(list(locked.GAPS)),
    st.integers(0, 99),
)
def test_any_rate_origin_and_design_give_the_true_curves(rate, origin, design, seed):
    events = locked.events(design, 400, np.random.default_rng(seed))
    events, times = (
        events.assign(onset=events.onset + origin),
        origin + np.arange(int(400 * rate)) / rate,
    )
    found = courses(quiet(events, times), events)
    np.testing.assert_allclose(found.effect, locked.truth(found).repeat(3, 2), atol=0.06)


def test_percent_confounds_and_modulation_are_taken_into_account():
    events = table(np.cumsum(np.random.default_rng(0).uniform(9, 20, 24)))
    sizes = np.resize([1.0, 2.0, 0.5], 24)
    nuisance = locked.signal(events.assign(onset=events.onset + 1), TIMES)[:, 0] + np.sin(TIMES**2)
    change = locked.signal(events, TIMES, sizes[:, None])[:, 0] + 2 * nuisance
    change -= change.mean()
    run = as_run(np.outer(1 + change / 100, [50, 3000]))
    found = courses(
        run, events.assign(modulation=sizes), confounds=nuisance[:, None], signal_scaling="percent"
    )
    np.testing.assert_allclose(found.effect, locked.truth(found).repeat(2, 2), atol=0.01)
    assert found.attrs["units"] == "percent signal change"


def test_a_response_that_outlasts_the_window_does_not_bend_it():
    events = table(np.cumsum(np.random.default_rng(0).uniform(25, 45, 10)), duration=20.0)
    found = courses(quiet(events), events, time_courses=(-2, 8))
    truth = locked.response("a", found.delay.values, 20.0)
    np.testing.assert_allclose(found.effect[0, :, 0], truth, atol=0.02)


@pytest.mark.parametrize("count", [6, 19])
def test_periodic_events_end_the_curve_at_their_period_with_a_warning(count):
    events, model = table(20 + 20 * np.arange(count)), FirstLevelModel("mouse", time_courses=True)
    assert "too regularly" in warned(model.fit, quiet(events), events)
    found = model.time_courses_.effect[0, :, 0].dropna("delay")
    assert 14 <= found.delay.max() <= 15
    np.testing.assert_allclose(found, locked.response("a", found.delay.values), atol=0.02)


def test_conditions_that_coincide_have_no_curve_and_spare_the_others():
    onsets = np.cumsum(np.random.default_rng(0).uniform(15, 30, 16))
    events = table(onsets, "ab")
    twins = pd.concat([events, events[1::2].assign(trial_type="c")])
    model = FirstLevelModel("mouse", time_courses=True)
    assert "'b', 'c' has no time course" in warned(model.fit, quiet(events), twins)
    found = model.time_courses_.effect.sel(condition="a")
    np.testing.assert_allclose(found[:, 0], locked.response("a", found.delay.values), atol=0.02)


def test_runs_with_events_of_other_durations_share_one_window():
    tables = [table([20, 130, 260], duration=seconds) for seconds in (5.0, 30.0)]
    found = courses(list(map(quiet, tables)), tables, time_courses=True).effect[0, :, 0]
    truth = [locked.response("a", found.delay.values, seconds) for seconds in (5.0, 30.0)]
    np.testing.assert_allclose(found, np.mean(truth, axis=0), atol=0.02)


def test_the_last_point_is_no_noisier_than_the_others():
    random = np.random.default_rng(0)
    events = table(np.cumsum(random.uniform(35, 45, 9)), duration=3.0)
    spread = courses(as_run(random.normal(size=(400, 500)), 1.0), events).effect.std("x")
    assert spread[0, -1] < 1.3 * spread.median()


def test_features_of_a_group_span_what_all_animals_have():
    short, whole = np.ones((2, 1, 6, 1))
    short[:, 4:] = np.nan
    each = [Curves(Axes(("a",), np.arange(6) + 0.5), own, own, own) for own in (short, whole)]
    assert [features_of(own, common_span(each))["area"] for own in each] == [4, 4]


def test_a_curve_stops_where_the_run_does():
    events = table([390.0])
    found = courses(quiet(events), events).effect[0, :, 0].dropna("delay")
    assert found.delay.max() == 9.5
    np.testing.assert_allclose(found, locked.response("a", found.delay.values), atol=0.02)


@pytest.mark.parametrize("rate", [1.0, 2.0])
@pytest.mark.parametrize("phase", [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
def test_events_at_one_place_between_the_frames_have_a_whole_and_quiet_curve(rate, phase):
    times, events = np.arange(int(400 * rate)) / rate, table(np.arange(20, 360, 50) + phase / rate)
    values = locked.signal(events, times) + np.random.default_rng(0).normal(size=(times.size, 2000))
    found = courses(as_run(values, 1 / rate), events).effect[0]
    truth = locked.response("a", found.delay.values)
    np.testing.assert_allclose(found.mean("x"), truth, atol=0.15)
    # A plain average of seven trials has an SD of 0.38.
    assert found.std("x")[2:].max() < 2 * 0.38


def test_slices_are_read_on_their_own_clocks():
    events, delays = table(np.arange(20, 380, 37.3)), np.array([0, 0.4, 0.8])
    times = np.arange(400.0)[:, None] + delays
    values = np.hstack([locked.signal(events, own) for own in times.T])
    run = as_run(values + 1e-3 * np.sin(times**2), 1.0, ["k"])
    found = courses(run.assign_coords(slice_time=(("time", "k"), times)), events)
    np.testing.assert_allclose(found.effect, locked.truth(found).repeat(3, 2), atol=0.06)


def test_an_injections_course_is_in_bins_from_its_baseline():
    times, events = np.arange(1800.0), table([600], ["drug"], 1200.0)
    rise, motion = (
        20 * (1 - np.exp(-np.maximum(times - 600, 0) / 200)),
        np.sin(times**2) + times / 600,
    )
    run = as_run(np.outer(100 + rise + 3 * (motion - motion[:600].mean()), [1, 7]), 1.0)
    asked = {"hrf_model": "phases", "signal_scaling": "percent", "time_courses": True}
    found = courses(run, events, confounds=motion[:, None], **asked)
    assert found.delay[[0, -1]].values.tolist() == [-585, 1185]
    np.testing.assert_allclose(found.effect[0, :, 1], rise.reshape(-1, 30).mean(axis=1), atol=0.1)
    assert found.ci_low.isnull().all()
    assert found.area[0, 0] == pytest.approx(rise.sum(), rel=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_features_are_those_of_a_gaussian(sign):
    delays = np.arange(-5, 25.1, 0.5)
    bell = sign * 4 * np.exp(-0.5 * ((delays - 8.2) / 2) ** 2)
    values = np.stack([bell, sign * np.clip(delays, 0, 3), delays * np.nan], axis=1)[None]
    found = features_of(Curves(Axes(("a",), delays), values, values, values))
    expected = [sign * 4, 8.2, 2 * np.sqrt(8 * np.log(2)), sign * 8 * np.sqrt(2 * np.pi), 25]
    np.testing.assert_allclose([own[0, 0] for own in found.values()], expected, rtol=3e-3)
    assert np.isnan([found["width"][0, 1], *(own[0, 2] for own in found.values())]).all()


def test_the_expected_variance_is_the_dense_one():
    random, kept = np.random.default_rng(0), np.delete(np.arange(400), np.s_[100:130])
    design = np.c_[np.ones(370), linalg.toeplitz(random.random(370) < 0.1, np.zeros(30))]
    vectors, weights = np.linalg.qr(design)[0], np.linalg.pinv(design)[1:]
    weights -= weights[0] / 2
    truth = covariance("ar + white", 2, 400)[np.ix_(kept, kept)]
    noises = np.linalg.cholesky(truth) @ random.standard_normal((370, 4000))
    minque = Minque(weights, vectors, kept, 400)
    found = minque.variances(minque.cosines(noises - vectors @ (vectors.T @ noises)))
    expected = np.diag(weights @ truth @ weights.T)
    np.testing.assert_allclose(found.values.mean(axis=1), expected, rtol=0.05)


def test_threads_change_nothing():
    events, run = (
        table(np.arange(20, 380, 33.1)),
        as_run(noise("ar", 2, 800, 1200, np.random.default_rng(0))),
    )
    xr.testing.assert_identical(courses(run, events, n_jobs=1), courses(run, events, n_jobs=2))


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        ((25, -5), "stop after the onset"),
        ({"window": [0, 1], "step": 5}, "must hold 2 to"),
        ({"steps": 1}, "Did you mean 'step'"),
        ((-5000, 25000), "longer than the run"),
    ],
)
def test_a_bad_window_is_refused(setting, text):
    events = table([20, 90, 170])
    with pytest.raises(InputError, match=text):
        courses(quiet(events), events, time_courses=setting)


def test_a_ready_made_design_has_no_events_to_lock_to():
    events = table([20, 90, 170])
    design = fusiglm.make_first_level_design_matrix(TIMES, events)
    with pytest.raises(InputError, match="need events"):
        FirstLevelModel(time_courses=True).fit(quiet(events), design_matrices=design)


def noise_of_curves(run, onsets, window, kept):
    """Return the largest standard deviation of any point over voxels, and the share of NaN."""
    model = fusiglm.FirstLevelModel("mouse", noise_model="ols", time_courses=window)
    model.fit(run, pd.DataFrame({"onset": onsets, "duration": 5.0}), sample_masks=kept)
    curves = model.time_courses_.effect.values[0]
    return np.nanmax(np.sqrt(np.mean(curves**2, axis=1))), np.isnan(curves).mean()


def test_two_censored_frames_do_not_ruin_a_time_course():
    run = as_run(np.random.default_rng(0).standard_normal((600, 50)), 0.5)
    onsets, kept = [63.106, 81.944, 129.135, 151.018, 174.635, 196.818], np.ones(600, dtype=bool)
    kept[[156, 386]] = False
    size, missing = noise_of_curves(run, onsets, (-4, 14), kept)
    assert (size < 2, missing) == (True, 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_time_course_is_never_finer_than_the_kept_frames_support(seed):
    random = np.random.default_rng(seed)
    for _ in range(15):
        step, count = random.choice([0.2, 0.4, 0.5, 1.0]), random.choice([3, 6])
        onsets = 15 + np.arange(count) * 270 / count + random.uniform(0, 8, count)
        window = (-random.choice([1.0, 4.0, 8.0]), random.choice([6.0, 14.0, 20.0]))
        run = as_run(random.standard_normal((round(300 / step), 30)), step)
        kept = random.random(len(run)) > random.choice([0.003, 0.02, 0.2])
        size, missing = noise_of_curves(run, onsets, window, kept)
        # A point may have twice the noise of a frame, and its zero adds to that.
        assert (size < 3, missing < 0.1) == (True, True)


TRIAL_TIMES, TRIAL_ONSETS = np.arange(800) / 2, np.arange(20, 370, 40.0)


def regular_courses(window, kept=None):
    """Return the curves of nine 4 s events, and their truth."""
    events = pd.DataFrame({"onset": TRIAL_ONSETS, "duration": 4.0})
    response = 6 * fusiglm.make_first_level_design_matrix(TRIAL_TIMES, events, "mouse")["event"]
    noise = np.random.default_rng(1).standard_normal((800, 200))
    model = fusiglm.FirstLevelModel("mouse", time_courses=window)
    model.fit(as_run(noise + response.to_numpy()[:, None], 0.5), events, sample_masks=kept)
    courses = model.time_courses_.isel(condition=0)
    first = response[TRIAL_TIMES < 60]
    return courses, np.interp(courses.delay, first.index - 20, first, right=0)


@pytest.mark.parametrize("censored", [(0, 2), (0, 3.5), (0, 4), (0, 8), (3, 6)])
@pytest.mark.parametrize("step", [0.5, 0.2])
def test_frames_that_are_censored_in_every_trial_leave_a_hole_and_no_more(censored, step):
    lags = (TRIAL_TIMES - 20) % 40
    kept = (lags < censored[0]) | (lags >= censored[1])
    courses, truth = regular_courses({"window": (-5, 20), "step": step}, kept)
    hole = ((courses.delay > censored[0] - 0.5) & (courses.delay < censored[1])).values
    np.testing.assert_array_equal(courses.effect.isnull().any("x"), hole)
    np.testing.assert_allclose(courses.effect.mean("x")[~hole], truth[~hole], atol=0.3)
    assert courses.effect.std("x").max() < 0.6
    assert courses.area.isnull().all()


@pytest.mark.parametrize("stop", [150, 200, 300])
def test_a_window_of_many_regular_events_ends_at_their_interval(stop):
    with pytest.warns(fusiglm.FusiglmWarning, match="too regularly"):
        courses = regular_courses({"window": (-5, stop), "step": 1.0})[0]
    assert courses.until.max() < 40
    assert courses.area.values.mean() == pytest.approx(24, rel=0.1)
