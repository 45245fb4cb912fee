"""What is done to the frames reaches every node that estimates anything from them."""

import pytest
import resting

from fusiglm import interfaces
from fusiglm.specs.settings import FramesSpec
from fusiglm.workflows import init_study_wf

import small_study

# These take a recording too, but only its clock, its grid, or its frames as they were recorded.
OF_RAW_FRAMES = {
    "BuildDesign",
    "CorrectMotion",
    "EstimateConfounds",
    "EstimateTransform",
    "ExtractRegions",
    "ApplyTransform",
}
UNUSUAL = {"signal_scaling": "grand_mean", "smoothing_fwhm": 0.25, "adapt": {"low_pass": False}}


def readers_of_frames():
    inputs = {
        name: getattr(interfaces, name).input_spec().trait_names() for name in interfaces.__all__
    }
    return {name for name, own in inputs.items() if {"in_file", "events_files"} & {*own}} - {
        *OF_RAW_FRAMES,
        "EstimateConnectivity",
    }


@pytest.mark.usefixtures("empty_folder")
def test_every_setting_of_the_frames_reaches_every_node_that_reads_them():
    assert UNUSUAL.keys() == FramesSpec.model_fields.keys()
    small_study.bids(("01", "02"))
    first = {"hrf_model": "auto", "censor_bursts": True, **UNUSUAL}
    workflow, seen = init_study_wf("s", {"first_level": first, "time_courses": {}}), set()
    for node in map(workflow.get_node, workflow.list_node_names()):
        kind = type(node.interface).__name__
        if kind in readers_of_frames():
            assert {name: getattr(node.inputs, name) for name in UNUSUAL} == UNUSUAL, node.name
            seen.add(kind)
        if kind == "EstimateConfounds":
            assert node.inputs.adapt == UNUSUAL["adapt"]
    assert seen == readers_of_frames() >= {"EstimateHRF", "FitFirstLevel", "EstimateTimeCourse"}


@pytest.mark.usefixtures("empty_folder")
def test_all_but_smoothing_reaches_a_matrix():
    wanted = {name: value for name, value in UNUSUAL.items() if name != "smoothing_fwhm"}
    workflow = init_study_wf(
        resting.study(1, ["a"], 200), {"first_level": wanted, "connectivity": {}}
    )
    node = workflow.get_node("sub-m0_ses-a_contrast-connectivity_matrix")
    assert {name: getattr(node.inputs, name) for name in wanted} == wanted
