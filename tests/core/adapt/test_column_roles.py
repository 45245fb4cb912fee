"""The role of a ready-made column follows from its values, or from the user, and not its name."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import fusiglm
from fusiglm.interfaces import ComputeContrast, FitFirstLevel

from responses import MODEL, N_FRAMES, RATE, events, noise, regressors, said
from support import as_run, save_image, save_table, voxels

DESIGN = regressors(events("block"), MODEL)
VALUES = noise(60, np.random.default_rng(0))
VALUES += 10 * regressors(events("block"), "verhoef2025")[["a"]].to_numpy()
TOOK = "which the fit took for a confound"


def zscores(design, name, **options):
    model = fusiglm.FirstLevelModel(noise_model="auto")
    model.fit(as_run(VALUES, 1 / RATE), design_matrices=design, **options)
    return said(lambda: model.compute_contrast(name).values)


def jittered(name):
    """A response with noise on it, as a measured signal has, so that its values leave doubt."""
    column = DESIGN.a + 0.05 * np.random.default_rng(1).standard_normal(N_FRAMES)
    return DESIGN.assign(a=column).rename(columns={"a": name})


@pytest.mark.parametrize("name", ["drift_90", "rot90", "trans_x", "confound_1", "global_signal"])
@pytest.mark.parametrize("form", [lambda a: a, lambda a: a - a.mean(), lambda a: -a])
def test_a_response_keeps_its_z_under_the_name_of_a_confound(name, form):
    design = DESIGN.assign(a=form(DESIGN.a))
    found, text = zscores(design.rename(columns={"a": name}), name)
    np.testing.assert_array_equal(found, zscores(design, "a")[0])
    assert np.abs(found).min() > 4
    assert not text


def test_conditions_that_are_named_like_fir_delays_stay_conditions():
    design = regressors(events("two blocks"), MODEL)
    renamed = design.rename(columns={"a": "reward_delay_1", "b": "reward_delay_8"})
    np.testing.assert_array_equal(zscores(renamed, "reward_delay_1")[0], zscores(design, "a")[0])


def test_smooth_movement_and_censored_confounds_stay_confounds():
    random = np.random.default_rng(2)
    movement = ndimage.gaussian_filter1d(random.standard_normal(N_FRAMES), 5)
    compcor = random.standard_normal(N_FRAMES) * (np.arange(N_FRAMES) > 200)
    design = DESIGN.assign(rot_x=movement - movement[0], compcor_1=compcor)
    model = fusiglm.FirstLevelModel(noise_model="auto")
    model.fit(as_run(VALUES, 1 / RATE), design_matrices=design)
    assert model.diagnostics_[0]["Steps"][1]["Responses"] == ["a"]


def test_testing_a_column_that_was_taken_for_a_confound_warns_until_it_is_named():
    guessed, text = zscores(jittered("speed"), "speed")
    named, silence = zscores(jittered("speed"), "speed", conditions=["speed"])
    assert (TOOK in text, silence) == (True, "")
    assert np.median(named) > 2 * np.median(guessed)


def test_conditions_must_be_columns_of_a_ready_made_design():
    with pytest.raises(fusiglm.InputError, match="Did you mean 'speed'"):
        zscores(jittered("speed"), "speed", conditions=["sped"])
    with pytest.raises(fusiglm.InputError, match="give conditions to FirstLevelModel"):
        fusiglm.FirstLevelModel().fit(as_run(VALUES, 1 / RATE), events("block"), conditions=["a"])


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("given", [{}, {"conditions": ["speed"]}])
def test_the_nodes_do_as_the_estimator_does(given):
    run = save_image("run.nii", VALUES.T.reshape(60, 1, 1, -1), 1 / RATE)
    design = save_table("design.tsv", jittered("speed"))
    step = FitFirstLevel(in_file=run, design_file=design, noise_model="auto", **given)
    contrast = ComputeContrast(fit_file=step.run(Path.cwd()).outputs.fit_file, contrast="speed")
    result, text = said(contrast.run, Path.cwd())
    expected, warning = zscores(jittered("speed"), "speed", **given)
    np.testing.assert_allclose(voxels(result.outputs.zscore_file).ravel(), expected, atol=1e-3)
    assert (TOOK in text) == (TOOK in warning)
