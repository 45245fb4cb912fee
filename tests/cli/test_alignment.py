"""Studies that have no transforms yet."""

import shutil
import tomllib
from pathlib import Path

import aligned
import numpy as np
import pytest
from aligned import AFFINE, PATCH, SLICE

import fusiglm
from fusiglm.io.spaces.transforms import read_transform
from fusiglm.io.studies.reader import read_study
from fusiglm.planner.proposal import propose_model
from fusiglm.workflows import init_first_level_wf, run_study, run_workflow

import support
from graphs import HRF
from small_study import put
from support import one, ran, read_tsv, save_image, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
AUTO = {"template": "auto", "transform": "auto"}
GIVEN = {"template": "template.nii.gz", "transform": "auto"}


def model(inputs, **first):
    first = {"hrf_model": HRF, "noise_model": "ols", **first}
    sections = {"outputs": {"run_maps": False}, "group": {"min_coverage": 0.6}}
    return {"inputs": inputs, "first_level": first, **sections}


def analyse(inputs, out="out", first=(), **options):
    result = run_study("runs.tsv", out, model(inputs, **dict(first)), nprocs=1, **options)
    return " ".join(notice["text"] for notice in result.notices if notice["level"] == "warning")


def effect(out="out"):
    return voxels(one(f"{out}/group", "*stat-effect_statmap.nii.gz"))


def proposed():
    return tomllib.loads(propose_model(read_study("runs.tsv")))["inputs"]


def test_without_a_model_the_animals_are_aligned_and_the_effect_is_whole():
    aligned.write_study(4)
    assert proposed() == AUTO
    assert support.fusiglm("run", "runs.tsv", "out", "--nprocs", "1").status == 0
    assert np.sum(effect() > 4) == pytest.approx(85, abs=20)
    assert np.sum(effect() > 1) < 150
    assert "A template was built from the runs" in Path("out/report.html").read_text()
    assert "identical" in support.fusiglm("rerun", "out", "again", "--nprocs", "1").text


def test_aligned_animals_stay_on_their_grid():
    aligned.write_study(3, mm=0.02, degrees=0.2)
    assert proposed() == {}
    assert analyse({}) == ""


def test_pooling_without_a_template_is_warned_of_in_millimetres():
    truths = list(aligned.write_study(3).values())
    apart = max(
        aligned.error(np.linalg.inv(a), np.linalg.inv(b), SLICE, AFFINE)
        for a in truths
        for b in truths
    )
    said = analyse({}).split("lie up to ")[1]
    assert float(said.split()[0]) == pytest.approx(apart, abs=0.05)
    assert 'template = "auto"' in said


@pytest.mark.long
def test_another_plane_is_named_with_a_template_and_without():
    aligned.write_study(4, planes=[0, 0, 1, 0])
    assert "the vessels of 'sub-m2' do not match" in analyse({})
    assert "unlike most: 'sub-m2_ses-a'" in analyse(AUTO)
    assert np.isnan(effect()[..., 1:]).all()
    assert "m2_a.nii fits the template" in analyse(GIVEN)


@pytest.mark.long
def test_what_is_published_can_be_given_back_and_nothing_is_refitted():
    aligned.write_study(3, sessions=("a", "b"))
    assert analyse(AUTO, first={"hrf_model": "shared"}) == ""
    before = effect()
    shutil.copytree("out", "kept")
    name = "sub-{subject}_ses-{session}_from-pwd_to-template_mode-image_xfm.txt"
    given = {"template": "kept/group/template.nii.gz"}
    given["transform"] = "kept/sub-{subject}/ses-{session}/" + name
    assert analyse(given, first={"hrf_model": "shared"}) == ""
    assert ran("out", "FitFirstLevel") == ran("out", "EstimateHRF") == []
    np.testing.assert_array_equal(effect(), before)


def test_a_given_transform_wins_and_the_others_are_true():
    truths = aligned.write_study(3)
    np.savetxt("m1.txt", np.linalg.inv(truths["m1_a"]) + 0.7 * np.eye(4, k=3))
    said = analyse(GIVEN | {"transform": ["{subject}.txt", "auto"], "invert_transform": True})
    assert "m1_a.nii may be misplaced under m1.txt" in said
    assert len(ran("out", "EstimateTransform")) == 2
    found = read_transform(one("out/sub-m2/ses-a", "*xfm.txt")).matrix
    assert aligned.error(found, truths["m2_a"], SLICE, AFFINE) < 0.02
    assert "no run has a file" in analyse(GIVEN | {"transform": ["x/{subject}.txt", "auto"]})


@pytest.mark.long
def test_an_atlas_a_mask_and_time_courses_go_through_estimated_transforms():
    aligned.write_study(3)
    save_image("atlas.nii.gz", (2 - PATCH).astype(np.int16), None, AFFINE)
    save_image("mask.nii.gz", np.pad(np.ones((40, 36, 1)), [(8, 8), (6, 6), (0, 0)]), None, AFFINE)
    images = {"regions": "atlas.nii.gz", "mask": "mask.nii.gz", "analyse": "both"}
    inputs = GIVEN | images | {"in_template_space": ["regions", "mask"]}
    whole = model(inputs, motion="auto", censor_bursts=True) | {"time_courses": {}}
    run_study("runs.tsv", "out", whole, nprocs=1)
    table = read_tsv(one("out/group", "*_regions.tsv"))
    np.testing.assert_allclose(table["effect"], [5, 0], atol=0.3)
    counts = read_tsv(one("out/group", "*voxels.tsv")).iloc[0, 1:].astype(int)
    np.testing.assert_allclose(counts, 100, atol=6)


@pytest.mark.long
def test_each_animal_and_then_the_group_give_what_one_run_does():
    aligned.write_study(3)
    analyse(AUTO, "whole")
    for subject in ("m2", "m0", "m1"):
        analyse(AUTO, participants=[subject])
    analyse(AUTO, level="group")
    np.testing.assert_array_equal(effect(), effect("whole"))
    assert support.fusiglm("verify", "out").status == 0


@pytest.mark.long
def test_a_run_that_exclude_if_drops_is_not_in_the_template():
    aligned.write_study(4, planes=[0, 0, 0, 1])
    frames = voxels("m3_a.nii")
    save_image(
        "m3_a.nii", frames * np.random.default_rng(0).gamma(9, 1 / 9, frames.shape), 0.5, AFFINE
    )
    assert "planes" not in analyse(AUTO | {"exclude_if": {"tsnr": 10}})
    assert effect().shape[2] == 1


def test_the_builder_estimates_each_runs_transform():
    aligned.write_study(2)
    workflow = init_first_level_wf(model(GIVEN) | {"contrasts": {"a": "a"}}, subject="x")
    inputnode = workflow.inputs.inputnode
    inputnode.in_files = [str(Path(f"m{n}_a.nii").absolute()) for n in range(2)]
    inputnode.events_files = [str(Path("events.tsv").absolute())] * 2
    run_workflow(workflow, "out", nprocs=1)
    found = voxels(one("out/sub-x", "sub-x_contrast-a_stat-effect_statmap.nii.gz"))
    assert found[20:26, 18:24].mean() == pytest.approx(5, rel=0.1)
    with pytest.raises(fusiglm.InputError, match="needs all the animals"):
        init_first_level_wf(model(AUTO))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"transform": "auto"}, "needs a template"),
        ({"template": "template.nii.gz", "registration": "affine"}, "has no effect"),
        (AUTO | {"affine_name": "world_to_brain"}, "Remove one"),
        (AUTO | {"in_template_space": ["mask"]}, "a template that exists"),
        (GIVEN | {"template": "flat.nii"}, r"flat\.nii: it shows no vessels"),
    ],
)
def test_what_cannot_be_estimated_is_refused_before_any_fit(inputs, message):
    aligned.write_study(2)
    aligned.write("flat.nii", np.ones(SLICE))
    with pytest.raises(fusiglm.InputError, match=message):
        analyse(inputs, dry_run=True)


def test_maps_cannot_be_registered():
    put(
        "runs.tsv",
        "subject\teffect\n"
        + "".join(f"{n}\t{aligned.write(f'{n}.nii', PATCH)}\n" for n in range(3)),
    )
    with pytest.raises(fusiglm.InputError, match="this lists maps"):
        run_study("runs.tsv", "out", {"inputs": AUTO})


@pytest.mark.parametrize(
    ("steps", "order", "inverted"),
    [
        (["from-pwd_to-angio_mode-image", "from-angio_to-X_mode-image"], [1, 0], None),
        (["from-angio_to-pwd_mode-image", "from-angio_to-X_mode-image"], [1, 0], [False, True]),
        (["from-pwd_to-X_mode-points"], [0], True),
        (["from-X_to-pwd_mode-points"], [0], None),
        (["from-X_to-pwd_mode-image", "from-pwd_to-X_mode-image"], [1], None),
        (["from-doppler_to-X"], [0], None),
        (["from-angio_to-X_mode-image"], [], None),
    ],
)
def test_init_follows_the_names_of_transforms(steps, order, inverted):
    save_image("s/sub-01/fusi/sub-01_task-a_pwd.nii", np.ones((4, 4, 1, 99)), 0.5)
    put("s/task-a_events.tsv", "onset\tduration\n10\t5\n")
    aligned.write("s/derivatives/reg/tpl-X/anat/tpl-X_pwd.nii.gz", PATCH)
    for step in steps:
        put(f"s/derivatives/reg/sub-01/sub-01_{step}_xfm.txt", "0")
    inputs = tomllib.loads(support.fusiglm("init", "s").text)["inputs"]
    names = [Path(path).name for path in np.atleast_1d(inputs.get("transform", []))]
    assert names == [f"sub-{{subject}}_{steps[n]}_xfm.txt" for n in order]
    assert inputs.get("invert_transform") == inverted
