"""Each kind of warning is given once, the worst first, and advises nothing that is set."""

import time

import numpy as np
import pytest

import fusiglm
from fusiglm.cli.progress import logged_progress
from fusiglm.core.advice import without_taken_advice
from fusiglm.core.errors import warn
from fusiglm.engine.forecast import Forecast
from fusiglm.io.stored.record import Notice
from fusiglm.report.remarks import remarks_of

from responses import warned
from support import as_run, blocks


def remarks(*given, settings=()):
    notices = [Notice(level="warning", text=text, step=step) for step, text in given]
    return remarks_of(notices, "warning", settings)


def test_a_kind_is_given_once_with_its_worst_run_first():
    (found,) = remarks(
        ("sub-01_run-1_fit", "21.0% of the frames are censored or missing."),
        ("sub-02_run-1_fit", "100.0% of the frames are censored or missing."),
        ("sub-02_run-1_seg-regions_fit", "100.0% of the frames are censored or missing."),
        ("sub-03_run-2_fit", "9.5% of the frames are censored or missing."),
    )
    assert found.text.startswith("100.0%")
    assert found.places == ["sub-02_run-1", "sub-01_run-1", "sub-03_run-2"]


def test_what_only_a_runs_regions_have_is_marked():
    text = "{}% of the frames are censored."
    steps = ["sub-01_fit", "sub-01_seg-regions_fit", "sub-02_seg-regions_fit"]
    (found,) = remarks(*zip(steps, map(text.format, (30, 20, 10)), strict=True))
    assert found.places == ["sub-01", "sub-02 (regions)"]
    assert found.cases[1].places == ["sub-01 (regions)"]


def test_names_and_files_make_no_new_kind_and_less_can_be_worse():
    text = "{} of {}: movement follows it. Allowing for it leaves about {}% of the effect."
    cases = [("'a'", "m1.nii", 60), ("'b 2', 'c'", "run_9.nii.gz", 10), ("'a'", "x.tsv", 30)]
    (found,) = remarks(*((None, text.format(*case)) for case in cases))
    assert [case.text for case in found.cases] == [text.format(*cases[n]) for n in (1, 2, 0)]


def test_what_may_be_wrong_comes_before_what_is_untidy():
    texts = ["a file was kept.", "p-values may be too small.", "effects may have the wrong sign."]
    assert [each.text for each in remarks(*(("fit", text) for text in texts))] == texts[::-1]


@pytest.mark.parametrize(
    ("settings", "advised"),
    [
        ({}, ["motion", "censor_bursts", "smoothing_fwhm"]),
        (
            {"motion": "measure", "censor_bursts": False},
            ["motion", "censor_bursts", "smoothing_fwhm"],
        ),
        ({"motion": "auto", "smoothing_fwhm": 0.3}, ["censor_bursts"]),
        ({"motion": "correct", "censor_bursts": True}, ["smoothing_fwhm"]),
    ],
)
def test_advice_that_was_taken_is_left_out(settings, advised):
    sentences = {
        "motion": " Set motion = 'auto'.",
        "censor_bursts": " If it moves, set censor_bursts = true.",
        "smoothing_fwhm": " If it is weak, set smoothing_fwhm.",
    }
    text, expected = (
        "It is 0.5 off." + "".join(map(sentences.get, own)) for own in (sentences, advised)
    )
    assert without_taken_advice(text, settings) == expected
    assert remarks(("fit", text), settings=[{}, settings])[0].text == expected


@pytest.mark.parametrize("smoothing", [None, 2.0])
def test_an_estimator_does_not_advise_its_own_settings(smoothing):
    run = as_run(100 + np.random.default_rng(0).standard_normal((200, 1, 6, 6)))
    run = run.assign_coords({dim: np.arange(run.sizes[dim]) for dim in run.dims[1:]})
    model = fusiglm.FirstLevelModel("auto", smoothing_fwhm=smoothing)
    said = warned(model.fit, run, blocks())
    assert "nothing responds" in said
    assert ("set smoothing_fwhm" in said) == (smoothing is None)
    assert "set smoothing_fwhm" in warned(warn, "It is weak. If so, set smoothing_fwhm.")


def test_a_log_gets_lines_of_progress_until_the_run_ends(capsys):
    forecast, lines = Forecast(), ""
    forecast.expect(["one", "two"], 1)
    with logged_progress(forecast, wait=0.001):
        while not lines:
            time.sleep(0.01)
            lines = capsys.readouterr().err
    assert lines.startswith("0 of 2 steps")


def test_the_worst_correlation_may_be_negative():
    (found,) = remarks(
        ("sub-01_fit", "it follows (r = 0.31)."), ("sub-02_fit", "it follows (r = -0.95).")
    )
    assert "-0.95" in found.text
