"""Partial correlations against SciPy's, and the p-values of seeds."""

import numpy as np
import pytest
from scipy import stats

from fusiglm import FirstLevelModel, InputError, SecondLevelModel

import locked
from null_noise import noise
from responses import warned
from support import as_run, blocks

pytestmark = pytest.mark.filterwarnings("ignore::fusiglm.FusiglmWarning")
FIRST_TWO = np.arange(30) < 2


def partial_r(signal, values, others):
    both = np.c_[signal, values]
    both -= others @ np.linalg.lstsq(others, both)[0]
    return stats.pearsonr(both[:, :1], both[:, 1:], axis=0).statistic


def slow_run(seed, shared=0.0):
    random = np.random.default_rng(seed)
    values = noise("ar + white", 2, 400, 30, random)
    values[:, :10] += shared * noise("ar", 2, 400, 1, random) * np.repeat([1, -1], 5)
    return as_run(100 + values)


@pytest.mark.parametrize("noise_model", ["ols", "ar2", "auto", "reml"])
def test_r_is_pearsons_of_residuals_under_any_noise_model(noise_model):
    runs, kept = [slow_run(0), slow_run(1)], np.r_[0:100, 120:400]
    model = FirstLevelModel("mouse", noise_model=noise_model, signal_scaling="percent")
    design = model.fit(runs, blocks(200), sample_masks=kept).design_matrices_[0].iloc[kept]
    # With the sum of a and b in the model, a's own column carries their difference.
    others = np.c_[design.a + design.b, design.drop(columns=["a", "b"])]
    each = [partial_r(design.a, run.values[kept], others) for run in runs]
    found = model.compute_contrast("a - b", output_type="correlation")
    np.testing.assert_allclose(found, np.tanh(np.arctanh(each).mean(axis=0)), atol=1e-6)


def test_frames_that_are_weighted_still_give_pearsons_r():
    events, run = blocks(200, ("a",)), slow_run(0)
    design = FirstLevelModel("mouse").fit(run, events).design_matrices_[0]
    run = 100 + (run - 100) * (1 + 2 * design.a.values[:, None])
    model = FirstLevelModel("mouse", noise_model="auto").fit(run, events)
    assert model.diagnostics_[0]["FramesWeighted"]
    expected = partial_r(design.a, run.values, design.drop(columns="a").values)
    np.testing.assert_allclose(
        model.compute_contrast("a", None, "correlation"), expected, atol=1e-6
    )


@pytest.mark.parametrize("asked", [(["a", "b"],), ("constant",), ("a", "F")])
def test_only_a_t_contrast_of_a_regressor_has_an_r(asked):
    model = FirstLevelModel("mouse").fit(slow_run(0), blocks(200))
    with pytest.raises(InputError, match="has a correlation"):
        model.compute_contrast(*asked, output_type="correlation")


def test_a_seeds_effect_is_fishers_z_and_other_terms_are_untouched():
    run, events, seeds = slow_run(0, 2), blocks(200), {"s": FIRST_TWO, "t": np.arange(30) == 3}
    model, plain = (FirstLevelModel("mouse", seeds=own).fit(run, events) for own in (seeds, None))
    r = partial_r(run[:, :2].mean("x"), run.values, plain.design_matrices_[0].values)
    np.testing.assert_allclose(model.compute_contrast("seed_s", None, "effect"), np.arctanh(r))
    np.testing.assert_allclose(model.compute_contrast("seed_s", None, "correlation"), r)
    np.testing.assert_array_equal(model.compute_contrast("a"), plain.compute_contrast("a"))
    assert np.flatnonzero(model.compute_contrast("seed_t").isnull()).tolist() == [3]
    with pytest.raises(InputError, match="on its own"):
        model.compute_contrast("seed_s - seed_t")


@pytest.mark.parametrize(
    ("kind", "change"),
    [("ar + wave + white", None), ("breathing", None), ("1/f", "low-passed"), ("ar", "stretches")],
)
def test_seeds_of_independent_slow_noise_hold_their_level(kind, change):
    ours, plain = locked.seed_pvalues(kind, 2.5, 900, 10, 1000, np.random.default_rng(0), change)
    assert 0.035 < np.mean(ours < 0.05) < 0.065
    assert np.mean(plain < 0.05) > 0.25


def test_seeds_of_rest_go_to_the_group_with_their_sign_and_size():
    models = [FirstLevelModel(seeds={"s": FIRST_TWO}).fit(slow_run(n, 2)) for n in range(8)]
    group = SecondLevelModel(method="mixed").fit(models, "seed_s")
    # The shared signal has a variance of 4, a voxel's noise of 2, and the seed's of 1.
    expected = np.arctanh(4 / np.sqrt(6 * 5)) * np.repeat([1, -1, 0], [3, 5, 20])
    np.testing.assert_allclose(
        group.compute_contrast(output_type="effect")[2:], expected, atol=0.15
    )


def test_a_seed_outside_the_mask_or_among_the_confounds_has_no_map():
    run, seeds = slow_run(0), {"s": FIRST_TWO}
    assert "no voxel" in warned(FirstLevelModel(seeds=seeds, mask=~FIRST_TWO).fit, run)
    mean = run.values[:, :2].mean(axis=1, keepdims=True)
    assert "among the confounds" in warned(FirstLevelModel(seeds=seeds).fit, run, confounds=mean)
