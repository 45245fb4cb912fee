"""Labelled arrays: xarray objects, and the Zarr and NetCDF files that hold them."""

import itertools
import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.errors import InputError, listing
from fusiglm.io.images.frames import Recording, Timing, check_size
from fusiglm.io.images.grid import MM_PER_UNIT, VOXEL_AXES, WORLD_AXES, Grid, swap_axes
from fusiglm.io.images.sidecar import timing_of_store
from fusiglm.io.images.world import affine_of_places, has_places
from fusiglm.io.text import file_size, replacing

_SPACE_UNITS = {
    **dict.fromkeys(("mm", "millimeter", "millimetre"), ("mm", 1.0)),
    **dict.fromkeys(("m", "meter", "metre"), ("meter", 1.0)),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), ("micron", 1.0)),
    "cm": ("mm", 10.0),
    "unknown": ("unknown", 1.0),
}
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("h", "hour"), 3600.0),
    "day": 86400.0,
}
_COUNTS = ("frame", "frames", "volume", "volumes", "index", "sample", "samples")
# How much of its acquisition has passed at a frame's stamp, by confusius's name for it.
_STAMPED_AT = {"start": 0.0, "center": 0.5, "end": 1.0}


def _lookup(table: dict[str, Any], unit: object, what: str) -> Any:
    name = str(unit).strip().lower()
    for candidate in (name, name.removesuffix("s")):
        if candidate in table:
            return table[candidate]
    raise InputError(f"the {what} unit {unit!r} is unknown. Use one of {listing(table, 4)}.")


def _even_steps(array: xr.DataArray, dim: str | None) -> tuple[float, float] | None:
    """Return the first value and step of an evenly spaced coordinate."""
    if dim is None or dim not in array.coords:
        return 0.0, 1.0
    values = np.atleast_1d(array[dim].values)
    if values.dtype.kind not in "iuf":
        return None
    values = values.astype(np.float64)
    if values.size == 1:
        return values[0], float(array[dim].attrs.get("voxdim", 1.0))
    step = (values[-1] - values[0]) / (values.size - 1)
    return (
        (values[0], step)
        if step and np.allclose(np.diff(values), step, rtol=1e-3, atol=0)
        else None
    )


def _common_unit(array: xr.DataArray, names: Sequence[Any]) -> tuple[str, float]:
    units = [array[name].attrs["units"] for name in names if "units" in array[name].attrs]
    found = {_lookup(_SPACE_UNITS, unit, "spatial") for unit in units or ["unknown"]}
    if len(found) > 1:
        raise InputError(f"the axes have different units ({listing(units)}). Use one for all.")
    return found.pop()


def _placed(array: xr.DataArray, grid: Grid) -> Grid:
    """Return a grid with its affine and unit, if the array says where it lies."""
    index = array.xindexes.get("x")
    stated = getattr(index, "voxel_to_world", array.attrs.get("voxel_to_world"))
    if stated is None and has_places(array, grid):
        unit, factor = _common_unit(array, [name for name in WORLD_AXES if name in array.coords])
        fitted = affine_of_places(array, grid, 1 / (factor * MM_PER_UNIT[unit]))
        if fitted is None:
            return grid
        fitted[..., :3, :] *= factor
        return replace(grid, affine=fitted.tolist(), unit=unit)
    axes = grid.image_dims if stated is None else VOXEL_AXES
    steps = [_even_steps(array, dim) for dim in axes[::-1]]
    placed = [dim for dim in grid.image_dims if dim and dim in array.coords]
    unplaced = [d for d in grid.image_dims if d not in array.coords and grid.length(d) > 1]
    if None in steps or (stated is None and (unplaced or not placed)):
        return grid
    affine = np.eye(4)
    affine[:3, 3], affine[[0, 1, 2], [0, 1, 2]] = np.array(steps).T
    if stated is None:
        unit, factor = _common_unit(array, placed)
        for axis, dim in enumerate(axes[::-1]):
            if grid.length(dim) == 1 and not (dim in placed and "voxdim" in array[dim].attrs):
                # One coordinate gives no spacing, so the slice counts as 1 mm thick in any unit.
                affine[axis, axis] = 1 / (factor * MM_PER_UNIT[unit])
        if factor != 1:
            # A grid has one unit, with which its coordinates are written again.
            scaled = {dim: [factor * value for value in grid.coords[dim]] for dim in placed}
            grid = replace(grid, coords=grid.coords | scaled)
    else:
        name = getattr(index, "units", array.attrs.get("voxel_to_world_units", "mm"))
        unit, factor = _lookup(_SPACE_UNITS, name, "spatial")
        matrices = np.array(stated, dtype=np.float64).reshape(-1, 4, 4)
        affine = swap_axes(matrices if "pose" in grid.dims else matrices[0]) @ affine
    affine[..., :3, :] *= factor
    return replace(grid, affine=affine.tolist(), unit=unit)


def _as_text(values: Array) -> Array:
    # NumPy's strings of variable width, which pandas gives, cannot be cast directly.
    return (values.astype(object) if values.dtype.kind == "T" else values).astype(str)


def grid_of(array: xr.DataArray, skip: tuple[str, ...] = ("time",)) -> Grid:
    dims = tuple(str(dim) for dim in array.dims if dim not in skip)
    labelled = [dim for dim in dims if dim in array.coords]
    values = {dim: array[dim].values for dim in labelled}
    coords = {d: (v if v.dtype.kind in "iuf" else _as_text(v)).tolist() for d, v in values.items()}
    grid = _placed(array, Grid(dims, tuple(array.sizes[dim] for dim in dims), coords=coords))
    if grid.affine is None:
        return grid
    forms = json.loads(array.attrs.get("nifti_forms", "{}"))
    return replace(grid, nifti=forms) if forms.pop("affine", None) == grid.affine else grid


def _axis_attrs(grid: Grid, dim: str) -> dict[str, Any]:
    if dim not in grid.image_dims:
        return {}
    attrs: dict[str, Any] = {} if grid.unit == "unknown" else {"units": grid.unit}
    if grid.length(dim) == 1 and (sizes := grid.voxel_size_mm()) is not None:
        attrs["voxdim"] = float(sizes[grid.image_dims.index(dim)] / MM_PER_UNIT[grid.unit])
    return attrs


def grid_labels(grid: Grid) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the coordinates and attributes from which `grid_of` rebuilds a grid."""
    coords = {dim: np.array(values) for dim, values in grid.coords.items()}
    if grid.affine is None:
        return coords, {}
    if not set(grid.image_dims) & set(VOXEL_AXES):
        return {dim: (dim, values, _axis_attrs(grid, dim)) for dim, values in coords.items()}, {}
    coords |= {dim: np.arange(grid.length(dim)) for dim in grid.image_dims if dim}
    unit = {"meter": "m", "micron": "um"}.get(grid.unit, grid.unit)
    attrs = {"voxel_to_world": swap_axes(grid.affine).tolist(), "voxel_to_world_units": unit}
    if grid.nifti:
        attrs["nifti_forms"] = json.dumps(grid.nifti | {"affine": grid.affine})
    return coords, attrs


def labelled_volumes(volumes: Array, grid: Grid, axis: str = "contrast_dim") -> xr.DataArray:
    """Return `(volumes, voxels)` values over `axis` and the grid's dimensions."""
    coords, attrs = grid_labels(grid)
    return xr.DataArray(volumes.reshape(-1, *grid.shape), coords, (axis, *grid.dims), attrs=attrs)


def seconds_per_unit(array: xr.DataArray, name: str = "time") -> float:
    if name not in array.coords or array[name].dtype.kind in "mM":
        return 1.0
    return float(_lookup(_TIME_UNITS, array[name].attrs.get("units", "s"), "time"))


def _since_start(array: xr.DataArray, name: str, times: Floats, factor: float) -> float:
    """Return the seconds by which the stamps follow the start of each frame's acquisition."""
    attrs = array[name].attrs
    usual = array["time"].attrs if "time" in array.coords else {}
    reference = (usual | attrs).get("volume_acquisition_reference", "start")
    if reference not in _STAMPED_AT:
        raise InputError(
            f"volume_acquisition_reference is {reference!r}. Use one of {listing(_STAMPED_AT)}."
        )
    if "volume_acquisition_duration" in attrs:
        return _STAMPED_AT[reference] * float(attrs["volume_acquisition_duration"]) * factor
    # Without it, each acquisition is taken to fill the time until the next.
    steps = np.diff(np.unique(times)) if _STAMPED_AT[reference] else ()
    return _STAMPED_AT[reference] * np.median(steps) if len(steps) else 0.0


def _timing(array: xr.DataArray, grid: Grid) -> Timing | None:
    name = next((n for n in ("slice_time", "time") if n in array.coords), None)
    if name is None or str(array[name].attrs.get("units")).lower() in _COUNTS:
        return None
    coordinate = array.coords[name].variable
    if "time" not in coordinate.dims or coordinate.dtype.kind not in "iufmM":
        raise InputError(
            f"the {name!r} coordinate must give each frame's time as a number of seconds."
        )
    dims = tuple(dim for dim in grid.dims if dim in coordinate.dims)
    values, is_dated = coordinate.transpose("time", *dims).values, coordinate.dtype.kind == "M"
    if values.dtype.kind in "mM":
        values = (values - values.min() if is_dated else values) / np.timedelta64(1, "s")
    elif values.dtype == np.float32:
        values = values.astype(str)
    factor = seconds_per_unit(array, name if "units" in coordinate.attrs else "time")
    times = values.astype(np.float64) * factor
    # A date has no zero, so onsets count from the first frame, wherever that is stamped.
    times -= 0.0 if is_dated else _since_start(array, name, times, factor)
    has_unit = "units" in coordinate.attrs or coordinate.dtype.kind in "mM"
    return replace(Timing.along(times, dims, grid), source="the time coordinate", has_unit=has_unit)


def _flat_view(data: Array) -> Array | None:
    """Return `(time, ...)` data as `(time, voxels)` if that takes no copy."""
    axes = [
        (n, stride) for n, stride in zip(data.shape[1:], data.strides[1:], strict=True) if n > 1
    ]
    pairs = itertools.pairwise(axes)
    mergeable = all(outer == n * inner for (_, outer), (n, inner) in pairs)
    return data.reshape(len(data), -1) if mergeable else None


def recording_of(array: xr.DataArray, source: str) -> Recording:
    if "time" not in array.dims:
        raise InputError(
            f"{source}: there is no 'time' dimension (found: {listing(array.dims)}). Name it so."
        )
    grid, n_frames = grid_of(array), array.sizes["time"]
    check_size(source, n_frames, grid.shape, array.dtype)
    variable, timing = array.variable, _timing(array, grid)
    order = [variable.dims.index(dim) for dim in ("time", *grid.dims)]
    if variable._in_memory and (view := _flat_view(variable.values.transpose(order))) is not None:
        return Recording.of_array(source, grid, timing, view)

    def read(start: int, stop: int) -> Array:
        try:
            frames = variable.isel(time=slice(start, stop)).values
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{source}: the data are damaged ({error}). Copy them again."
            ) from None
        return frames.transpose(order).reshape(stop - start, -1)

    stride = array.encoding.get("preferred_chunks", {}).get("time", 1)
    if array.chunks:
        stride = array.chunksizes["time"][0]
    return Recording(source, grid, n_frames, array.dtype, timing, read, None, stride)


def _in_seconds(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Decode a timedelta or datetime coordinate, which xarray stores as counts of some unit."""
    stored = dataset[name].variable
    unit, _, epoch = str(stored.attrs.get("units", "")).partition(" since ")
    # Files of older xarray do not say that they hold a timedelta, but no one else uses these units.
    is_delta = "timedelta" in str(stored.attrs.get("dtype")) or unit in ("nanoseconds", "days")
    if not (epoch or is_delta) or stored.dtype.kind not in "iuf":
        return dataset
    counts = stored.values - stored.values.min() if epoch else stored.values
    kept = {k: v for k, v in stored.attrs.items() if k.startswith("volume_") and not epoch}
    factor = _lookup(_TIME_UNITS, unit, "time")
    # Dividing by a whole number rounds as a timedelta in memory does.
    seconds = counts * factor if factor >= 1 else counts / round(1 / factor)
    return dataset.assign_coords({name: (stored.dims, seconds, kept | {"units": "s"})})


def open_store(path: Path) -> tuple[xr.DataArray, Recording]:
    """Open a Zarr or NetCDF recording, whose timing may come from its sidecars."""
    array = open_array(path, timed=True)
    recording = recording_of(array, str(path))
    timing = timing_of_store(path, recording.timing, recording.n_frames, recording.grid)
    return array, replace(recording, timing=timing)


def open_array(path: Path, *, timed: bool) -> xr.DataArray:
    """Open, lazily, the one array of a Zarr store or NetCDF file."""
    file_size(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = xr.open_dataset(
                path,
                engine="zarr" if path.is_dir() else None,
                cache=False,
                decode_times=False,
                decode_timedelta=False,
            )
    except Exception as error:  # Each backend fails in its own way.
        raise InputError(
            f"{path}: this is not a readable Zarr store or NetCDF file, or it is truncated "
            f"({str(error).splitlines()[0][:120]}). Copy or export it again."
        ) from None
    if "slice_time" in dataset.data_vars:
        dataset = dataset.set_coords("slice_time")
    for name in {"time", "slice_time"} & set(dataset.coords):
        dataset = _in_seconds(dataset, name)
    arrays = [a for a in dataset.data_vars.values() if a.ndim and ("time" in a.dims or not timed)]
    arrays = [a for a in arrays if a.name == "pwd"] or [a for a in arrays if a.ndim > 1] or arrays
    if len(arrays) != 1:
        wanted = "one array with a 'time' dimension" if timed else "one array"
        raise InputError(
            f"{path}: expected {wanted}, but it holds {listing(dataset.data_vars)}. "
            "Save the array alone, or name it 'pwd'."
        )
    return arrays[0]


def write_array(path: Path, array: xr.DataArray) -> Path:
    stored = array.copy(deep=False)
    if "voxel_to_world" in stored.attrs:
        # NetCDF attributes are flat.
        stored.attrs["voxel_to_world"] = np.ravel(stored.attrs["voxel_to_world"])
    with replacing(path) as partial:
        stored.to_netcdf(partial, engine="h5netcdf")
    return path
