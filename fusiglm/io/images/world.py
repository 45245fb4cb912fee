"""An affine recovered from world coordinates x, y and z that are given for every voxel."""

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.io.images.grid import VOXEL_AXES, WORLD_AXES, Grid


def has_places(array: xr.DataArray, grid: Grid) -> bool:
    """Say whether an array over voxel axes has world coordinates, as xarray saves confusius's."""
    named = [name for name in WORLD_AXES if name in array.coords]
    over_voxels = set(grid.dims) <= {"pose", *VOXEL_AXES}
    usable = all(
        set(array[n].dims) <= set(grid.dims) and array[n].dtype.kind in "iuf" for n in named
    )
    return over_voxels and usable and len(named) >= 2


def _with_thickness(affine: Floats, lengths: list[int], thickness: Floats) -> Floats:
    """Give each axis of length one a direction, at right angles to the others."""
    thin = [axis for axis, length in enumerate(lengths) if length == 1]
    for axis in thin:
        known = affine[:3, :3][:, affine[:3, :3].any(axis=0)]
        free = np.eye(3) - known @ np.linalg.pinv(known) if known.size else np.eye(3)
        along = axis if free[axis, axis] > 0.25 else int(np.argmax(np.diag(free)))
        affine[:3, axis] = free[:, along] / np.linalg.norm(free[:, along]) * thickness[along]
    return affine


def affine_of_places(array: xr.DataArray, grid: Grid, one_mm: float) -> Floats | None:
    """Return the affine, or one per pose, in the coordinates' unit; None if they are not even."""
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    places, thickness = [], []
    for name in WORLD_AXES[::-1]:
        given = array[name].variable if name in array.coords else xr.Variable((), 0.0)
        places.append(grid.as_images(given.set_dims(sizes).values.astype(np.float64).ravel()))
        thickness.append(float(given.attrs.get("voxdim", one_mm)))
    # As (pose, world axis, i, j, k).
    world = np.array(places).transpose(1, 0, 4, 3, 2)
    lengths, affines = list(world.shape[2:]), []
    indices = np.indices(lengths).reshape(3, -1)
    for pose in world:
        affine, origin = np.eye(4), pose[:, 0, 0, 0]
        ends = np.c_[pose[:, -1, 0, 0], pose[:, 0, -1, 0], pose[:, 0, 0, -1]]
        affine[:3, :3] = (ends - origin[:, None]) / np.maximum(np.array(lengths) - 1, 1)
        affine[:3, 3] = origin
        error = affine[:3, :3] @ indices + origin[:, None] - pose.reshape(3, -1)
        steps = np.linalg.norm(affine[:3, :3], axis=0)[np.array(lengths) > 1]
        if steps.size and not np.abs(error).max() < 1e-2 * steps.min():
            return None
        affines.append(_with_thickness(affine, lengths, np.array(thickness)))
    return np.array(affines) if "pose" in grid.dims else affines[0]
