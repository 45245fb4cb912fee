"""Transforms and templates estimated from vessels that lie in known places."""

import aligned
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from aligned import AFFINE, CUBIC, SLICE, VOLUME, another_animal, error, placement, vessels, write

import fusiglm
from fusiglm import FusiglmWarning, InputError, build_template, estimate_transform
from fusiglm.interfaces import BuildTemplate, EstimateTransform

from graphs import HRF
from small_study import EVENTS, put
from support import read_tsv, save_image

pytestmark = pytest.mark.usefixtures("empty_folder")
HALF_A_VOXEL = 0.05


def pair(seed, shape=SLICE, affine=AFFINE, **limits):
    random, image = np.random.default_rng(seed), vessels(shape)
    truth = placement(random, shape, affine, **limits)
    return another_animal(image, affine, truth, random), write("t.nii", image, affine), truth


@pytest.mark.parametrize("seed", range(6))
def test_a_slice_is_found_from_far_away(seed):
    image, template, truth = pair(seed)
    found = estimate_transform(write("r.nii", image), template)
    assert error(found, truth, SLICE, AFFINE) < HALF_A_VOXEL


def test_a_volume_is_found():
    image, template, truth = pair(0, VOLUME, CUBIC, mm=0.6)
    found = estimate_transform(write("r.nii", image, CUBIC), template)
    assert error(found, truth, VOLUME, CUBIC) < HALF_A_VOXEL


@pytest.mark.parametrize(
    "change", [lambda v: 10 * np.log10(v / v.max()), lambda v: 10 * np.log10(v) + 60, np.sqrt]
)
def test_decibels_and_display_curves_make_no_difference(change):
    image, template, truth = pair(1)
    found = estimate_transform(write("r.nii", change(image)), template)
    assert error(found, truth, SLICE, AFFINE) < HALF_A_VOXEL


def test_other_voxels_a_reversed_axis_and_a_smaller_view():
    random, shape, affine = np.random.default_rng(0), (54, 26, 1), np.diag([-0.07, 0.13, 0.3, 1])
    affine[:3, 3] = 14.0, -3.0, 7.0
    truth = placement(random, SLICE, AFFINE, 0.3)
    truth[:3, 3] += 9.4, -3.6, 7.0
    image = another_animal(vessels(), AFFINE, truth, random, grid=(shape, affine))
    found = estimate_transform(write("r.nii", image, affine), write("t.nii", vessels()))
    assert error(found, truth, shape, affine) < HALF_A_VOXEL


def test_a_slices_plane_is_found_in_a_volume():
    random, volume = np.random.default_rng(0), vessels((48, 44, 24))
    truth = placement(random, volume.shape, CUBIC, 0.2, 8)
    truth[2, 3] -= 1.4
    grid = (48, 44, 1), CUBIC
    image = another_animal(volume, CUBIC, truth, random, grid=grid)
    found = estimate_transform(write("r.nii", image, CUBIC), write("t.nii", volume, CUBIC))
    assert error(found, truth, *grid) < HALF_A_VOXEL


def test_poses_are_registered_as_one_volume():
    image, template, truth = pair(2, VOLUME, CUBIC, mm=0.4, degrees=8)
    affines = np.tile(np.diag([0.1, 0.1, 0.1, 1]), (12, 1, 1))
    affines[:, 0, 3] = 0.2 * np.arange(12)  # over z, y and x
    poses = xr.DataArray(image.T[::2, None], dims=("pose", "k", "j", "i"))
    poses.attrs = {"voxel_to_world": affines.tolist(), "voxel_to_world_units": "mm"}
    assert error(estimate_transform(poses, template), truth, VOLUME, CUBIC) < HALF_A_VOXEL


def test_a_larger_brain_needs_the_affine():
    random = np.random.default_rng(0)
    truth = placement(random, SLICE, AFFINE, 0.3, 6) @ np.diag([1.08, 0.95, 1, 1])
    image = write("r.nii", another_animal(vessels(), AFFINE, truth, random, 0.2))
    template = write("t.nii", vessels())
    found = estimate_transform(image, template, registration="affine")
    assert error(found, truth, SLICE, AFFINE) < HALF_A_VOXEL
    rigid = estimate_transform(image, template)[:3, :3]
    np.testing.assert_allclose(rigid @ rigid.T, np.eye(3), atol=1e-6)


def test_flashes_stay_out_of_a_runs_mean():
    image, template, truth = pair(3)
    frames = np.repeat(image[..., None], 40, axis=-1)
    frames[..., ::5] += 300 * image.mean() * vessels(seed=9)[..., None] / 1e3
    found = estimate_transform(save_image("r.nii", frames, 0.5, AFFINE), template)
    assert error(found, truth, SLICE, AFFINE) < HALF_A_VOXEL


@pytest.mark.parametrize("image", [vessels(seed=4), vessels()[::-1]])
def test_another_plane_or_a_mirror_image_is_in_doubt_and_is_not_mirrored(image):
    with pytest.warns(FusiglmWarning, match="r.nii fits the template .* in doubt"):
        found = estimate_transform(write("r.nii", image), write("t.nii", vessels()))
    assert np.linalg.det(found[:2, :2]) > 0


def test_a_template_that_repeats_itself_is_ambiguous():
    with pytest.warns(FusiglmWarning, match="nearly as well in another place, 5.6 mm away"):
        estimate_transform(write("r.nii", vessels()), write("t.nii", np.tile(vessels(), (2, 1, 1))))


@pytest.mark.parametrize("image", [np.ones(SLICE), np.random.default_rng(0).normal(size=SLICE)])
def test_an_image_without_vessels_is_refused(image):
    with pytest.raises(InputError, match=r"r\.nii: it shows no vessels"):
        estimate_transform(write("r.nii", image), write("t.nii", vessels()))


@pytest.mark.parametrize(("name", "plane"), [("slice 3", 1.1), ("slice 4", 1.55)])
def test_the_real_slices_are_found_in_their_angiogram(data, name, plane):
    image = nibabel.load(data / aligned.REAL[name])
    found = estimate_transform(data / aligned.REAL[name], data / aligned.REAL["angiogram"])
    middle = image.affine @ np.r_[(np.array(image.shape) - 1) / 2, 1]
    assert np.linalg.solve(found, middle)[1] == pytest.approx(plane, abs=0.2)


@pytest.mark.parametrize("codes", [(1, 1), (2, 2), (0, 2), (0, 0)])
def test_simpleitk_reads_the_nodes_transform_as_fusiglm_does(codes):
    values, template, _ = pair(0, VOLUME, CUBIC, mm=0.3)
    image = nibabel.Nifti1Image(values[:: -1 if codes == (0, 0) else 1], None)
    image.header.set_qform(CUBIC + 0.5 * np.eye(4, k=3), codes[0])
    image.header.set_sform(CUBIC, codes[1])
    image.to_filename("r.nii")
    made = EstimateTransform(in_file="r.nii", template_file=template).run().outputs.transform_file
    theirs = sitk.Resample(*map(sitk.ReadImage, ("r.nii", str(template))), sitk.ReadTransform(made))
    theirs = sitk.GetArrayFromImage(theirs)[6:-6, 8:-8, 8:-8]
    ours = fusiglm.apply_transform("r.nii", template, made).values[6:-6, 8:-8, 8:-8]
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    assert (
        np.corrcoef(np.log([theirs.ravel(), vessels(VOLUME).T[6:-6, 8:-8, 8:-8].ravel()]))[0, 1]
        > 0.8
    )


def animals(n, planes=None, seed=0):
    random = np.random.default_rng(seed)
    truths = [placement(random, SLICE, AFFINE, 0.8, 10) for _ in range(n)]
    each = (
        another_animal(vessels(seed=planes[k] if planes else 0), AFFINE, m, random)
        for k, m in enumerate(truths)
    )
    return [write(f"{k}.nii", image) for k, image in enumerate(each)], truths


def test_a_template_lies_at_the_animals_mean_position_whatever_their_order():
    paths, truths = animals(6)
    template = build_template(paths)
    np.testing.assert_array_equal(build_template(paths[::-1], list("fedcba")), template)
    found = [estimate_transform(path, template) for path in paths]
    to_truth = [np.linalg.solve(truth, own) for truth, own in zip(truths, found, strict=True)]
    assert max(error(m, np.mean(to_truth, axis=0), SLICE, AFFINE) for m in to_truth) < HALF_A_VOXEL
    assert error(np.mean(found, axis=0), np.eye(4), SLICE, AFFINE) < HALF_A_VOXEL


def test_an_animal_with_many_sessions_counts_once():
    shift = np.eye(4) + 0.8 * np.eye(4, k=3)
    first = write("a.nii", vessels())
    other = write("b.nii", aligned.seen(vessels(), AFFINE, shift))
    template = build_template([first] * 5 + [other], list("aaaaab"))
    assert estimate_transform(first, template)[0, 3] == pytest.approx(-0.4, abs=0.03)


def test_different_planes_are_not_forced_together():
    paths, _ = animals(5, planes=[0, 1, 0, 1, 0])
    with pytest.warns(FusiglmWarning, match="2 different planes.* '1.nii', '3.nii'"):
        template = build_template(paths)
    carried = [fusiglm.apply_transform(p, template, estimate_transform(p, template)) for p in paths]
    planes = [np.flatnonzero(own.notnull().any(("j", "i"))).tolist() for own in carried]
    assert planes == [[0], [2], [0], [2], [0]]


def test_real_planes_one_thickness_apart_stay_apart(data):
    random, paths = np.random.default_rng(0), []
    for k in range(6):
        values, affine = aligned.real(data, ("slice 3", "slice 4")[k % 2])
        matrix = placement(random, values.shape, affine, 0.6, 6)
        paths.append(write(f"{k}.nii", another_animal(values, affine, matrix, random, 0.2), affine))
    with pytest.warns(FusiglmWarning, match="2 different planes"):
        build_template(paths)
    assert 1 in build_template(paths[::2]).shape


def test_a_probe_that_was_turned_round_over_a_nearly_symmetric_brain_is_kept_apart(data):
    (values, affine), random = aligned.real(data, "slice 4"), np.random.default_rng(0)
    paths = []
    for k in range(4):
        image = another_animal(
            values, affine, placement(random, values.shape, affine, 0.4, 4), random, 0.1
        )
        paths.append(write(f"{k}.nii", image[:: -1 if k == 2 else 1], affine))
    with pytest.warns(FusiglmWarning, match="of '2.nii' are a mirror image"):
        build_template(paths)
    with pytest.warns(FusiglmWarning, match="2.nii fits the template better mirrored"):
        estimate_transform(paths[2], paths[0])


@pytest.mark.parametrize(("registration", "spread"), [("rigid", 0.06), ("affine", 0.1)])
def test_brains_of_different_sizes_are_of_one_plane(registration, spread):
    random, paths = np.random.default_rng(0), []
    for k, size in enumerate(np.linspace(1 - spread, 1 + spread, 4)):
        matrix = np.diag([size, size, 1, 1])
        matrix[:2, 3] = (1 - size) * np.array([2.8, 2.4])
        paths.append(write(f"{k}.nii", another_animal(vessels(), AFFINE, matrix, random, 0.1)))
    assert build_template(paths, registration=registration).sizes["k"] == 1


def test_the_files_of_a_sweep_make_a_volume():
    volume, paths = vessels((40, 36, 10)), []
    for animal, shift in enumerate((0, 3)):
        for k in range(8):
            plane = volume[shift : shift + 36, :, k + animal, None]
            path = f"sub-{animal}_pose-{k}_pwd.nii"
            paths.append(write(path, plane, CUBIC + 0.1 * k * np.outer(np.eye(4)[2], np.eye(4)[3])))
    template = BuildTemplate(in_files=paths).run().outputs.template_file
    depths = [estimate_transform(paths[n], template)[2, 3] for n in (3, 11)]
    assert depths[0] - depths[1] == pytest.approx(0.1, abs=0.04)


def test_estimators_warn_of_runs_and_animals_that_lie_apart():
    random, events = np.random.default_rng(0), read_tsv(put("e.tsv", EVENTS))
    runs = []
    for shift in (0, 0, 5):
        frames = np.roll(vessels(), shift, 0)[..., None] * random.normal(1, 0.02, (*SLICE, 240))
        runs.append(fusiglm.load_recording(save_image(f"{len(runs)}.nii", frames, 0.5, AFFINE)))
    models = [fusiglm.FirstLevelModel(hrf_model=HRF).fit(run, events) for run in runs]
    fusiglm.FirstLevelModel(hrf_model=HRF).fit(runs[:2], events)
    with pytest.warns(FusiglmWarning, match=r"up to 0.5 mm apart \(run 1 and run 2\)"):
        fusiglm.FirstLevelModel(hrf_model=HRF).fit(runs[1:], events)
    with pytest.warns(FusiglmWarning, match=r"up to 0.5 mm apart \(model . and model 3\)"):
        fusiglm.SecondLevelModel().fit(models, first_level_contrast="a")


@pytest.mark.parametrize("mm", [0.0, 0.3, 0.59, 1.5])
def test_a_given_transform_is_checked_in_millimetres(mm, recwarn):
    image, template, truth = pair(4, mm=0.5)
    path = write("r.nii", image)
    fusiglm.apply_transform(path, template, truth + mm * np.eye(4, k=3), recording=path)
    said = [str(each.message).split("shifted by ")[1].split()[0] for each in recwarn]
    assert list(map(float, said)) == pytest.approx([mm] if mm else [], abs=0.03)
