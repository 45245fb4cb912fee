"""The false effects that taking out the global signal gives to voxels that do not respond."""

import numpy as np
import pandas as pd
import pytest

import fusiglm

from null_noise import events, pvalues
from responses import MODEL, noise, regressors, said
from support import as_run

FALSE = "voxels that do not respond a false effect of 'a'"


def fitted(size, random, rate=2.5, n_voxels=1000, how="global_signal", noise_model="auto"):
    n_frames, design = round(360 * rate), events("block", 360)
    values = 100 + noise(n_voxels, random, 0.5, rate, n_frames)
    values[:, : n_voxels // 20] += size * regressors(design, MODEL, rate, n_frames)[["a"]].values
    values[:, 0] = 250 - 1.5 * values[:, 0]  # One vessel goes the other way, and further.
    scaling = "proportional" if how == "proportional" else None
    confounds = None if scaling else pd.DataFrame({how: values.mean(axis=1)})
    model = fusiglm.FirstLevelModel(MODEL, noise_model=noise_model, signal_scaling=scaling)
    return said(model.fit, as_run(values, 1 / rate), design, confounds)


@pytest.mark.parametrize(
    ("size", "rate", "how", "noise_model"),
    [
        (4, 2.5, "global_signal", "auto"),
        (-10, 1.0, "global_signal", "auto"),
        (4, 2.5, "mean_power", "ar1"),
        (4, 5.0, "proportional", "auto"),
    ],
)
def test_a_warning_comes_with_the_false_effects(size, rate, how, noise_model):
    model, text = fitted(size, np.random.default_rng(0), rate, how=how, noise_model=noise_model)
    assert np.mean(pvalues(model, "a")[50:] < 0.05) > 0.1
    assert FALSE in text
    assert how in text


def test_no_warning_where_nothing_or_little_responds():
    random = np.random.default_rng(1)
    cases = [(size, n_voxels) for size in (0, 0.3) for n_voxels in (5, 40, 400)] * 3
    assert not any(FALSE in fitted(size, random, 1.0, n_voxels)[1] for size, n_voxels in cases)
