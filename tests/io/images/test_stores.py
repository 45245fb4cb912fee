"""Zarr and NetCDF are read as fully as NIfTI, and maps carry what viewers need."""

import shutil
import tracemalloc
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fusiglm
from fusiglm import InputError
from fusiglm.core import limits
from fusiglm.io.images.convert import open_variables
from fusiglm.io.tables.tables import read_table

from graphs import HRF
from small_study import (
    EVENTS,
    ONSETS,
    TIMES,
    analyse,
    bids,
    design,
    foreseen,
    frames,
    nifti,
    put,
    response,
    stem,
    store,
)
from support import fusiglm as command
from support import one, save_image, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
STORE, FIVE = f"{stem('01')}_pwd.zarr", {"sub-01_task-x_contrast-a": 5}
TABLE = pd.DataFrame({"onset": ONSETS, "duration": 5, "trial_type": "a"})
AT_END = {"units": "s", "volume_acquisition_reference": "end", "volume_acquisition_duration": 0.5}
MARKS_TIMEDELTAS = pytest.mark.skipif(
    "dtype" not in xr.conventions.encode_cf_variable(xr.Variable("t", np.ones(1, "m8[ns]"))).attrs,
    reason="this xarray stores a timedelta as plain milliseconds, and onsets then follow that unit",
)


def estimators_design(array):
    return fusiglm.FirstLevelModel(HRF).fit(array, TABLE).design_matrices_[0]["a"]


@pytest.mark.parametrize(
    ("times", "attrs", "sidecar"),
    [
        (np.arange(240), {}, {"RepetitionTime": 0.5}),
        (TIMES + 0.5, AT_END, None),
        (TIMES + 0.25, {"volume_acquisition_reference": "center"}, None),
        (pd.to_timedelta(np.arange(240) * 500_000_001, "ns"), {}, None),
        pytest.param(pd.to_timedelta(np.arange(240) * 500, "ms"), {}, None, marks=MARKS_TIMEDELTAS),
        (pd.Timestamp("2024-03-01 10:00") + pd.to_timedelta(TIMES, "s"), {}, None),
    ],
    ids=["counted", "end", "centre", "nanoseconds", "milliseconds", "dates"],
)
def test_each_kind_of_time_gives_the_same_design(times, attrs, sidecar):
    array = store(frames(), times, attrs)
    if sidecar:
        put(f"{stem('01')}_pwd.json", sidecar)
    found = analyse()
    assert (found.effects, found.warnings) == (FIVE, "")
    array.to_netcdf("run.nc", engine="h5netcdf")
    others = [] if sidecar else [array, fusiglm.load_recording("run.nc")]
    for made in (design()["a"], *map(estimators_design, [fusiglm.load_recording(STORE), *others])):
        np.testing.assert_allclose(made, response(), atol=1e-5)


def test_a_stores_sidecar_is_an_input_and_does_not_overrule_real_times():
    store(frames(), TIMES, {"units": "s"})
    analyse()
    put(f"{STORE}/.DS_Store", "litter")
    assert command("verify", "out").status == 0
    put("s/task-x_pwd.json", {"RepetitionTime": 1})
    assert "new sidecar" in command("verify", "out").text
    found = analyse()
    assert (found.effects, "disagrees with RepetitionTime" in found.warnings) == (FIVE, True)


@pytest.mark.parametrize(
    "first", [{}, {"smoothing_fwhm": 1.0}, {"global_signal": False, "compcor": 1}]
)
def test_the_frames_of_a_lost_chunk_are_censored(first):
    coords, encoding = {"j": range(6), "i": range(7)}, {"pwd": {"chunks": (10, 1, 6, 7)}}
    store((frames() * 100).astype("u2"), TIMES, coords=coords, encoding=encoding)
    shutil.rmtree(f"{STORE}/pwd/c/2")
    found = analyse(first=first)
    assert "10 frames, from frame 21, are wholly zero" in found.warnings
    assert "compcor" in first or found.effects == FIVE


def test_a_signal_without_noise_may_rest_at_zero():
    for signal in (response(), response() > 0.5):
        run = xr.DataArray(3.0 * signal[:, None] * [1, 2], {"time": TIMES}, ("time", "x"))
        model = fusiglm.FirstLevelModel(HRF, noise_model="ols").fit(run, TABLE)
        assert model.diagnostics_[0]["CensoredFrames"] == 0


@pytest.mark.parametrize("angle", [0, 0.3])
def test_world_coordinates_over_voxel_axes_give_the_affine(angle):
    k, j, i = np.indices((1, 6, 7))
    cos, sin = np.cos(angle), np.sin(angle)
    places = {"x": 0.1 * (cos * i - sin * j) - 2, "y": 0.1 * (sin * i + cos * j), "z": k + 0.7}
    coords = {name: (("k", "j", "i"), place, {"units": "mm"}) for name, place in places.items()}
    store(frames(), TIMES, coords=coords | {"k": [0], "j": range(6), "i": range(7)})
    analyse(first={"smoothing_fwhm": 0.3})
    image = nibabel.load(one("out", "sub-01/*effect*.gz"))
    expected = [places[name][0, 4, 5] for name in "xyz"]
    np.testing.assert_allclose(image.affine[:3] @ [5, 4, 0, 1], expected, atol=1e-6)
    np.testing.assert_allclose(image.header.get_zooms(), [0.1, 0.1, 1], rtol=1e-5)
    assert voxels(one("out", "sub-01/*variance*.gz")).mean() < 0.2 / np.sum(response() ** 2)


def test_only_pwd_is_shifted_by_the_delay_after_the_trigger():
    put("s/task-x_events.tsv", EVENTS)
    put("s/task-x_bold.json", {"RepetitionTime": 0.5, "DelayAfterTrigger": 3})
    nifti(f"{stem('01', 'func')}_bold.nii.gz")
    assert analyse().effects == FIVE
    put("run_pwd.json", {"RepetitionTime": 0.5, "DelayAfterTrigger": 3})
    assert fusiglm.load_recording(nifti("run_pwd.nii")).time[0] == 3


@pytest.mark.parametrize("key", ["repetitionTime", "Repetition Time", "TR"])
def test_a_misspelt_key_of_a_sidecar_is_named(key):
    bids()
    put("s/task-x_pwd.json", {key: 0.5})
    assert f"{key!r} is not read. Did you mean RepetitionTime" in foreseen().warnings
    nifti(f"{stem('01')}_pwd.nii.gz", step=0)
    with pytest.raises(InputError, match=f"{key!r} is not read"):
        foreseen()


def test_cells_and_struct_arrays_of_matlab_v73_are_listed():
    with h5py.File("scan.mat", "w", userblock_size=512) as file:
        stored = [file.create_dataset(f"#refs#/{n}", data=np.full((5, 3, 2), n)) for n in range(4)]
        cell = file.create_dataset("c", data=[[s.ref for s in stored[:2]]], dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
        file.create_dataset("s/I", data=[[s.ref] for s in stored[2:]], dtype=h5py.ref_dtype)
    with open("scan.mat", "r+b") as file:
        file.write(b"MATLAB 7.3")
    with open_variables(Path("scan.mat")) as found:
        firsts = {name: v.read((slice(None),) * 3)[0, 0, 0] for name, v in found.items()}
        assert firsts == {"c(1)": 0, "c(2)": 1, "s(1).I": 2, "s(2).I": 3}
        assert found["s(2).I"].shape == (2, 3, 5)


def test_cifti_and_old_workbooks_are_refused_by_name():
    axes = (
        nibabel.cifti2.SeriesAxis(0, 1, 4),
        nibabel.cifti2.BrainModelAxis.from_mask(np.ones(3), "CortexLeft"),
    )
    nibabel.Cifti2Image(np.ones((4, 3)), axes).to_filename("run.dtseries.nii")
    with pytest.raises(InputError, match="this is CIFTI"):
        fusiglm.load_recording("run.dtseries.nii")
    Path("events.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    for read in (read_table, fusiglm.load_recording):
        with pytest.raises(InputError, match=r"Save it as \.xlsx"):
            read("events.xls")


def test_an_fir_curve_is_saved_with_its_delays_as_the_fourth_axis():
    model = fusiglm.FirstLevelModel("fir", fir_delays=range(-2, 8), noise_model="ols")
    curve = model.fit(fusiglm.load_recording(nifti("run.nii")), TABLE).response_curve("a")["effect"]
    image = nibabel.load(fusiglm.save_map(curve, "curve.nii.gz"))
    np.testing.assert_allclose(image.get_fdata(), curve.values.T, rtol=1e-6)
    assert (image.header["toffset"], image.header.get_zooms()[3]) == (-1, 0.5)


def test_maps_have_intents_and_keep_the_sizes_of_a_slice_without_thickness():
    put("s/task-x_events.tsv", EVENTS)
    path = save_image(f"{stem('01')}_pwd.nii", frames().T, 0.5)
    image = nibabel.load(path, mmap=False)
    image.header.set_sform(np.diag([0.1, 0.2, 0, 1]), 2)
    image.header["qform_code"] = 0
    nibabel.Nifti1Image(image.get_fdata(), None, image.header).to_filename(path)
    analyse(contrasts={"one": "a", "any": ["a", "cosine_1"]})
    intents = {"one_stat-t": ("t test", (236,)), "any_stat-F": ("f test", (2, 236))}
    intents |= {"one_stat-z": ("z score", ()), "one_stat-p": ("p value", ())}
    for name, intent in intents.items():
        header = nibabel.load(one("out", f"sub-01/*{name}_statmap.nii.gz")).header
        assert header.get_intent()[:2] == intent
        np.testing.assert_allclose(header.get_zooms()[:2], [0.1, 0.2])
    assert "/sub-*" in Path("out/.bidsignore").read_text().splitlines()


def test_run_maps_can_be_left_out(finished):
    before = {path.name for path in finished.out.glob("sub-01/*run-01*")}
    finished.model.write_text(finished.model.read_text() + "[outputs]\nrun_maps = false\n")
    assert "0 steps ran" in finished.run()
    left = {path.name.rpartition("_")[2] for path in finished.out.glob("sub-01/*run-01*")}
    assert (left, len(before)) == ({"design.tsv", "diagnostics.json"}, 18)
    assert "run_maps = false" in command("init", finished.study).text


@pytest.mark.parametrize("delimiter", ["\t", " "])
def test_a_table_takes_memory_in_proportion_and_the_limit_holds(delimiter, monkeypatch):
    from fusiglm.io.tables import cells, tables

    monkeypatch.setattr(cells, "_STRETCH", 2**12)
    monkeypatch.setattr(tables, "_BATCH_CELLS", 2000)
    rows = [[f"c{n}" for n in range(10)], *[["0.5"] * 10] * 20_000]
    path = Path(put("wide.tsv", "".join(delimiter.join(row) + "\n" for row in rows)))
    tracemalloc.start()
    table = read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.numbers("c9").sum() == 10_000
    assert peak < 4 * path.stat().st_size
    monkeypatch.setattr(limits, "TABLE_CELLS", 150_000)
    with pytest.raises(InputError, match="over the limit"):
        read_table(path)
