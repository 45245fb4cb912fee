"""Plain matrices, confusius's affines, Transf.mat, and files that are no transform."""

import json

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from scipy.io import savemat

import fusiglm
from fusiglm.io.spaces.transforms import read_transform

import support
from support import save_image, voxels

MATRIX = np.array([[0.5, -1.25, 0, 2], [1, 0.5, 0, -3.5], [0, 0, 1, 0.25], [0, 0, 0, 1]])
ROWS = [[f"{value:g}" for value in row] for row in MATRIX]
PLAIN = "\n".join(map(" ".join, ROWS))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "\ufeff# a comment\r\n" + "\r\n".join(map("\t".join, ROWS)) + "\r\n\r\n",
        "\n".join(map(",".join, ROWS)),
        "\n".join(map(", ".join, ROWS)),
        "\n".join(map(";".join, ROWS)).replace(".", ","),
        str(MATRIX),
        PLAIN.replace("-", "\u2212"),
    ],
)
def test_a_plain_matrix_as_people_save_it(tmp_path, text):
    (tmp_path / "t.txt").write_text(text, "utf-8")
    np.testing.assert_array_equal(read_transform(tmp_path / "t.txt").matrix, MATRIX)


ITK = "Transform: {}_double_3_3\nParameters: {}\nFixedParameters: 0 0 0\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("t.txt", "\n".join(map(" ".join, zip(*ROWS, strict=True))), "transpose it"),
        ("t.txt", "\n".join(map(" ".join, ROWS[:3])), "4 rows of 4"),
        ("t.txt", PLAIN.replace("0.25", "nan"), "not finite"),
        ("t.txt", PLAIN.replace("0.25", "x"), "no readable transform"),
        ("t.txt", PLAIN.replace("0 0 1 0.25", "0 0 0 0.25"), "no inverse"),
        ("t.mat", PLAIN, "FSL"),
        ("t.tfm", ITK.format("AffineTransform", "1 0 0 0 1"), "truncated"),
        ("t.tfm", ITK.format("AffineTransform", "0 " * 12), "no inverse"),
        ("t.tfm", ITK.format("ThinPlateSplineKernelTransform", "1"), "is not read"),
        ("t.tfm", ITK.format("TranslationTransform", "1 2 3") * 2, "2 separate transforms"),
    ],
)
def test_a_text_that_is_no_usable_transform(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(fusiglm.InputError, match=f"{name}: .*{cause}"):
        read_transform(tmp_path / name)


@pytest.mark.parametrize("extension", [".mat", ".h5"])
def test_a_binary_file_that_is_cut_short(tmp_path, extension):
    sitk.WriteTransform(sitk.AffineTransform(3), str(path := tmp_path / f"t{extension}"))
    whole = path.read_bytes()
    for length in np.linspace(1, len(whole) - 1, 25).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(fusiglm.InputError, match=path.name):
            read_transform(path)


def test_images_and_matlab_files_say_what_to_give(tmp_path):
    with pytest.raises(fusiglm.InputError, match="displacement field of ITK"):
        read_transform(save_image(tmp_path / "fnirt.nii", np.zeros((3, 3, 3, 3))))
    savemat(tmp_path / "Transf.mat", {"Transf": {"M": np.eye(4)}})
    with pytest.raises(fusiglm.InputError, match="fusiglm convert"):
        read_transform(tmp_path / "Transf.mat")


def shift_in_zyx(z, y, x):
    matrix = np.eye(4)
    matrix[:3, 3] = z, y, x
    return matrix


def spot(**attrs):
    values = np.zeros((1, 8, 9))
    values[0, 2, 3] = 1
    return xr.DataArray(values, dims=("k", "j", "i"), attrs={"voxel_to_world": np.eye(4), **attrs})


def test_an_affine_of_confusius_leads_from_the_recording_and_is_over_z_y_x():
    own = spot(affines={"world_to_brain": shift_in_zyx(0, 1, 4)})
    found = fusiglm.apply_transform(own, spot(), affine_name="world_to_brain")
    assert np.argwhere(found.values == 1).tolist() == [[0, 3, 7]]
    template = spot(affines={"world_to_brain": shift_in_zyx(0, 0, 3)})
    found = fusiglm.apply_transform(own, template, affine_name="world_to_brain")
    assert np.argwhere(found.values == 1).tolist() == [[0, 3, 4]]
    with pytest.raises(fusiglm.InputError, match="Did you mean 'world_to_brain'"):
        fusiglm.apply_transform(own, template, affine_name="world_to_brian")


def test_confusius_keeps_a_niftis_affines_in_its_sidecar(tmp_path):
    path = save_image(tmp_path / "map.nii", spot().values.T, None, np.eye(4))
    stated = {"ConfUSIusAffines": {"world_to_lab": shift_in_zyx(0, 1, 4).tolist()}}
    path.with_suffix(".json").write_text(json.dumps(stated))
    found = fusiglm.apply_transform(path, spot(), affine_name="world_to_lab")
    assert np.argwhere(found.values == 1).tolist() == [[0, 3, 7]]


def labels_through(data, transform, recording):
    atlas = data / "allen-slice" / "atlas_dseg.nii.gz"
    found = fusiglm.apply_transform(atlas, atlas, transform, recording=recording, to_recording=True)
    return np.nan_to_num(found.values.T)


def test_the_labs_labels_are_reproduced_from_its_transf(data, tmp_path):
    folder, out = data / "allen-slice", tmp_path / "xfm.txt"
    words = ["convert", folder / "Transf.mat", out, "--template", folder / "atlas_dseg.nii.gz"]
    assert support.fusiglm(*words).status == 0
    theirs = voxels(folder / "slice_dseg.nii.gz")
    ours = labels_through(data, out, fusiglm.load_map(folder / "slice_dseg.nii.gz"))
    assert np.mean((ours == theirs)[theirs > 1]) >= 0.95
    assert "is not replaced" in support.fusiglm(*words).text

    # The same slice, stored from right to left and with no place of its own.
    words[2], affine = tmp_path / "other.txt", np.diag([0.1, 0.0512, 0.25, 1])
    assert "--origin" in support.fusiglm(*words, "--axes", "RL,DV,AP").text
    assert support.fusiglm(*words, "--axes", "RL,DV,AP", "--origin", 8.9, 0, 2.25).status == 0
    flipped = fusiglm.load_map(save_image(tmp_path / "s.nii", theirs[::-1], None, affine))
    assert np.mean(labels_through(data, words[2], flipped)[::-1] == ours) > 0.999


def test_an_atlas_is_converted_without_a_time_axis(tmp_path):
    regions = np.arange(24, dtype=np.uint16).reshape(2, 3, 4)
    savemat(tmp_path / "atlas.mat", {"atlas": {"Regions": regions}})
    words = ["convert", tmp_path / "atlas.mat", tmp_path / "a.nii.gz", "--voxel-size", 0.05]
    assert support.fusiglm(*words, "--axes", "x,y,z").status == 0
    np.testing.assert_array_equal(voxels(tmp_path / "a.nii.gz"), regions)
    assert nibabel.load(tmp_path / "a.nii.gz").header.get_zooms() == pytest.approx([0.05] * 3)
