"""The methods paragraph says what was done."""

from pathlib import Path

import numpy as np
import pytest
from nipype import Node, Workflow

from fusiglm.interfaces import BuildDesign, FitFirstLevel
from fusiglm.workflows import init_group_wf

from graphs import HRF, ours
from responses import noise
from small_study import EVENTS, analyse, bids, nifti, put
from support import save_image, save_table


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(
    ("noise_model", "stated"),
    [("gls", "with a given noise covariance"), ("reml", "as given covariance components")],
)
def test_a_given_covariance_is_not_described_as_autoregressive(noise_model, stated):
    np.save("noise.npy", np.eye(240))
    run, events = Path(nifti("run.nii")).absolute(), Path(put("events.tsv", EVENTS)).absolute()
    design = Node(BuildDesign(in_file=run, events_file=events, hrf_model=HRF), "design")
    fit = Node(FitFirstLevel(in_file=run, noise_model=noise_model), "fit")
    fit.inputs.covariance_file = Path("noise.npy").absolute()
    workflow = Workflow("w")
    workflow.connect(design, "design_file", fit, "design_file")
    ours(workflow)
    report = Path("out/report.html").read_text("utf-8")
    assert "AR(" not in report
    assert stated in report


@pytest.mark.usefixtures("empty_folder")
def test_the_blocks_of_a_builder_s_permutations_are_stated():
    random, labels = np.random.default_rng(0), list("abcdefgh")
    maps = [save_image(f"{label}.nii", random.normal(size=(4, 4, 1))) for label in labels]
    table = {"subject": labels, "dose": random.normal(size=8), "cage": ["x", "y"] * 4}
    inference = {"correction": "max_t", "blocks": "cage", "n_permutations": 100}
    workflow = init_group_wf({"group": {"formula": "dose"}, "inference": inference})
    workflow.get_node("inputnode").inputs.trait_set(
        contrast_files=[Path(path).absolute() for path in maps],
        labels=labels,
        covariates_file=Path(save_table("animals.tsv", table)).absolute(),
    )
    ours(workflow)
    assert "in blocks of cage" in Path("out/report.html").read_text("utf-8")


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(("onsets", "duration"), [([150, 450, 750], 149), ([50, 300, 600], 20)])
def test_the_methods_name_the_estimator_that_ran(onsets, duration):
    values = 100 + noise(36, np.random.default_rng(0), rate=2.0, n_frames=1800)
    events = save_table("ev.tsv", {"onset": onsets, "duration": duration, "trial_type": "a"})
    run = save_image("r.nii", values.T.reshape(6, 6, 1, -1), 0.5)
    study = save_table("runs.tsv", {"subject": ["m"], "recording": run, "events": events})
    analyse(study, {"noise_model": "auto", "low_cutoff": "auto"})
    methods = Path("out/report.html").read_text("utf-8").split("<h2>Methods</h2>")[1]
    is_slow = duration > 100
    assert ("estimated by ordinary least squares" in methods) == is_slow
    assert ("Kenward-Roger" in methods, "flexible response" in methods) == (not is_slow,) * 2


@pytest.mark.usefixtures("empty_folder")
def test_the_methods_do_not_claim_drifts_that_no_run_had():
    bids()
    analyse("s", {"low_cutoff": 0.001})
    assert "cosine drifts" not in Path("out/report.html").read_text("utf-8")
