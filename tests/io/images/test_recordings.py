import contextlib
import gzip
import json
import tracemalloc

import nibabel
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import fusiglm
from fusiglm import FusiglmWarning, InputError, load_recording
from fusiglm.io.images import frames

from support import AFFINE, blocks, noise_run, save_image

VALUES = np.random.default_rng(0).uniform(50, 150, (4, 3, 2, 20)).astype(np.float32)
STEPS = np.arange(20)


def recording(folder, sidecar=None, **header):
    if sidecar is not None:
        (folder / "run.json").write_text(json.dumps(sidecar))
    return save_image(folder / "run.nii.gz", VALUES, **header)


@pytest.mark.parametrize(
    ("sidecar", "header", "times"),
    [
        ({"VolumeTiming": (STEPS**1.01).tolist(), "RepetitionTime": 9}, {"step": 0}, STEPS**1.01),
        ({"RepetitionTime": 0.4, "DelayAfterTrigger": 2}, {"step": 0.4}, 2 + 0.4 * STEPS),
        (None, {"step": 0.4}, 0.4 * STEPS),
        ({}, {"step": 400, "units": ("mm", "msec")}, 0.4 * STEPS),
        (None, {"step": 4e5, "units": ("mm", "usec")}, 0.4 * STEPS),
    ],
)
def test_timing_comes_from_the_best_source(tmp_path, sidecar, header, times):
    np.testing.assert_allclose(
        load_recording(recording(tmp_path, sidecar, **header)).time, times, rtol=1e-12
    )


def test_a_sidecar_wins_over_the_header_with_a_warning(tmp_path):
    with pytest.warns(FusiglmWarning, match="sidecar was used"):
        assert load_recording(recording(tmp_path, {"RepetitionTime": 0.5}, step=2)).time[1] == 0.5


@pytest.mark.parametrize(
    ("sidecar", "header", "message"),
    [
        (None, {"step": 0}, "run.nii.gz.*RepetitionTime"),
        (None, {"units": ("unknown", "unknown")}, "run.nii.gz.*RepetitionTime"),
        ({"VolumeTiming": [0, 1, 2]}, {}, "run.json.*3 times.*20 frames"),
        ({"RepetitionTime": "0.5"}, {}, "run.json.*without quotes"),
        ({"RepetitionTime": 1, "SliceTiming": [0, 0.1, 0.2]}, {}, "3 times.*2 slices"),
        ({"RepetitionTime": 1, "SliceTiming": [0, 500]}, {}, "in seconds"),
    ],
)
def test_bad_timing_names_its_file(tmp_path, sidecar, header, message):
    with pytest.raises(InputError, match=message):
        load_recording(recording(tmp_path, sidecar, **header))


def test_slice_timing_follows_its_axis_and_direction(tmp_path):
    sidecar = {"RepetitionTime": 1, "SliceTiming": [0, 0.6, 0.3], "SliceEncodingDirection": "j-"}
    found = load_recording(recording(tmp_path, sidecar)).slice_time
    assert found.dims == ("time", "j")
    np.testing.assert_allclose(found[2], [2.3, 2.6, 2.0])


def test_sidecars_are_inherited_key_by_key(tmp_path):
    path = save_image(tmp_path / "sub-1/ses-a/fusi/sub-1_ses-a_task-x_pwd.nii", VALUES, 0)
    (tmp_path / "pwd.json").write_text('{"RepetitionTime": 9, "DelayAfterTrigger": 1}')
    (tmp_path / "task-y_pwd.json").write_text('{"DelayAfterTrigger": 7}')
    (tmp_path / "sub-1/sub-1_task-x_pwd.json").write_text(
        '{"RepetitionTime": 2}', encoding="utf-16"
    )
    np.testing.assert_allclose(load_recording(path).time, 1 + 2 * STEPS)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["k", "j-", ""]),
    st.lists,
    max_leaves=4,
)
KEYS = st.sampled_from(
    [
        "RepetitionTime",
        "VolumeTiming",
        "SliceTiming",
        "SliceEncodingDirection",
        "DelayAfterTrigger",
        "SliceTimingCorrected",
        "StartTime",
    ]
)


@given(
    content=st.binary(max_size=20)
    | st.dictionaries(KEYS, JSON).map(lambda d: json.dumps(d).encode())
)
def test_any_sidecar_gives_increasing_times_or_our_error(tmp_path_factory, content):
    path = save_image(tmp_path_factory.getbasetemp() / "any.nii", VALUES[..., :2], 1)
    path.with_suffix(".json").write_bytes(content)
    with contextlib.suppress(InputError):
        assert (np.diff(load_recording(path).time) > 0).all()


@pytest.mark.parametrize(
    "form",
    ["scaled.nii", "scaled.nii.gz", "big.nii", "pair.img", "pair.hdr", "trailing.nii", "two.nii"],
)
def test_stored_forms_read_as_nibabel_reads_them(tmp_path, form):
    image = {
        "big": nibabel.Nifti1Image(VALUES, AFFINE, nibabel.Nifti1Header(endianness=">")),
        "pair": nibabel.AnalyzeImage(VALUES, AFFINE),
        "trailing": nibabel.Nifti1Image(VALUES[..., None], AFFINE),
        "two": nibabel.Nifti2Image(VALUES, AFFINE),
        "scaled": nibabel.Nifti1Image(VALUES, AFFINE, dtype="int16"),
    }[form.split(".")[0]]
    image.header["pixdim"][4] = 0.5
    image.to_filename(tmp_path / form)
    found, expected = (
        load_recording(tmp_path / form),
        nibabel.load(tmp_path / form).get_fdata().reshape(VALUES.shape).T,
    )
    np.testing.assert_allclose(found[9:2:-3, 1], expected[9:2:-3, 1], rtol=1e-12)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_saved_map_gets_a_fresh_float_header_with_the_inputs_geometry(tmp_path):
    image, qform = nibabel.Nifti1Image(VALUES, None, dtype="int16"), AFFINE[[1, 0, 2, 3]]
    image.set_qform(qform, 1)
    image.set_sform(AFFINE + np.eye(4, k=3) * 5, 4)
    image.header.set_xyzt_units("meter", "sec")
    image.to_filename(tmp_path / "in.nii")
    mean = load_recording(tmp_path / "in.nii").mean("time", keep_attrs=True)
    saved = nibabel.load(fusiglm.save_map(mean.transpose("j", "i", "k"), tmp_path / "out.nii.gz"))
    assert (saved.get_data_dtype(), saved.header.get_xyzt_units()[0]) == (np.float32, "meter")
    assert (saved.header["qform_code"], saved.header["sform_code"]) == (1, 4)
    np.testing.assert_allclose(saved.get_qform(), qform, atol=1e-6)
    np.testing.assert_allclose(saved.get_sform(), image.get_sform())
    np.testing.assert_allclose(saved.get_fdata(), VALUES.mean(axis=3), atol=0.01)
    cropped = nibabel.load(fusiglm.save_map(mean.isel(i=slice(2, None)), tmp_path / "part.nii"))
    np.testing.assert_allclose(cropped.affine, image.slicer[2:].affine, atol=1e-6)


@pytest.mark.parametrize(("unit", "mm"), [("mm", 1), ("um", 1000), ("cm", 0.1)])
def test_a_netcdf_map_keeps_its_place_and_its_slices_thickness_in_any_unit(tmp_path, unit, mm):
    coords = {
        "z": ("z", [2 * mm], {"units": unit, "voxdim": 0.4 * mm}),
        "y": ("y", np.array([1, 1.2]) * mm, {"units": unit}),
        "x": ("x", np.array([3, 3.1, 3.2]) * mm, {"units": unit}),
    }
    z = xr.DataArray([[[9.0, 9, 9], [9, 9, 10]]], coords, ("z", "y", "x"))
    z.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    for path in (tmp_path / "theirs.nc", fusiglm.save_map(z, tmp_path / "ours.nc")):
        cluster = fusiglm.threshold_map(fusiglm.load_map(path))[1].iloc[0]
        found = cluster[["x", "y", "z", "volume_mm3"]].tolist()
        assert found == pytest.approx([3.2, 1.2, 2, 6 * 0.1 * 0.2 * 0.4])
        assert fusiglm.threshold_map(z, corrected_pvalues=path)[1].empty


def test_maps_with_poses_are_netcdf(data, tmp_path):
    mean = load_recording(data / "confusius-saved" / "poses.zarr").mean("time", keep_attrs=True)
    with pytest.raises(InputError, match=r"single affine.*\.nc"):
        fusiglm.save_map(mean, tmp_path / "map.nii.gz")
    np.testing.assert_array_equal(
        xr.load_dataarray(fusiglm.save_map(mean, tmp_path / "map.nc")), mean
    )
    np.testing.assert_allclose(
        fusiglm.load_map(tmp_path / "map.nc").attrs["voxel_to_world"], mean.attrs["voxel_to_world"]
    )


@pytest.mark.parametrize("name", ["run.nii.gz", "run.zarr", "run.nc"])
def test_large_recordings_are_read_lazily_and_spooled(tmp_path, monkeypatch, name):
    run, path = noise_run(shape=(400, 4, 50, 50)).astype(np.float32), tmp_path / name
    if name == "run.nii.gz":
        save_image(path, run.values.T, 0.5)
    elif name == "run.zarr":
        run.to_dataset(name="pwd").to_zarr(
            path, encoding={"pwd": {"chunks": (10, 4, 50, 50)}}, consolidated=False
        )
    else:
        run.assign_coords(time=("time", run.time.values * 1000, {"units": "ms"})).T.to_netcdf(
            path, engine="h5netcdf"
        )
    model, events = fusiglm.FirstLevelModel("spm", n_jobs=1), blocks()
    expected = model.fit(run, events).compute_contrast("a").values
    events[["onset", "duration"]] *= 1000 if name == "run.nc" else 1
    monkeypatch.setattr(frames, "IN_MEMORY_BYTES", 2**20)
    monkeypatch.setattr(frames, "CHUNK_BYTES", 2**19)
    load_recording(path)
    tracemalloc.start()
    found = model.fit(load_recording(path), events).compute_contrast("a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < run.nbytes / 2
    np.testing.assert_allclose(found.T if name == "run.nc" else found, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["run.nii", "run.nii.gz", "run.nc"])
@pytest.mark.parametrize("share", [0, 0.02, 0.7])
def test_an_empty_or_truncated_file_is_named(tmp_path, name, share):
    path = tmp_path / name
    noise_run().to_netcdf(path, engine="h5netcdf") if name == "run.nc" else save_image(
        path, VALUES, 1
    )
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}.*(empty|truncated)"):
        load_recording(path)


def test_gzip_is_checked_to_its_end_and_may_come_in_parts(tmp_path):
    raw, path = save_image(tmp_path / "a.nii", VALUES, 1).read_bytes(), tmp_path / "run.nii.gz"
    path.write_bytes(gzip.compress(raw[:900]) + gzip.compress(raw[900:]))
    np.testing.assert_array_equal(load_recording(path), VALUES.T)
    flipped = bytearray(gzip.compress(raw, 0))
    flipped[1500] ^= 1
    path.write_bytes(flipped)
    with pytest.raises(InputError, match="damaged"):
        load_recording(path).load()


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 4)
    (tmp_path / "run.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(InputError, match="over the limit"):
        load_recording(tmp_path / "run.nii")
