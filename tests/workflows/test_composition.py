"""The builders under iterables, joined to each other, and into a DataSink."""

import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from nipype import IdentityInterface, JoinNode, Node, Workflow
from scipy import stats

from fusiglm import FusiglmWarning
from fusiglm.interfaces import ListRuns
from fusiglm.workflows import WorkflowError, init_first_level_wf, init_group_wf, init_study_wf

import graphs
from graphs import MODEL, SUBJECTS, each_subject, either_way, estimated, first_level, ours, sink
from support import one, read_tsv, save_image, save_table, voxels

pytestmark = pytest.mark.usefixtures("project")
WIRES = [("rec", "inputnode.in_files"), ("ev", "inputnode.events_files")]


def test_iterables_over_a_builder_publish_each_animal_under_its_own_label():
    workflow = Workflow("w")
    workflow.connect([(each_subject(workflow), init_first_level_wf(MODEL), WIRES)])
    assert not graphs.texts(ours(workflow))
    for subject in SUBJECTS:
        made = voxels(f"out/sub-{subject}/sub-{subject}_contrast-left_stat-effect_statmap.nii.gz")
        np.testing.assert_allclose(made, estimated(subject), rtol=1e-5)
    assert max(len(str(path)) for path in Path("out_work").rglob("*")) < 130


@pytest.mark.parametrize("connected", [True, False])
def test_animals_whose_files_do_not_name_them_are_still_kept_apart(connected):
    for subject in ("01", "02"):
        Path(subject).mkdir()
        for source, name in zip(graphs.files(subject), ("data.nii.gz", "events.tsv"), strict=True):
            shutil.copy(source, f"{subject}/{name}")
    workflow, builder = Workflow("w"), init_first_level_wf(MODEL)
    select = each_subject(workflow, ["01", "02"], rec="{subject}/*.gz", ev="{subject}/*.tsv")
    workflow.connect([(select, builder, WIRES)])
    if connected:
        workflow.connect(workflow.get_node("info"), "subject", builder, "inputnode.subject")
    assert ("connect each one's label" in graphs.texts(ours(workflow))) != connected
    for subject in ("01", "02"):
        start = f"sub-{subject}" if connected else f"sub-01_variant-subject{subject}"
        made = voxels(one("out", f"*/{start}_contrast-left_stat-effect*.gz"))
        np.testing.assert_allclose(made, estimated(subject), rtol=1e-5)


def test_iterables_over_a_setting_publish_variants():
    workflow = first_level("02")
    workflow.get_node("fit").iterables = ("smoothing_fwhm", [0.2, 0.4])
    ours(workflow)
    for label, width in (("02", 0.2), ("04", 0.4)):
        made = voxels(one("out", f"*/sub-02_variant-*{label}_contrast-left_stat-effect*.gz"))
        np.testing.assert_allclose(made, estimated("02", smoothing_fwhm=width), rtol=1e-5)


def joined(model):
    workflow, first = Workflow("w"), init_first_level_wf(model)
    info = Node(IdentityInterface(["subject"]), "info", iterables=("subject", SUBJECTS))
    runs, group = Node(ListRuns(study="s"), "runs"), init_group_wf(model)
    join = JoinNode(IdentityInterface(["files"]), "join", joinsource="info", joinfield="files")
    workflow.connect(
        [
            (info, runs, [("subject", "subject")]),
            (runs, first, [(name, f"inputnode.{name}") for name in ("in_files", "events_files")]),
            (first, join, [("outputnode.contrast_files", "files")]),
            (join, group, [("files", "inputnode.contrast_files")]),
            (group, sink("sunk"), [("outputnode.statistic_files", "t")]),
        ]
    )
    return workflow


@either_way
def test_the_builders_join_into_a_group_per_contrast(run):
    ages = {"01": 3.0, "02": 9.0, "03": 4.0}
    model = MODEL | {"group": {"formula": "1 + age", "contrasts": {"age": "age"}}}
    model["contrasts"] = {**MODEL["contrasts"], "any": ["left", "right"]}
    workflow = joined(model)
    table = save_table("ages.tsv", {"subject": [*ages][::-1], "age": [*ages.values()][::-1]})
    workflow.inputs.group_wf.inputnode.covariates_file = str(table.absolute())
    run(workflow)
    assert len(list(Path("sunk").rglob("*.gz"))) == 2
    for contrast in ("left", "right"):
        effects = [estimated(subject, contrast)[2, 3, 0] for subject in ages]
        line = stats.linregress([*ages.values()], effects)
        made = one("sunk", f"t/group_*contrast-{contrast}_test-age_statistic.nii.gz")
        assert voxels(made)[2, 3, 0] == pytest.approx(line.slope / line.stderr, rel=1e-4)
        if run is ours:
            published = Path(f"out/group/contrast-{contrast}_test-age_stat-t_statmap.nii.gz")
            assert published.read_bytes() == made.read_bytes()
            table = f"group/contrast-{contrast}_test-age_clusters.tsv"
            assert table.replace("/", "_") in Path("out/report.html").read_text()


def test_the_joined_builders_may_leave_an_animal_out_of_one_contrast():
    events = Path(graphs.files("03")[1])
    events.write_text(events.read_text().replace("right", "other"))
    model = MODEL | {"group": {"allow_missing": True}, "inputs": {"exclude": ["sub-01"]}}
    with pytest.warns(FusiglmWarning, match="init_group_wf ignores it"):
        workflow = joined(model)
    assert "subject '03' was left out of the group" in graphs.texts(ours(workflow))
    for contrast, subjects in (("left", SUBJECTS), ("right", SUBJECTS[:2])):
        made = voxels(f"out/group/contrast-{contrast}_test-mean_stat-effect_statmap.nii.gz")
        expected = np.mean([estimated(subject, contrast) for subject in subjects], axis=0)
        np.testing.assert_allclose(made, expected, atol=1e-5)


def test_the_joined_builders_take_a_mask_for_each_animal():
    effects = [estimated(subject) for subject in SUBJECTS]
    affine = nibabel.load(graphs.files("01")[0]).affine
    for row, (subject, effect) in enumerate(zip(SUBJECTS, effects, strict=True)):
        effect[row] = np.nan
        save_image(f"mask{subject}.nii", 1.0 * np.isfinite(effect), affine=affine)
    ours(joined(MODEL | {"inputs": {"mask": "mask{subject}.nii"}, "contrasts": {"left": "left"}}))
    made = voxels("out/group/contrast-left_test-mean_stat-effect_statmap.nii.gz")
    np.testing.assert_allclose(made, np.mean(effects, axis=0), atol=1e-5)


def test_the_joined_builders_take_a_mask_with_regions():
    labels = "s/derivatives/truth_dseg.nii.gz"
    inputs = {"mask": labels, "regions": labels}
    ours(joined(MODEL | {"inputs": inputs, "contrasts": {"left": "left"}}))
    names = [*(f"sub-{s}/sub-{s}_contrast-left" for s in SUBJECTS), "group/contrast-left_test-mean"]
    *each, made = (read_tsv(f"out/{name}_stat-effect_statmap.tsv").iloc[:, -1] for name in names)
    np.testing.assert_allclose(made, np.mean(each, axis=0), rtol=1e-5)


@pytest.mark.long
def test_animals_may_have_different_numbers_of_runs_and_learn_their_hrfs():
    for source in graphs.files("03"):
        shutil.move(source, source.replace("sub-03", "sub-02").replace("run-01", "run-4"))
    workflow = Workflow("w")
    builder = init_first_level_wf(graphs.with_settings(hrf_model="auto", censor_bursts=True))
    workflow.connect([(each_subject(workflow, ["01", "02"]), builder, WIRES)])
    ours(workflow, nprocs=2)
    designs = sorted(path.name for path in Path("out").glob("*/*design.tsv"))
    assert [name[:13] for name in designs] == ["sub-01_run-01", "sub-02_run-01", "sub-02_run-04"]
    runs = [voxels(path) for path in Path("out").glob("sub-02/*run-*left_stat-effect*.gz")]
    combined = voxels("out/sub-02/sub-02_contrast-left_stat-effect_statmap.nii.gz")
    np.testing.assert_allclose(combined, np.mean(runs, axis=0), atol=1e-5)
    report = Path("out/report.html").read_text()
    assert "sub 02, run 04" in report
    assert "the animal&#39;s own haemodynamic response" in report


@either_way
def test_a_list_into_a_data_sink_keeps_every_map_under_its_name(run):
    workflow = Workflow("w")
    workflow.connect(first_level("02"), "outputnode.effect_files", sink("sunk"), "z")
    run(workflow)
    for contrast in ("left", "right"):
        made = voxels(f"sunk/z/sub-02_task-whisker_contrast-{contrast}_effect.nii.gz")
        np.testing.assert_allclose(made, estimated("02", contrast), rtol=1e-5)


@pytest.mark.parametrize(
    ("subjects", "events", "options", "message"),
    [
        (["01", "02"], ["01", "02"], {}, "would be averaged as one animal"),
        (["01", "01"], ["01"], {}, "1 events_files for 2 in_files"),
        (["01"], ["01"], {"n_runs": 2}, "built for 2 runs"),
    ],
)
def test_a_builder_refuses_runs_that_do_not_add_up(subjects, events, options, message):
    workflow = init_first_level_wf(MODEL, **options)
    workflow.inputs.inputnode.in_files = [graphs.files(subject)[0] for subject in subjects]
    workflow.inputs.inputnode.events_files = [graphs.files(subject)[1] for subject in events]
    with pytest.raises(WorkflowError, match=message):
        ours(workflow)


def test_a_stated_subject_wins_over_the_names_and_says_so():
    assert "named for subject '03'" in graphs.texts(ours(first_level("03", subject="01")))
    assert Path("out/sub-01/sub-01_run-01_design.tsv").exists()


@pytest.mark.parametrize("inputs", [{}, {"mask": "auto"}])
def test_a_builder_applies_its_mask_file_or_says_that_it_did_not(inputs):
    workflow = first_level("01", MODEL | {"inputs": inputs})
    mask = Path("s/derivatives/truth_dseg.nii.gz").absolute()
    workflow.inputs.inputnode.mask_file = mask
    warned = "mask_file was not used" in graphs.texts(ours(workflow))
    fitted = np.isfinite(voxels("out/sub-01/sub-01_contrast-left_stat-effect_statmap.nii.gz"))
    assert warned == bool(inputs)
    assert warned or np.array_equal(fitted, voxels(mask) > 0)


def test_list_runs_finds_what_the_command_does():
    listed = ListRuns(study="s", subject="sub-2").run().outputs
    assert (*listed.in_files, *listed.events_files) == graphs.files("02")
    assert ListRuns(study=Path("s")).run().outputs.subjects == SUBJECTS
    recording = graphs.files("02")[0]
    shutil.copy(recording, recording.replace("whisker", "rest"))
    with pytest.raises(ValueError, match="'task rest', 'task whisker'"):
        ListRuns(study="s", subject="02").run()


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
@pytest.mark.parametrize("kind", ["hierarchical", "colored", "flat", "exec"])
def test_each_builder_can_be_drawn(kind):
    learning = graphs.with_settings(hrf_model="auto")
    builders = [init_first_level_wf(learning, subject="m-1"), init_group_wf(), joined(MODEL)]
    for workflow in [*builders, init_study_wf("s", MODEL | {"inputs": {"subject": ["01", "02"]}})]:
        Path(workflow.name).mkdir()
        workflow.write_graph(f"{workflow.name}/graph.dot", kind, format="dot")
        for path in Path(workflow.name).glob("*.dot"):
            drawn = subprocess.run(["dot", "-Tplain", path], capture_output=True, text=True)
            assert (drawn.returncode, drawn.stderr) == (0, "")
            assert "fit" in drawn.stdout
