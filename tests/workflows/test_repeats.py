"""The record of a custom or altered workflow is whole, and the workflow can be repeated."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from nipype import Function, Node, Workflow

from fusiglm import InputError
from fusiglm.interfaces import EstimateTimeCourse, FitFirstLevel
from fusiglm.workflows import init_study_wf, rerun_workflow

import graphs
from graphs import MODEL, classic, contents, first_level, ours, texts
from support import fusiglm, one, record, voxels

pytestmark = pytest.mark.usefixtures("project")
ONE = MODEL | {"inputs": {"subject": ["01", "02"]}, "contrasts": {"left": "left"}}


@pytest.mark.parametrize("folder", ["out", "elsewhere"])
def test_verify_knows_the_files_that_were_found_and_sunk(folder):
    ours(classic(folder))
    shutil.rmtree("out_work")
    assert fusiglm("verify", "out").status == 0
    recording, sunk = graphs.files("02")[0], one(folder, "maps/*03/*.gz").absolute()
    Path(recording).unlink()
    sunk.write_text("not a map")
    done = fusiglm("verify", Path("out").absolute())
    assert done.status == 1
    assert done.text.splitlines()[:-1] == [f"missing input: {recording}", f"changed output: {sunk}"]


def test_the_report_of_a_custom_workflow_tells_its_settings():
    ours(classic(subjects=["01"], noise_model="ar3"))
    report = Path("out/report.html").read_text()
    assert "as AR(3)" in report
    assert "convolved with the gamma" in report
    assert "noise_model = &#34;ar3&#34;" in report


@pytest.mark.parametrize("folder", ["out", "elsewhere"])
def test_a_custom_workflow_is_repeated_and_compared(folder):
    workflow = classic(folder, ["01"])
    ours(workflow)
    before = contents(folder)
    same = rerun_workflow(workflow, "out", "again", nprocs=1)
    assert (same.identical, same.changed_steps) == (True, [])
    assert same.compared > 10
    assert {step["status"] for step in same.run.steps} == {"ran"}
    assert list(contents("again").values()) == list(before.values())
    shutil.rmtree("out_work")
    other = rerun_workflow(classic(folder, ["01"], "ols"), "out", "third", nprocs=1)
    assert not other.identical
    assert other.changed_steps == ["_subject_01.fit: noise_model 'ar1' -> 'ols'"]
    largest = np.abs(graphs.estimated("01") - graphs.estimated("01", noise_model="ols")).max()
    assert f"_subject_01.test, effect_file: largest difference {largest:.3g}" in other.differences
    assert contents(folder) == before
    assert "rerun_workflow" in fusiglm("rerun", "out", "fourth").text
    with pytest.raises(InputError, match="no record of the workflow 'b'"):
        rerun_workflow(classic(name="b"), "out", "fourth")


def test_one_turn_of_a_loop_is_compared_with_its_own_record():
    for subject in ("01", "02"):
        ours(first_level(subject))
    assert rerun_workflow(first_level("01"), "out", "again", nprocs=1).identical


def stamp(folder):
    import uuid

    with open(f"{folder}/stamp.txt", "w") as file:
        file.write(uuid.uuid4().hex)
    return file.name


def test_a_repeat_leaves_what_a_users_node_wrote_at_a_fixed_path():
    workflow = Workflow("w")
    workflow.add_nodes([Node(Function(["folder"], ["file"], stamp), "stamp")])
    workflow.inputs.stamp.folder = str(Path.cwd())
    ours(workflow)
    before = Path("stamp.txt").read_text()
    assert rerun_workflow(workflow, "out", "again", nprocs=1).differences == [
        "stamp, file: differs"
    ]
    assert Path("stamp.txt").read_text() == before != Path("again/written/stamp.txt").read_text()


def fits(workflow):
    return [node for node in workflow._graph if isinstance(node.interface, FitFirstLevel)]


def test_a_change_to_every_fit_of_a_study_is_in_its_model_and_its_methods():
    workflow = init_study_wf("s", ONE)
    for node in fits(workflow):
        node.inputs.noise_model = "ar3"
    workflow.get_node("group_task-whisker_contrast-left_test-mean_threshold").inputs.alpha = 0.2
    assert "alpha = 0.2 for 'group_task" in texts(ours(workflow))
    text, report = Path("out/model.toml").read_text(), Path("out/report.html").read_text()
    assert tomllib.loads(text)["first_level"]["noise_model"] == "ar3"
    assert record("out")["model"]["first_level"]["noise_model"] == "ar3"
    assert text.startswith("# The workflow departed from this model: alpha = 0.2")
    assert ("as AR(3)" in report, "AR(1)" in report, "at 0.2, two" in report) == (True, False, True)
    assert fusiglm("rerun", "out", "again").status == 0


@pytest.mark.parametrize("courses_too", [False, True])
def test_a_change_to_the_fits_is_in_the_model_only_if_the_time_courses_share_it(courses_too):
    workflow = init_study_wf("s", ONE | {"inputs": {"subject": "01"}, "time_courses": {}})
    for node in workflow._graph:
        is_course = isinstance(node.interface, EstimateTimeCourse)
        if isinstance(node.interface, FitFirstLevel) or (is_course and courses_too):
            node.inputs.signal_scaling = "none"
            if "cluster" not in node.name:
                node.inputs.smoothing_fwhm = 0.2
    assert ("departs from model.toml" in texts(ours(workflow))) != courses_too
    stated = tomllib.loads(Path("out/model.toml").read_text())["first_level"]
    expected = ("none", 0.2) if courses_too else ("percent", None)
    assert (stated["signal_scaling"], stated.get("smoothing_fwhm")) == expected


def test_a_change_to_one_fit_is_named_and_repeated():
    workflow, mask = init_study_wf("s", ONE), Path("s/derivatives/truth_dseg.nii.gz")
    fits(workflow)[1].inputs.trait_set(noise_model="ar2", mask_file=mask)
    said = texts(ours(workflow))
    assert "noise_model = \"ar2\" for 'sub-02_task-whisker_run-01_fit'" in said
    assert "truth_dseg" in said
    assert "The exceptions to this were" in Path("out/report.html").read_text()
    assert fusiglm("rerun", "out", "again").status == 0
    made = voxels(one("again", "sub-02/*whisker_contrast-left_stat-effect*.gz"))
    expected = np.where(voxels(mask) > 0, graphs.estimated("02", noise_model="ar2"), np.nan)
    np.testing.assert_allclose(made, expected, rtol=1e-5)


def test_a_rewired_study_is_repeated_from_its_script():
    workflow = init_study_wf("s", ONE | {"inputs": {"subject": "01"}})
    fits(workflow)[0].iterables = ("noise_model", ["ols", "ar2"])
    ours(workflow)
    assert len(list(Path("out/sub-01").glob("*variant-noiseModel*_contrast.nc"))) == 2
    assert "rerun_workflow" in fusiglm("rerun", "out", "again").text
    assert rerun_workflow(workflow, "out", "again", nprocs=1).identical
