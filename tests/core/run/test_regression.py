import re

import numpy as np
import pytest
import statsmodels.api as sm
from nilearn.glm import ARModel as NilearnARModel
from scipy import integrate, special, stats
from statsmodels.stats.outliers_influence import variance_inflation_factor

import fusiglm
from fusiglm import ARModel, Contrast, InputError, OLSModel, RegressionResults

NIST = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"] + [
    f"Wampler{n}" for n in range(1, 6)
]


@pytest.fixture
def problem():
    random = np.random.default_rng(0)
    design = np.c_[random.standard_normal((60, 3)), np.ones(60)]
    return design, 50 + random.standard_normal((60, 5))


@pytest.mark.parametrize("name", NIST)
def test_coefficients_match_nist_certified_values(data, name):
    text = (data / "nist-strd" / f"{name}.dat").read_text()
    certified = {int(k): float(v) for k, v in re.findall(r"^\s+B(\d+)\s+(\S+)", text, re.M)}
    table = np.loadtxt(text[text.rindex("Data:") :].splitlines()[1:])
    y, x = table[:, 0], table[:, 1:]
    design = np.c_[np.ones(len(y)), x] if x.shape[1] > 1 else x ** np.array(list(certified))
    theta = OLSModel(design).fit(y).theta
    np.testing.assert_allclose(
        theta, list(certified.values()), rtol=1e-5 if name == "Wampler5" else 1e-7
    )


def test_ols_agrees_with_statsmodels(problem):
    design, y = problem
    ours, theirs = OLSModel(design).fit(y), sm.OLS(y[:, 2], design).fit()
    t, f = ours.compute_t_contrast([1, -1]), ours.compute_f_contrast(np.eye(4)[:2])
    expected = theirs.t_test([1, -1, 0, 0])
    pairs = [
        (ours.theta[:, 2], theirs.params),
        (ours.cov, theirs.normalized_cov_params),
        (ours.residuals[:, 2], theirs.resid),
        (ours.predicted[:, 2], theirs.fittedvalues),
        (
            [ours.sse[2], ours.mse[2], ours.df_residuals],
            [theirs.ssr, theirs.scale, theirs.df_resid],
        ),
        ([t["t"][2], t["sd"][2]], [expected.tvalue.item(), expected.sd.item()]),
        (f["F"][2], theirs.f_test(np.eye(4)[:2]).fvalue),
        (f["covariance"][2], theirs.cov_params()[:2, :2]),
        (np.mean(f["whitened_effect"] ** 2, 0) / f["dispersion"], f["F"]),
        (ours.model.logL(ours.theta, y)[2], theirs.llf),
    ]
    for found, wanted in pairs:
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("rho", [0.6, [0.5, -0.2, 0.1], 2])
def test_ar_model_agrees_with_nilearn(problem, rho):
    design, y = problem
    ours, theirs = ARModel(design, rho), NilearnARModel(design, rho)
    fit, expected = ours.fit(y), theirs.fit(y)
    assert ours.order == theirs.order
    np.testing.assert_allclose(ours.whiten(y), theirs.whiten(y))
    np.testing.assert_allclose(ours.wdesign, theirs.whitened_design)
    np.testing.assert_allclose(fit.theta, expected.theta, rtol=1e-9)
    np.testing.assert_allclose(fit.dispersion, expected.dispersion, rtol=1e-9)
    np.testing.assert_allclose(fit.whitened_residuals, expected.whitened_residuals, atol=1e-9)
    np.testing.assert_allclose(fit.cov[0], expected.cov, rtol=1e-8)
    density = stats.norm.logpdf(expected.whitened_residuals, scale=np.sqrt(2)).sum(axis=0)
    np.testing.assert_allclose(ours.logL(fit.theta, y, {"sigma": 2.0}), density)


def test_each_voxel_can_have_its_own_rho_and_a_new_design(problem):
    design, y = problem
    rho = np.random.default_rng(1).uniform(-0.4, 0.4, (2, 5))
    model = ARModel(design[:, :2], rho)
    model.initialize(design)
    for voxel in range(5):
        expected = NilearnARModel(design, rho[:, voxel]).fit(y[:, [voxel]]).theta[:, 0]
        np.testing.assert_allclose(model.fit(y).theta[:, voxel], expected, rtol=1e-9)


def test_results_built_by_hand_give_the_same_contrasts(problem):
    design, y = problem
    fit = OLSModel(design).fit(y)
    built = RegressionResults(fit.theta, y, fit.model, y, fit.residuals, fit.dispersion, fit.cov)
    np.testing.assert_allclose(
        built.compute_t_contrast([1])["t"], [sm.OLS(v, design).fit().tvalues[0] for v in y.T]
    )


def test_a_duplicated_column_refuses_only_its_own_contrasts(problem):
    design, y = problem
    fit, plain = OLSModel(np.c_[design, design[:, 0]]).fit(y), sm.OLS(y[:, 0], design).fit()
    assert fit.compute_t_contrast([0, 1])["t"][0] == pytest.approx(plain.tvalues[1])
    assert fit.compute_t_contrast([1, 0, 0, 0, 1])["t"][0] == pytest.approx(plain.tvalues[0])
    with pytest.raises(InputError, match=r"not estimable.*column 0.*column 4"):
        fit.compute_t_contrast([1])


def test_overparameterised_ancova_agrees_with_statsmodels():
    random, group = np.random.default_rng(0), np.arange(12) % 2
    design, y = np.c_[group, 1 - group, random.random(12), np.ones(12)], random.random(12)
    expected, fit = sm.OLS(y, design[:, :3]).fit(), OLSModel(design).fit(y)
    assert fit.compute_t_contrast([1, -1])["t"] == pytest.approx(
        expected.t_test([1, -1, 0]).tvalue.item()
    )
    np.testing.assert_allclose(fit.theta, np.linalg.pinv(design) @ y)
    assert fit.df_residuals == 9


def test_the_tutorial_examples_agree_with_statsmodels(data):
    heights = np.load(data / "ni-edu" / "weight_height_data.npz")
    design = sm.add_constant(heights["X"])
    for factor in (1, 100):
        found = Contrast.from_results(OLSModel(design).fit(heights["y"] * factor), [0, 1])
        assert found.two_sided_pvalue[0] == pytest.approx(
            sm.OLS(heights["y"], design).fit().pvalues[1]
        )
    faces = np.load(data / "ni-edu" / "data_contrast_example.npz")
    x, sad = faces["X"], np.array([0, -1, 1, 0, -1, 1, 0])
    ours, theirs = OLSModel(x).fit(faces["y"]), sm.OLS(faces["y"], x).fit()
    assert Contrast.from_results(ours, sad).two_sided_pvalue[0] == pytest.approx(
        theirs.t_test(sad).pvalue
    )
    assert Contrast.from_results(ours, np.eye(7)[1:4]).pvalue[0] == pytest.approx(
        theirs.f_test(np.eye(7)[1:4]).pvalue
    )
    assert fusiglm.design_variance(x, sad) == pytest.approx(
        sad @ theirs.normalized_cov_params @ sad
    )
    assert fusiglm.design_efficiency(x, sad) == pytest.approx(
        1 / (sad @ theirs.normalized_cov_params @ sad)
    )
    expected = [variance_inflation_factor(x, column) for column in range(1, 7)]
    np.testing.assert_allclose(fusiglm.variance_inflation_factors(x)[1:], expected)


def test_one_row_f_equals_t_squared_at_any_baseline(problem):
    fit = OLSModel(problem[0]).fit(problem[1])
    t, f = (Contrast.from_results(fit, [1, 2], stat_type=kind, baseline=0.7) for kind in "tF")
    np.testing.assert_allclose(f.statistic, t.statistic**2)
    np.testing.assert_allclose(f.pvalue, t.two_sided_pvalue)


def test_redundant_f_rows_are_dropped(problem):
    fit, rows = OLSModel(problem[0]).fit(problem[1]), [[1, -1, 0], [0, 1, -1], [1, 0, -1]]
    expected = sm.OLS(problem[1][:, 0], problem[0]).fit().f_test(np.c_[rows[:2], [0, 0]])
    assert Contrast.from_results(fit, rows).pvalue[0] == pytest.approx(expected.pvalue)


def test_contrasts_add_and_scale():
    a, b = (
        Contrast.from_estimate(np.array([e]), np.array([v]), dof=10)
        for e, v in ((1.0, 2.0), (3.0, 7.0))
    )
    mean = (a + b) / 2
    assert (mean.effect[0], mean.variance[0], mean.dof) == (2.0, 2.25, 20)
    assert mean.pvalue[0] == pytest.approx(stats.t.sf(4 / 3, 20))
    assert (3 * a).statistic == pytest.approx(a.statistic)
    f = Contrast.from_estimate(
        np.array([[1.0], [3.0]]), np.array([2.0]), stat_type="F", baseline=1, dof=9
    )
    assert f.one_minus_pvalue[0] == pytest.approx(stats.f.cdf(1, 2, 9))
    with pytest.raises(ValueError, match="same stat_type"):
        a + f


@pytest.mark.parametrize("dof", [1, 7, 300, 3000, 1e10])
def test_z_is_symmetric_finite_and_increasing(dof):
    t = np.geomspace(1e-3, 1e6, 5000)
    z, mirrored = (
        Contrast.from_estimate(sign * t, np.ones(t.size), dof=dof).zscore for sign in (1, -1)
    )
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()
    np.testing.assert_array_equal(z, -mirrored)


@pytest.mark.parametrize(("t", "dof"), [(3, 10), (45, 3000), (60, 3000), (1e4, 300), (50, 1e6)])
def test_far_z_matches_the_integrated_density(t, dof):
    top, width = stats.t.logpdf(t, dof), (dof + t**2) / (t * (dof + 1))
    area = integrate.quad(lambda u: np.exp(stats.t.logpdf(t + u * width, dof) - top), 0, np.inf)[0]
    z = Contrast.from_estimate(np.array([t]), np.ones(1), dof=dof).zscore[0]
    assert special.log_ndtr(-z) == pytest.approx(top + np.log(area * width), rel=1e-8)
    f = Contrast.from_estimate(np.array([[t]]), np.ones(1), dof=dof, stat_type="F").zscore[0]
    assert special.log_ndtr(-f) == pytest.approx(top + np.log(2 * area * width), rel=1e-8)
