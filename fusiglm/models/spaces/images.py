"""An image that has a place in the world, from a file or from a labelled array."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.errors import InputError, naming
from fusiglm.core.space.placement import Frame
from fusiglm.core.space.sampling import nearest_voxels
from fusiglm.core.space.vessels import Vessels
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.grid import VOXEL_AXES, Grid
from fusiglm.io.images.recordings import read_grid, read_image
from fusiglm.io.spaces.stored_affines import affines_of_array, affines_of_file
from fusiglm.io.spaces.transforms import check_invertible
from fusiglm.io.text import absolute


def frame_of(grid: Grid, source: object) -> Frame:
    with naming(source):
        if isinstance(grid, CoveredGrid):
            raise InputError("it is on a template already. Give the contrast of its own grid.")
        if (affines := grid.affines_mm()) is None or not any(grid.joined):
            raise InputError(
                "it has no place in space, so no transform applies to it. Give an image with an "
                "affine, or with evenly spaced coordinates."
            )
        n_poses = grid.size // int(np.prod(grid.image_shape))
        if len(affines) != n_poses:
            raise InputError(f"its {n_poses} poses have one affine. Give each pose its own.")
        whole = np.tile(np.eye(4), (n_poses, 1, 1))
        whole[:, :3] = affines
        check_invertible(whole, "its affine")
    return Frame(grid.image_shape, whole)


def in_image_order(values: Array, grid: Grid) -> Array:
    """Reorder `(..., voxels)` values from a grid's flat order to (pose, k, j, i)."""
    ranking = grid.ranking()
    return values if ranking is None else values[..., np.argsort(ranking)]


def in_grid_order(values: Array, grid: Grid) -> Array:
    ranking = grid.ranking()
    return values if ranking is None else values[..., ranking]


@dataclass(frozen=True)
class Image:
    """Its values are read only when they are asked for."""

    source: str
    grid: Grid
    array: Any = None  # the DataArray, if it is not a file

    @classmethod
    def of(cls, given: Any, name: str = "image") -> "Image":
        if isinstance(given, str | os.PathLike):
            return cls(str(absolute(given)), read_grid(given))
        if not hasattr(given, "dims"):
            raise TypeError(f"{name} must be a path or a DataArray, which says where it lies.")
        from fusiglm.io.images.labelled import grid_of

        return cls(name, grid_of(given, ("time", "contrast_dim")), given)

    @cached_property
    def values(self) -> Array:
        """Flat, in the grid's order."""
        if self.array is None:
            return read_image(self.source)[0]
        if self.array.size != self.grid.size:
            raise InputError(f"{self.source} holds several maps or frames. Give a single one.")
        return np.ravel(self.array.values)

    @cached_property
    def frame(self) -> Frame:
        return frame_of(self.grid, self.source)

    @cached_property
    def volume(self) -> Grid:
        """The grid over k, j and i of an image that is one volume, as a template must be."""
        if len(self.frame.affines) > 1:
            raise InputError(f"{self.source}: it has several poses. Give one volume.")
        affine = np.reshape(self.grid.affine or (), (4, 4)).tolist()
        return Grid(VOXEL_AXES, self.frame.shape, affine, self.grid.unit, self.grid.nifti)

    @property
    def is_nifti(self) -> bool:
        return self.array is None and self.grid.nifti != {}

    def vessels(self, values: Array | None = None) -> Vessels:
        """Return its own values, or others on its grid, as registration takes them."""
        values = self.values if values is None else values
        return Vessels.of(self.frame, in_image_order(values, self.grid))

    def stored_affines(self) -> dict[str, Any]:
        if self.array is None:
            return affines_of_file(Path(self.source), self.grid)
        return affines_of_array(self.array.attrs, self.grid)

    def voxels_at(self, points: Floats) -> Indices:
        """Return the flat voxel that each point of the world lies in, or -1."""
        found = nearest_voxels(self.frame.places(points), self.volume.shape)
        ranking = self.grid.ranking()
        return found if ranking is None else np.where(found < 0, -1, np.argsort(ranking)[found])
