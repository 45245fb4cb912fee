"""Single trials against one dense model for each, and against their true sizes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusiglm import FirstLevelModel, InputError, make_first_level_design_matrix

from null_noise import noise
from responses import warned
from support import as_run

pytestmark = pytest.mark.filterwarnings("ignore::fusiglm.FusiglmWarning")
TIMES = np.arange(400) / 2


def trials(random, count=24, gaps=(2, 10)):
    onsets = 5 + np.cumsum(random.uniform(*gaps, count))
    table = {"onset": onsets, "duration": random.choice([0, 1, 3], count)}
    return pd.DataFrame(table).assign(
        trial_type=random.permutation(["lone", *np.resize(["a", "b"], count - 1)])
    )


def dense(values, events, kept, confounds):
    design = make_first_level_design_matrix(TIMES, events, "mouse", confounds=confounds)
    return pd.DataFrame(np.linalg.lstsq(design.values[kept], values[kept])[0], design.columns)


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(["lss", "lsa"]))
def test_under_ols_they_equal_dense_least_squares(seed, method):
    random = np.random.default_rng(seed)
    events, confounds = trials(random).sample(frac=1, random_state=0), random.normal(size=(400, 2))
    values, kept = 100 + random.normal(size=(400, 3)), np.flatnonzero(random.random(400) < 0.9)
    model = FirstLevelModel("mouse", noise_model="ols", single_trials=method)
    model.fit(as_run(values), events, confounds, sample_masks=kept)
    names = [f"t{index}" for index in events.index]
    if method == "lsa":
        expected = dense(values, events.assign(trial_type=names), kept, confounds).loc[names]
    else:
        each = (events.trial_type.mask(events.index == index, "t") for index in events.index)
        expected = [
            dense(values, events.assign(trial_type=own), kept, confounds).loc["t"] for own in each
        ]
    np.testing.assert_allclose(model.trial_effects_, expected, rtol=1e-8, atol=1e-8)
    np.testing.assert_array_equal(model.trials_.onset, events.onset)


def responses(events):
    own = events.assign(trial_type=[f"t{n}" for n in range(len(events))], modulation=1.0)
    return make_first_level_design_matrix(TIMES, own, "mouse", drift_model=None).values[:, :-1]


@pytest.mark.parametrize("method", ["lss", "lsa"])
@pytest.mark.parametrize("noise_model", ["ols", "ar2", "auto"])
def test_an_estimate_is_the_events_whole_height_in_percent(method, noise_model):
    random = np.random.default_rng(0)
    events = trials(random).assign(modulation=np.resize([1, 2.0], 24), reward=random.random(24))
    sizes = events.modulation * (
        events.trial_type.map({"a": 3, "b": -2, "lone": 1}) + events.reward
    )
    change = responses(events) @ sizes
    values = (100 + (change - change.mean())[:, None] + 0.01 * noise("ar", 2, 400, 50, random)) * 7
    model = FirstLevelModel(
        "mouse + derivative",
        noise_model=noise_model,
        signal_scaling="percent",
        modulators=["reward"],
        single_trials=method,
    ).fit(as_run(values), events)
    np.testing.assert_allclose(model.trial_effects_.mean("x"), sizes, atol=0.02)


def test_whitening_makes_them_more_precise_in_slow_noise():
    random = np.random.default_rng(0)
    events, run = trials(random), as_run(noise("1/f", 2, 400, 500, random))
    errors = {
        name: FirstLevelModel("mouse", noise_model=name, single_trials=True)
        .fit(run, events)
        .trial_effects_.std()
        for name in ("ols", "auto")
    }
    assert errors["auto"] < 0.97 * errors["ols"]


def test_one_against_the_rest_stays_stable_where_all_at_once_does_not():
    random = np.random.default_rng(0)
    events = trials(random, 120, (0.8, 2)).assign(duration=1.0)
    run, model = as_run(random.normal(size=(400, 200))), FirstLevelModel("spm", noise_model="ols")
    assert "overlap" not in warned(model.set_params(single_trials=True).fit, run, events)
    alone = 1 / np.linalg.norm(make_first_level_design_matrix(TIMES, events[:1], "spm").iloc[:, 0])
    assert model.trial_effects_.std() < 2 * alone
    assert "Set single_trials to 'lss'" in warned(
        model.set_params(single_trials="lsa").fit, run, events
    )


@pytest.mark.parametrize("method", ["lss", "lsa"])
def test_an_unseen_event_is_nan_and_keeps_its_row(method):
    events = pd.DataFrame({"onset": [10, 40, 80, 120, 160, 199.4], "duration": 2.0})
    run, kept = as_run(np.random.default_rng(0).normal(size=(400, 4))), np.r_[0:155, 225:400]
    model = FirstLevelModel("mouse", noise_model="ols", single_trials=method)
    assert "'3', '6' are NaN" in warned(model.fit, run, events, sample_masks=kept)
    assert model.trial_effects_.isnull().all("x").values.tolist() == [0, 0, 1, 0, 0, 1]


def test_the_table_keeps_the_events_columns_whatever_they_are_called():
    columns = {"onset": [10, 40, 80], "duration": 2, "trial_type": ["a", "skip", "a"]}
    events = pd.DataFrame(columns | {"run": [7, 8, 9], "trial": list("xyz"), "rt": [None, 1, 0.5]})
    run = as_run(np.random.default_rng(0).normal(size=(400, 4)))
    model = FirstLevelModel("mouse", conditions=["a"], single_trials=True).fit([run, run], events)
    table = model.trials_
    assert (table.run_.tolist(), table.run.tolist()) == ([1, 1, 2, 2], [7, 9, 7, 9])
    assert (table.trial.tolist(), table.rt.isna().tolist()) == (list("xzxz"), [1, 0, 1, 0])


def test_fir_has_no_single_trials():
    events = pd.DataFrame({"onset": [10, 40], "duration": 2})
    with pytest.raises(InputError, match="one shape"):
        FirstLevelModel("fir", single_trials=True).fit(as_run(np.eye(400, 3)), events)
