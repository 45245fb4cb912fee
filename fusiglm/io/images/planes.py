"""The parts of a recording that are acquired at once, and so move and flash as one."""

import numpy as np

from fusiglm.core.arrays import Indices
from fusiglm.io.images.frames import Recording

# A stack with fewer slices cannot show motion across them.
_THINNEST_VOLUME = 6


def _split(voxels: Indices, clocks: Indices) -> list[Indices]:
    """Cut a `(k, j, i)` pose along the axis of its sweep, or else along its shortest."""
    swept = [axis for axis in range(3) if np.ptp(clocks[voxels], axis=axis).any()]
    axis = swept[0] if swept else int(np.argmin(voxels.shape))
    return np.split(voxels, voxels.shape[axis], axis)


def _poses(recording: Recording) -> list[Indices]:
    return list(recording.grid.as_images(np.arange(recording.grid.size)))


def planes(recording: Recording) -> list[Indices]:
    """Return the voxels of each plane. Regions count as one for each clock."""
    clocks = recording.clock_of_voxel
    if recording.grid.regions:
        return [np.flatnonzero(clocks == number) for number in range(recording.n_clocks)]
    found = [plane.ravel() for pose in _poses(recording) for plane in _split(pose, clocks)]
    return [np.sort(own[clocks[own] == n]) for own in found for n in np.unique(clocks[own])]


def rigid_parts(recording: Recording) -> list[Indices]:
    """Return the `(k, j, i)` voxels of each volume that has one clock, and of each other plane."""
    clocks, parts = recording.clock_of_voxel, []
    for pose in [] if recording.grid.regions else _poses(recording):
        is_volume = min(pose.shape) >= _THINNEST_VOLUME and not np.ptp(clocks[pose])
        parts += [pose] if is_volume else _split(pose, clocks)
    return parts
