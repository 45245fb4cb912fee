"""Events as people have them."""

from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import fusiglm
from fusiglm import FusiglmWarning, InputError
from fusiglm.interfaces import BuildDesign

from graphs import HRF
from small_study import EVENTS, ONSETS, TIMES, analyse, bids, design, foreseen, nifti, put, response
from small_study import table as runs
from support import as_run, read_tsv, save_table

pytestmark = pytest.mark.usefixtures("empty_folder")


def built(events, **settings):
    step = BuildDesign(in_file=nifti("run.nii"), events_file=events, hrf_model=HRF, **settings)
    return read_tsv(step.run().outputs.design_file)


def spm_v73(path, cells):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, items in cells.items():
            references = []
            for index, item in enumerate(items):
                text = isinstance(item, str)
                values = np.array([*map(ord, item)], "u2") if text else np.array(item, float)
                stored = file.create_dataset(f"#refs#/{name}{index}", data=values[:, None])
                stored.attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
                references.append([stored.ref])
            file.create_dataset(name, data=references, dtype=h5py.ref_dtype)


def write_form(form):
    cells = {"names": ["a", "b"], "onsets": [ONSETS, [100.5]], "durations": [[5], [2]]}
    if form == "spm":
        savemat(
            "c.mat",
            {name: np.array([*map(np.array, c), None], object)[:2] for name, c in cells.items()},
        )
        return "c.mat"
    if form == "spm v7.3":
        spm_v73("c.mat", cells)
        return "c.mat"
    if form == "fsl":
        first = put("sub1_run1_a.txt", "".join(f"{onset} 5 1\n" for onset in ONSETS))
        return [
            first,
            put("sub1_run1_b.txt", "100.5 2 1"),
            put("sub1_run1_c.txt", "0 0 0\n"),
            put("sub1_run1_d.txt", ""),
        ]
    rows = [(onset, 5, "a") for onset in ONSETS] + [(100.5, 2, "b")]
    header, cell = {
        "offsets": ("Onset\tOffset", lambda onset, length: f"{onset}\t{onset + length}"),
        "mm:ss": ("onset\tduration", lambda o, d: f"{o // 60:.0f}:{o % 60:04.1f}\t0:00:{d:02d}"),
    }.get(form, ("onset\tduration", lambda onset, length: f"{onset}\t{length}"))
    text = f"{header}\ttrial_type\n" + "".join(f"{cell(o, d)}\t{name}\n" for o, d, name in rows)
    extra = {"n/a": "20\tn/a\tn/a\n50\t2\tN/A\n70\tn/a\tb\n", "comment": "#20\t5\ta\n"}
    return put("events.tsv", text + extra.get(form, ""))


@pytest.mark.parametrize("form", ["offsets", "mm:ss", "n/a", "comment", "fsl", "spm", "spm v7.3"])
def test_each_form_gives_the_design_of_the_plain_table(form):
    expected = built(write_form("plain"))
    np.testing.assert_allclose(expected["a"], response())
    pd.testing.assert_frame_equal(built(write_form(form)), expected)


def test_a_study_takes_fsls_files_by_a_wildcard_and_notices_their_names():
    write_form("fsl")
    study = runs(["m1"], events="sub1_run1_*.txt")
    assert analyse(study, {"hrf_model": "auto"}).effects == {
        "sub-m1_contrast-a": 5,
        "sub-m1_contrast-b": 0,
    }
    Path("sub1_run1_b.txt").rename("sub1_run1_bb.txt")
    analyse(study, {"hrf_model": "auto"})
    assert list(design())[:2] == ["a", "bb"]


def test_rows_without_a_condition_are_dropped_with_a_notice():
    bids(events=EVENTS + "20\tn/a\tn/a\n50\t2\tn/a\n")
    found = analyse()
    assert (found.effects, found.warnings) == ({"sub-01_task-x_contrast-a": 5}, "")
    assert "2 events had no condition name" in found.said


def test_the_exact_header_wins():
    text = EVENTS.replace("trial_type", "TrialType\ttrial_type").replace("\ta\n", "\t1\ta\n")
    assert next(iter(built(put("events.tsv", text)))) == "a"


def test_a_no_break_space_in_a_workbook_is_a_space():
    book = openpyxl.Workbook()
    book.active.append(["onset", "duration", "trial_type"])
    for onset, space in zip(ONSETS, "  \u00a0 ", strict=True):
        book.active.append([onset, 5, f"left{space}paw"])
    book.save("events.xlsx")
    np.testing.assert_allclose(built("events.xlsx")["left paw"], response())


def test_an_ignored_condition_or_amplitude_is_named():
    bids(events=EVENTS.replace("trial_type", "condition") + "105\t5\tb\n")
    assert "'a', 'b' were pooled. To tell them apart, set condition_column" in foreseen().warnings
    assert foreseen(first={"condition_column": "condition"}).warnings == ""
    events = pd.DataFrame({"onset": ONSETS, "duration": 5, "amplitude": [1, 2, 3, 4]})
    with pytest.warns(FusiglmWarning, match="'amplitude' is not used"):
        fusiglm.make_first_level_design_matrix(TIMES, events)


def test_conditions_chooses_the_rows():
    bids(events=EVENTS + "20\tn/a\tlick\n50\t2\tcue\n")
    assert analyse(first={"conditions": ["a"]}).effects == {"sub-01_task-x_contrast-a": 5}
    assert list(design())[:2] == ["a", "cosine_1"]
    with pytest.raises(InputError, match=r"'cu', which no events have\. Did you mean 'cue'"):
        foreseen(first={"conditions": ["a", "cu"]})


def test_a_modulator_gives_the_mean_response_and_its_slope_in_all_three_ways():
    events = pd.DataFrame(
        {"onset": ONSETS, "duration": 5, "trial_type": "a", "force": [2, 9, 4, 5]}
    )
    single = [events.iloc[[row]].drop(columns="force") for row in range(4)]
    responses = [fusiglm.make_first_level_design_matrix(TIMES, e, HRF)["a"] for e in single]
    signal = 100 + np.array(responses).T @ (10 - 0.5 * events.force.to_numpy())
    noise = 0.01 * np.random.default_rng(0).standard_normal((240, 1, 2, 2))
    model = fusiglm.FirstLevelModel(HRF, noise_model="ols", modulators=["force"])
    model.fit(as_run(signal[:, None, None, None] + noise), events)
    for name, expected in {"a": 7.5, "a_by_force": -0.5}.items():
        found = model.compute_contrast(name, output_type="effect")
        np.testing.assert_allclose(found, expected, atol=0.01)
    path = save_table("force.tsv", events)
    analyse(runs(["m1"], events=path), {"modulators": "force"})
    for made in (design(), built(path, modulators="force")):
        np.testing.assert_allclose(made, model.design_matrices_[0])
    assert Path("out/sub-m1/sub-m1_contrast-aByForce_stat-z_statmap.nii.gz").exists()
    with pytest.raises(InputError, match=r"no modulator 'forse'\. Did you mean 'force'"):
        built(path, modulators="forse")


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["WT1_left.txt", "WT1_right_paw.txt"], ["left", "right_paw"]),
        (["rat12_run1_stim_1.txt", "rat12_run1_stim_2.txt"], ["stim_1", "stim_2"]),
        (["sub-01_desc-go_events.txt", "sub-01_desc-stop_events.txt"], ["go", "stop"]),
        (["rat12_run1_left.txt"], ["left"]),
        (["ev_run2.txt"], ["event"]),
        (["sub-01_task-x_events.tsv"], ["event"]),
    ],
)
def test_fsls_files_are_named_without_their_animal_and_run(files, names):
    paths = [put(name, f"{10 + 30 * number} 5 1\n") for number, name in enumerate(files)]
    assert list(built(paths))[: len(names)] == names
