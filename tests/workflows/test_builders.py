import subprocess
import sys

import numpy as np
import pytest
from nipype import Function, Node, Workflow
from scipy import stats

import fusiglm
from fusiglm.workflows import (
    WorkflowError,
    init_first_level_wf,
    init_group_wf,
    init_study_wf,
    run_workflow,
)

from support import ROOT, analyse, one, read_tsv, results, voxels

HRF = {"name": "gamma", "peak_delay": 2.0, "dispersion": 0.6}


def subject_files(study, subject, ending):
    return sorted(map(str, study.glob(f"sub-{subject}/fusi/*_{ending}")))


def estimator(study, subject, hrf=HRF):
    runs = list(map(fusiglm.load_recording, subject_files(study, subject, "pwd.nii.gz")))
    events = list(map(read_tsv, subject_files(study, subject, "events.tsv")))
    return fusiglm.FirstLevelModel(hrf, noise_model="auto", signal_scaling="percent").fit(
        runs, events
    )


def test_the_command_gives_the_estimators_maps(reference):
    models = [estimator(reference.study, subject) for subject in ("01", "02", "03")]
    expected = {
        "sub-02/*whisker_contrast-diff_stat-z_statmap.nii.gz": models[1].compute_contrast(
            "left - right"
        ),
        "group/*mean_stat-z_statmap.nii.gz": fusiglm.SecondLevelModel()
        .fit(models, "left - right")
        .compute_contrast(),
    }
    for pattern, zscore in expected.items():
        np.testing.assert_allclose(voxels(one(reference.out, pattern)).T, zscore, rtol=1e-6)


@pytest.mark.long
def test_spawned_workers_give_the_same_bytes(reference, tmp_path):
    analyse(
        reference.study, tmp_path / "out", reference.model, "--plugin", "MultiProc", "--nprocs", "2"
    )
    assert results(tmp_path / "out") == reference.results


@pytest.mark.long
def test_the_study_workflow_runs_under_nipypes_own_plugin(reference, tmp_path):
    workflow = init_study_wf(reference.study, reference.model)
    assert type(workflow) is Workflow
    workflow.base_dir = tmp_path
    workflow.run("MultiProc", {"n_procs": 2, "mp_context": "spawn"})
    made = one(tmp_path, "study_wf/group_*_contrast/zscore.nii.gz").read_bytes()
    assert made == one(reference.out, "group/*mean_stat-z_statmap.nii.gz").read_bytes()


def first(items):
    return items[0]


def test_the_builders_nest_through_their_input_and_output_nodes(reference, tmp_path):
    def pair(a, b):
        return a + b

    outer, both, group = (
        Workflow("outer"),
        Node(Function(["a", "b"], ["files"], pair), "both"),
        init_group_wf(),
    )
    for subject, field in (("01", "a"), ("02", "b")):
        inner = init_first_level_wf(reference.model, 2, subject=subject, name=f"first_{subject}")
        inner.inputs.inputnode.in_files = subject_files(reference.study, subject, "pwd.nii.gz")
        inner.inputs.inputnode.events_files = subject_files(reference.study, subject, "events.tsv")
        outer.connect(inner, "outputnode.contrast_files", both, field)
    outer.connect(both, "files", group, "inputnode.contrast_files")
    last = Node(Function(["items"], ["item"], first), "last")
    outer.connect(group, "outputnode.statistic_files", last, "items")
    steps = {step["name"]: step for step in run_workflow(outer, tmp_path / "out", nprocs=1).steps}
    effects = [
        voxels(one(reference.out, f"sub-0{n}/*whisker_contrast-diff_stat-effect*.gz"))
        for n in (1, 2)
    ]
    np.testing.assert_allclose(
        voxels(steps["last"]["outputs"]["item"]["path"]),
        stats.ttest_1samp(effects, 0).statistic,
        rtol=2e-3,
    )
    again = run_workflow(outer, tmp_path / "out", nprocs=1).steps
    assert {step["status"] for step in again} == {"cached"}
    assert one(tmp_path, "out/group/test-mean_clusters.tsv").stat().st_size


def test_the_group_workflow_applies_the_models_mask(reference, tmp_path):
    mask = reference.study / "derivatives" / "truth_dseg.nii.gz"
    workflow = init_group_wf({"inputs": {"mask": mask.as_posix()}})
    workflow.inputs.inputnode.contrast_files = sorted(reference.out.glob("sub-*/*contrast.nc"))
    run_workflow(workflow, tmp_path / "out", nprocs=1)
    np.testing.assert_array_equal(
        np.isfinite(voxels(one(tmp_path, "out/group/*mean_stat-z*.gz"))), voxels(mask) > 0
    )


def test_a_users_failing_node_is_reported_in_one_line(tmp_path):
    def fail():
        raise KeyError("my key")

    workflow = Workflow("mine", tmp_path)
    workflow.add_nodes([Node(Function([], ["out"], fail), "broken")])
    with pytest.raises(WorkflowError, match=r"broken: .*my key") as caught:
        run_workflow(workflow, nprocs=1)
    assert "Traceback" in caught.value.result.log.read_text()


def script(name, *arguments):
    done = subprocess.run(
        [sys.executable, ROOT / "workflows" / name, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.long
def test_the_group_script_runs(reference, tmp_path):
    script("group_analysis.py", reference.study, tmp_path / "out")
    effect = voxels(one(tmp_path, "out/group/*leftVsRight_test-mean_stat-effect*.gz"))
    assert effect[
        voxels(reference.study / "derivatives" / "truth_dseg.nii.gz") == 1
    ].mean() == pytest.approx(8, abs=3)
    assert one(tmp_path, "out/sub-01/*whisker_contrast-any_stat-F_statmap.nii.gz")


def test_the_custom_script_puts_its_own_node_between_ours(reference, tmp_path):
    recording, events = (
        subject_files(reference.study, "01", end)[0] for end in ("pwd.nii.gz", "events.tsv")
    )
    made = script("custom_workflow.py", recording, events, "left", tmp_path)
    model = fusiglm.FirstLevelModel(HRF, "polynomial", noise_model="auto", signal_scaling="percent")
    expected = model.fit(fusiglm.load_recording(recording), read_tsv(events)).compute_contrast(
        "left"
    )
    np.testing.assert_allclose(voxels(made).T, expected, atol=1e-5)


def test_the_joined_builders_give_the_maps_of_the_study(reference, tmp_path):
    script("joined_builders.py", reference.study, tmp_path / "out", reference.model)
    for pattern in ("group/*diff_test-mean_stat-z*.gz", "sub-03/*run-02*diff_stat-t*.gz"):
        assert (
            one(tmp_path / "out", pattern).read_bytes() == one(reference.out, pattern).read_bytes()
        )


def test_the_classic_script_sinks_each_animal_and_their_mean(reference, tmp_path):
    out = tmp_path / "out"
    script("classic_workflow.py", reference.study, out, "left - right")
    name = "task-whisker_contrast-leftMinusRight"
    effects = [voxels(out / f"animals/sub-0{n}_{name}_effect.nii.gz") for n in (1, 2, 3)]
    expected = estimator(reference.study, "02", "mouse").compute_contrast(
        "left - right", output_type="effect"
    )
    np.testing.assert_allclose(effects[1].T, expected, rtol=1e-5)
    mean = voxels(out / f"group/group_{name}_test-mean_effect.nii.gz")
    np.testing.assert_allclose(mean, np.mean(effects, axis=0), atol=1e-5)
