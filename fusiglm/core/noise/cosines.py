"""The discrete cosine transform of frames, and the power in bands of it."""

import numpy as np
from scipy import fft
from scipy.special import digamma

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.numerics.jit import kernel


def to_cosines(values: Array, *, overwrite: bool = False) -> Array:
    if not values.size:
        return values
    return np.asarray(fft.dct(values, axis=0, norm="ortho", overwrite_x=overwrite))


def to_frames(cosines: Array) -> Array:
    return np.asarray(fft.idct(cosines, axis=0, norm="ortho"))


def zero_filled_cosines(values: Floats, slots: Indices, n_slots: int) -> Floats:
    if slots.size == n_slots:
        return to_cosines(values.astype(np.float64, copy=False))
    whole = np.zeros((n_slots, values.shape[1]))
    whole[slots] = values
    return to_cosines(whole, overwrite=True)


def log_bands(first: int, stop: int, narrowest: int, ratio: float) -> Indices:
    """Return the edges of bands that widen by `ratio`, none of them below `narrowest`."""
    edges = [first]
    while (edge := max(edges[-1] + narrowest, int(edges[-1] * ratio))) <= stop - narrowest:
        edges.append(edge)
    return np.array([*edges, stop])


@kernel("f4[2] f4[2] i8[1] f8[2]! f8[3]!", "f8[2] f8[2] i8[1] f8[2]! f8[3]!")
def _sum_bands(values: Array, basis: Array, edges: Indices, power: Floats, cross: Floats) -> None:
    """Sum squares, and products with the basis. Four cosines at a time save most of the writes."""
    width, rank = values.shape[1], basis.shape[1]
    sums = np.empty((rank + 1, width), values.dtype)
    squares = sums[rank]
    for band in range(edges.size - 1):
        start, stop = edges[band], edges[band + 1]
        fours = stop - (stop - start) % 4
        sums[:] = 0
        for k in range(start, fours, 4):
            a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
            for v in range(width):
                squares[v] += (a[v] * a[v] + b[v] * b[v]) + (c[v] * c[v] + d[v] * d[v])
            for j in range(rank):
                p, q, r, s = basis[k, j], basis[k + 1, j], basis[k + 2, j], basis[k + 3, j]
                total = sums[j]
                for v in range(width):
                    total[v] += (p * a[v] + q * b[v]) + (r * c[v] + s * d[v])
        for k in range(fours, stop):
            a = values[k]
            for v in range(width):
                squares[v] += a[v] * a[v]
            for j in range(rank):
                p, total = basis[k, j], sums[j]
                for v in range(width):
                    total[v] += p * a[v]
        for v in range(width):
            power[band, v] = squares[v]
        for j in range(rank):
            for v in range(width):
                cross[band, j, v] = sums[j, v]


def band_sums(cosines: Array, design: Floats, edges: Indices) -> tuple[Floats, Floats]:
    """Return `(bands, voxels)` sums of squares, and `(bands, columns, voxels)` sums of products."""
    n_bands, width = edges.size - 1, cosines.shape[1]
    power, cross = np.empty((n_bands, width)), np.empty((n_bands, design.shape[1], width))
    cosines, design = (np.ascontiguousarray(each, cosines.dtype) for each in (cosines, design))
    _sum_bands(cosines, design, edges, power, cross)
    return power, cross


def band_power(cosines: Array, edges: Indices) -> Floats:
    return band_sums(cosines, np.empty((len(cosines), 0)), edges)[0]


def pooled_level(cosines: Array, edges: Indices) -> Floats:
    """Return each band's typical log power, over voxels of any amplitude."""
    counts = np.diff(edges)
    power = band_power(cosines, edges)
    power /= power.sum(axis=0)
    return np.log(np.maximum(power, 1e-30)).mean(axis=1) - digamma(counts / 2)
