"""A group that varies more in only a part of the image."""

import warnings

import numpy as np
import pandas as pd
import pytest

from fusiglm import FusiglmNotice, SecondLevelModel
from fusiglm.interfaces import ComputeContrast, FitSecondLevel

from groups import DIFFERENCE, by_condition, pvalues, rates, smooth, steps, two_groups
from support import save_image, save_table, voxels

GROUPS = pd.DataFrame({"g": np.repeat(["a", "b"], (4, 12))})


@pytest.mark.parametrize("method", ["ols", "mixed"])
def test_the_level_holds_in_the_patch_and_outside_it(method):
    random, found = np.random.default_rng(0), []
    for study in range(12):
        noise = random.standard_normal((16, 60, 60))
        noise[:4, :20, :20] *= 3
        with pytest.warns(FusiglmNotice, match="other ratios than elsewhere"):
            found.append(pvalues(two_groups(noise, (4, 12), 1, study % 2, random, method=method)))
    found = np.array(found)
    for usual, tail in (rates(found[:, :20, :20]), rates(found[:, 20:])):
        assert 3.5 <= usual <= 6.5 and tail <= 0.25


def test_the_level_of_an_interaction_holds_in_the_patch():
    values = np.random.default_rng(1).standard_normal((16, 3, 200, 200))
    values[:4, :, :60, :60] *= 3
    model = SecondLevelModel(formula="1 + g", variance_groups="g")
    model.fit(by_condition(values), steps(3), GROUPS)
    assert 3.5 <= rates(pvalues(model, "main(g)")[:60, :60])[0] <= 6.5


def test_smooth_noise_with_holes_and_offsets_has_no_patches():
    random = np.random.default_rng(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(100):
            noise = smooth(random, 15, 32) + random.standard_normal((15, 1, 1))
            noise[:, :10, :10] = noise[3, 20:] = np.nan
            two_groups(noise, (5, 10), 2, True, random, min_coverage=0.9)
    assert sum("other ratios" in str(each.message) for each in caught) <= 5


def test_heavy_tails_make_no_patches():
    random = np.random.default_rng(4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(10):
            two_groups(random.standard_t(3, (16, 60, 60)), (4, 12), 1, False, random)
    assert sum("other ratios" in str(each.message) for each in caught) <= 1


def test_a_stored_fit_keeps_its_patches(empty_folder):
    random = np.random.default_rng(3)
    noise = random.standard_normal((16, 30, 30, 1)).astype(np.float32)
    noise[:4, :12, :12] *= 3
    fit = FitSecondLevel(
        in_files=[save_image(f"{n}.nii", 2 + own) for n, own in enumerate(noise)],
        covariates_file=save_table("groups.tsv", GROUPS.to_dict("list")),
        formula="1 + g",
        variance_groups="g",
    )
    with pytest.warns(FusiglmNotice, match="other ratios"):
        model = two_groups(noise, (4, 12), 1, False, random)
    step = ComputeContrast(fit_file=fit.run().outputs.fit_file, contrast=DIFFERENCE)
    expected = model.compute_contrast(DIFFERENCE)
    np.testing.assert_allclose(voxels(step.run().outputs.zscore_file), expected, atol=1e-4)
