"""Studies that are taken straight from the rig."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rigs
from scipy import io

import fusiglm
from fusiglm.workflows import init_study_wf, run_study, run_workflow

import support
from graphs import HRF
from small_study import ONSETS, put, response
from support import one, ran, read_tsv, record, save_image, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
RAW = {
    "recordings": {"axes": "y,x,t", "rate": 2, "voxel_size": [0.11, 0.1]},
    "triggers": {"conditions": {"a": "a_ttl"}, "frames": "frame_ttl", "signals": True},
}
FIRST = {"hrf_model": HRF, "confounds": ["speed"], "regressors": ["pupil"]}


def speed(times):
    return np.sin(times / 3) + np.cos(times * 1.1)


def pupil(times):
    return np.sin(times / 1.7)


def write_study(n=3):
    """Write each run as the rig does, and ready-made."""
    raw, made, times = [], [], np.arange(240) / 2
    for k in range(n):
        frames = (
            100 + 4 * response() + speed(times) + np.random.default_rng(k).normal(size=(5, 6, 240))
        )
        io.savemat(f"m{k}.mat", {"scan": {"I": frames, "t": times}})
        log = rigs.log(lead=3 + 1.234 * k, onsets=np.array(ONSETS, float))
        true = (log["time"] - 3 - 1.234 * k) / 1.0001
        log.assign(pupil=pupil(true)).to_csv(f"m{k}_daq.csv", index=False)
        wheel = {"time_ms": (1000 * log["time"][::8]).round(), "speed": speed(true[::8])}
        pd.DataFrame(wheel).to_csv(f"m{k}_wheel.csv", index=False)
        raw.append(f"m{k}\tm{k}.mat\tm{k}_daq.csv\tm{k}_wheel.csv\n")
        save_image(
            f"m{k}.nii", frames.swapaxes(0, 1)[:, :, None], 0.5, np.diag([0.11, 0.1, 0.11, 1])
        )
        pd.DataFrame({"time": true, "speed": speed(true), "pupil": pupil(true)})[::4].to_csv(
            f"m{k}.csv", index=False
        )
        made.append(f"m{k}\tm{k}.nii\te.tsv\tm{k}.csv\n")
    put(
        "e.tsv",
        "onset (ms)\tduration_ms\ttrial_type\n" + "".join(f"{1000 * t}\t5000\ta\n" for t in ONSETS),
    )
    for name, rows in (("raw.tsv", raw), ("made.tsv", made)):
        put(name, "subject\trecording\tevents\tconfounds\n" + "".join(rows))


def effect(out="out"):
    return voxels(one(f"{out}/group", "contrast-a_*stat-effect_statmap.nii.gz"))


def analyse(out="out", first=FIRST, sections=RAW, **options):
    return run_study("raw.tsv", out, {"first_level": first, **sections}, nprocs=1, **options)


def test_the_rigs_files_give_the_maps_of_the_ready_made_ones_and_can_be_rerun():
    write_study()
    analyse()
    run_study("made.tsv", "made", {"first_level": FIRST}, nprocs=1)
    np.testing.assert_allclose(effect(), effect("made"), atol=0.01)
    assert effect().mean() == pytest.approx(4, rel=0.05)
    np.testing.assert_allclose(
        read_tsv("out/sub-m1/sub-m1_events.tsv")["onset"], ONSETS, atol=0.005
    )
    clock = json.loads(Path("out/sub-m1/sub-m1_events.json").read_text())
    assert clock["Offset"] == pytest.approx(4.234, abs=0.005)
    assert "ppm" in Path("out/report.html").read_text()
    assert {Path(p).suffix for p in record("out")["inputs"]} == {".mat", ".csv"}
    analyse()
    assert ran("out", "FitFirstLevel") == []
    shutil.rmtree("out_work")
    assert support.fusiglm("verify", "out").status == 0
    assert "identical" in support.fusiglm("rerun", "out", "again").text


@pytest.mark.long
def test_jobs_a_dry_run_and_a_built_workflow_agree_with_one_run():
    write_study()
    first = {"hrf_model": "shared", "censor_bursts": True}
    sections = RAW | {"inputs": {"exclude_if": {"censored": 0.5}}, "time_courses": {}}
    assert analyse("dry", first, sections, dry_run=True).planned
    assert not list(Path().glob("dry*"))
    run_workflow(init_study_wf("raw.tsv", {"first_level": first, **sections}), "whole", nprocs=1)
    for subject in ("m1", "m0", "m2"):
        analyse("out", first, sections, participants=[subject])
    analyse("out", first, sections, level="group")
    np.testing.assert_array_equal(effect(), effect("whole"))
    assert support.fusiglm("verify", "out").status == 0
    assert "identical" in support.fusiglm("rerun", "out", "again").text


def test_init_proposes_what_it_sees_and_nothing_else_is_guessed():
    write_study(2)
    model = tomllib.loads(support.fusiglm("init", "raw.tsv").text)
    assert model["recordings"] == {"variable": "scan.I"}
    assert model["triggers"] == {"conditions": {"a": "a_ttl"}, "frames": "frame_ttl"}
    assert (
        "Give [recordings] axes, rate, voxel_size" in support.fusiglm("run", "raw.tsv", "out").text
    )
    with pytest.raises(fusiglm.InputError, match=r"m0_wheel\.csv: it is not known which clock"):
        analyse(sections=RAW | {"triggers": model["triggers"]})
    with pytest.raises(fusiglm.InputError, match=r"m0\.mat: \[recordings\] axes is 'y,x'"):
        analyse(sections=RAW | {"recordings": RAW["recordings"] | {"axes": "y,x"}})
    with pytest.raises(fusiglm.InputError, match=r"'sped'\. Did you mean 'speed'"):
        analyse(first=FIRST | {"confounds": ["sped"]})


def test_a_bids_study_with_lines_in_its_stim_files_needs_no_model():
    log = rigs.log(onsets=np.array(ONSETS, float)).drop(columns="time")
    frames = 100 + 4 * response() + np.random.default_rng(0).normal(size=(5, 6, 1, 240))
    save_image("s/sub-1/fusi/sub-1_task-x_pwd.nii", frames, 0.5)
    log.to_csv("s/sub-1/fusi/sub-1_task-x_stim.tsv.gz", sep="\t", index=False, header=False)
    put(
        "s/task-x_stim.json",
        json.dumps({"Columns": list(log), "SamplingFrequency": 200, "StartTime": 0}),
    )
    run_study("s", "out", nprocs=1)
    assert voxels(one("out/sub-1", "*contrast-a_stat-effect_statmap.nii.gz")).mean() > 3.5


@pytest.mark.parametrize("across", [[0], [0, 0.5]])
def test_scans_bring_their_own_events(across):
    toggles, rows = np.ravel([(t, t + 5) for t in ONSETS]), "subject\trecording\n"
    for k in range(2):
        noise = np.random.default_rng(k).normal(size=(240, len(across), 5, 1, 6))
        frames = 100 + 4 * response().reshape(-1, 1, 1, 1, 1) + noise
        ends = 0.02 + np.arange(240)[:, None] / 2 + 0.02 * np.arange(len(across))
        rigs.write_scan_2(
            f"m{k}.scan", frames, ends, list(map(rigs.probe_to_lab, across)), 0.02, toggles
        )
        rows += f"m{k}\tm{k}.scan\n"
    run_study(put("runs.tsv", rows), "out", nprocs=1)
    found = fusiglm.load_map(one("out/group", "contrast-stimulus_*stat-effect_statmap.n*"))
    assert found.mean() == pytest.approx(4, rel=0.1)
    np.testing.assert_allclose(read_tsv("out/sub-m0/sub-m0_events.tsv")["onset"], ONSETS)
