"""Every folder, file, row and column of a study is used, or named."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from fusiglm import InputError

from small_study import (
    EVENTS,
    FOUR,
    analyse,
    bids,
    design,
    foreseen,
    frames,
    nifti,
    put,
    stem,
    table,
)
from support import fusiglm, one, read_tsv, record, save_image

pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.parametrize(
    ("path", "nearest"),
    [
        ("sub-04/fUSI/sub-04_task-x_pwd.nii.gz", "sub-04/fusi/sub-04_task-x_pwd.nii.gz"),
        ("sub-04/sub-04_task-x_pwd.nii.gz", "sub-04/fusi/sub-04_task-x_pwd.nii.gz"),
        ("Sub_04/fusi/sub-04_task-x_pwd.nii", "sub-04/fusi/sub-04_task-x_pwd.nii"),
        ("sub-01/fusi/sub-01_task-x_run-2_PWD.nii", "sub-01/fusi/sub-01_task-x_run-2_pwd.nii"),
        ("sub-01/func/sub-01_task-y_bold.dtseries.nii", "CIFTI"),
        ("sub-01/fusi/sub-01_task-x_run-2_pwd.mat", "fusiglm convert"),
        ("sub-01/fusi/sub-01_task-x_event.tsv", "sub-01/fusi/sub-01_task-x_events.tsv"),
        ("sub-01/fusi/sub-01_task-y_pwd.json", "sub-01/fusi/sub-01_task-x_pwd.json"),
        ("sub-01/fusi/sub-01_task-x_confounds.tsv", "sub-01_task-x_desc-confounds_timeseries.tsv"),
        ("participants.csv", "participants.tsv"),
    ],
)
def test_a_file_that_looks_meant_is_named_with_the_name_that_is_used(path, nearest):
    bids()
    put(f"s/{path}", "{}")
    warned = foreseen().warnings
    assert f"left out {path}:" in warned
    assert nearest in warned


def test_what_belongs_beside_a_study_raises_no_warning_and_is_listed():
    bids(FOUR[:2])
    for path in ("sub-01/anat/sub-01_pwd.nii", "sub-01/fusi/sub-01_mask.nii", "code/a_pwd.nii"):
        nifti(f"s/{path}")
    put("s/participants.tsv", "participant_id\tage\nsub-01\t3\nsub-02\t4\n")
    put("model.toml", '[first_level]\nhrf_model = "auto"')
    for _ in range(2):
        text = fusiglm("run", "s", "s/results", "--model", "model.toml").text
        assert "warning" not in text
    assert text.splitlines()[:4] == [
        "task x: 2 animals ('01', '02'), 2 runs at 2 Hz, of 240 frames (120 s).",
        "Events per run: 'a' 4.",
        "Left out: sub-01/fusi/sub-01_mask.nii (it is not a recording, and the model does not "
        "name it).",
        "Left out: the columns 'age' of participants.tsv (the model does not name them).",
    ]
    report = Path("s/results/report.html").read_text()
    assert "2 runs at 2 Hz, of 240 frames" in report
    assert "sub-01_mask.nii" in report


def test_clean_studies_raise_no_warning_about_their_files(reference, data):
    saved = data / "confusius-saved"
    names = ["slice.zarr", "slice.nii.gz", "jitter.nii.gz", "poses.zarr", "swept.nii.gz"]
    paths = [saved / name for name in names]
    runs = table(["m"] * 5, task=list("abcde"), recording=paths, events=saved / "events.tsv")
    for study in (reference.study, data / "haxby2001", runs):
        assert foreseen(study, {"signal_scaling": "none"}).warnings == ""


def test_an_animal_that_a_selection_drops_is_named():
    bids(["02"])
    nifti(f"{stem('01')}_run-1_pwd.nii.gz")
    assert "sub-02: [inputs] run selects none" in foreseen(inputs={"run": "1"}).warnings


def test_participants_without_recordings_and_recordings_without_rows_are_named():
    bids(FOUR[:2])
    put("s/participants.tsv", "participant_id\tage\nsub-1\t3\nsub-02\t4\nsub-07\t5\n")
    warned = foreseen().warnings
    assert "the rows of 'sub-1', 'sub-07'" in warned
    assert "'01' has no row, but '1' differs only by zeros" in warned


@pytest.mark.parametrize(
    ("column", "meant"),
    [
        ("masks", "mask"),
        ("Confound File", "confounds"),
        ("confounds_file", "confounds"),
        ("ses", "session"),
    ],
)
def test_a_column_that_is_nearly_a_standard_one_is_named(column, meant):
    warned = foreseen(table(["m1"], **{column: "x"})).warnings
    assert f"the column {column!r}" in warned
    assert f"used is {meant!r}" in warned


def test_a_row_that_is_commented_out_is_left_out_unless_all_start_so():
    found = analyse(table(["m1", "m2", "#m3"]))
    assert found.effects == {"sub-m1_contrast-a": 5, "sub-m2_contrast-a": 5}
    assert "'#m3' are commented out" in found.said
    assert "commented" not in foreseen(table(["#1", "#2"])).said


@pytest.mark.parametrize("labels", [("01", "1"), ("m1", "M 01"), ("7", "7.0")])
def test_subjects_that_a_spreadsheet_may_have_split_are_refused(labels):
    with pytest.raises(InputError, match="differ only by zeros, case or spacing"):
        foreseen(table([*labels, "02"]))


def test_participant_id_is_the_key():
    bids(FOUR)
    rows = "sub-01\t02\t3\nsub-02\t01\t4\nsub-03\t04\t6\nsub-04\t03\t5\n"
    put("s/participants.tsv", f"participant_id\tSubject\tage\n{rows}")
    assert "those of 'participant_id'" in analyse(group={"formula": "1 + age"}).warnings
    assert read_tsv(one("out", "group/*design.tsv")).age.tolist() == [-1.5, -0.5, 1.5, 0.5]


def test_a_placeholder_is_no_level():
    subjects = ["m1", "m2", "m3", "m4", "m5"]
    group = {"formula": "1 + g", "contrasts": {"mean": "mean()"}}
    with pytest.raises(InputError, match="'m5' has no value for 'g'"):
        foreseen(table(subjects, g=["WT", "WT", "KO", "KO", "?"]), group=group)
    warned = foreseen(table(subjects, g=["WT", "Wt", "KO", "KO", "NA"]), group=group).warnings
    assert "'NA', the 'g' of subject 'm5'" in warned
    assert "look alike" in warned
    assert foreseen(table(subjects, g=list("++--+")), group=group).warnings == ""


def test_two_tables_of_one_folder_that_apply_to_a_run_are_both_named():
    nifti(f"{stem('01')}_run-1_pwd.nii.gz")
    first = put("s/sub-01/fusi/sub-01_run-1_events.tsv", EVENTS)
    put(f"{stem('01')}_events.tsv", EVENTS.replace("10\t", "20\t"))
    with pytest.raises(InputError, match=r"sub-01_run-1_events.tsv: .*sub-01_task-x_events.tsv"):
        foreseen()
    shutil.move(first, f"{stem('01')}_run-1_events.tsv")
    assert "both apply" in foreseen().warnings


@pytest.mark.parametrize("place", ["s/derivatives/p", "beside"])
def test_a_derivative_takes_its_events_timing_and_participants_from_the_raw_dataset(place):
    bids(FOUR[:3])
    put("s/task-x_pwd.json", {"RepetitionTime": 0.5, "SliceTiming": [0, 0.1]})
    put("s/participants.tsv", "participant_id\tage\nsub-01\t3\nsub-02\t4\nsub-03\t8\n")
    about = {"DatasetType": "derivative", "DatasetLinks": {"raw": "../s"}}
    put(f"{place}/dataset_description.json", about if place == "beside" else {})
    for seed, subject in enumerate(FOUR[:3]):
        nifti(f"{stem(subject, root=place)}_desc-preproc_pwd.nii.gz", seed, step=0)
    found = analyse(place, group={"formula": "1 + age"})
    assert list(found.effects.values()) == [5] * 3
    assert "SliceTiming, in task-x_pwd.json, was not used" in found.warnings
    assert read_tsv(one("out", "group/*design.tsv")).age.tolist() == [-2, -1, 3]
    assert str(Path("s/task-x_pwd.json").absolute()) in record("out")["inputs"]
    Path("s/task-x_pwd.json").unlink()
    shutil.rmtree("out")
    assert ("not those in 'derivatives/p'" in foreseen().said) == (place != "beside")


@pytest.mark.parametrize("key", ["part", "res", "probe"])
def test_any_entity_selects(key):
    put("s/task-x_events.tsv", EVENTS)
    for label in ("a", "b"):
        nifti(f"{stem('01', 'func')}_{key}-{label}_bold.nii.gz")
    assert analyse(inputs={key: "b"}).effects == {f"sub-01_task-x_{key}-b_contrast-a": 5}
    assert fusiglm("run", "s", "out", "--model", "out/model.toml").status == 0
    with pytest.raises(InputError, match="Did you mean 'task'"):
        foreseen(inputs={"taks": "x"})


def test_a_wildcard_may_match_in_some_runs_only():
    bids(FOUR[:2])
    put(f"{stem('01')}_desc-confounds_timeseries.tsv", "outlier00\n1\n" + "0\n" * 239)
    put(f"{stem('02')}_desc-confounds_timeseries.tsv", "other\n1\n" + "0\n" * 239)
    assert list(analyse(first={"censor_columns": ["outlier*"]}).effects.values()) == [5, 5]
    censored = [read_tsv(p).censored.sum() for p in sorted(Path("out").glob("*/*censored*"))]
    assert censored == [1, 0]
    with pytest.raises(InputError, match=r"no column matches 'outlyer\*', here or in any other"):
        foreseen(first={"censor_columns": ["outlyer*"]})


@pytest.mark.parametrize("first_row", ["0 0 0", "0 1 2"])
def test_motion_without_a_header_is_numbered(first_row):
    motion = np.random.default_rng(0).standard_normal((239, 3))
    rows = "".join("  " + "  ".join(f"{v:.6e}" for v in row) + "\n" for row in motion)
    analyse(table(["m1"], confounds=put("rp.txt", f"{first_row}\n{rows}")), {"confounds": "*"})
    np.testing.assert_allclose(design()["motion_3"][1:], motion[:, 2], rtol=1e-6)


def test_a_dry_run_gives_what_is_known_before_a_fit():
    bids(FOUR, EVENTS + "5\t2\tlong\n")
    put(f"{stem('01')}_events.tsv", EVENTS + "5\t100\tlong\n")
    options = {
        "first": {"low_cutoff": 0.05, "drop_first": 60},
        "inference": {"correction": "max_t"},
    }
    options["contrasts"] = {"a": "a"}
    early = foreseen(**options).said
    for text in ("absorb most of", "25.0% of the frames are censored", "all 16 sign flips"):
        assert text in early
    late = analyse(**options).said
    assert all(sentence in late for sentence in early.split(". "))


def test_a_dry_run_refuses_reml_on_too_many_frames():
    put("s/task-x_events.tsv", EVENTS + "2000\t5\ta\n")
    save_image(f"{stem('01')}_pwd.nii", 100 + np.arange(6001.0).reshape(1, 1, 1, -1) % 7, 0.5)
    with pytest.raises(InputError, match="limited to 6000 frames"):
        foreseen(first={"noise_model": "reml"})


def test_paths_with_decomposed_accents_are_found():
    nifti("e\u0301tude/ve\u0301hicule.nii")
    assert foreseen(table(["m1"], recording="étude/véhicule.nii")).warnings == ""


def test_what_a_derivative_lacks_or_shadows_of_its_raw_data_is_named():
    bids(FOUR[:3])
    put(f"{stem('01')}_event.tsv", EVENTS)
    put("s/participants.tsv", "participant_id\tage\nsub-01\t3\nsub-02\t4\nsub-03\t8\n")
    put("s/derivatives/p/participants.tsv", "participant_id\nsub-01\nsub-02\n")
    nifti(f"{stem('01', root='s/derivatives/p')}_pwd.nii.gz")
    save_image(f"{stem('02', root='s/derivatives/p')}_pwd.nii.gz", frames()[20:].T, 0.5)
    warned = foreseen("s/derivatives/p").warnings
    assert "the raw data's sub-01/fusi/sub-01_task-x_event.tsv" in warned
    assert "the raw data's sub-03_task-x_pwd.nii.gz: the derivative has no copy" in warned
    assert "sub-02_task-x_pwd.nii.gz is 10 s shorter" in warned
    assert "'age'" in fusiglm("init", "s/derivatives/p").text
    put(f"{stem('02')}_events.tsv", EVENTS.replace("10\t", "12\t"))
    put("s/derivatives/p/task-x_events.tsv", EVENTS)
    assert "takes the place of the raw data's sub-02" in foreseen("s/derivatives/p").warnings


def test_rows_that_look_mispaired_or_should_not_be_averaged_are_named():
    events = [put(f"sub-{label}_events.tsv", EVENTS) for label in ("01", "01", "01", "02")]
    runs = table(["01", "01", "02", "02"], events=events, given=["drug", "saline"] * 2, TR=0.4)
    warned = foreseen(runs).warnings
    assert "subject '02' with r2.nii has sub-01_events.tsv as its events" in warned
    assert "differ in it ('drug', 'saline') are averaged" in warned
    assert "'TR' of runs.tsv: timing comes from" in warned


def test_a_dry_run_says_whose_warning_it_is():
    bids(FOUR[:3])
    put(f"{stem('02')}_events.tsv", EVENTS + "90\t5\ta\n")
    assert "added together. [sub-02_task-x]" in fusiglm("run", "s", "out", "--dry-run").text
