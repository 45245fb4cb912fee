import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import ndimage, stats

import fusiglm
from fusiglm import SecondLevelModel
from fusiglm.core.group.design import GroupDesign
from fusiglm.core.inference.permutation import PermutationOptions, permutation_pvalues
from fusiglm.core.numerics.layout import Layout


def fitted(values, **arguments):
    return SecondLevelModel(n_jobs=arguments.pop("n_jobs", 1)).fit(
        [xr.DataArray(v) for v in values], **arguments
    )


def corrected(observed, maxima):
    return np.mean(np.array(maxima)[:, None] >= observed - 1e-9, axis=0)


@pytest.mark.parametrize("two_sided", [True, False])
def test_five_subjects_enumerate_all_32_flips(two_sided):
    values, side = np.random.default_rng(0).normal(1, 1, (5, 12)), np.abs if two_sided else np.array
    flips = [np.array(signs)[:, None] for signs in itertools.product([1, -1], repeat=5)]
    null = [side(stats.ttest_1samp(values * signs, 0).statistic) for signs in flips]
    with pytest.warns(fusiglm.FusiglmNotice, match="32.*" + ("0.0625" if two_sided else "0.0312")):
        found = fitted(values).permutation_test(two_sided=two_sided)
    np.testing.assert_allclose(found, corrected(null[0], np.max(null, axis=1)))


def test_two_groups_enumerate_their_distinct_splits():
    values = np.random.default_rng(1).standard_normal((7, 9))
    null = [
        np.abs(stats.ttest_ind(values[list(c)], np.delete(values, c, 0)).statistic)
        for c in itertools.combinations(range(7), 3)
    ]
    found = fitted(values, confounds=pd.DataFrame({"g": [1, 1, 1, 0, 0, 0, 0]})).permutation_test(
        "g"
    )
    np.testing.assert_allclose(found, corrected(null[0], np.max(null, axis=1)))


@pytest.mark.parametrize("contrast", [["x"], ["x", "z"]])
def test_freedman_lane_within_blocks_is_the_textbook_procedure(contrast):
    random = np.random.default_rng(2)
    table, values = (
        pd.DataFrame(random.random((6, 2)), columns=["x", "z"]),
        random.standard_normal((6, 4)),
    )
    design = table.assign(intercept=1.0)
    nuisance = design.drop(columns=contrast).to_numpy()
    smooth = nuisance @ np.linalg.lstsq(nuisance, values)[0]
    null = []
    for first, second in itertools.product(
        itertools.permutations(range(3)), itertools.permutations(range(3, 6))
    ):
        shuffled = smooth + (values - smooth)[[*first, *second]]
        null.append(
            [sm.OLS(v, design).fit().f_test(np.eye(3)[: len(contrast)]).fvalue for v in shuffled.T]
        )
    found = fitted(values, confounds=table).permutation_test(contrast, blocks=list("aaabbb"))
    np.testing.assert_allclose(found, corrected(np.array(null[0]), np.max(null, axis=1)))


@pytest.mark.parametrize("statistic", ["max_t", "cluster_mass", "tfce"])
@pytest.mark.parametrize("contrast", [pytest.param("intercept", marks=pytest.mark.long), "x"])
def test_familywise_error_of_1000_smooth_null_studies(statistic, contrast):
    random, errors = np.random.default_rng(3), 0
    for seed in range(1000):
        maps = ndimage.gaussian_filter(random.standard_normal((12, 10, 10)), (0, 1, 1)).reshape(
            12, -1
        )
        design = np.c_[stats.zscore(random.random((12, 2))), np.ones(12)]
        options = PermutationOptions(statistic, 59, seed, cluster_forming_p=0.02, n_jobs=1)
        p = permutation_pvalues(
            (maps + 3 * design[:, [1]])[:, None],
            GroupDesign(pd.DataFrame(design, columns=["x", "z", "intercept"])),
            contrast,
            np.ones(100, bool),
            Layout((10, 10), (True, True)),
            None,
            options,
        )
        errors += p.min() <= 0.05
    low, high = stats.binom.interval(0.99, 1000, 0.05)
    assert low <= errors <= high


@pytest.mark.parametrize("statistic", ["max_t", "cluster_mass", "tfce"])
def test_result_follows_the_seed_and_not_the_threads(statistic):
    values = ndimage.gaussian_filter(
        np.random.default_rng(4).normal(0.1, 1, (14, 6, 7, 8)), (0, 1, 1, 1)
    )
    one, three, other = (
        fitted(values, n_jobs=n).permutation_test("intercept", statistic, 300, seed)
        for n, seed in ((1, 0), (3, 0), (1, 1))
    )
    np.testing.assert_array_equal(one, three)
    assert not np.array_equal(one, other)


def test_memory_does_not_follow_the_permutations():
    model, peaks = fitted(np.random.default_rng(5).standard_normal((20, 3000))), []
    for count in (200, 200, 8000):
        tracemalloc.start()
        model.permutation_test(n_permutations=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
