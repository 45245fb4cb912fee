"""Designs whose drifts or confounds take the effect, and runs that say nothing about it."""

import re

import numpy as np
import pandas as pd
import pytest

import fusiglm

from disturbed import fit, sparse, table
from null_noise import events, pvalues
from responses import MODEL, RATE, effect, noise, regressors, said
from support import as_run


def cost(design, contrast=(1,)):
    """The variance with all columns, over that with only the conditions and the constant."""
    own = design[[name for name in design if name in ("a", "b", "constant")]]
    count = len(contrast)
    full, least = (np.linalg.inv(x.T @ x)[:count, :count] for x in (design, own))
    return (contrast @ full @ contrast) / (contrast @ least @ contrast)


def blocks(seconds, rate):
    return table(np.arange(1, 12, 2) * seconds, float(seconds)), round(12 * seconds * rate)


@pytest.mark.parametrize("noise_model", ["ar1", "auto"])
@pytest.mark.parametrize(("seconds", "rate"), [(60, 2.5), (90, 1.0)])
def test_long_blocks_get_a_cutoff_that_restores_their_power(seconds, rate, noise_model):
    design, n_frames = blocks(seconds, rate)
    values = noise(300, np.random.default_rng(0), 0, rate, n_frames)
    values += 0.6 * regressors(design, MODEL, rate, n_frames)[["a"]].to_numpy()
    run = as_run(values, 1 / rate)
    before, text = said(fit, run, design, noise_model=noise_model)
    assert f"inflate its variance {cost(before.design_matrices_[0]):.0f} times" in text
    assert "'cosine_11'" in text
    cutoff = float(re.search(r"low_cutoff = ([\d.]+\d)", text)[1])
    for setting in (cutoff, "auto"):
        model, text = said(fit, run, design, noise_model=noise_model, low_cutoff=setting)
        assert "absorb" not in text
        assert np.mean(pvalues(model, "a") < 0.05) > 0.97
        assert effect(model).mean() == pytest.approx(0.6, rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_automatic_cutoff_is_the_highest_that_costs_little(seed):
    random, times = np.random.default_rng(seed), np.arange(900.0)
    length = random.uniform(5, 120)
    design = table(np.cumsum(random.uniform(1.5, 3, 100) * length), length).query("onset < 880")
    chosen = fusiglm.make_first_level_design_matrix(times, design, MODEL, low_cutoff="auto")
    usual = fusiglm.make_first_level_design_matrix(times, design, MODEL)
    count = chosen.shape[1] - 2
    pd.testing.assert_frame_equal(chosen, usual[list(chosen)])
    assert cost(chosen) <= 1.5
    assert count == 18 or cost(usual[[*chosen, f"cosine_{count + 1}"]]) > 1.5


@pytest.mark.parametrize("design", ["block", "two blocks", "event"])
def test_ordinary_designs_keep_their_drifts_and_raise_no_warning(design):
    run = as_run(noise(5, np.random.default_rng(1)), 1 / RATE)
    model, text = said(fit, run, events(design, 360), low_cutoff="auto")
    pd.testing.assert_frame_equal(model.design_matrices_[0], regressors(events(design, 360), MODEL))
    assert not text


def test_a_confound_that_follows_the_task_is_named_in_a_ready_made_design():
    random, design = np.random.default_rng(2), regressors(sparse("block", 360), MODEL)
    design["heart"], design["speed"] = random.standard_normal((2, 900))
    design["speed"] = design["a"] + 0.1 * design["speed"]
    run = as_run(random.standard_normal((900, 4)), 1 / RATE)
    text = said(fusiglm.FirstLevelModel(noise_model="ols").fit, run, design_matrices=design)[1]
    assert "the columns 'speed' absorb most of 'a'" in text
    assert "low_cutoff" not in text


def test_a_difference_can_be_absorbed_where_its_conditions_are_not():
    onsets = np.arange(0, 720, 20.0)
    design = table(onsets, 17.0, np.where(onsets // 180 % 2, "a", "b"))
    run = as_run(np.random.default_rng(3).standard_normal((1800, 4)), 1 / RATE)
    model, text = said(fit, run, design, None, "ols")
    assert not text
    text = said(model.compute_contrast, "a - b")[1]
    assert (
        f"'a - b', and inflate its variance {cost(model.design_matrices_[0], [1, -1]):.0f}" in text
    )
    assert not said(fit(run, design, None, "ols", low_cutoff="auto").compute_contrast, "a - b")[1]


def animal(random, designs, rate=RATE, size=2):
    n_frames = round(160 * rate)
    runs = [
        noise(200, random, 0, rate, n_frames)
        + size * regressors(own, MODEL, rate, n_frames)[["a"]].to_numpy()
        for own in designs
    ]
    return fit([as_run(run, 1 / rate) for run in runs], designs)


GOOD = table([30, 90, 130], 4.0)


@pytest.mark.parametrize("size", [0, 2])
@pytest.mark.parametrize(("rate", "onset"), [(1.0, 158.0), (2.5, 159.4), (10.0, 158.8)])
def test_a_hopeless_run_is_left_out_whatever_its_effect(rate, onset, size):
    model = animal(np.random.default_rng(4), [GOOD, table([onset], 4.0)], rate, size)
    found, text = said(effect, model)
    assert "run 2 of 2 was left out" in text
    np.testing.assert_array_equal(
        found, effect(animal(np.random.default_rng(4), [GOOD], rate, size))
    )


def test_a_run_with_fewer_events_or_another_rate_stays():
    random = np.random.default_rng(5)
    runs = [as_run(noise(5, random, 0, rate, 160 * rate), 1 / rate) for rate in (1, 10)]
    assert not said(effect, fit(runs, [table([60], 4.0), GOOD]))[1]


def test_an_animal_whose_only_run_is_hopeless_does_not_swamp_the_group():
    random = np.random.default_rng(6)
    models = [animal(random, [own]) for own in [GOOD] * 5 + [table([159.4], 4.0)]]
    group, text = said(fusiglm.SecondLevelModel().fit, models, "a")
    assert "input 6 of 6 was left out of the group" in text
    expected = np.mean([effect(model) for model in models[:5]], axis=0)
    np.testing.assert_allclose(effect(group, "intercept"), expected)
    assert group.permutation_test(blocks=range(6)).min() == 2 / 32
    maps = [model.compute_contrast("a", output_type="effect") for model in models]
    assert "input 6 of 6 may swamp the group" in said(fusiglm.SecondLevelModel().fit, maps)[1]
