"""Templates in a user's own workflow."""

from pathlib import Path

import numpy as np
import pytest

import fusiglm
from fusiglm.interfaces import ApplyTransform, CombineFixedEffects, FitSecondLevel, ListRuns
from fusiglm.workflows import init_first_level_wf, init_group_wf

import placed
from graphs import either_way, ours
from placed import AFFINE, SHAPE, Animal
from support import one, read_tsv, save_image, voxels

from nipype import IdentityInterface, JoinNode, Node, Workflow  # isort: skip

pytestmark = pytest.mark.usefixtures("empty_folder")


def test_the_builders_give_the_studys_maps():
    placed.write_study(3, thin=True, effect=10)
    save_image("atlas.nii", placed.TRUTH.astype(np.uint8), None, AFFINE)
    save_image("mask.nii", (np.indices(SHAPE)[0] < 25).astype(np.uint8), None, AFFINE)
    settings = {"inputs": {"regions": "atlas.nii", "analyse": "voxels", "mask": "mask.nii"}}
    settings |= {"contrasts": {"a": "a"}, "inference": {"correction": "none"}}
    placed.analyse(**settings)
    info = Node(IdentityInterface(["subject"]), "info", iterables=("subject", ["01", "02", "03"]))
    runs, model = Node(ListRuns(study="s"), "runs"), placed.model(**settings)
    first, group = init_first_level_wf(model), init_group_wf(model)
    join = JoinNode(IdentityInterface(["files"]), "join", joinsource="info", joinfield="files")
    workflow = Workflow("joined")
    workflow.connect(info, "subject", runs, "subject")
    for name in ("in_files", "events_files"):
        workflow.connect(runs, name, first, f"inputnode.{name}")
    workflow.connect(first, "outputnode.contrast_files", join, "files")
    workflow.connect(join, "files", group, "inputnode.contrast_files")
    ours(workflow, "built")
    np.testing.assert_array_equal(
        voxels(one("built/group", "*effect_statmap.nii.gz")), placed.result("group")
    )
    assert read_tsv(one("built/group", "*clusters.tsv"))["peak_region"][0] == 1
    assert "Registration" in Path("built/report.html").read_text("utf-8")


@either_way
def test_the_first_level_takes_a_chain_for_each_run(run):
    placed.write_template()
    animals = [Animal.drawn(seed, thin=True) for seed in range(2)]
    first = init_first_level_wf(placed.model({"transform": None}, contrasts={"a": "a"}))
    inputs = first.inputs.inputnode
    inputs.in_files = [a.write(f"sub-01_run-{n}", n).absolute() for n, a in enumerate(animals)]
    inputs.events_files = [Path("s/task-x_events.tsv").absolute()] * 2
    same = Path(placed.write_itk("same.tfm", np.eye(4))).absolute()
    inputs.transform_files = [[same, Path(f"xfm/sub-01_run-{n}.tfm").absolute()] for n in range(2)]
    run(first)
    effects = voxels(
        next(p for p in Path("out_work").rglob("*_effect.nii.gz") if "_run-" not in p.name)
    )
    assert placed.dice(effects > placed.EFFECT / 2, placed.TRUTH & np.isfinite(effects)) > 0.85


def test_the_first_level_learns_an_hrf_without_mixing_voxels_of_runs_that_lie_apart():
    placed.write_template()
    before = Animal.drawn(0, thin=True)
    after = Animal(before.shape, before.affine, before.transform.copy())
    after.transform[0, 3] += 1.8
    model = placed.model(
        {"transform": "xfm/sub-01_run-{run}.tfm"}, {"hrf_model": "auto"}, contrasts={"a": "a"}
    )
    first = init_first_level_wf(model)
    inputs = first.inputs.inputnode
    inputs.in_files = [
        animal.write(f"sub-01_run-{n}", n).absolute() for n, animal in enumerate((before, after))
    ]
    inputs.events_files = [Path("s/task-x_events.tsv").absolute()] * 2
    ours(first)
    timed = np.isfinite(voxels(one("out", "sub-01/*timeToPeak_diagnostic.nii.gz")))
    assert placed.dice(timed, placed.responds(before.points)) > 0.95


def test_the_node_and_the_function_agree_and_mix_with_plain_maps():
    animal, template = Animal.drawn(0), placed.write_template()
    effect, variance = np.random.default_rng(0).uniform(1, 2, (2, *animal.shape))
    effect[:5] = 0
    paths = [
        save_image(f"{n}.nii", v, None, animal.affine) for n, v in enumerate((effect, variance))
    ]
    shared = {
        "template_file": template,
        "transform_files": placed.write_itk("t.h5", animal.transform),
    }
    carried = ApplyTransform(contrast_file=paths[0], variance_file=paths[1], **shared).run().outputs
    maps = CombineFixedEffects(contrast_files=carried.contrast_file).run().outputs
    for path, found in zip(paths, (maps.effect_file, maps.variance_file), strict=True):
        expected = fusiglm.apply_transform(
            fusiglm.load_map(path).where(effect.T != 0), template, "t.h5"
        )
        np.testing.assert_allclose(voxels(found), expected.values.T, rtol=1e-6)
    image = ApplyTransform(in_file=paths[1], **shared).run().outputs.out_file
    np.testing.assert_allclose(
        voxels(image), fusiglm.apply_transform(paths[1], template, "t.h5").T, rtol=1e-6
    )
    group = FitSecondLevel(in_files=[image, carried.contrast_file]).run().outputs
    counts = np.isfinite(voxels(image)) * 1 + np.isfinite(voxels(maps.effect_file))
    np.testing.assert_array_equal(voxels(group.coverage_file), counts)


def test_large_labels_reach_a_recording_unmixed():
    animal, template = Animal.drawn(0), placed.write_template()
    atlas = save_image(
        "atlas.nii", np.where(placed.TRUTH, 614454277, 3).astype(np.int32), None, AFFINE
    )
    node = ApplyTransform(in_file=atlas, template_file=template, to_recording=True)
    made = node.run(
        recording_file=animal.write("sub-01", 0), transform_files="xfm/sub-01.tfm"
    ).outputs
    labels = voxels(made.out_file)
    assert set(labels[np.isfinite(labels)]) == {3, 614454277}
    assert placed.dice(labels > 3, placed.responds(animal.points)) > 0.9
