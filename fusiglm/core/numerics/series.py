"""A window on a frames-by-voxels array that never copies the whole of it."""

from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.numerics.jit import kernel
from fusiglm.core.numerics.spans import nonzero_extents
from fusiglm.core.numerics.threads import map_blocks

# Large enough that threads rarely wait for the interpreter, small enough to stay in the cache.
_TILE_VALUES = 2**18


def evenly_spread(total: int, most: int) -> Indices:
    """Return at most `most` of so many positions, spread evenly but off any lattice."""
    if total <= most:
        return np.arange(total)
    golden = (np.sqrt(5.0) - 1) / 2
    return np.unique((np.arange(most) * golden % 1 * total).astype(np.intp))


@dataclass(frozen=True)
class Series:
    """Chosen frames (rows) and voxels (columns) of an array of any real type. Both ascend."""

    data: Array
    frames: Indices
    voxels: Indices
    ranking: Indices | None = None  # an order of all columns that ignores how the axes are stored

    @classmethod
    def of(cls, data: Array) -> "Series":
        return cls(data, np.arange(data.shape[0]), np.arange(data.shape[1]))

    def take(self, which: slice | Array) -> "Series":
        return replace(self, voxels=self.voxels[which])

    def sample(self, most: int) -> Indices:
        """Return the positions of at most `most` voxels, spread evenly but off any lattice."""
        picks = evenly_spread(self.voxels.size, most)
        if self.ranking is None or self.voxels.size <= most:
            return picks
        return np.sort(np.argsort(self.ranking[self.voxels])[picks])

    def load(self, frames: Indices, offset: Floats, out: Array) -> None:
        """Put some frames, less an offset per voxel, into a floating-point array."""
        data, voxels = self.data, self.voxels
        if data.flags.c_contiguous and data.dtype in (np.float32, out.dtype):
            _load(np.asarray(data), frames, voxels, offset, out)
            return
        rows, columns = (
            slice(some[0], some[-1] + 1) if some[-1] - some[0] + 1 == some.size else some
            for some in (frames, voxels)
        )
        scattered = not isinstance(rows, slice) and not isinstance(columns, slice)
        np.subtract(data[np.ix_(frames, voxels) if scattered else (rows, columns)], offset, out=out)

    def first(self) -> Floats:
        return np.asarray(self.data[self.frames[0], self.voxels], dtype=np.float64)

    def read(self, offset: Floats | None = None, dtype: type = np.float64) -> Array:
        """Return the values, less an offset per voxel, as a new array."""
        values: Array = np.empty((self.frames.size, self.voxels.size), dtype)
        if values.size:
            self.load(self.frames, np.zeros(self.voxels.size) if offset is None else offset, values)
        return values


@kernel(
    "f4[2] i8[1] i8[1] f8[1] f4[2]!",
    "f4[2] i8[1] i8[1] f8[1] f8[2]!",
    "f8[2] i8[1] i8[1] f8[1] f8[2]!",
)
def _load(data: Array, frames: Indices, voxels: Indices, offset: Floats, out: Array) -> None:
    width = voxels.size
    dense = voxels[width - 1] - voxels[0] + 1 == width
    for t in range(frames.size):
        source, target = data[frames[t]], out[t]
        if dense:
            run = source[voxels[0] : voxels[0] + width]
            for v in range(width):
                target[v] = run[v] - offset[v]
        else:
            for v in range(width):
                target[v] = source[voxels[v]] - offset[v]


def columns_of(values: Array, which: Indices) -> Array:
    """Return some columns, which ascend, without a copy if they are all."""
    return values if which.size == values.shape[1] else values.take(which, axis=1)


def set_columns(values: Array, which: Indices, new: Array) -> None:
    """Overwrite some columns, which ascend."""
    values[:, slice(None) if which.size == values.shape[1] else which] = new


@kernel("f8[2] f8[2]!")
def _add_lag_products(tile: Floats, sums: Floats) -> None:
    """Add y[t] y[t - lag] over a tile whose first rows are the frames before it."""
    lags, width = sums.shape
    last = len(tile) - (len(tile) - lags + 1) % 4
    for t in range(lags - 1, last, 4):
        a, b, c, d = tile[t], tile[t + 1], tile[t + 2], tile[t + 3]
        for lag in range(lags):
            total, s = sums[lag], t - lag
            e, f, g, h = tile[s], tile[s + 1], tile[s + 2], tile[s + 3]
            for v in range(width):
                total[v] += (a[v] * e[v] + b[v] * f[v]) + (c[v] * g[v] + d[v] * h[v])
    for t in range(last, len(tile)):
        for lag in range(lags):
            total, a, e = sums[lag], tile[t], tile[t - lag]
            for v in range(width):
                total[v] += a[v] * e[v]


@dataclass(frozen=True)
class Moments:
    """All that an autoregressive fit needs of a block of voxels."""

    products: Floats  # (probes, voxels): each probe's inner product with the data
    lag_sums: Floats  # (order + 1, voxels)
    tail: Floats  # (order, voxels): the last frames


class Probes:
    """Vectors over the frames. One costs nothing before its first non-zero, or after its last."""

    def __init__(self, vectors: Floats) -> None:
        self.vectors = vectors
        self.starts, self.stops = nonzero_extents(vectors)

    def add_products(self, start: int, tile: Floats, products: Floats) -> None:
        """Add those with a tile of the data that begins at the frame `start`."""
        stop = start + len(tile)
        is_active = (self.starts < stop) & (self.stops > start)
        active = slice(None) if is_active.all() else is_active
        products[active] += self.vectors[start:stop, active].T @ tile


def moments(series: Series, offset: Floats, probes: Probes, order: int) -> Moments:
    """Pass once over `series - offset`, in tiles that stay in the cache."""
    width = series.voxels.size
    height = min(max(_TILE_VALUES // width // 4 * 4, 32), series.frames.size)
    tile = np.zeros((order + height, width))
    products, lag_sums = np.zeros((probes.starts.size, width)), np.zeros((order + 1, width))
    for start in range(0, series.frames.size, height):
        frames = series.frames[start : start + height]
        filled = tile[: order + frames.size]
        series.load(frames, offset, filled[order:])
        _add_lag_products(filled, lag_sums)
        probes.add_products(start, filled[order:], products)
        tile[:order] = filled[frames.size :]
    return Moments(products, lag_sums, tile[:order])


def mean_and_variance(series: Series, n_jobs: int | None) -> Floats:
    """Return them as `(2, voxels)`. The variance of a constant voxel is exactly zero."""
    count = series.frames.size

    @np.errstate(all="ignore")
    def work(part: slice) -> Floats:
        block = series.take(part)
        found = moments(block, block.first(), Probes(np.ones((count, 1))), 0)
        change = found.products[0] / count
        return np.array(
            [block.first() + change, np.maximum(found.lag_sums[0] / count - change**2, 0)]
        )

    return np.hstack([np.empty((2, 0)), *map_blocks(work, series.voxels.size, 2040, n_jobs)])
