"""A recording seen as an `xarray.DataArray` that reads frames only when they are asked for."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from fusiglm.core.arrays import Array
from fusiglm.io.images.frames import CHUNK_BYTES, Recording
from fusiglm.io.images.labelled import grid_labels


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
