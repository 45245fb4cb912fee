"""Labelled arrays: xarray objects, and the Zarr and NetCDF files that hold them."""

import itertools
import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.errors import InputError, listing
from fusiglm.io.images.frames import Recording, Timing, check_size
from fusiglm.io.images.grid import MM_PER_UNIT, VOXEL_AXES, Grid
from fusiglm.io.text import file_size

# confusius orders both sides of its affine the other way round: (k, j, i) to (z, y, x).
_REVERSE = [2, 1, 0, 3]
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
}


def _lookup(table: dict[str, Any], unit: object, what: str) -> Any:
    name = str(unit).strip().lower()
    for candidate in (name, name.removesuffix("s")):
        if candidate in table:
            return table[candidate]
    raise InputError(f"the {what} unit {unit!r} is unknown. Use one of {listing(table, 4)}.")


def _flip(affine: Any) -> Floats:
    matrices = np.array(affine, dtype=np.float64)
    return matrices[..., _REVERSE, :][..., _REVERSE]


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


def _affine(array: xr.DataArray, grid: Grid) -> tuple[Floats | None, str]:
    index = array.xindexes.get("x")
    stated = getattr(index, "voxel_to_world", array.attrs.get("voxel_to_world"))
    axes = grid.image_dims if stated is None else VOXEL_AXES
    steps = [_even_steps(array, dim) for dim in axes[::-1]]
    placed = [dim for dim in grid.image_dims if dim in array.coords]
    unplaced = [d for d in grid.image_dims if d not in array.coords and grid.length(d) > 1]
    if None in steps or (stated is None and (unplaced or not placed)):
        return None, "unknown"
    affine = np.eye(4)
    affine[:3, 3], affine[[0, 1, 2], [0, 1, 2]] = np.array(steps).T
    if stated is None:
        units = [array[dim].attrs["units"] for dim in placed if "units" in array[dim].attrs]
        found = {_lookup(_SPACE_UNITS, unit, "spatial") for unit in units or ["unknown"]}
        if len(found) > 1:
            raise InputError(f"the axes have different units ({listing(units)}). Use one for all.")
        unit, factor = found.pop()
        for axis, dim in enumerate(axes[::-1]):
            if grid.length(dim) == 1 and not (dim in placed and "voxdim" in array[dim].attrs):
                # One coordinate gives no spacing, so the slice counts as 1 mm thick in any unit.
                affine[axis, axis] = 1 / (factor * MM_PER_UNIT[unit])
    else:
        name = getattr(index, "units", array.attrs.get("voxel_to_world_units", "mm"))
        unit, factor = _lookup(_SPACE_UNITS, name, "spatial")
        matrices = np.array(stated, dtype=np.float64).reshape(-1, 4, 4)
        affine = _flip(matrices if "pose" in grid.dims else matrices[0]) @ affine
    affine[..., :3, :] *= factor
    return affine, unit


def grid_of(array: xr.DataArray, skip: tuple[str, ...] = ("time",)) -> Grid:
    dims = tuple(str(dim) for dim in array.dims if dim not in skip)
    labelled = [dim for dim in dims if dim in array.coords]
    values = {dim: array[dim].values for dim in labelled}
    coords = {
        d: (v if v.dtype.kind in "iuf" else v.astype(str)).tolist() for d, v in values.items()
    }
    grid = Grid(dims, tuple(array.sizes[dim] for dim in dims), coords=coords)
    affine, unit = _affine(array, grid)
    if affine is None:
        return grid
    forms = json.loads(array.attrs.get("nifti_forms", "{}"))
    if forms.pop("affine", None) != affine.tolist():
        forms = {}
    return replace(grid, affine=affine.tolist(), unit=unit, nifti=forms)


def grid_labels(grid: Grid) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the coordinates and attributes from which `grid_of` rebuilds a grid."""
    coords = {dim: np.array(values) for dim, values in grid.coords.items()}
    if grid.affine is None:
        return coords, {}
    if not set(grid.image_dims) & set(VOXEL_AXES):
        units = {} if grid.unit == "unknown" else {"units": grid.unit}
        return {d: (d, v, units if d in grid.image_dims else {}) for d, v in coords.items()}, {}
    coords |= {dim: np.arange(grid.length(dim)) for dim in grid.image_dims if dim}
    unit = {"meter": "m", "micron": "um"}.get(grid.unit, grid.unit)
    attrs = {"voxel_to_world": _flip(grid.affine).tolist(), "voxel_to_world_units": unit}
    if grid.nifti:
        attrs["nifti_forms"] = json.dumps(grid.nifti | {"affine": grid.affine})
    return coords, attrs


def seconds_per_unit(array: xr.DataArray, name: str = "time") -> float:
    if name not in array.coords or array[name].dtype.kind == "m":
        return 1.0
    return float(_lookup(_TIME_UNITS, array[name].attrs.get("units", "s"), "time"))


def _timing(array: xr.DataArray, grid: Grid) -> Timing | None:
    name = next((n for n in ("slice_time", "time") if n in array.coords), None)
    if name is None:
        return None
    coordinate = array.coords[name].variable
    if "time" not in coordinate.dims or coordinate.dtype.kind not in "iufm":
        raise InputError(
            f"the {name!r} coordinate must give each frame's time as a number of seconds."
        )
    dims = tuple(dim for dim in grid.dims if dim in coordinate.dims)
    values = coordinate.transpose("time", *dims).values
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    elif values.dtype == np.float32:
        values = values.astype(str)
    factor = seconds_per_unit(array, name if "units" in coordinate.attrs else "time")
    return Timing.along(values.astype(np.float64) * factor, dims, grid)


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


def open_array(path: Path, *, timed: bool) -> xr.DataArray:
    """Open, lazily, the one array of a Zarr store or NetCDF file."""
    file_size(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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
    arrays = [a for a in dataset.data_vars.values() if a.ndim and ("time" in a.dims or not timed)]
    arrays = [a for a in arrays if a.name == "pwd"] or [a for a in arrays if a.ndim > 1] or arrays
    if len(arrays) != 1:
        wanted = "one array with a 'time' dimension" if timed else "one array"
        raise InputError(
            f"{path}: expected {wanted}, but it holds {listing(dataset.data_vars)}. "
            "Save the array alone, or name it 'pwd'."
        )
    return arrays[0]


def write_array(path: Path, array: xr.DataArray) -> None:
    stored = array.copy(deep=False)
    if "voxel_to_world" in stored.attrs:
        # NetCDF attributes are flat.
        stored.attrs["voxel_to_world"] = np.ravel(stored.attrs["voxel_to_world"])
    stored.to_netcdf(path, engine="h5netcdf")
