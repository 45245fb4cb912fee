"""What a newcomer gets wrong is named, and costs no result."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from fusiglm.core.errors import InputError
from fusiglm.workflows import run_study

from small_study import analyse, bids, frames, put, stem
from support import fusiglm, results, save_image

pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.parametrize("noise_model", ["ols", "auto"])
def test_bursts_are_named_until_they_are_censored(noise_model):
    bids()
    assert "censor_bursts" not in analyse(first={"noise_model": noise_model}).said
    values = frames()
    values[[30, 31, 150, 151]] *= 1.5
    save_image(f"{stem('01')}_pwd.nii.gz", values.T, 0.5)
    assert "Set censor_bursts = true" in analyse(first={"noise_model": noise_model}).warnings
    censored = analyse(first={"noise_model": noise_model, "censor_bursts": True})
    assert not censored.warnings
    assert list(censored.effects.values()) == [5]


def test_a_strong_brief_response_in_every_voxel_is_no_burst():
    onsets = np.array([10, 35, 62, 90])
    bids(events="onset\tduration\ttrial_type\n" + "".join(f"{t}\t0.5\ta\n" for t in onsets))
    since = np.maximum(np.arange(240)[:, None] / 2 - onsets, 0)
    response = np.sum(since**2 * np.exp(-since / 0.5), axis=1)
    noise = np.random.default_rng(0).standard_normal((7, 6, 1, 240))
    save_image(f"{stem('01')}_pwd.nii.gz", 100 + noise + 40 * response / response.max(), 0.5)
    assert "censor_bursts" not in analyse().said


def test_smoothing_far_below_a_voxel_is_warned_of():
    bids()
    assert "changes next to nothing" in analyse(first={"smoothing_fwhm": 0.0003}).warnings


def test_a_forgotten_model_replaces_nothing():
    bids()
    analyse(contrasts={"twice": "2 * a"})
    before = results("out")
    with pytest.raises(InputError, match="Give --model"):
        run_study("s", "out", nprocs=1)
    assert results("out") == before


def test_the_default_model_follows_the_study_but_does_not_drop_an_edit():
    bids()
    run_study("s", "out", nprocs=1)
    put("s/task-x_events.tsv", Path("s/task-x_events.tsv").read_text().replace("\ta\n", "\tb\n"))
    run_study("s", "out", nprocs=1)
    assert list(Path("out").rglob("*contrast-b_*"))
    saved = Path("out/model.toml")
    saved.write_text(saved.read_text().replace("alpha = 0.05", "alpha = 0.01"))
    with pytest.raises(InputError, match="Give --model"):
        run_study("s", "out", nprocs=1)
    run_study("s", "out", saved, nprocs=1)
    assert "alpha = 0.01" in saved.read_text()


def test_convert_says_what_it_took_the_axes_for():
    savemat("scan.mat", {"I": np.ones((6, 8, 50))})
    options = ("--axes", "y,x,t", "--rate", "2.5", "--voxel-size", "0.1", "0.2")
    text = fusiglm("convert", "scan.mat", "run.nii.gz", *options).text
    assert "50 frames of 8 x 6 x 1 voxels, 0.8 mm across and 1.2 mm deep, and lasts 20 s" in text
