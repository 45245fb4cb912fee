"""Where one image of vessels may lie in another: all shifts at each of some angles.

At each angle one cross-correlation gives every shift. Its sum is divided by the root of the
overlap, so that a small overlap cannot win by chance.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.space.agreement import LEAST_OVERLAP
from fusiglm.core.space.sampling import moved
from fusiglm.core.space.vessels import Vessels

# In degrees: about the normal of a flat template, and about each axis of a volume.
_IN_PLANE, _IN_SPACE = np.arange(-40, 41, 5), np.arange(-18, 19, 9)
# A place with less than this share of the best one's score is not worth refining.
HOPELESS = 0.6


def _turn(vector: Floats) -> Floats:
    return np.asarray(Rotation.from_rotvec(vector).as_matrix())


def _flattened(turn: Floats, moving: Vessels, fixed: Vessels) -> Floats | None:
    """Tilt a rotation until it lays one flat image on another, if that takes under 45 degrees."""
    normal = turn @ moving.normal
    cosine = float(normal @ fixed.normal)
    if abs(cosine) <= 0.707:
        return None
    axis, angle = np.cross(normal, np.sign(cosine) * fixed.normal), np.arccos(min(abs(cosine), 1.0))
    return _turn(axis / np.sinc(angle / np.pi)) @ turn


def orientations(moving: Vessels, fixed: Vessels) -> list[Floats]:
    """Return the rotations to start from: none, and then those for depth along another axis.

    All are about x, so none swaps left and right. A slice is never turned over in its own plane.
    """
    turns = [_turn(np.array([quarter * np.pi / 2, 0, 0])) for quarter in (0, 1, 3, 2)]
    if fixed.thin_axis is None:
        return turns
    flat = [_flattened(turn, moving, fixed) for turn in turns]
    return [flat[0]] if flat[0] is not None else [turn for turn in flat if turn is not None]


def _turns(fixed: Vessels) -> Iterator[Floats]:
    if fixed.thin_axis is not None:
        return (_turn(np.radians(angle) * fixed.normal) for angle in _IN_PLANE)
    return (_turn(np.radians(angles) @ fixed.directions) for angles in product(_IN_SPACE, repeat=3))


def _splatted(places: Floats, values: Floats, shape: tuple[int, ...]) -> Array:
    """Return the means of some values in the voxels nearest to them, and which voxels have any."""
    voxels, size = (
        np.ravel_multi_index(tuple(np.rint(places[::-1]).astype(int)), shape),
        np.prod(shape),
    )
    counts = np.bincount(voxels, minlength=size)
    means = np.bincount(voxels, values, size) / np.maximum(counts, 1)
    return np.array([means, counts > 0], np.float32).reshape(2, *shape)


def candidates(moving: Vessels, fixed: Vessels, start: Floats, count: int) -> list[Floats]:
    """Return the best 4 by 4s from the world of one coarse detail to that of the other."""
    known = np.flatnonzero(np.isfinite(moving.values))
    points, values = moving.frame.points(known), moving.values.ravel()[known].astype(np.float64)
    affine, trials = fixed.frame.affines[0], []
    for turn in _turns(fixed):
        matrix = np.eye(4)
        matrix[:3, :3] = turn @ start
        places = moved(np.linalg.inv(affine) @ matrix, points)
        matrix[:3, 3] = -affine[:3, :3] @ places.min(axis=1)
        trials.append((matrix, places - places.min(axis=1, keepdims=True)))
    extent = (
        np.rint(np.max([places.max(axis=1) for _, places in trials], axis=0))[::-1].astype(int) + 1
    )
    shape = tuple(map(fft.next_fast_len, extent + fixed.frame.shape - 1))
    image = fixed.values[0]
    spectra = fft.rfftn(
        np.array([np.nan_to_num(image), np.isfinite(image)], np.float32), shape, (1, 2, 3)
    )
    found = []
    for matrix, places in trials:
        own = _splatted(places, values, tuple(extent))
        sums, overlaps = fft.irfftn(
            spectra * fft.rfftn(own, shape, (1, 2, 3)).conj(), shape, (1, 2, 3)
        )
        least = LEAST_OVERLAP * min(own[1].sum(), overlaps.max())
        scores = np.where(overlaps > least, sums / np.sqrt(np.maximum(overlaps, 1)), -np.inf)
        # The second peak at an angle may be the true one, as where a pattern repeats.
        for _ in range(2):
            peak = np.array(np.unravel_index(np.argmax(scores), shape))
            shift, placed = np.where(peak < fixed.frame.shape, peak, peak - shape), matrix.copy()
            placed[:3, 3] += affine[:3, :3] @ shift[::-1]
            found.append((scores[tuple(peak)], placed))
            reach = [0 if axis == fixed.thin_axis else 2 for axis in range(3)]
            near = (
                np.arange(p - r, p + r + 1) % n for p, r, n in zip(peak, reach, shape, strict=True)
            )
            scores[np.ix_(*near)] = -np.inf
    chosen: list[Floats] = []
    found.sort(key=lambda each: -each[0])
    for score, matrix in found:
        if len(chosen) == count or not score > max(HOPELESS * found[0][0], 0):
            break
        if all(distance(matrix, other, moving) > 2.5 * fixed.voxel_mm for other in chosen):
            chosen.append(matrix)
    return chosen


def distance(first: Floats, second: Floats, image: Vessels) -> float:
    """Return the root mean square of how far apart two matrices put an image's voxels, in mm."""
    return float(np.sqrt(np.mean(np.sum(moved(first - second, image.known_points) ** 2, axis=0))))
