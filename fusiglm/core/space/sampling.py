"""Values of an image between its voxels.

Images are flat, in (k, j, i) order, and places are `(3, points)` indices along i, j and k. A voxel
reaches half a step to each side of its centre, as in ITK.
"""

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.numerics.jit import kernel


def moved(affine: Array, points: Floats) -> Floats:
    """Return `(3, points)` after a 4 by 4 affine."""
    return affine[:3, :3] @ points + affine[:3, 3:]


def indices_of(voxels: Indices, shape: tuple[int, ...]) -> Floats:
    """Return the places of flat voxels."""
    rows, i = np.divmod(voxels, shape[2])
    k, j = np.divmod(rows, shape[1])
    return np.array([i, j, k], dtype=np.float64)


def is_inside(places: Floats, shape: tuple[int, ...]) -> Flags:
    ends = np.array(shape[::-1])[:, None] - 0.5
    return np.asarray(((places >= -0.5) & (places < ends)).all(axis=0))


def nearest_voxels(places: Floats, shape: tuple[int, ...]) -> Indices:
    """Return the flat voxel that each place lies in, or -1."""
    inside = is_inside(places, shape)
    i, j, k = np.floor(np.where(inside, places, 0.0) + 0.5).astype(np.intp)
    return np.where(inside, (k * shape[1] + j) * shape[2] + i, -1)


def nearest(values: Array, shape: tuple[int, ...], places: Floats) -> Floats:
    """Return `(..., voxels)` values at some places; NaN outside the image."""
    voxels = nearest_voxels(places, shape)
    return np.where(voxels >= 0, values[..., voxels], np.nan)


@kernel("f8[2] i8[1] f8[2] f8[2]!")
def _blend(values: Floats, lengths: Indices, places: Floats, out: Floats) -> None:
    voxels, weights = np.empty(8, np.int64), np.empty(8)
    for point in range(places.shape[1]):
        count, own, stride = 1, 0, 1
        voxels[0], weights[0] = 0, 1.0
        for axis in range(3):
            place, length = places[axis, point], lengths[axis]
            if not (place >= -0.5 and place < length - 0.5):
                count = 0
                break
            own += stride * min(int(place + 0.5), length - 1)
            place = min(max(place, 0.0), length - 1.0)
            below = int(place)
            share = place - below
            for corner in range(count):
                voxels[corner] += stride * below
                if share > 0:
                    voxels[count + corner] = voxels[corner] + stride
                    weights[count + corner] = weights[corner] * share
                    weights[corner] *= 1 - share
            count *= 2 if share > 0 else 1
            stride *= length
        for row in range(len(values)):
            total, weight = 0.0, 0.0
            for corner in range(count):
                value = values[row, voxels[corner]]
                if np.isfinite(value):
                    total += weights[corner] * value
                    weight += weights[corner]
            is_known = count > 0 and np.isfinite(values[row, own])
            out[row, point] = total / weight if is_known else np.nan


def linear(values: Floats, shape: tuple[int, ...], places: Floats) -> Floats:
    """Interpolate `(rows, voxels)` values.

    A place has a value only if the voxel that it lies in has one. Missing neighbours get no
    weight, so they neither spread nor pull the values at an edge towards zero.
    """
    out = np.empty((len(values), places.shape[1]))
    lengths = np.array(shape[::-1], dtype=np.int64)
    _blend(np.ascontiguousarray(values, np.float64), lengths, np.ascontiguousarray(places), out)
    return out


@kernel("f8[2] i8[1] i8[1] i8[1]! f8[2]!")
def _walk(matrix: Floats, target: Indices, source: Indices, voxels: Indices, places: Floats) -> int:
    """Count the voxels that land in the source, and list as many as there is room for."""
    count, start = 0, np.empty(3)
    for k in range(target[2]):
        for j in range(target[1]):
            first, last = 0.0, target[0] - 1.0
            for axis in range(3):
                start[axis] = matrix[axis, 1] * j + matrix[axis, 2] * k + matrix[axis, 3]
                low, high = -0.5 - start[axis], source[axis] - 0.5 - start[axis]
                step = matrix[axis, 0]
                if step != 0:
                    first = max(first, min(low / step, high / step) - 1)
                    last = min(last, max(low / step, high / step) + 1)
                elif low > 0 or high <= 0:
                    last = -1.0
            if first > last:
                continue
            for i in range(int(first), int(last) + 1):
                x = start[0] + matrix[0, 0] * i
                y = start[1] + matrix[1, 0] * i
                z = start[2] + matrix[2, 0] * i
                if min(x, y, z) >= -0.5 and max(x - source[0], y - source[1], z - source[2]) < -0.5:
                    if count < voxels.size:
                        voxels[count] = (k * target[1] + j) * target[0] + i
                        places[0, count], places[1, count], places[2, count] = x, y, z
                    count += 1
    return count


def landing_voxels(
    matrix: Floats, target: tuple[int, ...], source: tuple[int, ...]
) -> tuple[Indices, Floats]:
    """Return the voxels of one image that an affine of indices takes into another, and where to.

    Each row is solved for its stretch inside, so a thin slice costs little in a large volume.
    """
    lengths = [np.array(shape[::-1], dtype=np.int64) for shape in (target, source)]
    matrix = np.ascontiguousarray(matrix)
    count = _walk(matrix, *lengths, np.empty(0, np.int64), np.empty((3, 0)))
    voxels, places = np.empty(count, np.int64), np.empty((3, count))
    _walk(matrix, *lengths, voxels, places)
    return voxels, places
