"""Matrices of regions, from arrays or from the tables that an analysis writes."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.dataarrays import edges_of, load_map
from fusiglm.io.images.edges import ENDS, EdgeGrid
from fusiglm.io.spaces.structures import read_structures
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike
from fusiglm.models.arrays.template import EdgeTemplate
from fusiglm.plotting.axes import colours_of, draw
from fusiglm.report.matrices import matrix_panel, symmetric_scale


def _from_edges(table: pd.DataFrame, column: str) -> tuple[Floats, EdgeGrid]:
    """Return a column of a table that has a row for each edge."""
    ends = table[list(ENDS)].astype(str).to_numpy()
    grid = EdgeGrid.of(list(dict.fromkeys(ends.ravel())))
    a, b = pd.Index(grid.nodes).get_indexer(ends.ravel()).reshape(-1, 2).T
    square = np.full((len(grid.nodes),) * 2, np.nan)
    square[a, b] = square[b, a] = table[column]
    return square[*grid.ends], grid


def _read_edges(path: PathLike) -> pd.DataFrame | None:
    if os.fspath(path).lower().endswith(".nc"):
        return None
    table = read_table(path, ENDS)
    if ENDS[1] not in table:
        return None
    numbers = {
        name: table.numbers(name) for name in ("effect", "z", "significant") if name in table
    }
    return pd.DataFrame({end: table.text(end) for end in ENDS} | numbers)


def plot_matrix(
    matrix: Any,
    significant: Any = None,
    *,
    region_names: PathLike | None = None,
    label: str | None = None,
    vmax: float | None = None,
    cmap: Any = "RdBu_r",
    ax: Any = None,
) -> Any:
    """Draw a matrix of regions, with the left hemisphere first.

    Parameters
    ----------
    matrix : DataArray, Dataset, DataFrame or path
        A matrix over `region_a` and `region_b`, or its file; a square DataFrame; the result of
        `estimate_connectivity`, whose correlations are drawn; or an `_edges.tsv`, whose effects
        and significant edges are.
    significant : DataArray or path, optional
        A matrix that is true, or not zero, at the edges to mark, such as `threshold_map`'s. The
        half above the diagonal then shows those alone.
    region_names : path, optional
        The atlas's table of names. If it has a hierarchy, the regions are grouped by it.
    label : str, optional
        That of the colour bar.
    vmax : float, optional
        The colours run from `-vmax` to `vmax`; by default they span the values.
    cmap : str or Colormap
        A colour map of Matplotlib's.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    marks = None
    if isinstance(matrix, str | os.PathLike):
        matrix = edges if (edges := _read_edges(matrix)) is not None else load_map(matrix)
    if isinstance(matrix, pd.DataFrame) and ENDS[0] in matrix and ENDS[1] not in matrix:
        matrix = matrix.set_index(ENDS[0])
    if isinstance(matrix, pd.DataFrame) and list(matrix.index) == list(matrix.columns):
        matrix = xr.DataArray(matrix.to_numpy(), {end: list(matrix.index) for end in ENDS})
    if isinstance(matrix, pd.DataFrame) and {*ENDS, "z"} <= set(matrix):
        name = "effect" if "effect" in matrix else "z"
        values, grid = _from_edges(matrix, name)
        marks = _from_edges(matrix, "significant")[0] if "significant" in matrix else None
    else:
        array = matrix["correlation"] if hasattr(matrix, "data_vars") else matrix
        if not hasattr(array, "dims") or not (own := edges_of(array)):
            raise InputError(
                "plot_matrix takes a matrix over region_a and region_b, or a table of edges."
            )
        name, grid = str(array.name or ""), own
        values = EdgeTemplate.on(grid, "matrix").flatten(array, "matrix")
    if significant is not None:
        marks = EdgeTemplate.on(grid, "matrix").flatten(significant, "significant")
        if np.nanmin(marks) >= 0 and np.nanmax(marks) <= 1 and np.any(np.nan_to_num(marks) % 1):
            raise InputError(
                "significant looks like p-values. Give a thresholded matrix, or p < 0.05."
            )
    flags = None if marks is None else np.nan_to_num(marks) != 0
    scale = symmetric_scale(np.array([vmax]) if vmax else values, label or name, colours_of(cmap))
    return draw(matrix_panel(values, flags, grid, read_structures(region_names), scale), ax)
