import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize

import fusiglm

from support import as_run, blocks

N = 80
DESIGN = fusiglm.make_first_level_design_matrix(np.arange(N), blocks(N), "spm")
COMPONENTS = np.array([np.eye(N), linalg.toeplitz(0.8 ** np.arange(N))])


def simulate(weights, n_voxels):
    root = np.linalg.cholesky(np.tensordot(weights, COMPONENTS, 1))
    return 10 + root @ np.random.default_rng(0).standard_normal((N, n_voxels))


def maximise_directly(y):
    """Maximise the likelihood of error contrasts, which is the definition of ReML."""
    contrasts = linalg.null_space(DESIGN.T)
    errors = contrasts.T @ y

    def deviance(logs):
        covariance = contrasts.T @ np.tensordot(np.exp(logs), COMPONENTS, 1) @ contrasts
        return np.linalg.slogdet(covariance)[1] + np.mean(
            np.sum(errors * np.linalg.solve(covariance, errors), 0)
        )

    return np.exp(optimize.minimize(deviance, [0, 0], method="Nelder-Mead", tol=1e-10).x)


@pytest.mark.parametrize("n_voxels", [1, 40])
def test_reml_agrees_with_direct_maximisation(n_voxels):
    y = simulate([1.0, 2.0], n_voxels)
    np.testing.assert_allclose(
        fusiglm.estimate_reml(y, DESIGN, COMPONENTS), maximise_directly(y), rtol=1e-4
    )


@pytest.mark.parametrize("noise_model", ["gls", "reml"])
def test_gls_agrees_with_statsmodels(noise_model):
    y = simulate([1.0, 2.0], 30) * np.arange(1, 31)
    scale = np.sqrt([sm.OLS(voxel, DESIGN).fit().scale for voxel in y.T])
    covariance = np.tensordot(maximise_directly(y / scale), COMPONENTS, 1)
    model = fusiglm.FirstLevelModel(
        noise_model=noise_model,
        noise_covariance=covariance if noise_model == "gls" else list(COMPONENTS),
    )
    found = model.fit(as_run(y, 1.0), design_matrices=DESIGN).compute_contrast(
        "a", output_type="pvalue", two_sided=True
    )
    np.testing.assert_allclose(
        found, [sm.GLS(v, DESIGN, covariance).fit().pvalues["a"] for v in y.T], rtol=1e-4
    )


def test_default_components_hold_the_level():
    model = fusiglm.FirstLevelModel(noise_model="reml").fit(
        as_run(simulate([1.0, 2.0], 8000), 1.0), design_matrices=DESIGN
    )
    assert 0.04 < (model.compute_contrast("a", output_type="pvalue") < 0.05).mean() < 0.06


def test_effective_dof_is_the_trace_formula():
    product = (np.eye(N) - DESIGN.values @ np.linalg.pinv(DESIGN)) @ COMPONENTS[1]
    assert fusiglm.effective_dof(DESIGN, COMPONENTS[1]) == pytest.approx(
        np.trace(product) ** 2 / np.trace(product @ product)
    )


def test_coloured_noise_inverts_the_filter_matrix():
    filtering = np.eye(50) - 0.8 * np.eye(50, k=-1) + 0.2 * np.eye(50, k=-2)
    expected = np.linalg.solve(filtering, np.random.default_rng(3).standard_normal(50))
    np.testing.assert_allclose(fusiglm.coloured_noise(50, [0.8, -0.2], seed=3), expected)
