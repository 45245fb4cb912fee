"""A recording, read lazily, and the array that a fit reads from."""

import ctypes
import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import InputError, naming
from fusiglm.io.frame_cache import FRAME_CACHE
from fusiglm.io.images.grid import Grid

CHUNK_BYTES = 2**22
IN_MEMORY_BYTES = 2**28


@dataclass(frozen=True)
class Timing:
    """Frame times in seconds: one row per clock, and the clock of each voxel if several."""

    times: Floats
    clock_of_voxel: Indices | None = None
    source: str = "the frame times"  # what gave them, for a message
    has_unit: bool = True

    @property
    def may_count(self) -> bool:
        """Whether these may be the frames' numbers, and not seconds."""
        start = self.times[0, 0]
        is_count = start in (0, 1) and (self.times == start + np.arange(self.times.shape[1])).all()
        return not self.has_unit and bool(is_count)

    @classmethod
    def along(cls, times: Floats, dims: tuple[str, ...], grid: Grid) -> "Timing":
        """Build from `(frames, *dims)` times, where `dims` are some of the grid's, in its order."""
        columns = times.reshape(len(times), -1).T
        distinct: dict[bytes, int] = {}
        clock = np.array([distinct.setdefault(c.tobytes(), len(distinct)) for c in columns])
        rows = columns[np.unique(clock, return_index=True)[1]]
        if len(rows) == 1:
            return cls(rows)
        shape = [
            size if dim in dims else 1 for dim, size in zip(grid.dims, grid.shape, strict=True)
        ]
        return cls(rows, np.broadcast_to(clock.reshape(shape), grid.shape).ravel())


@dataclass(frozen=True)
class Recording:
    source: str
    grid: Grid
    n_frames: int
    dtype: np.dtype[Any]
    timing: Timing | None
    read: Callable[[int, int], Array]  # frames start to stop, as (frames, voxels)
    direct: Callable[[], Array] | None = None  # all of it, if that takes no copy
    stride: int = 1  # frames per stored chunk
    identity: Hashable | None = None  # equal only for recordings whose frames are the same

    @classmethod
    def of_array(cls, source: str, grid: Grid, timing: Timing | None, data: Array) -> "Recording":
        return cls(
            source, grid, len(data), data.dtype, timing, lambda a, b: data[a:b], lambda: data
        )

    def clocks(self) -> list[Clock]:
        if self.timing is None:
            raise InputError(
                f"{self.source}: the frame times are unknown. Give RepetitionTime or VolumeTiming "
                "in a JSON sidecar, or for an array, a time coordinate in seconds."
            )
        with naming(self.source):
            return [Clock.from_times(row) for row in self.timing.times]

    @property
    def n_clocks(self) -> int:
        return 1 if self.timing is None else len(self.timing.times)

    @property
    def clock_of_voxel(self) -> Indices:
        if self.timing is None or self.timing.clock_of_voxel is None:
            return np.zeros(self.grid.size, dtype=np.intp)
        return self.timing.clock_of_voxel

    @property
    def n_bytes(self) -> int:
        return self.n_frames * self.grid.size * self.dtype.itemsize

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield a few frames at a time, in order."""
        frame_bytes = self.grid.size * self.dtype.itemsize
        count = max(CHUNK_BYTES // frame_bytes, 2)
        # Reading part of a stored chunk decodes all of it, so take as much of one as fits.
        batch = max(count // self.stride, 1) * self.stride
        batch = max(min(batch, IN_MEMORY_BYTES // frame_bytes), 2)
        for start in range(0, self.n_frames, batch):
            frames = self.read(start, min(start + batch, self.n_frames))
            for first in range(0, len(frames), count):
                part = frames[first : first + count]
                yield slice(start + first, start + first + len(part)), part

    def matrix(self, folder: Path | None = None) -> Array:
        if self.direct:
            return self.direct()
        if self.n_bytes > IN_MEMORY_BYTES:
            return self._spooled((frames for _, frames in self.chunks()), self.dtype, folder)
        return self.derived(
            (), self.dtype, lambda: np.ascontiguousarray(self.read(0, self.n_frames), self.dtype)
        )

    def derived(self, recipe: Hashable, dtype: Any, make: Callable[[], Array]) -> Array:
        """Return the frames after some change, which an earlier step may have made already.

        `recipe` is all that the result depends on, besides the frames.
        """
        n_bytes = self.n_frames * self.grid.size * np.dtype(dtype).itemsize
        if self.identity is None or n_bytes > IN_MEMORY_BYTES:
            return make()
        return FRAME_CACHE.fetch((self.identity, recipe), n_bytes, make)

    def _reading(self, data: Array) -> "Recording":
        return replace(self, read=lambda a, b: data[a:b], direct=lambda: data, stride=1)

    def loaded(self, folder: Path | None = None) -> "Recording":
        """Return a copy that can be read many times without decoding the file again."""
        return self._reading(self.matrix(folder))

    def taken_over(self) -> "Recording":
        """Return a copy that reads any frames held from an earlier step, and frees them after."""
        data = FRAME_CACHE.take((self.identity, ()))
        return self if data is None else self._reading(data)

    def transformed(
        self, change: Callable[[slice, Array, Array], None], dtype: Any, folder: Path | None
    ) -> Array:
        """Return all frames after `change(span, frames, out)`: in memory if few, else mapped."""
        shape = (self.n_frames, self.grid.size)
        if shape[0] * shape[1] * np.dtype(dtype).itemsize <= IN_MEMORY_BYTES:
            data = np.empty(shape, dtype)
            for span, frames in self.chunks():
                change(span, frames, data[span])
            return data

        def chunks() -> Iterator[Array]:
            for span, frames in self.chunks():
                change(span, frames, out := np.empty(frames.shape, dtype))
                yield out

        return self._spooled(chunks(), dtype, folder)

    def _spooled(self, chunks: Iterable[Array], dtype: Any, folder: Path | None) -> Array:
        with tempfile.TemporaryFile(dir=folder) as spool:
            _write_behind(spool, (np.ascontiguousarray(frames, dtype) for frames in chunks))
            _return_free_memory()
            return np.memmap(spool, dtype, "r", shape=(self.n_frames, self.grid.size))


def _write_behind(file: IO[bytes], chunks: Iterable[Array]) -> None:
    """Write each chunk while the next is being made."""
    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(file.write, b"")
        for frames in chunks:
            written.result()
            written = writer.submit(file.write, frames.data)
        written.result()
    file.flush()


def _return_free_memory() -> None:
    """glibc keeps what the threads' buffers took, which the fit's large arrays cannot reuse."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def check_size(source: object, n_frames: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse what a damaged header claims, before anything is allocated."""
    if dtype.kind not in "buif":
        raise InputError(
            f"{source}: the values are of type {dtype}, not real numbers. Give power Doppler data."
        )
    voxels = float(np.prod(shape, dtype=np.float64))
    if min(n_frames, *shape, 1) < 1:
        raise InputError(f"{source}: the array is empty. Export it again.")
    total = n_frames * voxels * dtype.itemsize
    if n_frames > limits.FRAMES or voxels > limits.VOXELS or total > limits.RECORDING_BYTES:
        raise InputError(
            f"{source}: it claims {n_frames} frames of {voxels:.3g} voxels, over the limit of "
            f"{limits.FRAMES} frames, {limits.VOXELS} voxels or 1 TiB. Check the file's header."
        )
