"""Regions named, merged up a hierarchy, and joined or parted by hemisphere."""

import json

import nibabel
import numpy as np
import pytest

import fusiglm
from fusiglm.interfaces import ExtractRegions

from small_study import put
from support import AFFINE, read_tsv, save_image, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
# As large as the Allen atlas's, which float32 cannot hold.
DEEP = 614454277
TREE = {
    997: ("root", "root", [997]),
    315: ("CTX", "Isocortex", [997, 315]),
    385: ("VISp", "Primary visual area", [997, 315, 385]),
    593: ("VISp1", "Primary visual area, layer 1", [997, 315, 385, 593]),
    DEEP: ("VISp5", "Primary visual area, layer 5", [997, 315, 385, DEEP]),
    329: ("SSp", "Somatosensory area", [997, 315, 329]),
    549: ("TH", "Thalamus", [997, 549]),
}
HALF = [0, 593, DEEP, 329, 549]


def brainglobe(kind):
    if kind == "structures.json":
        keys = ("id", "acronym", "name", "structure_id_path")
        return put(
            kind, json.dumps([dict(zip(keys, (n, *row), strict=True)) for n, row in TREE.items()])
        )
    headers = {
        "structures.csv": "id,acronym,name,structure_id_path,parent_structure_id",
        "terminology.csv": "identifier,annotation_value,abbreviation,name,root_identifier_path",
        "dseg.tsv": "index\tabbreviation\tname\tparent",
    }
    lines = [headers[kind]]
    for label, (short, long, path) in TREE.items():
        parent = f"{path[-2]}.0" if path[1:] else ""
        row = {
            "structures.csv": f'{label},{short},"{long}",/{"/".join(map(str, path))}/,{parent}',
            "terminology.csv": f'{label},{label},{short},"{long}","{path}"',
            "dseg.tsv": f"{label}\t{long}\t{short}\t{parent or 'n/a'}",
        }
        lines.append(row[kind])
    return put(kind, "\n".join(lines))


def means(labels=(*HALF, *HALF[::-1]), affine=AFFINE, **inputs):
    """Return each region's mean, where a voxel's value is its place along the first axis."""
    places = np.arange(len(labels), dtype=float)[:, None, None, None]
    run = save_image("run.nii", places + np.array([-1.0, 1, 0]), 0.5, affine)
    regions = save_image("labels.nii", np.array(labels, np.int32)[:, None, None], None, affine)
    traces = ExtractRegions(in_file=run, regions_file=regions, **inputs).run().outputs.traces_file
    return read_tsv(traces).drop(columns="time").mean().round(6).to_dict()


@pytest.mark.parametrize(
    "kind", ["structures.csv", "structures.json", "terminology.csv", "dseg.tsv"]
)
def test_regions_are_merged_up_the_hierarchy_and_split(kind):
    inputs = {"names_file": brainglobe(kind), "hemispheres": "split"}
    assert means(**inputs, merge_regions=["Primary visual area", "CTX"]) == {
        "CTX-L": 3, "CTX-R": 6, "VISp-L": 1.5, "VISp-R": 7.5
    }  # fmt: skip
    assert means(**inputs, merge_regions=1) == {"CTX-L": 2, "CTX-R": 7, "TH-L": 4, "TH-R": 5}
    assert list(means(names_file=kind)) == ["SSp", "TH", "VISp1", "VISp5"]


def test_the_left_is_where_the_affine_or_a_map_says():
    inputs = {
        "names_file": brainglobe("structures.csv"),
        "merge_regions": "TH",
        "hemispheres": "split",
    }
    assert means(affine=AFFINE @ np.diag([-1, 1, 1, 1]), **inputs) == {"TH-L": 5, "TH-R": 4}
    lopsided = [549, 549, 329, 549, 0, 593]
    with pytest.raises(fusiglm.InputError, match="Give hemisphere_map"):
        means(lopsided, **inputs)
    sides = save_image("sides.nii", np.array([2, 1, 1, 1, 1, 1], np.uint8)[:, None, None])
    assert means(lopsided, hemispheres_file=sides, **inputs) == {"TH-L": 2, "TH-R": 0}


@pytest.mark.parametrize(
    "names",
    [("V1-L", "V1-R"), ("Left V1", "Right V1"), ("V1 (left)", "V1 (right)"), ("lh.V1", "rh.V1")],
)
def test_hemispheres_are_merged_by_name(names):
    table = put("names.csv", "index,name\n1,{}\n2,{}\n3,LGN\n4,AL".format(*names))
    assert means([1, 3, 2, 2, 4], names_file=table, hemispheres="merge") == pytest.approx(
        {"V1": 5 / 3, "LGN": 1, "AL": 4}
    )


def test_namesakes_in_two_hemispheres():
    table = put("names.csv", "index,name,hemisphere\n1,V1,left\n2,V1,R")
    assert means([1, 2], names_file=table) == {"V1-L": 0, "V1-R": 1}
    assert means([1, 2], names_file=table, hemispheres="merge") == {"V1": 0.5}


def test_merging_needs_known_names_and_a_hierarchy():
    with pytest.raises(fusiglm.InputError, match=r"structures\.csv.*Did you mean 'VISp'"):
        means(names_file=brainglobe("structures.csv"), merge_regions=["VISP"])
    with pytest.raises(fusiglm.InputError, match="needs a hierarchy"):
        means(merge_regions=2)


def test_the_published_regions_are_merged_across_hemispheres(data):
    folder = data / "opioids-template"
    image, labels = nibabel.load(folder / "rois.nii.gz"), voxels(folder / "rois.nii.gz")
    run = save_image("run.nii", labels[..., None] + [-1.0, 1], 0.5, image.affine, ("meter", "sec"))
    node = ExtractRegions(in_file=run, regions_file=folder / "rois.nii.gz", hemispheres="merge")
    found = read_tsv(node.run(names_file=folder / "rois.csv").outputs.traces_file).mean()
    assert len(found) == 1 + 9
    assert found["CtxL"] == pytest.approx(labels[np.isin(labels, (1, 6))].mean())


def test_an_atlas_whose_affine_is_not_anatomical_is_not_split_along_x(data):
    atlas = data / "allen-slice" / "atlas_dseg.nii.gz"
    run = save_image("run.nii", np.random.default_rng(0).random((40, 40, 20, 3)), 0.5)
    node = ExtractRegions(in_file=run, regions_file=atlas, template_file=atlas, hemispheres="split")
    with pytest.raises(fusiglm.InputError, match="does not mirror itself"):
        node.run()
    image, affine = (
        nibabel.load(atlas),
        np.array([[0, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 20]]) / 20,
    )
    turned = save_image("atlas.nii", np.asarray(image.dataobj), None, affine)
    across = np.indices((110, 40, 20, 3))[0] * 0.1 + [-1, 1, 0]
    run = save_image("run.nii", across, 0.5)
    traces = node.run(in_file=run, regions_file=turned, template_file=turned).outputs.traces_file
    places = read_tsv(traces).mean()
    assert places.filter(like="-L").max() <= 11.4 / 2 + 1e-9 < places.filter(like="-R").min()


def test_clusters_are_named_in_python():
    z = fusiglm.load_map(save_image("z.nii", np.array([5.0, 6, 5, 5, 0, -5])[:, None, None]))
    regions = save_image("labels.nii", np.array([1, 2, 1, 0, 1, 0], np.uint8)[:, None, None])
    names = put("names.tsv", "index\tname\n1\t=S1\n")
    table = fusiglm.threshold_map(z, regions=regions, region_names=names)[1]
    assert table[["peak_region", "regions"]].fillna("").values.tolist() == [
        ["2", "=S1 50%; 2 25%"],
        ["", ""],
    ]
