"""Recordings loaded as, and maps saved from, `xarray.DataArray`."""

from pathlib import Path

import numpy as np
import xarray as xr

from fusiglm.core.contrasts.estimate import OUTPUT_TYPES
from fusiglm.core.errors import InputError
from fusiglm.io.images.labelled import grid_labels, grid_of, open_array, recording_of
from fusiglm.io.images.lazy import as_dataarray
from fusiglm.io.images.recordings import (
    LABELLED,
    extension_of,
    open_recording,
    read_kind,
    read_volumes,
    write_map,
)
from fusiglm.io.text import PathLike, absolute


def load_recording(path: PathLike) -> xr.DataArray:
    """Open a recording lazily, with its frame times in the `time` coordinate.

    NIfTI and Analyze images get the dimensions (time, k, j, i), and a `slice_time` coordinate if
    slices have their own clocks. Zarr and NetCDF keep their dimensions; a table of traces gets
    (time, region).
    """
    path = absolute(path)
    if extension_of(path) not in LABELLED:
        return as_dataarray(open_recording(path))
    array = open_array(path, timed=True)
    recording_of(array, str(path)).clocks()
    return array


def load_map(path: PathLike) -> xr.DataArray:
    """Read a map or a mask, with the dimensions that `load_recording` gives its recording."""
    volumes, grid = read_volumes(path)
    coords, attrs = grid_labels(grid)
    dims = ("contrast_dim", *grid.dims)
    array = xr.DataArray(
        volumes.reshape(-1, *grid.shape), coords, dims, attrs=attrs | read_kind(absolute(path))
    )
    return array[0] if len(volumes) == 1 else array


def save_map(stat_map: xr.DataArray, path: PathLike) -> Path:
    """Save a map as NIfTI (.nii, .nii.gz), NetCDF (.nc) or, for regions, a table (.tsv).

    Values are stored as float32, unless the map is named "pvalue".
    """
    path, grid = absolute(path), grid_of(stat_map, ("contrast_dim",))
    allowed = {".nii.gz": (".nii.gz", ".nii", ".nc"), ".tsv": (".tsv", ".nc"), ".nc": (".nc",)}
    if "time" in stat_map.dims:
        raise InputError(f"{path}: a map has no time dimension. Select or average a frame first.")
    if not path.name.lower().endswith(allowed[grid.suffix]):
        raise InputError(
            f"{path}: a map over {grid.dims} cannot be saved in this format (NIfTI needs a single "
            f"affine). Use {' or '.join(allowed[grid.suffix])}."
        )
    values = stat_map.transpose(..., *grid.dims).values.reshape(-1, grid.size)
    name = str(stat_map.name or "value")
    kind = f"{name} {stat_map.attrs.get('stat_type', '')}" if name in OUTPUT_TYPES else ""
    return write_map(path, values, grid, name, np.float64 if name == "pvalue" else np.float32, kind)
