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


def inverse(affine: Array) -> Floats:
    return np.asarray(np.linalg.inv(affine), np.float64)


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
    ni, nj, nk = lengths[0], lengths[1], lengths[2]
    for point in range(places.shape[1]):
        x, y, z = places[0, point], places[1, point], places[2, point]
        if not (-0.5 <= x < ni - 0.5 and -0.5 <= y < nj - 0.5 and -0.5 <= z < nk - 0.5):
            out[:, point] = np.nan
            continue
        x, y, z = min(max(x, 0), ni - 1), min(max(y, 0), nj - 1), min(max(z, 0), nk - 1)
        own = (int(z + 0.5) * nj + int(y + 0.5)) * ni + int(x + 0.5)
        i, j, k = int(x), int(y), int(z)
        x, y, z = x - i, y - j, z - k
        for row in range(len(values)):
            total, weight = 0.0, 0.0
            for above in range(2 if z > 0 else 1):
                for below in range(2 if y > 0 else 1):
                    start = ((k + above) * nj + j + below) * ni + i
                    share = (z if above else 1 - z) * (y if below else 1 - y)
                    left, right = values[row, start], values[row, start + (x > 0)]
                    if np.isfinite(left):
                        total += share * (1 - x) * left
                        weight += share * (1 - x)
                    if np.isfinite(right):
                        total += share * x * right
                        weight += share * x
            out[row, point] = total / weight if np.isfinite(values[row, own]) else np.nan


def linear(values: Floats, shape: tuple[int, ...], places: Floats) -> Floats:
    """Interpolate `(rows, voxels)` values.

    A place has a value only if the voxel that it lies in has one. Missing neighbours get no
    weight, so they neither spread nor pull the values at an edge towards zero.
    """
    out = np.empty((len(values), places.shape[1]))
    lengths = np.array(shape[::-1], dtype=np.int64)
    _blend(np.ascontiguousarray(values, np.float64), lengths, np.ascontiguousarray(places), out)
    return out


def independent_share(shape: tuple[int, ...], places: Floats) -> float:
    """Return the mean share of independent noise's variance that `linear` leaves."""
    some = places[:, :: places.shape[1] // 997 + 1]
    beyond = np.clip(some, 0, np.array(shape[::-1])[:, None] - 1) % 1
    return float(np.mean(np.prod(beyond**2 + (1 - beyond) ** 2, axis=0))) if some.size else 1.0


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
