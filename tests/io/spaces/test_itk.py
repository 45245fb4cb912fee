"""Every format of ITK and ANTs, against SimpleITK."""

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import fusiglm
from fusiglm.io.spaces.transforms import read_transform

from support import save_image

SIGNS = np.array([-1, -1, 1])
LINEAR = {
    "affine": lambda: sitk.AffineTransform(3),
    "euler": sitk.Euler3DTransform,
    "versor": sitk.VersorTransform,
    "versor_rigid": sitk.VersorRigid3DTransform,
    "similarity": sitk.Similarity3DTransform,
    "scale_versor": sitk.ScaleVersor3DTransform,
    "scale_skew": sitk.ScaleSkewVersor3DTransform,
    "composed_skew": sitk.ComposeScaleSkewVersor3DTransform,
    "scale": lambda: sitk.ScaleTransform(3),
    "translation": lambda: sitk.TranslationTransform(3),
    "identity": lambda: sitk.Transform(3, sitk.sitkIdentity),
}
PLANAR = {
    "affine": lambda: sitk.AffineTransform(2),
    "euler": sitk.Euler2DTransform,
    "similarity": sitk.Similarity2DTransform,
    "field": lambda: field(2),
    "spline": lambda: spline(2),
}


def shaken(transform, size=0.15, seed=0):
    random = np.random.default_rng(seed)
    if hasattr(transform, "SetCenter"):
        transform.SetCenter(random.normal(0, 1, transform.GetDimension()))
    parameters = np.array(transform.GetParameters())
    transform.SetParameters((parameters + random.normal(0, size, parameters.size)).tolist())
    return transform


def turned_grid(image):
    n = image.GetDimension()
    image.SetSpacing([0.75, 0.5, 1.0][:n])
    image.SetOrigin([-4.0, -3.5, -3.0][:n])
    turn = (
        sitk.Euler3DTransform((0, 0, 0), 0.1, 0.2, 0.05)
        if n == 3
        else sitk.Euler2DTransform((0, 0), 0.2)
    )
    image.SetDirection(turn.GetMatrix())
    return image


def field_image(n=3):
    shifts = np.random.default_rng(1).normal(0, 0.06, (*[7, 12, 10][-n:], n))
    return turned_grid(sitk.GetImageFromArray(shifts, isVector=True))


def field(n=3):
    return sitk.DisplacementFieldTransform(field_image(n))


def spline(n=3):
    domain = turned_grid(sitk.Image([10, 12, 7][:n], sitk.sitkFloat32))
    return sitk.BSplineTransformInitializer(domain, [2, 3, 2][:n])


def euler_zyx():
    transform = sitk.Euler3DTransform()
    transform.SetComputeZYX(True)
    return transform


def composite():
    parts = [shaken(sitk.AffineTransform(3), 0.1, 1), shaken(sitk.Euler3DTransform(), 0.1, 2)]
    return sitk.CompositeTransform(parts)


def write(transform, path):
    sitk.WriteTransform(transform, str(path))
    return path


def assert_same_points(path, transform):
    points = np.random.default_rng(2).uniform(-5, 5, (400, 3))
    expected = [transform.TransformPoint(point) for point in points * SIGNS] * SIGNS
    np.testing.assert_allclose(read_transform(path)(points.T).T, expected, rtol=0, atol=1e-6)


def images(folder, depths=(9, 11)):
    """Write a map and a template, with affines that float32 holds exactly."""
    random, paths = np.random.default_rng(3), []
    own = [[0.25, 0, 0, -2.125], [0, -0.375, 0, 2.5], [0, 0, 0.5, -1.75], [0, 0, 0, 1]]
    other = [
        [0, -0.3125, 0, 2.0625],
        [0.1875, 0, 0, -2.53125],
        [0, 0, 0.375, -2.03125],
        [0, 0, 0, 1],
    ]
    for name, shape, affine in (
        ("map", (17, 14, depths[0]), own),
        ("tpl", (26, 15, depths[1]), other),
    ):
        paths.append(
            save_image(folder / f"{name}.nii", random.normal(5, 1, shape), None, np.array(affine))
        )
    return paths


def assert_same_images(paths, ours, transform, **options):
    moving, fixed = (sitk.ReadImage(str(path)) for path in paths)
    if transform.GetDimension() == 2:
        moving, fixed = moving[:, :, 0], fixed[:, :, 0]
    for name, code in (("linear", sitk.sitkLinear), ("nearest", sitk.sitkNearestNeighbor)):
        expected = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, transform, code, np.nan))
        found = fusiglm.apply_transform(*paths, ours, interpolation=name, **options).squeeze()
        assert 0.1 < np.isfinite(expected).mean() < 1
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("extension", [".tfm", ".txt", ".mat", ".h5"])
@pytest.mark.parametrize("kind", [*LINEAR, "euler_zyx", "composite", "spline"])
def test_a_transform_moves_points_and_images_as_itk_does(tmp_path, kind, extension):
    make = (LINEAR | {"euler_zyx": euler_zyx, "spline": spline}).get(kind)
    transform = shaken(make()) if make else composite()
    path = write(transform, tmp_path / f"t{extension}")
    if (kind, extension) == ("composite", ".mat"):
        # ITK leaves the parts out of this format, and cannot read it back either.
        with pytest.raises(fusiglm.InputError, match="holds no transform"):
            read_transform(path)
        return
    assert_same_points(path, transform)
    assert_same_images(images(tmp_path), path, transform)


@pytest.mark.parametrize("kind", PLANAR)
def test_a_2d_transform_applies_to_slices_wherever_they_are_in_z(tmp_path, kind):
    transform = shaken(PLANAR[kind](), 0.1)
    assert_same_images(images(tmp_path, (1, 1)), write(transform, tmp_path / "t.h5"), transform)
    with pytest.raises(fusiglm.InputError, match=r"t\.h5 is a 2-D transform"):
        fusiglm.apply_transform(*images(tmp_path), tmp_path / "t.h5")


@pytest.mark.parametrize("n_dims", [2, 3])
def test_a_field_in_nifti(tmp_path, n_dims):
    sitk.WriteImage(field_image(n_dims), str(path := tmp_path / "1Warp.nii.gz"))
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(str(path)))
    assert_same_images(images(tmp_path, (9, 11) if n_dims == 3 else (1, 1)), path, transform)


def test_a_field_with_niftis_own_intent_has_niftis_directions(tmp_path):
    image = nibabel.Nifti1Image(np.ones((12, 12, 12, 1, 3)) * [0.1, 0.2, 0.3], np.eye(4))
    image.header.set_intent("displacement vector")
    image.to_filename(path := tmp_path / "field.nii")
    assert_same_points(path, sitk.DisplacementFieldTransform(sitk.ReadImage(str(path))))


def test_a_composite_with_a_field_equals_the_list_that_ants_would_take(tmp_path):
    affine = shaken(sitk.AffineTransform(3), 0.1)
    whole, paths = sitk.CompositeTransform([affine, field()]), images(tmp_path)
    assert_same_points(write(whole, tmp_path / "Composite.h5"), whole)
    assert_same_images(paths, tmp_path / "Composite.h5", whole)
    warp, inverse = (
        write(field(), tmp_path / "w.h5"),
        write(affine.GetInverse(), tmp_path / "i.mat"),
    )
    assert_same_images(paths, [warp, write(affine, tmp_path / "a.mat")], whole)
    assert_same_images(paths, [warp, inverse], whole, invert_transform=[False, True])


@pytest.mark.parametrize("transform", [field(), shaken(spline(), 0.3)], ids=["field", "spline"])
def test_the_inverse_of_a_warp_undoes_it(tmp_path, transform):
    points = np.random.default_rng(0).uniform(-1.5, 1, (300, 3))
    moved = [transform.TransformPoint(point) for point in points * SIGNS] * SIGNS
    back = read_transform(write(transform, tmp_path / "t.h5")).inverse()(moved.T).T
    assert np.abs(moved - points).max() > 0.1
    np.testing.assert_allclose(back, points, rtol=0, atol=1e-6)


def test_ants_floats_and_big_endian_files(tmp_path):
    transform = shaken(sitk.AffineTransform(3))
    variables = {
        "AffineTransform_float_3_3": transform.GetParameters(),
        "fixed": transform.GetCenter(),
    }
    with open(path := tmp_path / "0GenericAffine.mat", "wb") as file:
        for name, values in variables.items():
            file.write(np.array([1010, len(values), 1, 0, len(name) + 1], ">i4").tobytes())
            file.write(name.encode() + b"\0" + np.array(values, ">f4").tobytes())
    assert_same_points(path, sitk.ReadTransform(str(path)))


def test_the_real_composite(data, tmp_path):
    path = data / "itk-composite" / "composite.h5"
    transform = sitk.ReadTransform(str(path))
    published = np.array([[0.595727, 2.229563, -0.719548], [-2.401465, 4.668352, -7.347154]])
    found = read_transform(path)((np.array([[0, 0, 0], [-3, 1, -7]]) * SIGNS).T).T
    np.testing.assert_allclose(found * SIGNS, published, rtol=0, atol=1e-6)
    assert_same_points(path, transform)
    assert_same_images(images(tmp_path), path, transform)


def test_images_in_metres_are_placed_in_millimetres(tmp_path):
    paths, transform = images(tmp_path), composite()
    expected = fusiglm.apply_transform(*paths, write(transform, tmp_path / "t.tfm"))
    image = nibabel.load(paths[0])
    affine = np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine
    small = save_image(tmp_path / "m.nii", image.get_fdata(), None, affine, ("meter", "sec"))
    found = fusiglm.apply_transform(small, paths[1], tmp_path / "t.tfm")
    np.testing.assert_allclose(found, expected, atol=1e-4)
