"""What docs/reruns.md promises holds in each of Nipype's kinds of node, and for a user's code."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nipype import Function, JoinNode, MapNode, Node, Rename, Workflow
from nipype.interfaces.base import CommandLine

from fusiglm.interfaces import BuildDesign, ComputeContrast, FitFirstLevel, FitSecondLevel
from fusiglm.workflows import WorkflowError

import graphs
from graphs import HRF, each_subject, either_way, ours
from support import fusiglm, one, record, voxels

pytestmark = pytest.mark.usefixtures("project")


@either_way
def test_a_join_node_refits_when_a_setting_changes_and_only_then(run, tiny):
    def fit_with(method):
        workflow = Workflow("w")
        fit = JoinNode(FitSecondLevel(method=method), "fit", "info", ["in_files"])
        select = each_subject(workflow, c=f"{tiny}/first/sub-{{subject}}/*left_contrast.nc")
        workflow.connect(select, "c", fit, "in_files")
        result = run(workflow)
        if run is ours:
            assert result.steps[-1]["settings"]["method"] == method
        return {path.name: path.stat().st_mtime_ns for path in Path("out_work/w/fit").iterdir()}

    between = "group_task-whisker_contrast-left_between_variance.nii.gz"
    assert between not in fit_with("ols")
    mixed = fit_with("mixed")
    assert between in mixed
    assert fit_with("mixed") == mixed


def mapped(subjects=("01", "02"), **options):
    design = MapNode(BuildDesign(hrf_model=HRF), ["in_file", "events_file"], "design")
    step = FitFirstLevel(noise_model="ols", signal_scaling="percent")
    fit = MapNode(step, ["in_file", "design_file"], "fit", **options)
    test = MapNode(ComputeContrast(contrast="left"), "fit_file", "test")
    recordings, events = zip(*map(graphs.files, subjects), strict=True)
    design.inputs.in_file = fit.inputs.in_file = list(recordings)
    design.inputs.events_file = list(events)
    inner, outer = Workflow("inner"), Workflow("w")
    inner.connect(design, "design_file", fit, "design_file")
    outer.connect(inner, "fit.fit_file", test, "fit_file")
    return outer


@pytest.mark.parametrize(
    "options",
    [{}, {"nprocs": 2}, {"nprocs": 2, "plugin": "LegacyMultiProc"}],
    ids=["linear", "workers", "nipypes"],
)
def test_a_map_nodes_items_are_in_the_record_and_the_report(options):
    result = ours(mapped(serial=options == {"nprocs": 2}), **options)
    warned = [notice["step"] for notice in result.notices if "far from white" in notice["text"]]
    assert warned == ["inner.fit[0]", "inner.fit[1]"]
    assert "far from white" in Path("out/report.html").read_text()
    steps = {step["name"]: step for step in record("out")["steps"]}
    assert steps["inner.fit[1]"]["settings"]["noise_model"] == "ols"
    assert steps["test[1]"]["inputs"]["fit_file"][0]["step"] == "inner.fit[1]"
    assert {step["status"] for step in steps.values()} == {"ran"}
    assert {step["status"] for step in ours(mapped()).steps} == {"cached"}
    Path("out_work").rename("elsewhere")
    assert fusiglm("verify", "out").status == 0


@either_way
def test_a_damaged_output_of_an_item_is_made_again_and_no_other(run):
    run(mapped())
    first, second = (one("out_work", f"w/test/mapflow/_test{n}/*effect*") for n in range(2))
    before = first.stat().st_mtime_ns
    second.write_bytes(b"damaged")
    one("out_work", "w/inner/fit/mapflow/_fit1/*fit.nc").unlink()
    run(mapped())
    np.testing.assert_allclose(voxels(second), graphs.estimated("02", noise_model="ols"), rtol=1e-5)
    assert first.stat().st_mtime_ns == before


def test_a_failed_item_is_named_and_the_others_finish():
    Path(graphs.files("02")[1]).write_text("onset\tduration\nsoon\t1\n")
    with pytest.raises(WorkflowError, match=r"design\[1\]: .*sub-02.*events.tsv") as caught:
        ours(mapped())
    assert [step["status"] for step in caught.value.result.steps] == ["ran", "failed"]


def test_a_setting_made_on_a_copied_map_node_counts():
    copy = mapped().clone("copy")
    copy.get_node("inner.fit").inputs.noise_model = "ar2"
    steps = ours(copy).steps
    assert {s["settings"]["noise_model"] for s in steps if "fit" in s["name"]} == {"ar2"}


def test_nodes_of_other_interfaces_stay_nipypes_own():
    assert type(Node(Function([], ["out"], "def f(): pass"), "f")) is Node
    assert isinstance(MapNode(interface=FitFirstLevel(), iterfield="in_file", name="f"), MapNode)


SCRIPT = """
import os, sys
from nipype import Function, MapNode, Node, Workflow
from nipype.interfaces.base import *
from fusiglm.workflows import run_workflow
import helper

GAIN = {gain}

class Given(BaseInterfaceInputSpec):
    value = traits.Int()

class Made(TraitedSpec):
    out_file = File(exists=True)

def scaled(value):
    return helper.shifted(value) * GAIN + {added}

class Scale(SimpleInterface):
    input_spec, output_spec = Given, Made

    def _run_interface(self, runtime):
        with open("value.txt", "w") as file:
            print(scaled(self.inputs.value), os.getpid(), file=file)
        self._results["out_file"] = "value.txt"
        return runtime

def read(paths):
    return [open(path).read().split() for path in paths]

scale = MapNode(Scale(), "value", "scale")
scale.inputs.value = [1, 2]
workflow = Workflow("w")
workflow.connect(scale, "out_file", Node(Function(["paths"], ["rows"], read), "read"), "paths")
steps = run_workflow(workflow, "out", nprocs={cores}).steps
rows = [open(step["outputs"]["out_file"]["path"]).read().split() for step in steps[:2]]
here = any(int(row[1]) == os.getpid() for row in rows)
print(steps[0]["status"], *(row[0] for row in rows), here)
"""


@pytest.mark.long
def test_a_scripts_interface_runs_in_workers_and_again_when_its_code_changes():
    def printed(gain=1, added=0, shift=0, cores=1):
        Path("script.py").write_text(SCRIPT.format(gain=gain, added=added, cores=cores))
        Path("helper.py").write_text(f"def shifted(value):\n    return value + {shift}\n")
        command = [sys.executable, "-B", "script.py"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    assert printed(cores=2) == "ran 1 2 False"
    assert printed() == "cached 1 2 False"
    assert printed(added=5) == "ran 6 7 True"
    assert printed(added=5, gain=3) == "ran 8 11 True"
    assert printed(added=5, gain=3, shift=1) == "ran 11 14 True"


def write(text):
    from os.path import abspath

    with open("text.txt", "w") as file:
        file.write(text)
    return abspath("text.txt")


class Noting(Node):
    def run(self, updatehash=False):
        Path(self.base_dir).with_name("noted").touch()
        return super().run(updatehash)


def test_a_users_output_is_checked_too_and_their_node_class_is_respected():
    workflow = Workflow("w")
    workflow.add_nodes([Noting(Function(["text"], ["file"], write), "write")])
    workflow.inputs.write.text = "whole"
    path = Path(ours(workflow).steps[0]["outputs"]["file"]["path"])
    assert Path("noted").exists()
    path.write_text("wh")
    assert (ours(workflow).steps[0]["status"], path.read_text()) == ("ran", "whole")
    workflow.inputs.write.text = "other"
    assert (ours(workflow).steps[0]["status"], path.read_text()) == ("ran", "other")


@pytest.mark.skipif(sys.platform == "win32", reason="needs ls")
def test_a_command_that_exits_with_an_error_is_a_failure():
    workflow = Workflow("w")
    workflow.add_nodes([Node(CommandLine("ls", args="no-such-file"), "command")])
    with pytest.raises(WorkflowError, match=r"command: .*exited with code.*no-such-file"):
        ours(workflow)


def into_folder(text):
    from pathlib import Path

    Path("made").mkdir()
    Path("made/text.txt").write_text(text)
    return str(Path("made").absolute())


def gather(made, given):
    from pathlib import Path

    paths = [*Path(made).iterdir(), *sorted(Path(given).iterdir())]
    Path("all.txt").write_text(" ".join(path.read_text() for path in paths))
    return str(Path("all.txt").absolute())


def test_a_change_inside_a_folder_that_was_made_or_given_is_noticed():
    def gathered(text):
        make = Node(Function(["text"], ["made"], into_folder), "make")
        read, workflow = Node(Function(["made", "given"], ["file"], gather), "read"), Workflow("w")
        make.inputs.text, read.inputs.given = text, str(Path("given").absolute())
        workflow.connect(make, "made", read, "made")
        last = ours(workflow).steps[-1]
        return last["status"], Path(last["outputs"]["file"]["path"]).read_text()

    Path("given").mkdir()
    assert [gathered(text) for text in "aab"] == [("ran", "a"), ("cached", "a"), ("ran", "b")]
    Path("given/new.txt").write_text("c")
    assert gathered("b") == ("ran", "b c")


def spoil(path):
    with open(path, "ab") as file:
        file.write(b"more")


def test_a_node_that_changes_anothers_result_fails_and_nothing_is_published():
    workflow, node = Workflow("w"), Node(Function(["path"], ["out"], spoil), "spoil")
    builder = graphs.first_level("01")
    workflow.connect(builder, "contrast-left_combine.effect_file", node, "path")
    with pytest.raises(WorkflowError, match="spoil: it changed its input"):
        ours(workflow)
    assert not list(Path("out").glob("sub-*"))


def test_a_recording_that_is_parted_from_its_timing_is_named():
    recording, events = graphs.files("01")
    Path(recording.replace(".nii.gz", ".json")).write_text('{"DelayAfterTrigger": 3}')
    rename = Node(Rename("scan.nii.gz", in_file=recording), "rename")
    workflow, design = Workflow("w"), BuildDesign(events_file=events, hrf_model=HRF)
    workflow.connect(rename, "out_file", Node(design, "design"), "in_file")
    assert "without its JSON sidecar" in graphs.texts(ours(workflow))
