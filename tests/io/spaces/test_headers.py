"""Other tools' transforms land where those tools put them."""

import json
from contextlib import nullcontext
from itertools import product

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import fusiglm
from fusiglm.io.spaces.transforms import read_transform

from small_study import put
from support import save_image

pytestmark = pytest.mark.usefixtures("empty_folder")


def affine(angle, shift, sizes=(0.1, 0.12, 0.2)):
    matrix = np.eye(4)
    matrix[:3] = np.c_[Rotation.from_rotvec([0, 0, angle]).as_matrix() * sizes, shift]
    return matrix


def write(path, codes, shape=(20, 18, 8), sform=None, unit="mm"):
    image = nibabel.Nifti1Image(np.random.default_rng(0).uniform(1, 2, shape), None)
    image.header.set_qform(affine(0.1, [0.2, -0.1, 0.1]), codes[0])
    image.header.set_sform(affine(-0.1, [-0.1, 0.2, 0]) if sform is None else sform, codes[1])
    image.header.set_xyzt_units(unit)
    image.to_filename(path)
    return path


def assert_as_itk(images, transform):
    sitk.WriteTransform(transform, "x.tfm")
    theirs = sitk.GetArrayFromImage(sitk.Resample(*images, transform, sitk.sitkLinear, np.nan))
    assert np.isfinite(theirs).mean() > 0.2
    ours = fusiglm.apply_transform("r.nii", "t.nii", "x.tfm").values
    np.testing.assert_allclose(ours, theirs.reshape(ours.shape), atol=1e-4)


def read_by_itk():
    return [sitk.ReadImage(path) for path in ("r.nii", "t.nii")]


def turn(images):
    """Return a transform that lays the middle of the template near that of the recording."""
    own, other = (
        np.array(i.TransformContinuousIndexToPhysicalPoint(np.divide(i.GetSize(), 2)))
        for i in images
    )
    if len(own) == 2:
        return sitk.Euler2DTransform(other, 0.1, own - other + [0.13, -0.21])
    return sitk.Euler3DTransform(other, 0.02, 0, 0.1, own - other + [0.13, -0.21, 0.05])


@pytest.mark.parametrize("codes", list(product(range(6), repeat=2)))
@pytest.mark.parametrize("odd", ["r.nii", "t.nii"])
def test_every_pair_of_header_codes(codes, odd):
    for path in ("r.nii", "t.nii"):
        write(path, codes if path == odd else (1, 0))
    assert_as_itk(images := read_by_itk(), turn(images))


@pytest.mark.parametrize(
    ("codes", "sform"),
    [
        ((0, 2), affine(0.1, [0, 0, 0], (0.13, 0.1, 0.25))),
        ((1, 1), affine(0.1, [0, 0, 0], (0.13, 0.1, 0.25))),
        ((1, 1), affine(0, [0.3, 0, 0]) + 0.02 * np.outer(np.eye(4)[0], np.eye(4)[1])),
    ],
)
def test_pixdim_and_a_sheared_sform(codes, sform):
    write("r.nii", codes, sform=sform), write("t.nii", (1, 0))
    assert_as_itk(images := read_by_itk(), turn(images))
    fusiglm.save_map(fusiglm.load_map("r.nii"), "r.nii")
    assert_as_itk(images, turn(images))


def test_microns():
    write("r.nii", (0, 2), unit="micron"), write("t.nii", (1, 0), unit="micron")
    assert_as_itk(read_by_itk(), sitk.TranslationTransform(3, (1e-4, 2e-4, 0)))


@pytest.mark.parametrize("shape", [(20, 18, 1), (20, 18)])
def test_two_dimensions_as_ants_reads_them(shape):
    write("r.nii", (1, 0), shape), write("t.nii", (0, 2), shape)
    images = read_by_itk()
    if len(shape) == 3:
        images = [image[:, :, 0] for image in images]
        for image in images:
            image.SetDirection((1, 0, 0, 1))
    with pytest.warns(fusiglm.FusiglmWarning, match="2-D") if len(shape) == 3 else nullcontext():
        assert_as_itk(images, turn(images))


def test_the_grid_of_a_field_is_read_as_itk_reads_it():
    write("r.nii", (1, 0)), write("t.nii", (1, 0))
    field = nibabel.load(write("f.nii", (2, 2), (20, 18, 8, 1, 3)))
    field = nibabel.Nifti1Image(0.1 * field.get_fdata(), None, field.header)
    field.header.set_intent("vector")
    field.to_filename("f.nii")
    theirs = sitk.DisplacementFieldTransform(sitk.ReadImage("f.nii"))
    expected = np.multiply(theirs.TransformPoint((-1.0, -1.1, 0.6)), [-1, -1, 1])
    np.testing.assert_allclose(
        read_transform("f.nii")(np.c_[[1.0, 1.1, 0.6]]).ravel(), expected, atol=1e-5
    )


@pytest.mark.parametrize("kind", ["displacement_field_transform", "bspline_transform"])
def test_confusius_shifts_along_z_y_and_x_and_starts_a_spline_from_an_affine(kind):
    save_image("f.nii.gz", np.broadcast_to([0.1, 0.2, 0.3], (6, 6, 6, 1, 3)), None, np.eye(4))
    start = {"bspline_initialization": np.diag([2.0, 1, 1, 1]).tolist()}
    put("f.json", json.dumps({"type": kind, "ConfUSIusAffines": start}))
    found = read_transform("f.nii.gz")(np.full((3, 1), 2.5)).ravel()
    np.testing.assert_allclose(found, [2.8, 2.7, 5.2 if "spline" in kind else 2.6])


@pytest.mark.parametrize("name", ["x.mat", "x.txt", "x.xfm", "x"])
def test_flirts_matrix_is_refused_under_any_name(name):
    put(name, "".join("".join(f"{v:g}  " for v in row) + "\n" for row in affine(0.1, [1, 2, 3])))
    with pytest.raises(fusiglm.InputError, match="as FSL writes it"):
        read_transform(name)


def test_a_loaded_recording_keeps_its_sidecars_affines():
    values = np.random.default_rng(0).uniform(1, 2, (12, 10, 1, 4))
    (
        save_image("r.nii", values, 0.5, np.eye(4)),
        save_image("t.nii", values[..., 0], None, np.eye(4)),
    )
    shift = np.eye(4) + 2 * np.outer(np.eye(4)[2], np.eye(4)[3])  # along x, the last of z, y, x
    put("r.json", json.dumps({"ConfUSIusAffines": {"world_to_brain": shift.tolist()}}))
    frame = fusiglm.load_recording("r.nii").isel(time=0, drop=True)
    placed = fusiglm.apply_transform(frame, "t.nii", affine_name="world_to_brain")
    np.testing.assert_allclose(placed.values[0, :, 2:], values[:-2, :, 0, 0].T)
