"""Injections, trials and hopeless runs, through the command."""

import json
import tomllib

import numpy as np
import pytest

from fusiglm import FusiglmWarning
from fusiglm.io.studies.reader import read_study
from fusiglm.planner.proposal import propose_model

from disturbed import as_recording, injection, table, trials
from responses import MODEL, RATE, noise, regressors
from support import analyse, fusiglm, one, save_image, save_table, voxels

GAMMA = "[first_level]\nhrf_model = { name = 'gamma', peak_delay = 2.0, dispersion = 0.6 }\n"


def write_study(folder, runs, step):
    """`runs` holds each one's subject, `(frames, voxels)` values and events."""
    rows = []
    for number, (subject, values, events) in enumerate(runs):
        image = np.asarray(values, np.float32).T.reshape(4, -1, 1, len(values))
        recording = save_image(folder / f"{number}.nii.gz", image, step)
        events = save_table(folder / f"{number}.tsv", events)
        rows.append({"subject": subject, "run": number, "recording": recording, "events": events})
    return save_table(folder / "runs.tsv", rows)


@pytest.fixture(scope="module")
def injected(tmp_path_factory):
    random, runs, truths = np.random.default_rng(0), [], []
    for subject in range(6):
        onset = 500.0 + 40 * subject
        run, truth = injection(np.full(40, 18.0), "slow rise", 0.5, 40, random, onset)
        runs.append((subject, run, table([onset], 1800 - onset, "drug A")))
        truths.append(truth[0])
    return write_study(tmp_path_factory.mktemp("injected"), runs, 2.0), np.mean(truths)


def test_an_injection_study_needs_no_model_file(injected, tmp_path):
    study, truth = injected
    done = fusiglm("run", study, tmp_path / "out")
    assert done.status == 0, done.text
    found = voxels(one(tmp_path, "out/group/*drugA*stat-effect_statmap.nii.gz"))
    assert found.mean() == pytest.approx(truth, rel=0.02)
    assert done.text.count("warning:") == 1
    report = (tmp_path / "out/report.html").read_text()
    assert "One run cannot tell a phase" in report
    assert "mean change over it from the baseline" in report
    assert "cosine" not in report.partition("were analysed with")[2][:1000]


@pytest.mark.long
def test_the_bins_that_all_animals_reach_are_tested(injected, tmp_path):
    model = fusiglm("init", injected[0]).text.replace("# phase_bins = 300", "phase_bins = 500")
    assert "only some runs reach" in analyse(injected[0], tmp_path / "out", model)
    paths = sorted(tmp_path.glob("out/group/*stat-effect_statmap.nii.gz"))
    found = {path.name.split("_")[0]: voxels(path).mean() for path in paths}
    area = 240 / 500 * (1 - np.exp(-500 / 240))
    assert found == pytest.approx(
        {
            "contrast-drugA": injected[1],
            "contrast-drugA0to500s": 18 * (1 - area),
            "contrast-drugA500to1000s": 18 * (1 - area * np.exp(-500 / 240)),
        },
        rel=0.03,
    )


def test_repeated_long_blocks_are_no_phases(tmp_path):
    run = (1, 100 + noise(4, np.random.default_rng(1)), table([100, 400, 700], 150.0))
    first = tomllib.loads(fusiglm("init", write_study(tmp_path, [run], 1.0)).text)["first_level"]
    assert (first["hrf_model"], first["low_cutoff"]) == ("shared", "auto")


def test_the_bare_mark_of_an_injection_is_doubted(tmp_path):
    run = (1, 100 + noise(4, np.random.default_rng(1)), table([300], 0.0))
    with pytest.warns(FusiglmWarning, match="If it marks an injection"):
        propose_model(read_study(write_study(tmp_path, [run], 1.0)))


def test_hopeless_runs_and_animals_are_left_out_and_named(tmp_path):
    random, good, late = np.random.default_rng(2), table([30, 90, 130], 4.0), table([159.4], 4.0)
    plan = [(1, good), (1, late), (2, good), (3, good), (4, late)]
    runs = [
        (
            subject,
            noise(40, random, n_frames=400)
            + 3 * regressors(own, MODEL, n_frames=400)[["a"]].values,
            own,
        )
        for subject, own in plan
    ]
    model = GAMMA + "signal_scaling = 'none'"
    text = analyse(write_study(tmp_path, runs, 1 / RATE), tmp_path / "out", model)
    assert "run-1 was left out of the contrast: its design says almost nothing" in text
    assert "subject '4' was left out of the group" in text
    kept = [one(tmp_path, f"out/sub-*/*run-{run}_*stat-effect*.nii.gz") for run in (0, 2, 3)]
    found = voxels(one(tmp_path, "out/group/*stat-effect_statmap.nii.gz"))
    np.testing.assert_allclose(found, np.mean([voxels(path) for path in kept], axis=0), rtol=1e-5)


@pytest.mark.parametrize(("options", "period"), [((), 100.0), (("--trial-period", 42), 42.0)])
def test_a_trial_axis_is_converted_to_segments(tmp_path, options, period):
    values = 100 + trials(8, RATE, 24, np.random.default_rng(3))
    values += 3 * regressors(table([10], 5.0), MODEL, n_frames=75)[["a"]].to_numpy()
    np.save(tmp_path / "scan.npy", values.reshape(8, 75, 4, 6).transpose(2, 3, 1, 0))
    out, axes = tmp_path / "scan.nii.gz", ("--axes", "y,x,t,trial", "--rate", RATE)
    done = fusiglm("convert", tmp_path / "scan.npy", out, *axes, "--voxel-size", 0.1, *options)
    assert f"8 trials start {period:g} s apart" in done.text
    run, events = as_recording(values, RATE, period)
    np.testing.assert_array_equal(voxels(out).T.reshape(600, 24), run)
    times = json.loads((tmp_path / "scan.json").read_text())["VolumeTiming"]
    np.testing.assert_allclose(times, run.time)
    row = {"subject": 1, "recording": out, "events": save_table(tmp_path / "events.tsv", events)}
    text = analyse(save_table(tmp_path / "runs.tsv", [row]), tmp_path / "out", GAMMA)
    assert "8 segments" in text
    assert "warning" not in text
    found = voxels(one(tmp_path, "out/sub-1/*stat-effect_statmap.nii.gz"))
    assert found.mean() == pytest.approx(3, rel=0.07)
