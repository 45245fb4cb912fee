"""Frames resampled once along each axis, with a noise level that does not depend on the shift.

Any usual kernel averages more at half a voxel than at none: a linear one halves the variance of
white noise, and a cubic spline takes a quarter. Noise would then follow the movement, and so the
task. Here each shift has the eight weights that are closest to an exact shift in the lower
frequencies, among those with a sum of one and the same sum of squares.

A small rotation is separable into one pass per axis (Catmull and Smith, 1980).
"""

from functools import cache

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.numerics.jit import kernel

_TAPS, _STEPS = 8, 256
# The share of white noise's variance that each pass keeps.
NOISE_GAIN = 0.86
# In voxels: how far beyond the outermost centres a value is still taken to be known.
_OVERHANG = 0.1


@cache
def weight_table() -> Array:
    """Return the weights of the voxels from -3 to 4, for each of the shifts from 0 to 1."""
    frequencies = np.linspace(0, np.pi, 128)
    importance = 1 / (1 + (frequencies / 0.9) ** 4)
    offsets, shifts = np.arange(_TAPS) - (_TAPS // 2 - 1), np.arange(_STEPS + 1) / _STEPS

    def moments(lags: Array) -> Floats:
        return np.cos(lags[..., None] * frequencies) @ importance

    gram, targets = moments(offsets[:, None] - offsets), moments(shifts[:, None] - offsets)
    # The weights are a uniform part, which has the sum, and a part that is orthogonal to it.
    others = np.linalg.qr(np.ones((_TAPS, 1)), mode="complete")[0][:, 1:]
    values, vectors = np.linalg.eigh(others.T @ gram @ others)
    pulls = (targets - gram.mean(axis=1)) @ others @ vectors
    # The Lagrange multiplier of the sum of squares, by bisection.
    low, high = np.full((_STEPS + 1, 1), -values[0]), np.full((_STEPS + 1, 1), values[-1])
    for _ in range(50):
        ridge = (low + high) / 2
        parts = pulls / (values + ridge)
        is_noisy = np.sum(parts**2, axis=1, keepdims=True) + 1 / _TAPS > NOISE_GAIN
        low, high = np.where(is_noisy, ridge, low), np.where(is_noisy, high, ridge)
    return np.asarray(1 / _TAPS + parts @ (others @ vectors).T, np.float32)


@kernel("f4[4] f8[2] f4[2] f4[4]!")
def _resample_rows(images: Array, places: Floats, weights: Array, out: Array) -> None:
    """Resample `(frames, a, b, c)` along c, at `places[frame] @ (a, b, c, 1)`.

    The result is `(frames, c, a, b)`. The edges are repeated outwards.
    """
    length = images.shape[3]
    row = np.empty(length + _TAPS, np.float32)
    for frame in range(len(images)):
        per_a, per_b, per_c, origin = places[frame] * _STEPS
        for a in range(images.shape[1]):
            for b in range(images.shape[2]):
                source, start = images[frame, a, b], origin + per_a * a + per_b * b + 0.5
                for c in range(row.size):
                    row[c] = source[min(max(c - 3, 0), length - 1)]
                for c in range(length):
                    place = min(max(int(start + per_c * c), 0), (length - 1) * _STEPS)
                    v, w = np.uint64(place >> 8), weights[np.uint64(place & 255)]
                    out[frame, c, a, b] = (
                        (w[0] * row[v] + w[1] * row[v + np.uint64(1)])
                        + (w[2] * row[v + np.uint64(2)] + w[3] * row[v + np.uint64(3)])
                    ) + (
                        (w[4] * row[v + np.uint64(4)] + w[5] * row[v + np.uint64(5)])
                        + (w[6] * row[v + np.uint64(6)] + w[7] * row[v + np.uint64(7)])
                    )


def resample(images: Array, matrices: Floats) -> Array:
    """Return `(frames, k, j, i)` finite images at the voxels that each one's 4 by 4 gives."""
    images = np.ascontiguousarray(images, np.float32)
    for axis in (2, 1, 0):
        n_frames, a, b, c = images.shape
        if c == 1:
            images = images.reshape(n_frames, c, a, b)
            continue
        # In this pass the earlier axes are still the frame's, and the others are the result's.
        mixed = np.tile(np.eye(4), (n_frames, 1, 1))
        mixed[:, :axis] = matrices[:, :axis]
        places = (matrices[:, axis, None] @ np.linalg.inv(mixed))[:, 0]
        order = [(axis + 1) % 3, (axis + 2) % 3, axis, 3]
        out = np.empty((n_frames, c, a, b), np.float32)
        _resample_rows(images, np.ascontiguousarray(places[:, order]), weight_table(), out)
        images = out
    return images


@kernel("f8[3] b1[3] f8 f4[4]!")
def _blank_unseen(matrices: Floats, known: Flags, overhang: float, images: Array) -> None:
    depth, height, width = known.shape
    for frame in range(len(images)):
        m = matrices[frame]
        for k in range(depth):
            for j in range(height):
                z0 = m[0, 0] * k + m[0, 1] * j + m[0, 3]
                y0 = m[1, 0] * k + m[1, 1] * j + m[1, 3]
                x0 = m[2, 0] * k + m[2, 1] * j + m[2, 3]
                for i in range(width):
                    z, y, x = z0 + m[0, 2] * i, y0 + m[1, 2] * i, x0 + m[2, 2] * i
                    is_seen = min(z, y, x, depth - 1 - z, height - 1 - y, width - 1 - x) > -overhang
                    if not (is_seen and known[int(z + 0.5), int(y + 0.5), int(x + 0.5)]):
                        images[frame, k, j, i] = np.nan


def blank_unseen(images: Array, matrices: Floats, known: Flags) -> None:
    """Set to NaN what came from outside the image, or from a voxel that is not `known`."""
    _blank_unseen(np.ascontiguousarray(matrices), known, _OVERHANG, images)
