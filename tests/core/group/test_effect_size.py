import numpy as np
from scipy import stats

from fusiglm.core.group.effect_size import hedges_g


def test_the_limits_of_thousands_of_edges_are_those_of_the_noncentral_t():
    effects = np.random.default_rng(0).standard_normal((9, 3000)) + np.linspace(-4, 4, 3000)
    effects[0, ::7] = np.nan
    _, low, high = hedges_g(effects, np.ones((9, 1)), np.ones(1), 0.0)
    t, n = stats.ttest_1samp(effects, 0, nan_policy="omit").statistic, np.isfinite(effects).sum(0)
    np.testing.assert_allclose(stats.nct.cdf(t, n - 1, low * np.sqrt(n)), 0.975, atol=1e-5)
    np.testing.assert_allclose(stats.nct.cdf(t, n - 1, high * np.sqrt(n)), 0.025, atol=1e-5)
