"""A grid in a fit or a contrast file. Of a template, only the covered voxels are stored."""

from typing import Any

import numpy as np

from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.edges import EdgeGrid
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.views import View
from fusiglm.io.stored.netcdf import Variable


def grid_variables(grid: Grid) -> dict[str, Variable]:
    if not isinstance(grid, CoveredGrid):
        return {}
    return {"template_voxel": (grid.dims, grid.voxels.astype(np.int32))}


def stored_grid(file: Any, metadata: dict[str, Any]) -> Grid:
    stored = metadata["grid"]
    if "edges_between" in stored:
        return EdgeGrid.of(stored["edges_between"])
    if "template" not in stored:
        return Grid.from_json(stored)
    voxels, view = file["template_voxel"][()].astype(np.intp), stored["view"]
    return CoveredGrid.of(Grid.from_json(stored["template"]), voxels, view and View(**view))
