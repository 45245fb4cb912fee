import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.multivariate.manova import MANOVA
from statsmodels.stats.multivariate import test_mvmean as hotelling

import fusiglm
from fusiglm import FusiglmWarning, InputError, SecondLevelModel

from groups import by_condition, pvalues, rates, steps, unequally_correlated


def fitted(values, table=None, **settings):
    model = SecondLevelModel(**settings)
    return model.fit(by_condition(values), steps(values.shape[1]), confounds=table)


def test_one_group_gets_hotellings_test_whichever_differences_are_named():
    values = unequally_correlated(np.random.default_rng(0), 7, 3) + np.arange(4)[:, None]
    expected = [hotelling(np.diff(values[:, :, voxel])) for voxel in range(3)]
    others = ["c1 - c2", "c3 - c0", "c0 - c1", "c2 - c0"]
    for model in (fitted(values), SecondLevelModel().fit(by_condition(values), others)):
        statistic = model.compute_contrast(output_type="statistic")
        np.testing.assert_allclose(statistic, [each.statistic for each in expected], rtol=1e-9)
        np.testing.assert_allclose(
            pvalues(model, "mean()"), [e.pvalue for e in expected], rtol=1e-9
        )


@pytest.mark.parametrize("sizes", [(4, 9), (4, 5, 8), (3, 4, 5, 6)])
def test_the_interaction_with_a_factor_is_statsmodels_wilks_lambda(sizes):
    random = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.repeat(list("abcd")[: len(sizes)], sizes)})
    table["x"] = random.standard_normal(len(table))
    values = unequally_correlated(random, len(table), 1)
    values[: sizes[0], 1] += 0.7
    model = fitted(values, table, formula="1 + g + x")
    data = table.assign(
        x=table.x - table.x.mean(), **dict(zip("uvw", np.diff(values[..., 0]).T, strict=True))
    )
    tests = MANOVA.from_formula("u + v + w ~ C(g, Sum) + x", data).mv_test()
    for call, term in {"mean()": "Intercept", "main(g)": "C(g, Sum)", "main(x)": "x"}.items():
        found = [
            model.compute_contrast(call, output_type=k)[0] for k in ("statistic", "dof", "pvalue")
        ]
        row = tests[term]["stat"].loc["Wilks' lambda", ["F Value", "Den DF", "Pr > F"]]
        np.testing.assert_allclose(found, row.astype(float), rtol=1e-8)


@pytest.mark.parametrize("n_conditions", [3, 4])
def test_six_animals_with_unequal_correlations_keep_the_level(n_conditions):
    values = unequally_correlated(np.random.default_rng(2), 6, 20_000)[:, -n_conditions:]
    usual, tail = rates(pvalues(fitted(values), "mean()"))
    assert 3.5 <= usual <= 6.5 and tail <= 0.25


@pytest.mark.parametrize("spread", [(3, 3, 3), (1 / 3, 1 / 3, 1 / 3), (1, 1, 3)])
def test_groups_may_differ_in_their_covariances(spread):
    values = np.random.default_rng(3).standard_normal((15, 3, 20_000))
    values[:5] *= np.array(spread)[:, None]
    table = pd.DataFrame({"g": np.repeat(["a", "b"], [5, 10])})
    usual, tail = rates(
        pvalues(fitted(values, table, formula="1 + g", variance_groups="g"), "main(g)")
    )
    assert usual <= 6.5 and tail <= 0.25


def test_flipping_signs_gives_the_exact_test():
    values = unequally_correlated(np.random.default_rng(4), 7, 4)[:, :3] + np.arange(3)[:, None]
    differences = np.diff(values, axis=1)
    null = [
        [hotelling(differences[:, :, voxel] * np.array(signs)[:, None]).t2 for voxel in range(4)]
        for signs in itertools.product([1, -1], repeat=7)
    ]
    expected = np.mean(np.max(null, axis=1)[:, None] >= np.array(null[0]) * (1 - 1e-9), axis=0)
    np.testing.assert_allclose(fitted(values).permutation_test(), expected)


def test_a_voxel_that_one_animal_lacks_is_tested_in_the_others():
    values = unequally_correlated(np.random.default_rng(5), 8, 2)
    values[3, 2, 0] = np.nan
    found = pvalues(fitted(values, min_coverage=0.8), "mean()")
    assert found[0] == pytest.approx(hotelling(np.diff(np.delete(values, 3, 0)[:, :, 0])).pvalue)
    assert np.isnan(pvalues(fitted(values), "mean()")[0])


def test_too_few_animals_are_refused_and_one_without_a_condition_is_left_out():
    values = unequally_correlated(np.random.default_rng(6), 6, 5)
    with pytest.raises(InputError, match="3 rows needs 4 subjects"):
        fitted(values[:3])
    given = by_condition(values)
    given[0] = given[0].drop_sel(condition="c3")
    with pytest.warns(FusiglmWarning, match="input 1 of 6 was left out.*'c3'"):
        model = SecondLevelModel().fit(given, "c3 - c0")
    effect = model.compute_contrast(output_type="effect")
    np.testing.assert_allclose(effect, np.mean(values[1:, 3] - values[1:, 0], axis=0))


def test_the_f_contrast_of_fitted_models_reaches_the_group():
    events = pd.DataFrame({"onset": np.arange(10, 280, 22), "duration": 6})
    events["trial_type"] = np.resize(list("abc"), len(events))
    models = [
        fusiglm.FirstLevelModel("verhoef2025").fit(
            fusiglm.simulate_run(events, {"a": 1, "b": 3, "c": 2}, shape=(2, 2), seed=seed), events
        )
        for seed in range(6)
    ]
    rows = ["b - a", "c - a"]
    effects = [
        [m.compute_contrast(r, output_type="effect").values.flat[0] for r in rows] for m in models
    ]
    found = pvalues(SecondLevelModel().fit(models, rows), "intercept")
    assert found.flat[0] == pytest.approx(hotelling(np.array(effects)).pvalue)


def test_conditions_that_pandas_labels_are_each_tested_when_no_contrast_is_given():
    values = np.random.default_rng(9).standard_normal((6, 2, 5))
    names = pd.Index(["tone", "light"], name="condition")
    given = [xr.concat(list(map(xr.DataArray, own)), names) for own in values]
    effect = SecondLevelModel().fit(given).compute_contrast(output_type="effect")
    np.testing.assert_allclose(effect.sel(condition="light"), values[:, 1].mean(axis=0))
