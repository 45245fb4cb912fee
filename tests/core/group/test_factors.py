import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm

from fusiglm import FusiglmWarning, InputError, SecondLevelModel

from groups import maps
from responses import effect

RANDOM = np.random.default_rng(0)
COUNTS = [3, 6, 2, 5, 7, 4]
TABLE = pd.DataFrame(
    {
        "g": np.repeat(["het", "het", "ko", "ko", "wt", "wt"], COUNTS),
        "sex": np.repeat(list("fmfmfm"), COUNTS),
        "age": RANDOM.uniform(8, 30, 27),
    }
)
VALUES = RANDOM.standard_normal((27, 3)) + (TABLE.g == "ko").to_numpy()[:, None]


def fitted(formula, table=TABLE):
    return SecondLevelModel(formula=formula).fit(maps(VALUES), confounds=table)


@pytest.mark.parametrize(
    "formula",
    ["1 + g * sex", "1 + g * sex + age", "1 + g * age + sex", "0 + sex * g", "g * sex * age"],
)
def test_main_effects_and_interactions_are_type_three_tests(formula):
    model, data = fitted(formula), TABLE.assign(y=VALUES[:, 0], age=TABLE.age - TABLE.age.mean())
    coded = formula.replace("0 + ", "").replace("sex", "C(sex, Sum)").replace("g *", "C(g, Sum) *")
    table = anova_lm(smf.ols("y ~ " + coded.replace("* g", "* C(g, Sum)"), data).fit(), typ=3)
    for term, row in table.drop("Residual").iterrows():
        names = term.replace("C(", "").replace(", Sum)", "").split(":")
        call = f"main({names[0]})" if len(names) == 1 else f"interaction({', '.join(names)})"
        call = "mean()" if term == "Intercept" else call
        found = [model.compute_contrast(call, "F", kind)[0] for kind in ("statistic", "pvalue")]
        np.testing.assert_allclose(found, row[["F", "PR(>F)"]], rtol=1e-8)


def test_means_are_those_of_the_cells():
    model, cells = fitted("1 + g * sex"), pd.DataFrame(VALUES).groupby([TABLE.g, TABLE.sex]).mean()
    by_sex = cells.groupby("sex").mean()
    expected = {
        "mean()": cells.mean(),
        "mean(g=ko)": cells.loc["ko"].mean(),
        "mean( g = 'ko', sex = `m` )": cells.loc["ko", "m"],
        "mean(g=ko) - (mean(g=wt) + mean(g=het)) / 2": (
            cells.loc["ko"].mean() - cells.loc[["wt", "het"]].mean()
        ),
        "main(sex)": by_sex.loc["m"] - by_sex.loc["f"],
        "main(sex, g=wt)": cells.loc["wt", "m"] - cells.loc["wt", "f"],
    }
    for contrast, value in expected.items():
        np.testing.assert_allclose(effect(model, contrast), value, atol=1e-12)


@pytest.mark.parametrize(
    "levels", [("+/+", "-/-"), ("a:b", "c[1]"), ("1 (mg), i.p.", "`x`"), (2, 10)]
)
def test_any_text_can_be_a_level(levels):
    table = pd.DataFrame({"my dose": np.repeat(levels, [9, 18])})
    model, level = fitted("1 + C(`my dose`)", table), str(levels[0]).replace("`", "``")
    np.testing.assert_allclose(effect(model, f"mean(`my dose`=`{level}`)"), VALUES[:9].mean(axis=0))


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ("mean(g=KO)", "no level 'KO'"),
        ("main(sx)", "Did you mean 'sex'"),
        ("interaction(g, sex)", r"Add g \* sex"),
        ("mean(age=3)", r"C\(age\)"),
        ("mean(g)", r"mean\(factor=level\)"),
        ("main(g) - main(sex)", "different sizes"),
        ("main(sex, g=ko) - main(sex, g=wt)", "is zero under this formula"),
    ],
)
def test_a_contrast_that_the_formula_cannot_answer_is_refused(contrast, message):
    with pytest.raises(InputError, match=message):
        fitted("1 + g + sex + age").compute_contrast(contrast)


def test_an_empty_cell_has_no_mean():
    table = TABLE.assign(sex=TABLE.sex.mask(TABLE.g == "ko", "m"))
    with pytest.raises(InputError, match="not estimable"):
        fitted("1 + g * sex", table).compute_contrast("main(g)")


def test_columns_keep_their_meaning_and_say_what_it_is():
    model, first = fitted("1 + g * sex"), VALUES[:3].mean(axis=0)
    with pytest.warns(FusiglmWarning, match=r"only for g=het and sex=f.* mean\(\)"):
        np.testing.assert_allclose(effect(model, "intercept"), first)
    with pytest.warns(FusiglmWarning, match=r"only for sex=f.* main\(g\); .* main\(g, sex=f\)"):
        released = model.compute_contrast("basis(g)")
    additive = fitted("1 + g + sex + age")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(model.compute_contrast("main(g, sex=f)"), released)
        for contrast in ("basis(g)", "age", "intercept + `g[T.ko]`"):
            additive.compute_contrast(contrast)


def test_a_level_that_one_animal_misspells_is_named():
    with pytest.warns(FusiglmWarning, match="only input 1 has the 'g' 'hets'.*'het'"):
        fitted("1 + g", TABLE.assign(g=["hets", *TABLE.g[1:]]))


def test_an_animal_without_a_covariate_is_refused_or_left_out():
    table = TABLE.assign(age=TABLE.age.mask(TABLE.index == 4))
    with pytest.raises(InputError, match="allow_missing"):
        fitted("1 + age", table)
    with pytest.warns(FusiglmWarning, match="input 5 of 27 was left out.*'age'"):
        model = SecondLevelModel(formula="1 + age", allow_missing=True).fit(
            maps(VALUES), confounds=table
        )
    np.testing.assert_allclose(effect(model, "mean()"), np.delete(VALUES, 4, axis=0).mean(axis=0))
    assert model.compute_contrast().attrs["n_subjects"] == 26


def test_an_animal_without_a_row_is_left_out_unless_its_label_is_misspelt():
    labels = [f"m{number}" for number in range(len(TABLE))]
    table, model = TABLE.assign(subject=labels), SecondLevelModel(formula="age", allow_missing=True)
    with pytest.warns(FusiglmWarning, match="subject 'm4' was left out"):
        model.fit(maps(VALUES), confounds=table.drop(index=4)[::-1], labels=labels)
    expected = np.polyfit(TABLE.age.drop(index=4), np.delete(VALUES, 4, axis=0), 1)[0]
    np.testing.assert_allclose(effect(model, "age"), expected)
    with pytest.raises(InputError, match="'M4' differs only by"):
        model.fit(maps(VALUES), confounds=table.replace("m4", "M4"), labels=labels)


def test_an_empty_cell_is_named():
    with pytest.warns(FusiglmWarning, match="no subject has g=ko and sex=m"):
        fitted("1 + g * sex", TABLE.assign(sex=TABLE.sex.mask(TABLE.g == "ko", "f")))
