import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from pymare.estimators import VarianceBasedLikelihoodEstimator
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests

import fusiglm
from fusiglm import InputError, SecondLevelModel, make_second_level_design_matrix

from groups import maps
from support import blocks, noise_run

RANDOM = np.random.default_rng(0)
VALUES = RANDOM.standard_normal((12, 6))
LABELS = [f"sub-{number}" for number in range(1, 13)]
TABLE = pd.DataFrame(
    {
        "subject": LABELS,
        "age": RANDOM.uniform(8, 30, 12),
        "dose": list("abc") * 4,
        "sex": list("FFFMMM") * 2,
    }
)


def pvalues(model, contrast="intercept"):
    return model.compute_contrast(contrast, output_type="pvalue", two_sided=True).values


def test_the_documented_examples_run():
    assert make_second_level_design_matrix(5).shape == (5, 1)
    assert list(make_second_level_design_matrix(5, confounds=pd.DataFrame({"age": range(5)}))) == [
        "age",
        "intercept",
    ]
    volumes = [
        xr.DataArray(RANDOM.standard_normal((2, 3, 4)), dims=["z", "y", "x"]) for _ in range(10)
    ]
    model = SecondLevelModel().fit([*volumes[:9], volumes[9].transpose("x", "z", "y")])
    np.testing.assert_allclose(pvalues(model), stats.ttest_1samp(volumes, 0).pvalue, rtol=1e-8)


def test_two_sample_and_paired_designs_agree_with_scipy():
    two = SecondLevelModel(formula="1 + sex").fit(maps(VALUES), confounds=TABLE)
    male = (TABLE.sex == "M").to_numpy()
    np.testing.assert_allclose(
        pvalues(two, "sex[T.M]"), stats.ttest_ind(VALUES[male], VALUES[~male]).pvalue, rtol=1e-8
    )
    design = pd.DataFrame(np.tile(np.eye(6), (2, 1))).assign(after=np.repeat([0, 1], 6))
    paired = SecondLevelModel().fit(maps(VALUES), design_matrix=design)
    np.testing.assert_allclose(
        pvalues(paired, "after"), stats.ttest_rel(VALUES[6:], VALUES[:6]).pvalue, rtol=1e-8
    )


def test_formulas_agree_with_statsmodels_whatever_the_row_order():
    shuffled = TABLE.sample(frac=1, random_state=0).assign(subject=lambda t: t.subject.str[4:])
    with pytest.warns(fusiglm.FusiglmNotice) as notices:
        model = SecondLevelModel(formula="age + dose * sex").fit(
            maps(VALUES), confounds=shuffled, labels=LABELS
        )
    assert "centred" in str(notices[0].message)
    dense = smf.ols(
        "y ~ age + dose * sex", TABLE.assign(y=VALUES[:, 0], age=TABLE.age - TABLE.age.mean())
    ).fit()
    for name, expected in dense.pvalues.items():
        assert pvalues(model, name.replace("Inter", "inter"))[0] == pytest.approx(
            expected, rel=1e-8
        )
    assert pvalues(model, "basis(dose)")[0] == pytest.approx(
        dense.f_test("dose[T.b], dose[T.c]").pvalue, rel=1e-8
    )


def test_fitted_models_bring_their_effects_and_variances():
    models = [fusiglm.FirstLevelModel("spm").fit(noise_run(seed), blocks()) for seed in range(5)]
    effects, variances = (
        [m.compute_contrast("a", output_type=kind) for m in models]
        for kind in ("effect", "variance")
    )
    np.testing.assert_allclose(
        pvalues(SecondLevelModel().fit(models, "a")), stats.ttest_1samp(effects, 0).pvalue
    )
    mixed = SecondLevelModel(method="mixed")
    np.testing.assert_array_equal(
        pvalues(mixed.fit(models, "a")), pvalues(mixed.fit(effects, variances=variances))
    )


@pytest.mark.parametrize("spread", [1, 10, 1e6])
def test_between_variance_agrees_with_pymare(spread):
    random, design = np.random.default_rng(1), np.c_[TABLE.age / 10, np.ones(12)]
    variances = np.geomspace(spread**-0.5, spread**0.5, 12)[:, None] * random.uniform(
        0.5, 1, (12, 8)
    )
    effects = random.standard_normal((12, 8)) * np.sqrt(variances + 4)
    model = SecondLevelModel(method="mixed").fit(
        maps(effects), design_matrix=design, variances=maps(variances)
    )
    theirs = VarianceBasedLikelihoodEstimator(method="reml").fit(effects, variances, design).params_
    np.testing.assert_allclose(
        model.between_variance_, theirs["tau2"].ravel(), rtol=1e-4, atol=1e-8
    )
    np.testing.assert_allclose(model.results_.theta, theirs["fe_params"], rtol=1e-3, atol=1e-5)


def test_between_variance_is_the_global_maximum_in_any_unit():
    random = np.random.default_rng(2)
    variances = 10 ** random.uniform(-3, 3, (6, 60))
    effects = random.standard_normal((6, 60)) * np.sqrt(variances + 10 ** random.uniform(-3, 2, 60))
    found = (
        SecondLevelModel(method="mixed")
        .fit(maps(effects * 1e-9), variances=maps(variances * 1e-18))
        .between_variance_
        * 1e18
    )
    for y, v, tau in zip(effects.T, variances.T, found.values, strict=True):

        def deviance(log, y=y, v=v):
            w = 1 / (v + np.exp(log))
            return np.sum(w * (y - np.average(y, weights=w)) ** 2 - np.log(w)) + np.log(w.sum())

        assert (
            deviance(np.log(tau + 1e-300))
            <= optimize.brute(deviance, [(-15, 10)], Ns=300, full_output=True, finish=None)[1]
            + 1e-6
        )


@pytest.mark.parametrize("n", [5, 8, 20])
@pytest.mark.parametrize("pattern", ["equal", "graded", "halves"])
@pytest.mark.parametrize("between", [0, 3])
def test_mixed_holds_its_level_and_gains_power(n, pattern, between):
    random = np.random.default_rng(3)
    own = {
        "equal": np.ones(n),
        "graded": np.geomspace(1, 10, n),
        "halves": 1.0 + 9 * (np.arange(n) % 2),
    }[pattern][:, None]
    effects = random.standard_normal((n, 16000)) * np.sqrt(own + between)
    effects[:, 12000:] += 2.5 * np.sqrt(np.mean(own + between) / n)
    variances = maps(own * random.chisquare(30, effects.shape) / 30)
    mixed, ols = (
        pvalues(SecondLevelModel(method=m).fit(maps(effects), variances=variances)) < 0.05
        for m in ("mixed", "ols")
    )
    assert mixed[:12000].mean() <= 0.065
    if pattern != "equal":
        assert mixed[12000:].mean() > ols[12000:].mean()


@pytest.mark.parametrize("missing", [np.nan, 0.0])
def test_a_partly_covered_voxel_is_fitted_on_its_own_animals_only_on_request(missing):
    values = VALUES.copy()
    values[:3, 1], values[:9, 2] = missing, missing
    assert np.isnan(pvalues(SecondLevelModel().fit(maps(values)))[1:3]).all()
    model = SecondLevelModel(min_coverage=0.5).fit(maps(values))
    assert model.coverage_.values.tolist() == [12, 9, 3, 12, 12, 12]
    expected = [
        stats.ttest_1samp(VALUES[:, 0], 0).pvalue,
        stats.ttest_1samp(VALUES[3:, 1], 0).pvalue,
        np.nan,
    ]
    np.testing.assert_allclose(pvalues(model)[:3], expected)


def test_a_voxel_that_one_group_lacks_is_not_compared():
    values = VALUES.copy()
    values[TABLE.sex == "M", 0] = np.nan
    model = SecondLevelModel(formula="sex", min_coverage=0.3).fit(maps(values), confounds=TABLE)
    assert np.isnan(pvalues(model, "sex[T.M]")).tolist() == [True] + [False] * 5


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("bonferroni", "b"), ("holm", "holm"), ("fdr", "fdr_bh"), ("fdr_by", "fdr_by")],
)
@pytest.mark.parametrize("two_sided", [True, False])
def test_corrections_agree_with_statsmodels_and_ignore_nan(ours, theirs, two_sided):
    z = np.random.default_rng(4).normal(0, 2.5, 300)
    reject, adjusted = multipletests(
        2 * stats.norm.sf(abs(z)) if two_sided else stats.norm.sf(z), 0.05, theirs
    )[:2]
    found, table = fusiglm.threshold_map(
        xr.DataArray(np.r_[z, np.full(500, np.nan)]), ours, 0.05, two_sided
    )
    np.testing.assert_array_equal(found, np.r_[z * reject, np.full(500, np.nan)])
    np.testing.assert_allclose(table.p_corrected, adjusted[table.i])


def test_cluster_table_gives_peak_place_size_and_sign():
    z = xr.DataArray(
        np.zeros((2, 6, 8)), {"z": [1.0, 1.5], "y": np.arange(6) * 0.2, "x": 3 - np.arange(8) * 0.1}
    )
    z[1, 1:3, 1:4], z[1, 2, 3], z[1, 3:5, 1], z[0, 5, 7] = 5, 7, -6, 9
    found, table = fusiglm.threshold_map(z, "none", 0.001, min_cluster_size=2)
    assert found[0, 5, 7] == 0
    assert table[["sign", "size", "peak_z", "i", "j", "k"]].values.tolist() == [
        ["positive", 6, 7, 3, 2, 1],
        ["negative", 2, -6, 1, 3, 1],
    ]
    np.testing.assert_allclose(
        table.loc[0, ["x", "y", "z", "volume_mm3"]].astype(float), [2.7, 0.4, 1.5, 0.06]
    )


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("age", TABLE.drop(index=4), "'5' has no row"),
        ("age", pd.concat([TABLE, TABLE[2:3]]), "'3' has more than one row"),
        ("age", TABLE.assign(intercept=range(12)), "'intercept'"),
        ("age", TABLE.assign(age=[np.nan, *range(11)]), "no value"),
        ("age", TABLE.assign(age=["12 weeks", *range(11)]), "mixes numbers with text"),
        ("aeg", TABLE, "Did you mean 'age'"),
        ("print(age)", TABLE, "cannot be read"),
        ("age + ", TABLE, "not valid"),
    ],
)
def test_bad_covariates_are_named(formula, table, message):
    with pytest.raises(InputError, match=message):
        SecondLevelModel(formula=formula).fit(maps(VALUES), confounds=table, labels=LABELS)


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="list of"):
        SecondLevelModel().fit(list(VALUES))
    with pytest.raises(ValueError, match="empty"):
        SecondLevelModel().fit([])
    with pytest.raises(ValueError, match="several animals"):
        SecondLevelModel().fit(maps(VALUES[:3]), labels=["1", "sub-1", "2"])
    with pytest.raises(ValueError, match="needs each subject's variance"):
        SecondLevelModel(method="mixed").fit(maps(VALUES))


@pytest.mark.parametrize("name", ["z.nii.gz", "z.nc"])
def test_a_saved_map_remembers_its_type_and_its_test(tmp_path, name):
    model = fusiglm.FirstLevelModel("spm").fit(noise_run(shape=(200, 1, 20, 20)), blocks())

    def reloaded(kind):
        return fusiglm.load_map(
            fusiglm.save_map(model.compute_contrast(["a", "b"], output_type=kind), tmp_path / name)
        )

    expected = model.compute_contrast(["a", "b"], output_type="pvalue") <= 0.05
    np.testing.assert_array_equal(
        fusiglm.threshold_map(reloaded("zscore"), "none")[0] != 0, expected
    )
    with pytest.raises(InputError, match="needs z-scores"):
        fusiglm.threshold_map(reloaded("pvalue"))


@pytest.mark.parametrize(("unit", "step"), [("mm", 0.1), ("um", 100), ("m", 1e-4)])
def test_a_lone_slice_or_voxel_is_thresholded_in_any_unit(unit, step):
    coords = {
        dim: (dim, np.arange(n) * step, {"units": unit})
        for dim, n in zip("zyx", (1, 2, 4), strict=True)
    }
    z = xr.DataArray(np.full((1, 2, 4), 9.0), coords)
    assert fusiglm.threshold_map(z)[1].volume_mm3[0] == pytest.approx(8 * 0.1 * 0.1)
    assert fusiglm.threshold_map(z[0, 0, 0])[0] == 9


def test_unlike_first_levels_are_not_pooled():
    models = [
        fusiglm.FirstLevelModel("spm").fit(noise_run(n), blocks(names=names))
        for n, names in enumerate(["ab", "ab", "ba"])
    ]
    np.testing.assert_array_equal(
        pvalues(SecondLevelModel().fit(models, [1, 0])),
        pvalues(SecondLevelModel().fit(models, "a")),
    )
    with pytest.warns(fusiglm.FusiglmWarning, match="not effects"):
        SecondLevelModel().fit([model.compute_contrast("a") for model in models])
    models[0].set_params(signal_scaling="percent").fit(noise_run(), blocks())
    with pytest.raises(InputError, match="signal_scaling"):
        SecondLevelModel().fit(models, "a")


@pytest.mark.parametrize(
    ("levels", "tested"),
    [
        ([5, 10] * 6, "10"),
        (["WT", "ko"] * 6, "WT"),
        (pd.Categorical(list("ab") * 6, ["b", "a"]), "a"),
    ],
)
def test_the_reference_level_is_the_first_in_its_natural_order(levels, tested):
    model = SecondLevelModel(formula="C(g)").fit(
        maps(VALUES), confounds=pd.DataFrame({"g": levels})
    )
    assert list(model.design_matrix_) == ["intercept", f"g[T.{tested}]"]
