"""Times in the wrong unit are named as such, and labels are never joined by position or guess."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fusiglm
from fusiglm import FusiglmWarning, InputError
from fusiglm.interfaces import ComputeContrast, FitSecondLevel

from responses import said, warned
from small_study import EVENTS, ONSETS, TIMES, bids, foreseen, frames, nifti, put, stem, table
from support import as_run, save_image, save_table, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")


def outcome(*arguments, **options):
    try:
        return "warning", foreseen(*arguments, **options).warnings
    except InputError as error:
        return "error", str(error)


@pytest.mark.parametrize(
    ("onsets", "durations", "kind", "unit"),
    [
        (1000, 1000, "error", "onsets in milliseconds"),
        (1, 1000, "error", "durations in milliseconds"),
        (1 / 60, 1 / 60, "warning", "in minutes"),
        (1 / 60, 1, "warning", "in minutes"),
        (2, 2, "warning", "look like frames"),
    ],
)
def test_events_in_another_unit(onsets, durations, kind, unit):
    rows = "".join(f"{onset * onsets}\t{5 * durations}\n" for onset in ONSETS)
    bids(events=f"onset\tduration\n{rows}")
    found, text = outcome()
    assert (found, unit in text) == (kind, True), text


@pytest.mark.parametrize(
    ("stated", "header", "kind", "unit"),
    [
        (500, 0.5, "error", "milliseconds"),
        (500, 500, "error", "milliseconds"),
        (0.5 / 60, 0, "error", "in minutes"),
        (2, 0.5, "warning", "frames per second"),
        (2, 0, "warning", "frames per second"),
    ],
)
def test_a_repetition_time_in_another_unit(stated, header, kind, unit):
    put("s/task-x_events.tsv", EVENTS)
    nifti(f"{stem('01')}_pwd.nii.gz", step=header)
    put("s/task-x_pwd.json", {"RepetitionTime": stated})
    found, text = outcome()
    assert (found, unit in text, "RepetitionTime" in text) == (kind, True, True), text
    assert "low_cutoff" not in text


@pytest.mark.parametrize(
    ("header", "times", "unit"),
    [
        ("time", TIMES * 1000, "milliseconds"),
        ("time", TIMES * 1000 + 500, "milliseconds"),
        ("time", TIMES / 60, "minutes"),
        ("time", TIMES * 2, "count frames"),
    ],
)
def test_the_times_of_traces_in_another_unit(header, times, unit):
    traces = save_table("traces.tsv", {header: times, "S1": frames()[:, 0, 0, 0]})
    assert unit in outcome(table(["m1"], recording=traces))[1]


def test_slow_frames_and_a_phase_that_outlasts_its_run_are_accepted():
    put("s/task-x_events.tsv", "onset\tduration\ttrial_type\n3600\t20000\tdrug\n")
    nifti(f"{stem('01')}_pwd.nii.gz", step=60)
    kind, text = outcome(first={"hrf_model": "phases"})
    assert (kind, "milli" in text) == ("warning", False)


AGES, LABELS = np.arange(12.0), [str(n + 1) for n in range(12)]
ORDER = np.random.default_rng(0).permutation(12)
VALUES = AGES[:, None, None] + 0.01 * np.random.default_rng(1).standard_normal((12, 4, 5))


def slope(covariates):
    maps = [xr.DataArray(values, dims=("y", "x")) for values in VALUES]
    model = fusiglm.SecondLevelModel(formula="1 + age").fit(maps, None, covariates, labels=LABELS)
    return float(model.compute_contrast("age", output_type="effect").mean())


@pytest.mark.parametrize("key", ["subject_label", "Subject ID", "animal", "tag", "participant_id"])
def test_a_table_joins_by_its_labels_under_any_name(key):
    covariates = pd.DataFrame({key: [f"sub-{label}" for label in LABELS], "age": AGES}).iloc[ORDER]
    assert slope(covariates) == slope(covariates.set_index(key)) == pytest.approx(1, abs=0.01)
    for other in (covariates.set_index(key)["age"], covariates.to_dict("list")):
        assert slope(other) == slope(covariates)
    files = [save_image(f"{n}.nii", values[..., None]) for n, values in enumerate(VALUES)]
    inputs = {"covariates_file": save_table("ages.tsv", covariates), "formula": "1 + age"}
    fit = FitSecondLevel(in_files=files, labels=LABELS, **inputs).run().outputs.fit_file
    made = ComputeContrast(fit_file=fit, contrast="age").run().outputs.effect_file
    assert voxels(made).mean() == pytest.approx(1, abs=0.01)


def test_numbers_are_labels_only_under_a_name_that_says_so():
    covariates = pd.DataFrame({"mouse": np.arange(1, 13), "age": AGES}).iloc[ORDER]
    assert slope(covariates) == slope(covariates.set_index("mouse")) == pytest.approx(1, abs=0.01)
    with pytest.raises(InputError, match="'cage' may hold the subjects' labels"):
        slope(covariates.rename(columns={"mouse": "cage"}).assign(age=AGES + 50))
    with pytest.raises(InputError, match="differs only by zeros"):
        slope(covariates.assign(mouse=covariates.mouse.map("{:02d}".format)))
    with pytest.warns(FusiglmWarning, match="taken in the order of the maps"):
        assert slope(pd.DataFrame({"age": AGES + 50})) == pytest.approx(1, abs=0.01)


def test_one_vector_per_run_is_named_as_an_f_contrast():
    events = pd.DataFrame({"onset": ONSETS, "duration": 5})
    model = fusiglm.FirstLevelModel("mouse").fit([as_run(frames(seed)) for seed in (0, 1)], events)
    assert "as in nilearn" in said(model.compute_contrast, [np.array([1.0, 0])] * 2)[1]
    assert said(model.compute_contrast, [np.array([1.0, 0])] * 2, "F")[1] == ""


def test_a_fast_log_in_milliseconds_is_doubted_and_one_of_the_whole_session_is_not():
    def warning(times):
        log = pd.DataFrame({"time": times, "speed": np.sin(times / 7)})
        return warned(fusiglm.make_first_level_design_matrix, np.arange(300.0), confounds=log)

    assert "milliseconds" in warning(np.arange(300_001.0))
    assert not warning(np.arange(0, 7200, 0.1))
