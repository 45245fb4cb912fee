"""Studies whose animals are each on their own grid."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import xarray as xr

import fusiglm
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.recordings import read_grid
from fusiglm.report.mosaic import Mosaic
from fusiglm.workflows import run_study

import placed
import support
from placed import AFFINE, EFFECT, SHAPE, TRUTH, Animal, analyse, core, result
from small_study import EVENTS, TIMES, put
from support import one, ran, read_tsv, record, save_image, save_table, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
DRY = {"dry_run": True}
FIRST = {"level": "first"}


def significant():
    return voxels(one("out/group", "*mean_desc-thresholded_stat-z_statmap.nii.gz")) > 0


def write_atlas(factor=1):
    """Write the responding region and its mirror image, on a grid that may be finer."""
    affine = AFFINE @ np.diag([1 / factor] * 3 + [1])
    truth = placed.responds(placed.centres(np.multiply(SHAPE, factor), affine))
    put("atlas_dseg.tsv", "index\tname\n7\tbarrels\n9\tother\n")
    save_image("atlas_dseg.nii.gz", (7 * truth + 9 * truth[::-1]).astype(np.int16), None, affine)
    return {"regions": "atlas_dseg.nii.gz"}


def test_turned_and_shifted_animals_give_the_true_region_its_size_and_its_name():
    placed.write_study(8)
    assert analyse(write_atlas(2) | {"analyse": "voxels"}) == ""
    assert placed.dice(significant()) > 0.85
    assert np.mean(result("group")[core()]) == pytest.approx(EFFECT, rel=0.04)
    image = nibabel.load(one("out/group", "*stat-effect_statmap.nii.gz"))
    assert image.shape == SHAPE
    np.testing.assert_allclose(image.affine, AFFINE)
    cluster = read_tsv(one("out/group", "*clusters.tsv")).iloc[0]
    assert cluster["peak_region"] == "barrels"
    assert TRUTH[tuple(cluster[["i", "j", "k"]])]
    assert float(cluster["regions"].removeprefix("barrels ")[:-1]) > 75
    coverage = voxels(one("out/group", "*coverage_diagnostic.nii.gz"))
    np.testing.assert_array_equal(
        coverage, sum(np.isfinite(result(f"sub-0{n + 1}")) for n in range(8))
    )
    np.testing.assert_array_equal(np.isfinite(result("group")), coverage == 8)


def test_a_changed_transform_refits_nothing_and_is_in_the_record():
    animals = placed.write_study(3, thin=True)
    analyse(first={"hrf_model": "auto"})
    before = result("sub-02")
    moved = animals[1].transform @ (np.eye(4) + placed.STEP * np.outer([1, 0, 0, 0], [0, 0, 0, 1]))
    placed.write_itk("xfm/sub-02.tfm", moved)
    assert "sub-02.tfm" in support.fusiglm("verify", "out").text
    analyse(first={"hrf_model": "auto"})
    assert ran("out", "FitFirstLevel") == ran("out", "EstimateHRF") == []
    assert ran("out", "ApplyTransform") == ["sub-02_task-x_contrast-a_carry"]
    np.testing.assert_allclose(result("sub-02")[:-1], before[1:], atol=1e-5)
    assert {"sub-02.tfm", "template.nii.gz"} <= {
        Path(path).name for path in record("out")["inputs"]
    }
    assert "identical" in support.fusiglm("rerun", "out", "again").text


def test_the_levels_run_apart_and_regions_run_beside_voxels():
    placed.write_study(5, thin=True)
    settings = {
        "inputs": write_atlas() | {"analyse": "both"},
        "first": {"smoothing_fwhm": 0.2, "censor_bursts": True},
        "inference": {"correction": "cluster_mass", "alpha": 0.1, "cluster_forming_p": 0.01},
        "group": {"min_coverage": 0.6},
    }
    analyse(**settings, options=FIRST)
    assert len(ran("out", "EstimateConfounds")) == 5
    shutil.rmtree("out_work")
    assert analyse(**settings, options={"level": "group"}) == ""
    regions = read_tsv(one("out/group", "*seg-regions*_regions.tsv")).set_index("region")
    assert regions["effect"].to_dict() == pytest.approx({"barrels": EFFECT, "other": 0}, abs=0.5)
    assert read_tsv(one("out/group", "*clusters.tsv"))["peak_region"].tolist() == ["barrels"]
    assert "Coverage" in Path("out/report.html").read_text("utf-8")


def test_a_mask_of_the_template_is_carried_to_each_run():
    placed.write_study(2, thin=True)
    left = np.indices(SHAPE)[0] < 18
    save_image("mask.nii", left.astype(np.uint8), None, AFFINE)
    analyse({"mask": "mask.nii"}, outputs={"run_maps": True})
    fitted = np.isfinite(voxels(one("out/sub-01", "*rsquared*.gz")))
    expected = np.rint(Animal.drawn(0, thin=True).points / placed.STEP).astype(int)
    inside = ((expected >= 0) & (expected < [18, *SHAPE[1:]])).all(axis=-1)
    np.testing.assert_array_equal(fitted, inside)
    assert np.isnan(result("group")[~left]).all()
    assert np.nanmean(result("group")[core()]) == pytest.approx(EFFECT, rel=0.1)


@pytest.mark.parametrize("entity", ["run", "ses", "pose"])
def test_an_animals_planes_fill_one_volume(entity):
    placed.write_template()
    for number, plane in enumerate((-0.3, 0.15), start=1):
        animal = Animal.drawn(number, thin=True, plane=plane)
        animal.write(f"sub-01_{entity}-{number}", number, effect=4 * number)
    path = f"xfm/sub-01_{entity}-{{{entity.replace('ses', 'session')}}}.tfm"
    assert analyse({"transform": path}, {"hrf_model": "auto"}) == ""
    effects, inner = result("sub-01"), core(TRUTH.any(axis=2))[..., None]
    by_plane = [np.nanmedian(effects[..., [k]][inner & TRUTH[..., [k]]]) for k in (4, 6, 8)]
    assert by_plane == pytest.approx([4, 6, 8], rel=0.15)
    assert np.isnan(effects[..., [0, 13]]).all()


def test_sessions_are_compared_where_both_have_voxels():
    placed.write_template()
    for number, plane in enumerate((-0.15, 0.15), start=1):
        Animal.drawn(number, thin=True, plane=plane).write(
            f"sub-01_ses-s{number}", number, effect=4 * number
        )
    analyse({"transform": "xfm/sub-01_ses-{session}.tfm"}, session_contrasts={"change": "s2 - s1"})
    change = voxels(one("out/sub-01", "*paired-change_stat-effect*.gz"))
    np.testing.assert_allclose(change, result("sub-01/ses-s2") - result("sub-01/ses-s1"), atol=1e-5)
    assert np.nanmean(change[core()]) == pytest.approx(4, rel=0.15)


def test_poses_of_one_array_with_an_affine_of_confusius():
    placed.write_template()
    put("s/task-x_events.tsv", EVENTS)
    base, order = Animal.drawn(0, thin=True), np.ix_([2, 1, 0, 3], [2, 1, 0, 3])
    affines = [base.affine + np.outer([0, 0, z, 0], [0, 0, 0, 1]) for z in (-0.3, 0.3)]
    poses = [Animal(base.shape, affine, base.transform).frames(0).T for affine in affines]
    attrs = {
        "voxel_to_world": [affine[order].tolist() for affine in affines],
        "affines": {"world_to_brain": np.linalg.inv(base.transform)[order].tolist()},
    }
    dims = ("time", "pose", "k", "j", "i")
    run = xr.DataArray(np.stack(poses, axis=1), {"time": TIMES}, dims, "pwd", attrs)
    run.to_zarr("s/sub-01/fusi/sub-01_task-x_pwd.zarr", consolidated=False)
    assert analyse({"transform": None, "affine_name": "world_to_brain"}) == ""
    effects = result("sub-01")
    assert np.isfinite(effects[12, 15]).sum() == 8
    assert placed.dice(effects > EFFECT / 2, TRUTH & np.isfinite(effects)) > 0.85


def test_a_table_of_maps_with_chains_and_with_headers_alone():
    placed.write_template()
    rows, shift = [], np.eye(4) + np.outer([1, 2, 0, 0], [0, 0, 0, 1])
    for seed in range(5):
        animal = Animal.drawn(seed)
        noise = np.random.default_rng(seed).normal(0, 0.3, animal.shape)
        effect = EFFECT * placed.responds(animal.points) + noise
        chain = [shift, animal.transform @ np.linalg.inv(shift)]
        names = [placed.write_itk(f"{seed}-{n}.mat", matrix) for n, matrix in enumerate(chain)]
        affine = animal.affine if seed else np.linalg.inv(animal.transform) @ animal.affine
        files = [
            save_image(f"{seed}{n}.nii", v, None, affine)
            for n, v in enumerate((effect, effect * 0 + 0.09))
        ]
        rows.append([seed, *files, "; ".join(names) if seed else None])
    columns = dict(
        zip(("subject", "effect", "variance", "transform"), zip(*rows, strict=True), strict=True)
    )
    model = {
        "inputs": {"template": "template.nii.gz"} | write_atlas(),
        "group": {"method": "mixed"},
    }
    done = run_study(save_table("maps.tsv", columns), "out", model, nprocs=1)
    (warning,) = (notice["text"] for notice in done.notices if notice["level"] == "warning")
    assert "'00.nii' has no transform" in warning
    assert placed.dice(result("group") > EFFECT / 2) > 0.9
    assert read_tsv(one("out/group", "*clusters.tsv"))["peak_region"][0] == "barrels"
    assert "Grey is the template" in Path("out/report.html").read_text("utf-8")
    with pytest.raises(
        fusiglm.InputError, match=r"(?s)not on the same grid.*no \[inputs\] template"
    ):
        run_study("maps.tsv", "other", {}, nprocs=1)


def test_an_inverted_transform_is_named_in_a_dry_run_and_mended_by_the_setting():
    for number, animal in enumerate(placed.write_study(2, thin=True), start=1):
        placed.write_itk(f"xfm/sub-0{number}.tfm", np.linalg.inv(animal.transform))
    with pytest.raises(fusiglm.InputError, match="set invert_transform to true"):
        analyse(options=DRY)
    assert analyse({"invert_transform": True}, options=DRY) == ""


def test_another_animals_transform_stands_out():
    animals = placed.write_study(4)
    placed.write_itk(
        "xfm/sub-03.tfm", animals[2].transform + np.outer([0.6, 0.4, 0, 0], [0, 0, 0, 1])
    )
    said = analyse()
    assert "sub 03, task x fits the template far worse" in said
    assert said.count("far worse") == 1


def test_slices_that_barely_meet_say_so():
    placed.write_template()
    for number, plane in enumerate((-0.25, 0.25), start=1):
        Animal.drawn(number, thin=True, plane=plane).write(f"sub-0{number}", number)
    assert "Lower min_coverage" in analyse()


def test_init_finds_the_registration_and_a_model_without_it_is_warned(tmp_path):
    study = fusiglm.simulate_study(
        "s", n_subjects=2, n_runs=1, n_frames=200, shape=(20, 24), shift_sd=0.2
    )
    put("model.toml", support.fusiglm("init", "s").text)
    assert "warning" not in support.analyse("s", "out", Path("model.toml"), "--dry-run")
    assert "_carry" in support.fusiglm("run", study.path, "out", "--dry-run").text
    bare = support.analyse("s", tmp_path / "out", '[first_level]\nhrf_model = "auto"', "--dry-run")
    assert "so they are not applied" in bare


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"template": None}, "transform needs a template"),
        ({"transform": "xfm/{subject}.tfm"}, r"01\.tfm"),
        ({"invert_transform": [True, False]}, "2 values for 1 transforms"),
        ({"analyse": "both"}, "analyse needs regions"),
        ({"template": "s/sub-01/fusi/sub-01_task-x_pwd.nii"}, "expected one map"),
    ],
)
def test_settings_that_cannot_work(inputs, cause):
    placed.write_study(1, thin=True)
    with pytest.raises(fusiglm.InputError, match=cause):
        analyse(inputs, options=DRY)


def test_a_region_comes_from_the_planes_that_have_it():
    placed.write_template()
    for number, plane in enumerate((-0.6, 0.45), start=1):
        Animal.drawn(number, thin=True, plane=plane).write(
            f"sub-01_pose-{number}", number, effect=4 * number
        )
    back = np.indices(SHAPE)[2] > 5
    inputs = {"transform": "xfm/sub-01_pose-{pose}.tfm", "regions": "atlas.nii"}
    save_image("atlas.nii", (TRUTH * (1 + back)).astype(np.uint8), None, AFFINE)
    analyse(inputs, outputs={"run_maps": True})
    assert read_tsv(one("out/sub-01", "*_regions.tsv"))["effect"].tolist() == pytest.approx(
        [4, 8], rel=0.15
    )
    assert len(list(Path("out/sub-01").glob("*pose*stat-effect_statmap.tsv"))) == 2


def test_one_atlas_on_the_recordings_grid_must_be_given_its_space():
    study = fusiglm.simulate_study(
        "s", n_subjects=2, n_runs=1, n_frames=200, shape=(20, 24), shift_sd=0.3
    )
    cropped = nibabel.load("s/derivatives/tpl-phantom_pwd.nii.gz").slicer[1:-1, 1:-1]
    cropped.to_filename("template.nii.gz")
    inputs = {"transform": "s/derivatives/transforms/sub-{subject}_to-phantom_xfm.txt"}
    inputs |= {"regions": "s/derivatives/truth_dseg.nii.gz"}
    assert "Say which space it is in" in analyse(inputs, study=study.path, options=DRY)
    assert (
        analyse(inputs | {"in_template_space": "regions"}, {"noise_model": "auto"}, study.path)
        == ""
    )
    (step,) = (
        s for s in record("out")["steps"] if s["name"] == "sub-01_task-whisker_run-01_regions"
    )
    assert "transform_files" in step["inputs"]


@pytest.mark.parametrize(
    "affine",
    [
        AFFINE @ (np.eye(4) + np.outer([18, 0, 0, 0], [0, 0, 0, 1])),
        AFFINE @ np.diag([1000, 1000, 1000, 1]),
    ],
)
def test_an_atlas_that_has_lost_its_origin_or_its_unit(affine):
    placed.write_study(1, thin=True)
    save_image("atlas.nii", np.ones(np.add(SHAPE, 1), np.uint8), None, affine)
    assert "does not lay it over the template" in analyse({"regions": "atlas.nii"}, options=DRY)


def test_a_tilted_slice_is_drawn_whole():
    whole = read_grid(placed.write_template())
    k, j, _ = np.indices(whole.shape)
    grid = CoveredGrid.of(whole, np.flatnonzero(np.abs(k - 2 - 0.3 * j) < 1.2))
    mosaic = Mosaic.of(grid, np.zeros(grid.size), 1)
    assert np.isfinite(mosaic.cut(np.ones(grid.size), grid)).mean() == 1


def test_init_finds_a_transform_for_each_run():
    placed.write_study(0)
    Path("s/derivatives").mkdir(parents=True)
    Path("template.nii.gz").rename("s/derivatives/tpl-my_pwd.nii.gz")
    for name in ("sub-01_run-1", "sub-01_run-2", "sub-02_run-1", "sub-02_run-2"):
        Animal.drawn(0, thin=True).write(name, 0)
        Path(f"xfm/{name}.tfm").rename(f"s/derivatives/{name}_to-my_xfm.tfm")
    assert 'sub-{subject}_run-{run}_to-my_xfm.tfm"' in support.fusiglm("init", "s").text
