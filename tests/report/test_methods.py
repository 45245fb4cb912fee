"""The methods paragraph of a workflow that the user built."""

from pathlib import Path

import numpy as np
import pytest
from nipype import Node, Workflow

from fusiglm.interfaces import BuildDesign, FitFirstLevel

from graphs import HRF, ours
from small_study import EVENTS, nifti, put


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
