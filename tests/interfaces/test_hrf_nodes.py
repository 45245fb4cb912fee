"""A learned or measured response on its way through the nodes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from nipype import MapNode, Node, Workflow

import fusiglm
from fusiglm import InputError
from fusiglm.interfaces import (
    BuildDesign,
    CombineFixedEffects,
    ComputeContrast,
    EstimateHRF,
    FitFirstLevel,
)
from fusiglm.workflows import run_workflow

from responses import events, gamma, noise, regressors, said
from support import read_tsv, save_image, save_table, voxels

EVENTS, RUNS = events("event"), ["run0.nii.gz", "run1.nii.gz"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_table("events.tsv", EVENTS)
    for seed, name in enumerate(RUNS):
        values = 100 + noise(2, np.random.default_rng(seed), shared=0.8)
        values += 2.5 * regressors(EVENTS, gamma(0.9))[["a"]].to_numpy()
        save_image(name, values.T[:, None, None], 0.4)


def estimator():
    model = fusiglm.FirstLevelModel("auto", noise_model="auto")
    return model.fit([fusiglm.load_recording(name) for name in RUNS], EVENTS)


def zscore(design_file, **inputs):
    fit = FitFirstLevel(in_file=RUNS[0], design_file=design_file, noise_model="auto", **inputs)
    made = ComputeContrast(fit_file=fit.run().outputs.fit_file, contrast="a").run().outputs
    return voxels(made.zscore_file)


@pytest.mark.parametrize("contrast", ["a", ["a", "b"]], ids=str)
def test_a_workflow_that_only_passes_the_two_tables_on_matches_the_estimator(contrast, tmp_path):
    learn = Node(EstimateHRF(in_files=RUNS, events_files=["events.tsv"]), "learn")
    design = MapNode(BuildDesign(events_file="events.tsv"), "in_file", "design")
    fit = MapNode(FitFirstLevel(noise_model="auto"), ["in_file", "design_file"], "fit")
    design.inputs.in_file = fit.inputs.in_file = RUNS
    test = MapNode(ComputeContrast(contrast=contrast), "fit_file", "test")
    combine, workflow = Node(CombineFixedEffects(), "combine"), Workflow("mine")
    workflow.connect(learn, "hrf_file", design, "hrf_file")
    workflow.connect(design, "design_file", fit, "design_file")
    workflow.connect(fit, "fit_file", test, "fit_file")
    workflow.connect(test, "contrast_file", combine, "contrast_files")
    steps = run_workflow(workflow, tmp_path / "out", nprocs=1).steps
    made = {name: file["path"] for step in steps for name, file in step["outputs"].items()}
    model = estimator()
    for kind in ("zscore", "pvalue", "variance"):
        expected = model.compute_contrast(contrast, output_type=kind)
        np.testing.assert_allclose(voxels(made[f"{kind}_file"]).T, expected, rtol=1e-5)
    np.testing.assert_allclose(read_tsv(made["hrf_file"]).hrf, model.hrf_, atol=1e-12)
    np.testing.assert_allclose(voxels(made["time_to_peak_file"]).T, model.time_to_peak_.seconds)
    assert json.loads(Path(made["metadata_file"]).read_text())["AllowsForLearnedHRF"]


def test_a_rewritten_design_keeps_the_allowance_through_its_notes():
    hrf = EstimateHRF(in_files=RUNS, events_files=["events.tsv"]).run().outputs.hrf_file
    made = BuildDesign(in_file=RUNS[0], events_file="events.tsv", hrf_file=hrf).run().outputs
    shutil.copy(made.design_file, "copy.tsv")
    Path("copy.json").write_text("the user's own notes")
    allowed = zscore(made.design_file)
    assert (zscore("copy.tsv") > allowed + 0.05).all()
    np.testing.assert_array_equal(zscore("copy.tsv", notes_file=made.notes_file), allowed)


def test_the_fit_of_a_built_design_names_its_hrf_and_the_peak():
    design = BuildDesign(in_file=RUNS[0], events_file="events.tsv", hrf_model="spm").run().outputs
    assert "HRF (spm)" in said(zscore, design.design_file)[1]


@pytest.mark.parametrize("way", ["hrf_file", "hrf_model"])
def test_the_cache_follows_the_content_of_an_hrf_and_of_its_sidecar(way, tmp_path):
    made = EstimateHRF(in_files=RUNS, events_files=["events.tsv"]).run().outputs
    given = {"hrf_file": made.hrf_file} if way == "hrf_file" else {"hrf_model": {"file": "hrf.tsv"}}

    def status():
        workflow = Workflow("mine")
        design = BuildDesign(in_file=RUNS[0], events_file="events.tsv", **given)
        workflow.add_nodes([Node(design, "design")])
        return run_workflow(workflow, work_dir=tmp_path / "work", nprocs=1).steps[0]["status"]

    assert (status(), status()) == ("ran", "cached")
    Path(made.summary_file).unlink()
    assert status() == "ran"
    save_table(made.hrf_file, read_tsv(made.hrf_file)[:100])
    assert status() == "ran"


def test_a_mask_for_one_run_only_limits_the_map():
    mask = save_image("mask.nii", np.array([1, 0], "u1")[:, None, None])
    step = EstimateHRF(in_files=RUNS, events_files=["events.tsv"], mask_files=[None, mask])
    assert np.isfinite(voxels(step.run().outputs.time_to_peak_file)).ravel().tolist() == [1, 0]
    other = EstimateHRF(in_files=RUNS, events_files=["events.tsv"], mask_files=[mask, None])
    assert other.inputs.get_hashval()[1] != step.inputs.get_hashval()[1]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda: EstimateHRF(in_files=RUNS), "events or regressors"),
        (
            lambda: EstimateHRF(in_files=RUNS, events_files=["events.tsv"] * 3),
            "3 events_files for 2",
        ),
        (lambda: BuildDesign(in_file=RUNS[0], hrf_model="auto"), "connect EstimateHRF"),
        (lambda: BuildDesign(in_file=RUNS[0], hrf_model="spm", hrf_file="events.tsv"), "Keep one"),
    ],
)
def test_a_step_that_is_wired_wrongly_says_how(step, message):
    with pytest.raises(InputError, match=message):
        step().run()
