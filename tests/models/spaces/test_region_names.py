"""A region's name is never wrong in silence."""

import nibabel
import numpy as np
import pytest

import fusiglm
from fusiglm import FusiglmWarning
from fusiglm.interfaces import ExtractRegions
from fusiglm.io.images.recordings import read_grid
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.report.maps import region_marks
from fusiglm.report.mosaic import Mosaic
from fusiglm.specs.settings import RegionSpec
from fusiglm.workflows import run_study

from graphs import HRF
from small_study import EVENTS, put, response
from support import AFFINE, one, read_tsv, save_image, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
LARGE = [312782560, 312782564, 312782568]  # Allen labels, for which float32 has one number
BRAINGLOBE = "acronym,id,name,structure_id_path\nVISp,385,Primary visual area,/385/\n"


def stripes(*values, dtype=np.int32):
    return np.repeat(values, 3).astype(dtype)[:, None, None] * np.ones((1, 6, 1), dtype)


def regions(labels, names=None, **settings):
    path = labels if isinstance(labels, str) else save_image("l.nii", labels)
    atlas = Atlas.of(path, names and put("names.txt", names), None, RegionSpec(**settings))
    return atlas.on(read_grid(path), "run")


def along_x(*given, **settings):
    found = regions(*given, **settings)
    return [found.names.get(label) for label in found.labels.reshape(6, -1)[0, ::3].tolist()]


def test_brainglobes_sides_are_warned_of_until_they_are_stated():
    labels = stripes(0, 385, 385, 0)
    with pytest.warns(FusiglmWarning, match="left and right may be swapped"):
        along_x(labels, BRAINGLOBE, hemispheres="split")
    for side, order in (("low_x", "LR"), ("high_x", "RL")):
        names = along_x(labels, BRAINGLOBE, hemispheres="split", left_side=side)
        assert names[1:3] == [f"VISp-{letter}" for letter in order]


@pytest.mark.parametrize(("side", "marks"), [("low_x", ["L", "R"]), ("high_x", ["R", "L"])])
def test_figures_mark_the_sides(side, marks):
    found = regions(stripes(0, 385, 385, 0), BRAINGLOBE, hemispheres="split", left_side=side)
    mosaic = Mosaic.of(read_grid("l.nii"), np.zeros(72))
    _, *sides = region_marks(mosaic, type(found)(found.labels[mosaic.voxels], found.names))
    assert [text.text for text in sorted(sides, key=lambda text: text.x)] == marks


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,SN-r,SN-r\n2,SN-c,SN-c\n3,SN-l,SN-l", ["SN-r", "SN-c", "SN-l"]),
        ("1,SN-r,reticular\n2,TH,thalamus\n3,SN-l,lateral", ["SN-r", "TH", "SN-l"]),
        ("1,SN-r,right nigra\n2,TH,thalamus\n3,SN-l,left nigra", ["SN", "TH", "SN"]),
        ("1,SN-R,nigra\n2,TH,thalamus\n3,SN-L,nigra", ["SN", "TH", "SN"]),
    ],
)
def test_parts_are_not_taken_for_sides(rows, expected):
    assert along_x(stripes(1, 2, 3), f"id,acronym,name\n{rows}\n", hemispheres="merge") == expected


def test_a_table_that_counts_from_zero_or_lacks_a_label_is_named():
    with pytest.warns(
        FusiglmWarning, match=r"row 0 names a region \('S1'\).* label '2' has no row"
    ):
        along_x(stripes(1, 2), "index\tname\n0\tS1\n1\tV1\n")
    with pytest.warns(FusiglmWarning, match=r"labels that names.txt lacks \('2'\)"):
        assert along_x(stripes(1, 2), "index\tname\n1\tV1\n") == ["V1", "2"]
    assert along_x(stripes(0, 1), "index\tname\n0\tBackground\n1\tV1\n") == [None, "V1"]


def test_labels_that_float32_has_merged_are_named_and_one_that_it_has_rounded_is_mended():
    rows = [f"{label}\t{name}\n" for label, name in zip(LARGE, "ABC", strict=True)]
    assert along_x(stripes(*LARGE), "index\tname\n" + "".join(rows)) == ["A", "B", "C"]
    with pytest.warns(FusiglmWarning, match="float32, which has merged .* 'A', 'B', 'C'"):
        along_x(stripes(*LARGE, dtype=np.float32), "index\tname\n" + "".join(rows))
    assert along_x(stripes(LARGE[1], dtype=np.float32), "index\tname\n" + rows[1]) == ["B"]


def test_save_map_keeps_large_labels():
    fusiglm.save_map(fusiglm.load_map(save_image("l.nii", stripes(*LARGE))), "own.nii.gz")
    assert np.unique(voxels("own.nii.gz")).tolist() == LARGE


def test_labels_with_a_scale_factor_are_read_unless_they_were_resampled():
    for name, last in (("whole.nii", 20), ("blurred.nii", 20.4)):
        image = nibabel.Nifti1Image(stripes(0, 1, 356, last, dtype=float), AFFINE)
        image.set_data_dtype("i2")
        image.to_filename(name)
    assert along_x("whole.nii") == [None, "1", "356", "20"]
    with pytest.raises(fusiglm.InputError, match="holds whole numbers"):
        along_x("blurred.nii")


def test_itk_snaps_label_file():
    rows = ["# ITK-SnAP Label Description File", '    0  0 0 0   0 0 0  "Clear Label"']
    rows += ['1 9 0 0 0.5 1 1 "barrel field, left"', '2 0 9 0 1 1 1 "thalamus"']
    assert along_x(stripes(1, 2), "\r\n".join(rows)) == ["barrel field, left", "thalamus"]


def test_a_column_for_each_side():
    names = "Structure,right label,left label\namygdala,51,151\nventricle,8,8\n"
    assert along_x(stripes(51, 151, 8), names) == ["amygdala-R", "amygdala-L", "ventricle"]
    assert along_x(stripes(51, 151), names, hemispheres="merge") == ["amygdala"] * 2


def test_a_sliver_and_a_lost_region_are_named_with_their_animals():
    sliver, rows = stripes(0, 2, 3), []
    sliver[0, 0] = 1
    for n, labels in enumerate([stripes(1, 2, 3), stripes(1, 2, 0), sliver]):
        frames = 100 + response() + np.random.default_rng(n).normal(size=(9, 6, 1, 240))
        files = save_image(f"{n}.nii", frames, 0.5), save_image(f"l{n}.nii", labels)
        rows.append(f"m{n}\t{files[0]}\t{files[1]}\t{put('e.tsv', EVENTS)}\n")
    put("runs.tsv", "subject\trecording\tregions\tevents\n" + "".join(rows))
    result = run_study("runs.tsv", "out", {"first_level": {"hrf_model": HRF}}, nprocs=1)
    said = " ".join(notice["text"] for notice in result.notices)
    assert "1 of sub-m2 (1, against 18)" in said
    assert "3 in sub-m1" in said
    assert read_tsv(one("out/sub-m2", "*a_regions.tsv"))["n_voxels"].tolist() == [1, 18, 18]
    assert read_tsv(one("out/group", "*voxels.tsv"))["sub-m1"].tolist() == [18, 18, 0]
    alone = ExtractRegions(in_file="2.nii", regions_file="l2.nii").run().outputs.counts_file
    assert read_tsv(alone)["n_voxels"].tolist() == [1, 18, 18]
