"""Frames held from one step to the next save reading, and never change a result."""

import time
from collections import Counter

import numpy as np
import pytest

from fusiglm.engine.request import Resources
from fusiglm.interfaces import FitFirstLevel
from fusiglm.io.frame_cache import FRAME_CACHE, FrameCache, FrameFiles
from fusiglm.io.images import nifti as images
from fusiglm.io.images.recordings import open_recording
from fusiglm.workflows import run_study

from small_study import bids, nifti, response
from support import results, save_image, save_table, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
MODEL = {
    "first_level": {"hrf_model": "auto", "compcor": 1, "smoothing_fwhm": 0.2},
    "contrasts": {"a": "a"},
    "time_courses": {},
}


@pytest.fixture
def holding(monkeypatch):
    monkeypatch.setattr(images, "is_settled", lambda stamp: True)
    FRAME_CACHE.allow(2**24)
    yield
    FRAME_CACHE.allow(0)


def test_a_study_is_the_same_with_less_reading(monkeypatch):
    bids(("01", "02"))
    monkeypatch.setattr(images, "is_settled", lambda stamp: True)
    passes, read = Counter(), images._Voxels.read

    def counted(self, start, stop):
        passes[out] += self.n_frames == 240 and stop == 240
        return read(self, start, stop)

    monkeypatch.setattr(images._Voxels, "read", counted)
    for out, mem_gb in {"held": 8, "unheld": 2}.items():
        run_study("s", out, MODEL, nprocs=1, mem_gb=mem_gb)
    assert results("held") == results("unheld")
    assert passes["held"] < passes["unheld"]
    assert not FRAME_CACHE.arrays


def test_a_rewritten_recording_is_read_again(holding):
    values = np.random.default_rng(0).uniform(size=(2, 3, 2, 1, 40))
    for own in values:
        time.sleep(0.03)  # past the file system's granularity
        path = save_image("run.nii.gz", own, 0.5)
        np.testing.assert_allclose(open_recording(path).matrix(), own.T.reshape(40, -1), rtol=1e-6)
    assert open_recording(path).matrix() is open_recording(path).matrix()


def test_each_way_of_preparing_frames_has_its_own(holding):
    run, mask = nifti("run.nii.gz"), np.ones(open_recording("run.nii.gz").grid.shape[::-1])
    mask[0] = 0
    variants = [
        {},
        {"smoothing_fwhm": 0.2},
        {"smoothing_fwhm": 0.4},
        {"smoothing_fwhm": 0.4, "mask_file": save_image("mask.nii", mask)},
        {"smoothing_fwhm": 0.4, "signal_scaling": "proportional"},
        {"smoothing_fwhm": 0.4, "signal_scaling": "grand_mean"},
    ]
    design_file = save_table("design.tsv", {"a": response(), "constant": np.ones(240)})

    def fitted(settings):
        step = FitFirstLevel(in_file=run, design_file=design_file, **settings)
        return voxels(step.run().outputs.r_squared_file)

    held = [fitted(settings) for settings in variants]
    FRAME_CACHE.allow(0)
    np.testing.assert_array_equal(held, [fitted(settings) for settings in variants])


def test_no_more_is_held_than_is_allowed_and_only_of_one_subject():
    shelf = FrameCache()
    shelf.allow(200)
    shelf.turn_to("01")
    for key in "abc":
        shelf.fetch(key, 80, lambda: np.zeros(10))
    assert list(shelf.arrays) == ["a", "c"]
    shelf.turn_to(None)
    assert not shelf.fetch("a", 80, lambda: np.ones(10)).any()
    shelf.turn_to("02")
    assert not shelf.arrays
    assert Resources(nprocs=4, mem_gb=8).held_gb == 0


def test_frames_wait_in_files_only_for_a_subject_that_returns(tmp_path):
    first, second, made = FrameCache(), FrameCache(), []

    def fetch(cache, key):
        return cache.fetch(key, 80, lambda: made.append(key) or np.arange(10.0) + len(made))

    for cache in (first, second):
        cache.allow(1000, FrameFiles(tmp_path, 300))
    for subject, returns in [("a", True), ("b", False), ("c", True), ("d", True), ("e", False)]:
        first.turn_to(subject, returns)
        fetch(first, subject)
    # Of those that return, the last has found no room.
    assert [fetch(second, key)[0] for key in "acbd"] == [1, 3, 6, 7]
