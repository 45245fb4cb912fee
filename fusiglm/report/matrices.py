"""Matrices of regions, drawn by hemisphere and hierarchy."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.edges import ENDS, EdgeGrid
from fusiglm.io.spaces.structures import Structures, read_structures
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike
from fusiglm.models.spaces.region_names import named_parts, side_of, without_side
from fusiglm.report.canvas import axes_at, axes_or_new, drawing, encode, literal

_SIDES = {"L": "left", None: "", "R": "right"}
# With more regions than this, only their groups are named.
_MOST_NAMED, _MOST_GROUPS = 60, 24


@dataclass(frozen=True)
class _Place:
    """Where a region is in the brain."""

    side: str | None
    path: tuple[str, ...]  # from the root of the hierarchy down to it


def _places(nodes: Sequence[str], structures: Structures) -> list[_Place]:
    labels = {without_side(name): label for label, name in structures.names.items()}
    labels |= {name: label for label, name in structures.names.items()}
    parts, places = named_parts(structures), []
    for name in nodes:
        side, bare = (None, name) if name in parts else (side_of(name), without_side(name))
        label = labels.get(name, labels.get(bare))
        above = structures.lineage(label)[:0:-1] if label is not None else []
        places.append(_Place(side, (*(without_side(structures.names[n]) for n in above), bare)))
    return places


def arrange(nodes: Sequence[str], structures: Structures) -> tuple[list[int], list[_Place]]:
    """Return the regions' order, with both hemispheres alike, and the group of each in it."""
    places = _places(nodes, structures)
    ranks = {n: rank for rank, n in enumerate(dict.fromkeys(n for p in places for n in p.path))}
    order = sorted(
        range(len(nodes)),
        key=lambda n: (list(_SIDES).index(places[n].side), [*map(ranks.get, places[n].path)]),
    )
    # A root that all regions have tells none of them apart.
    while len({p.path[0] for p in places}) == 1 and min(len(p.path) for p in places) > 1:
        places = [_Place(place.side, place.path[1:]) for place in places]
    # The groups are of the deepest level that keeps them few, and larger than single regions.
    most = min(_MOST_GROUPS, 2 * len(nodes) // 3)
    for depth in range(max(len(place.path) for place in places), -1, -1):
        groups = [_Place(places[n].side, places[n].path[:-1][:depth]) for n in order]
        if len(set(groups)) <= most:
            break
    return order, groups


def _mark_groups(ax: Any, groups: Sequence[_Place]) -> None:
    """Part the groups by lines, and name each to the right of its rows."""
    start = 0
    for group, members in groupby(groups):
        count = len(list(members))
        if start:
            style = {"color": "k", "lw": 1.2 if group.side != groups[start - 1].side else 0.4}
            ax.axhline(start - 0.5, **style)
            ax.axvline(start - 0.5, **style)
        name = " ".join(filter(None, [_SIDES[group.side], *group.path[-1:]]))
        if name and count >= len(groups) / _MOST_NAMED:
            ax.text(
                len(groups) - 0.5,
                start + (count - 1) / 2,
                f" {literal(name, 16)}",
                va="center",
                size=7,
            )
        start += count


def _draw(
    ax: Any,
    values: Floats,
    significant: Flags | None,
    grid: EdgeGrid,
    structures: Structures,
    label: str,
    vmax: float | None = None,
    cmap: Any = "RdBu_r",
) -> None:
    order, groups = arrange(grid.nodes, structures)
    square, count = grid.as_square(values)[np.ix_(order, order)], len(order)
    if significant is not None:
        marked = grid.as_square(significant, False)[np.ix_(order, order)]
        square[np.triu(~marked)] = np.nan
        rows, columns = np.nonzero(np.tril(marked))
        if count <= _MOST_NAMED:
            ax.scatter(columns, rows, s=min(220 / count, 16), c="k", edgecolors="w", lw=0.4)
    vmax = vmax or float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    colours = matplotlib.colormaps.get_cmap(cmap).with_extremes(bad="#e3e5e8")
    image = ax.imshow(square, colours, vmin=-vmax, vmax=vmax, interpolation="none")
    names = [literal(grid.nodes[n], 16) for n in order] if count <= _MOST_NAMED else []
    size = float(np.clip(300 / count, 5, 8))
    ax.set_xticks(range(len(names)), names, rotation=90, size=size)
    ax.set_yticks(range(len(names)), names, size=size)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    _mark_groups(ax, groups)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((0.5, 1.03, 0.5, 0.03)), location="top")
    bar.locator = matplotlib.ticker.MaxNLocator(4)
    bar.set_label(literal(label, 44))


def matrix_image(
    values: Floats,
    significant: Flags,
    grid: EdgeGrid,
    structures: Structures,
    label: str,
    svg: Path,
) -> str:
    count = len(grid.nodes)
    side = float(np.clip(0.16 * count, 2.2, 5.5))
    longest = min(max(map(len, grid.nodes)), 16) if count <= _MOST_NAMED else 0
    margin = 0.15 + 0.075 * longest
    with drawing(margin + side + 1.05, margin + side + 0.8) as figure:
        _draw(
            axes_at(figure, margin, margin, side, side),
            values,
            significant,
            grid,
            structures,
            label,
        )
        return encode(figure, svg=svg)


def _from_edges(table: pd.DataFrame, column: str) -> tuple[Floats, EdgeGrid]:
    """Return a column of a table that has a row for each edge."""
    ends = table[list(ENDS)].astype(str).to_numpy()
    grid = EdgeGrid.of(list(dict.fromkeys(ends.ravel())))
    a, b = pd.Index(grid.nodes).get_indexer(ends.ravel()).reshape(-1, 2).T
    square = np.full((len(grid.nodes),) * 2, np.nan)
    square[a, b] = square[b, a] = table[column]
    return square[*grid.ends], grid


def _read_edges(path: PathLike) -> pd.DataFrame | None:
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
        A matrix over `region_a` and `region_b`, or its file; the result of `estimate_connectivity`,
        whose correlations are drawn; or an `_edges.tsv`, whose effects and significant edges are.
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
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    import xarray as xr

    from fusiglm.io.images.dataarrays import edges_of, load_map
    from fusiglm.models.arrays.template import EdgeTemplate

    marks = None
    if isinstance(matrix, str | os.PathLike):
        matrix = edges if (edges := _read_edges(matrix)) is not None else load_map(matrix)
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
    flags, ax = None if marks is None else np.nan_to_num(marks) != 0, axes_or_new(ax)
    _draw(ax, values, flags, grid, read_structures(region_names), label or name, vmax, cmap)
    return ax
