"""The file of time courses, of a run, an animal or a group."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.readouts.curves import Axes, Curves
from fusiglm.io.images.grid import Grid
from fusiglm.io.stored.grids import grid_variables, stored_grid
from fusiglm.io.stored.netcdf import Variable, read_netcdf, write_netcdf
from fusiglm.io.text import PathLike

_ARRAYS = ("effect", "variance", "dof")


@dataclass(frozen=True)
class StoredCourses:
    curves: Curves
    grid: Grid
    # The units; and of clusters, the map and the number that each region's name stands for.
    info: dict[str, Any]


def save_courses(path: Path, stored: StoredCourses) -> Path:
    (curves, grid), axes = (stored.curves, stored.grid), stored.curves.axes
    dims, shape = ("condition", "delay", *grid.dims), (*curves.effect.shape[:2], *grid.shape)
    variables: dict[str, Variable] = {
        name: (dims, values.reshape(shape))
        for name, values in zip(_ARRAYS, curves.arrays, strict=True)
    }
    labels = {"condition": list(axes.conditions), "delay": axes.delays.tolist()}
    metadata = {"grid": grid.to_json(), "info": stored.info, **labels}
    variables |= grid_variables(grid)
    return write_netcdf(path, "timecourses", variables, grid.coords | labels, metadata, 1)


@dataclass(frozen=True)
class CourseFile:
    """Its arrays are read only when they are asked for, since a group's would not fit together."""

    path: Path
    axes: Axes
    grid: Grid
    info: dict[str, Any]

    @classmethod
    def of(cls, path: PathLike) -> "CourseFile":
        with read_netcdf(Path(path), "timecourses") as (file, metadata):
            axes = Axes(tuple(metadata["condition"]), np.array(metadata["delay"]))
            return cls(Path(path), axes, stored_grid(file, metadata), metadata["info"])

    def read(self, conditions: tuple[str, ...] | None = None) -> Curves:
        """Return those of `conditions` that the file has; by default all."""
        own = self.axes.conditions
        rows = [row for row, name in enumerate(own) if conditions is None or name in conditions]
        shape = (len(rows), self.axes.delays.size, self.grid.size)
        with read_netcdf(self.path, "timecourses") as (file, _):
            arrays = [np.array([file[name][row] for row in rows], np.float32) for name in _ARRAYS]
        axes = Axes(tuple(own[row] for row in rows), self.axes.delays)
        return Curves(axes, *(values.reshape(shape) for values in arrays))
