"""Ordinary inputs that must be read rightly, and those that the first release accepted."""

import gzip
import json
import os
import subprocess
import sys
from pathlib import Path
from xml.dom import minidom

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nipype import Node, Workflow

import fusiglm
from fusiglm import FusiglmWarning, InputError
from fusiglm.core.design import phases
from fusiglm.interfaces import BuildDesign
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.tables import cells
from fusiglm.io.tables.tables import read_table
from fusiglm.workflows import run_study

import support
from graphs import HRF
from small_study import EVENTS, ONSETS, TIMES, put, response
from support import one, read_tsv, save_image, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
SIGNAL = np.random.default_rng(1).normal(size=240)


def frames(seed=0):
    return 100 + 4 * response() + np.random.default_rng(seed).normal(size=(6, 6, 1, 240))


def study(*runs, events=EVENTS):
    put("e.tsv", events)
    paths = [save_image(f"{n}.nii", values, 0.5) for n, values in enumerate(runs)]
    return put(
        "runs.tsv",
        "subject\trecording\tevents\n"
        + "".join(f"m{n}\t{p}\te.tsv\n" for n, p in enumerate(paths)),
    )


def analyse(source, first=(), options=(), **sections):
    model = {"first_level": {"hrf_model": HRF, **dict(first)}, **sections}
    result = run_study(source, "out", model, nprocs=1, **dict(options))
    return " ".join(notice["text"] for notice in result.notices)


def design(table=None, **inputs):
    if table is not None:
        pd.DataFrame(table).to_csv(path := "c.csv", index=False)
        inputs["confounds_file"] = path
    inputs = {"in_file": save_image("sub-1_pwd.nii", frames(), 0.5), "hrf_model": "none"} | inputs
    inputs.setdefault("events_file", put("e.tsv", EVENTS))
    return read_tsv(BuildDesign(**inputs).run().outputs.design_file)


@pytest.mark.parametrize(
    "times",
    [
        1.02 * TIMES,
        0.97 * TIMES,
        1.7e9 + TIMES,
        TIMES % 40,
        [f"14:{t // 60:02.0f}:{t % 60:04.1f}" for t in TIMES],
    ],
    ids=["slow", "fast", "epoch", "restarts", "wall clock"],
)
def test_a_row_per_frame_on_another_clock_is_taken_row_by_row(times):
    with pytest.warns(FusiglmWarning, match="Its rows were taken as the frames"):
        found = design({"time": times, "x": SIGNAL}, confounds=["x"])
    np.testing.assert_allclose(found["x"], SIGNAL)


def test_a_table_that_starts_late_stays_an_error():
    with pytest.raises(InputError, match="runs from 10 to"):
        design({"time": 10 + TIMES, "x": SIGNAL}, confounds=["x"])


def test_time_itself_may_be_a_confound_and_may_state_its_unit():
    np.testing.assert_allclose(design({"Time": TIMES}, confounds=["Time"])["Time"], TIMES)
    fine = np.arange(0, 121, 0.1)
    found = design({"time_ms": 1000 * fine, "x": np.sin(fine / 5)})
    assert "time_ms" not in found
    np.testing.assert_allclose(found["x"][8:-8], np.sin(TIMES / 5)[8:-8], atol=0.01)


def test_traces_may_state_their_unit():
    pd.DataFrame({"Time (ms)": 1000 * TIMES, "S1": SIGNAL}).to_csv("t.csv", index=False)
    traces = fusiglm.load_recording("t.csv")
    np.testing.assert_array_equal(traces["time"], TIMES)
    assert traces["region"].values.tolist() == ["S1"]


def test_events_and_stim_share_one_zero():
    put("sub-1_pwd.json", json.dumps({"RepetitionTime": 0.5, "DelayAfterTrigger": 5}))
    line = 1.0 * (np.abs(np.arange(1400) / 10 - 32.45) < 2.5)
    Path("sub-1_stim.tsv.gz").write_bytes(gzip.compress("\n".join(map(str, line)).encode()))
    put(
        "sub-1_stim.json",
        json.dumps({"Columns": ["stim"], "SamplingFrequency": 10, "StartTime": 0}),
    )
    events = put("one.tsv", "onset\tduration\ttrial_type\n30\t5\ta\n")
    found = design(events_file=events, confounds_file="sub-1_stim.tsv.gz", confounds=["stim"])
    assert (found[["a", "stim"]] > 0.4).idxmax().tolist() == [50, 50]


def test_rows_of_numbers_are_never_a_title():
    found = read_events(put("a.txt", "10 5 1\n25 5 1\n40\t5\t1\n70\t5\t1\n"))
    assert found["onset"].tolist() == [10, 25, 40, 70]
    with pytest.raises(InputError, match="line 1 holds numbers"):
        read_events(put("a.txt", "10 5\n40\t5\t1\n70\t5\t1\n90\t5\t1\n"))


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", " "])
def test_a_long_table_reads_as_a_short_one_does(delimiter):
    values = np.random.default_rng(0).normal(size=(9000, 2))
    rows = [
        f"{n:03d}{delimiter}{a!r}{delimiter}{b!r}\n" for n, (a, b) in enumerate(values.tolist())
    ]
    header = delimiter.join(["code", "a", "b"])
    table = read_table(put("t.txt", f"{header}\n" + "".join(rows)))
    np.testing.assert_array_equal(table.numbers("b"), values[:, 1])
    assert table.text("code")[:2] == ["000", "001"]
    rows[8000] = rows[8000].replace("8000", "80_00")
    with pytest.raises(InputError, match=r"row 8001 \(line 8003\)"):
        read_table(put("t.txt", f"{header}\n\n" + "".join(rows))).numbers("code")


def test_a_long_table_is_parsed_once_until_it_changes(monkeypatch):
    parse, calls = cells.Cells.plain_numbers, []
    monkeypatch.setattr(cells.Cells, "plain_numbers", lambda *a: calls.append(1) or parse(*a))
    path = put("t.tsv", "a\tb\n" + "1\t2\n" * 20_000)
    read_table(path).numbers("b")[:] = 0
    assert (read_table(path).numbers("b").mean(), len(calls)) == (2, 1)
    assert read_table(put("t.tsv", "a\tb\n" + "1\t3\n" * 20_000)).numbers("b").mean() == 3


def test_a_parent_may_be_a_name_and_a_name_may_hold_a_control_character():
    names = put("n.tsv", "index\tname\tparent\n1\t\x1b[32mS1\tCortex\n2\tV1\tCortex\n")
    labels = save_image("l.nii", (1 + np.indices((6, 6, 1))[0] // 3).astype(np.int16))
    analyse(
        study(frames(0), frames(1)), inputs={"regions": str(labels), "region_names": str(names)}
    )
    texts = [minidom.parse(str(path)).toxml() for path in Path("out/group").glob("*.svg")]
    assert any("[32mS1" in text for text in texts)


def test_each_animals_mask_applies_to_its_own_map():
    values = np.random.default_rng(0).normal(1, 1, (3, 6, 6, 1))
    for n in range(3):
        save_image(f"e{n}.nii", values[n])
        save_image(f"m{n}.nii", (np.indices((6, 6, 1))[0] != n).astype(np.uint8))
        values[n, n] = np.nan
    put("maps.tsv", "subject\teffect\n" + "".join(f"m{n}\te{n}.nii\n" for n in range(3)))
    run_study(
        "maps.tsv",
        "out",
        {"inputs": {"mask": "{subject}.nii"}, "group": {"min_coverage": 0.6}},
        nprocs=1,
    )
    np.testing.assert_allclose(
        voxels(one("out/group", "*stat-effect_statmap.nii.gz")),
        np.nanmean(values, axis=0),
        atol=1e-6,
    )


def test_signs_tell_conditions_apart_and_codes_come_out_as_typed():
    codes = np.resize(["01", "1", "1.1", "1.10"], len(ONSETS)).tolist()
    rows = [f"{t}\t5\tCS{'+-'[n % 2]}\t{codes[n]}\n" for n, t in enumerate(ONSETS)]
    analyse(
        study(frames(), events="onset\tduration\ttrial_type\tcode\n" + "".join(rows)),
        {"single_trials": True},
    )
    for name in ("CSPlus", "CSMinus"):
        assert voxels(f"out/sub-m0/sub-m0_contrast-{name}_stat-effect_statmap.nii.gz").mean() > 3
    assert (
        pd.read_csv("out/sub-m0/sub-m0_trials.tsv", sep="\t", dtype=str)["code"].tolist() == codes
    )


def test_a_blank_frame_in_decibels_is_censored():
    values = 10 * np.log10(frames())
    values[..., 50] = -np.inf
    assert "from frame 51, are wholly zero" in analyse(study(values), {"signal_scaling": "none"})
    found = voxels(one("out/sub-m0", "*stat-effect_statmap.nii.gz")).mean()
    assert found == pytest.approx(10 * np.log10(1.04), rel=0.1)


def test_a_sweep_to_and_fro_has_the_true_effect_and_holds_its_null_rate():
    sweep, place = np.arange(120)[:, None], np.array([0.03, 0.4, 0.75, 1.47])
    times = 1.5 * sweep + np.where(sweep % 2, 1.5 - place, place)
    fine, random = np.arange(0, 181, 0.01), np.random.default_rng(0)
    slow = np.zeros((fine.size, 800))
    for n, shock in enumerate(random.normal(size=slow.shape)):
        slow[n] = 0.995 * slow[n - 1] + 0.1 * shock
    values = 100 + slow[np.rint(100 * times).astype(int)] + random.normal(size=(120, 4, 800))
    events = pd.DataFrame({"onset": [10, 41, 68, 99, 125, 156], "duration": 9.0})
    values[..., :100] += (
        5 * ((times[..., None] - events["onset"].values) % 200 < 9).any(-1)[..., None]
    )
    coords = {"time": times.mean(axis=1), "slice_time": (("time", "k"), times)}
    model = fusiglm.FirstLevelModel(hrf_model=None, noise_model="auto")
    model.fit(xr.DataArray(values, coords, ("time", "k", "i")), events)
    effects = model.compute_contrast("event", output_type="effect")[:, :100].mean("i")
    np.testing.assert_allclose(effects, 5, rtol=0.05)
    rate = np.mean(np.abs(model.compute_contrast("event")[:, 100:]) > 1.96)
    assert 0.035 < rate < 0.065


def test_bins_are_sorted_out_once_and_too_many_conditions_are_refused():
    phases._bins_by_phase.cache_clear()
    events = "onset\tduration\ttrial_type\n30\t80\tdrug\n"
    analyse(
        study(frames(), events=events), {"hrf_model": "phases", "phase_bins": 2}, {"dry_run": True}
    )
    assert phases._bins_by_phase.cache_info().misses < 10
    events = "onset\tduration\ttrial_type\n" + "".join(f"{n / 25}\t1\tc{n}\n" for n in range(2500))
    with pytest.raises(InputError, match="2500 conditions, over the limit"):
        analyse(study(frames(), events=events))


def test_a_run_that_lacks_a_condition_is_not_offered_another():
    study(frames(0), frames(1), events=EVENTS.replace("\ta\n", "\tleft1\n"))
    put("f.tsv", EVENTS.replace("\ta\n", "\tleft2\n"))
    put("runs.tsv", "subject\trecording\tevents\nm\t0.nii\te.tsv\nm\t1.nii\tf.tsv\n")
    said = analyse("runs.tsv")
    assert "has no column 'left1'" in said
    assert "Did you mean" not in said


def test_an_input_that_changes_during_a_run_is_noticed_and_fails_verify():
    source, new = study(frames()), save_image("new.nii", frames(9), 0.5)

    def replace_it(*_):
        if new.exists() and list(Path().glob("out_work/*/sub-m0_fit/step.json")):
            os.replace(new, "0.nii")

    assert "0.nii changed during the run" in analyse(
        source, options={"progress": replace_it}, time_courses={}
    )
    assert support.fusiglm("verify", "out").status == 1


def test_nipypes_own_provenance_works():
    step = BuildDesign(
        in_file=save_image("r.nii", frames(), 0.5), events_file=put("e.tsv", EVENTS), hrf_model=HRF
    )
    workflow = Workflow("w", base_dir=os.getcwd())
    workflow.add_nodes([Node(step, "design")])
    workflow.config["execution"]["write_provenance"] = True
    workflow.run()
    assert list(Path().glob("**/workflow_provenance*"))


def test_a_mixin_after_node_gets_its_new():
    class Counted:
        def __new__(cls, *arguments, **options):
            made = super().__new__(cls)
            made.was_counted = True
            return made

    assert type("Mine", (Node, Counted), {})(BuildDesign(), "design").was_counted


def test_numba_may_be_switched_off():
    fit = "fusiglm.OLSModel(n.ones((9, 1))).fit(n.arange(9.0)[:, None])"
    code = f"import fusiglm, numpy as n; print({fit}.theta.item())"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        check=True,
    )
    assert float(done.stdout) == pytest.approx(4)


def test_niftis_time_offset_is_said_to_be_ignored():
    image = nibabel.load(save_image("r.nii", frames(), 0.5))
    image.header["toffset"] = 7
    image.to_filename("late.nii")
    with pytest.warns(fusiglm.FusiglmNotice, match="toffset of 7 is not used"):
        assert fusiglm.load_recording("late.nii").time[0] == 0
