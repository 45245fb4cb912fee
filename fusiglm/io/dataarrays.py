"""Recordings loaded as, and maps saved from, `xarray.DataArray`."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from fusiglm.core.arrays import Array
from fusiglm.core.errors import InputError
from fusiglm.core.estimate import OUTPUT_TYPES
from fusiglm.io.frames import CHUNK_BYTES, Recording
from fusiglm.io.labelled import grid_labels, grid_of, open_array, recording_of
from fusiglm.io.recordings import (
    LABELLED,
    extension_of,
    open_recording,
    read_kind,
    read_volumes,
    write_map,
)
from fusiglm.io.text import PathLike, absolute


class _LazyFrames(BackendArray):
    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.shape, self.dtype = (recording.n_frames, *recording.grid.shape), recording.dtype

    def __deepcopy__(self, memo: object) -> "_LazyFrames":
        return self

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        wanted = np.arange(self.shape[0])[key[0]]
        frames, inner = np.atleast_1d(wanted), (slice(None), *key[1:])
        out = np.empty((frames.size, *np.broadcast_to(0, self.shape)[inner].shape[1:]), self.dtype)
        batches = frames // max(CHUNK_BYTES // (self.recording.grid.size * self.dtype.itemsize), 1)
        for batch in np.unique(batches):
            some = frames[batches == batch]
            read = self.recording.read(int(some.min()), int(some.max()) + 1)
            out[batches == batch] = read.reshape(-1, *self.shape[1:])[inner][some - some.min()]
        return out if np.ndim(wanted) else np.asarray(out[0])


def as_dataarray(recording: Recording) -> xr.DataArray:
    grid, clocks = recording.grid, recording.clocks()
    times = np.array([clock.times for clock in clocks])
    coords, attrs = grid_labels(grid)
    coords["time"] = ("time", times.min(axis=0), {"units": "s"})
    if len(clocks) > 1:
        owner = recording.clock_of_voxel.reshape(grid.shape)
        varies = [bool(np.ptp(owner, axis=axis).any()) for axis in range(owner.ndim)]
        owner = owner[tuple(slice(None) if flag else 0 for flag in varies)]
        dims = [dim for dim, flag in zip(grid.dims, varies, strict=True) if flag]
        coords["slice_time"] = (("time", *dims), times.T[:, owner], {"units": "s"})
    data: Any = indexing.LazilyIndexedArray(_LazyFrames(recording))
    if recording.direct:
        data = recording.direct().reshape(-1, *grid.shape)
    return xr.DataArray(xr.Variable(("time", *grid.dims), data, attrs), coords, name="signal")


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
