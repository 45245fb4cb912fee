import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from fusiglm import FusiglmWarning, InputError, SecondLevelModel

from groups import DIFFERENCE, SIZES, maps, pvalues, rates, smooth, two_groups


@pytest.mark.parametrize("covariate", [False, True])
@pytest.mark.parametrize("sizes", SIZES)
def test_error_rates_hold_whichever_group_is_noisier(sizes, covariate):
    random = np.random.default_rng(0)
    for ratio in (1 / 3, 1, 3):
        noise = random.standard_normal((sum(sizes), 20_000))
        usual, tail = rates(pvalues(two_groups(noise, sizes, ratio, covariate, random)))
        assert 3.5 <= usual <= 6.5 and tail <= 0.25


@pytest.mark.parametrize("ratio", [1 / 3, 3])
def test_mixed_stays_below_its_level(ratio):
    random = np.random.default_rng(1)
    model = two_groups(
        random.standard_normal((16, 40_000)), (4, 12), ratio, True, random, method="mixed"
    )
    usual, tail = rates(pvalues(model))
    assert usual <= 6.5 and tail <= 0.25


def test_a_ratio_that_varies_over_the_image_is_not_taken_for_certain():
    random = np.random.default_rng(2)
    noise = random.standard_normal((16, 40_000))
    noise[:4] *= np.exp(0.5 * random.standard_normal(40_000))
    usual, tail = rates(pvalues(two_groups(noise, (4, 12), 2, False, random)))
    assert 3.5 <= usual <= 6.5 and tail <= 0.25


def test_a_single_region_gets_welchs_t_and_f():
    random, levels = np.random.default_rng(3), np.repeat(list("abc"), [4, 6, 9])
    values = random.standard_normal(19) * np.repeat([3, 1, 0.5], [4, 6, 9])
    model = SecondLevelModel(formula="1 + g", variance_groups="g")
    model.fit(maps(values[:, None]), confounds=pd.DataFrame({"g": levels}))
    welch = stats.ttest_ind(values[:4], values[4:10], equal_var=False)
    assert model.compute_contrast(DIFFERENCE, output_type="statistic") == pytest.approx(
        welch[0], 1e-4
    )
    assert pvalues(model) == pytest.approx(welch.pvalue, 1e-4)
    assert pvalues(model, "main(g)") == pytest.approx(anova_oneway(values, levels).pvalue, 1e-4)


def test_the_effect_is_recovered_and_equal_variances_cost_no_power():
    noise, power = np.random.default_rng(4).standard_normal((16, 5000)), []
    for groups in ("g", None):
        random = np.random.default_rng(5)
        model = two_groups(noise, (4, 12), 1, True, random, 1.7, variance_groups=groups)
        power.append(rates(pvalues(model))[0])
        effect = model.compute_contrast(DIFFERENCE, output_type="effect")
        assert float(effect.mean()) == pytest.approx(1.7, abs=0.05)
    assert power[1] > 50 and power[1] - power[0] < 5


def test_voxels_that_some_animals_lack_keep_their_level():
    random = np.random.default_rng(6)
    noise = random.standard_normal((15, 20_000))
    noise[random.random(noise.shape) < 0.1] = np.nan
    p = pvalues(two_groups(noise, (5, 10), 3, False, random, min_coverage=0.6))
    usual, tail = rates(p[np.isfinite(p)])
    assert np.isfinite(p).mean() > 0.99 and 3.5 <= usual <= 6.5 and tail <= 0.25


@pytest.mark.parametrize(
    "statistic",
    ["max_t", *(pytest.param(s, marks=pytest.mark.long) for s in ("cluster_mass", "tfce"))],
)
def test_permutation_holds_the_familywise_error(statistic):
    random, errors = np.random.default_rng(7), 0
    for seed in range(300):
        model = two_groups(smooth(random, 16, 12), (4, 12), 3, seed % 2, random)
        p = model.permutation_test(DIFFERENCE, statistic, 59, seed, cluster_forming_p=0.01)
        errors += float(p.min()) <= 0.05
    assert errors <= stats.binom.ppf(0.995, 300, 0.05)


def test_permutation_finds_a_real_difference_on_its_own_side():
    random, effect = np.random.default_rng(8), np.zeros((24, 24))
    effect[:6, :6] = 9
    model = two_groups(smooth(random, 15), (5, 10), 2, True, random, effect)
    found = model.permutation_test(DIFFERENCE, n_permutations=500, two_sided=False) < 0.05
    assert found[:6, :6].mean() > 0.8 and found[8:, 8:].sum() == 0
    assert (
        model.permutation_test("main(g)", n_permutations=500, two_sided=False)[:6, :6].min() > 0.5
    )


def test_unequal_variances_are_named_only_when_they_are_clear():
    random = np.random.default_rng(9)
    with pytest.warns(FusiglmWarning, match=r"'a' have 2\.0 times.*Set variance_groups to 'g'"):
        two_groups(
            random.standard_normal((15, 5000)), (5, 10), 2, False, random, variance_groups=None
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n_voxels in (1, 3, 30, 3000) * 10:
            shared = random.standard_normal((15, 1))
            noise = random.standard_normal((15, n_voxels)) + shared
            two_groups(noise, (5, 10), 1, False, random, variance_groups=None)
    assert not [each for each in caught if "variance_groups" in str(each.message)]


def test_a_ready_made_design_is_checked_and_can_have_variance_groups():
    values = np.random.default_rng(10).standard_normal((15, 5000))
    values[:5] *= 2
    design = pd.DataFrame({"ko": [1] * 5 + [0] * 10, "intercept": 1})
    with pytest.warns(FusiglmWarning, match="Set variance_groups to 'ko'"):
        SecondLevelModel().fit(maps(values), design_matrix=design)
    model = SecondLevelModel(variance_groups="ko").fit(maps(values), design_matrix=design)
    assert 3.5 < rates(pvalues(model, "ko"))[0] < 6.5


def test_what_cannot_be_a_variance_group_is_refused_or_named():
    values = maps(np.random.default_rng(11).standard_normal((7, 50)))
    table = pd.DataFrame({"g": list("aaabbbc"), "age": range(7)})
    with pytest.raises(InputError, match="have a single subject"):
        SecondLevelModel(formula="1 + age", variance_groups="age").fit(values, confounds=table)
    with pytest.raises(InputError, match=r"variance_groups names 'gg'.*Did you mean 'g'"):
        SecondLevelModel(formula="1", variance_groups="gg").fit(values, confounds=table)
    with pytest.warns(FusiglmWarning, match="'c' has a single subject"):
        SecondLevelModel(formula="1 + g", variance_groups="g").fit(values, confounds=table)


def outlying(values, **settings):
    table = pd.DataFrame({"g": np.repeat(["a", "b"], [4, len(values) - 4])})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SecondLevelModel(**{"formula": "1"} | settings).fit(maps(values), confounds=table)
    return [str(each.message).split()[1] for each in caught if "as far from" in str(each.message)]


def test_outliers_are_named_and_a_different_or_noisier_group_is_not():
    random = np.random.default_rng(12)
    values = 1 + smooth(random, 8)
    assert outlying(values) == []
    values[2] -= 6
    assert outlying(values) == ["3"]
    values[6] *= 7
    assert sorted(outlying(values)) == ["3", "7"]
    values = smooth(random, 16)
    values[:4] = 10 + 3 * values[:4]
    assert outlying(values, formula="1 + g") == []
    values[9] *= 4
    assert outlying(values, formula="1 + g") == ["10"]
    assert sum(bool(outlying(random.standard_normal((8, 3)))) for _ in range(100)) <= 3
