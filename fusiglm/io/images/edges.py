"""The edges between regions as a grid, and as the square tables that show them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.errors import InputError
from fusiglm.core.numerics.layout import Layout, edge_ends
from fusiglm.io.images.grid import Grid
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_header, side_by_side, write_table

ENDS = ("region_a", "region_b")
_ROW = "contrast_row"


@lru_cache(maxsize=2)
def _places(n_nodes: int) -> Indices:
    """Return the edge of each cell of a matrix, and on the diagonal one past the last."""
    a, b = edge_ends(n_nodes)
    places = np.full((n_nodes, n_nodes), a.size)
    places[a, b] = places[b, a] = np.arange(a.size)
    return places


@dataclass(frozen=True, kw_only=True)
class EdgeGrid(Grid):
    """Flat arrays run over the pairs above the diagonal of a matrix of `nodes`, row by row."""

    nodes: tuple[str, ...]

    @classmethod
    def of(cls, nodes: Sequence[str]) -> "EdgeGrid":
        return cls(("edge",), (len(nodes) * (len(nodes) - 1) // 2,), nodes=tuple(nodes))

    def to_json(self) -> dict[str, Any]:
        return {"edges_between": list(self.nodes)}

    @property
    def ends(self) -> Indices:
        return edge_ends(len(self.nodes))

    @property
    def key_columns(self) -> dict[str, list[str]]:
        nodes = np.array(self.nodes, dtype=object)
        return dict(zip(ENDS, nodes[self.ends].tolist(), strict=True))

    @cached_property
    def names(self) -> list[str]:
        return list(map(" \u2013 ".join, zip(*self.key_columns.values(), strict=True)))

    @property
    def suffix(self) -> str:
        return ".tsv"

    @property
    def layout(self) -> Layout:
        return Layout(self.shape, (False,), ends=self.ends)

    def as_square(self, values: Array, diagonal: Any = np.nan) -> Array:
        """Return `(..., edges)` values as symmetric matrices."""
        padded = np.concatenate([values, np.full((*values.shape[:-1], 1), diagonal)], axis=-1)
        return padded.take(_places(len(self.nodes)), axis=-1)

    def of_square(self, square: Array, source: object) -> Array:
        """Return the edges of `(..., nodes, nodes)` matrices."""
        above, below = square[..., *self.ends], square[..., *self.ends[::-1]]
        if not np.allclose(above, below, rtol=1e-5, atol=1e-8, equal_nan=True):
            raise InputError(f"{source}: the matrix is not symmetric. Fill in both its halves.")
        return above

    def united(self, others: Sequence[Grid]) -> "EdgeGrid":
        nodes = (node for grid in (self, *others) for node in getattr(grid, "nodes", ()))
        return self.of(list(dict.fromkeys(nodes)))

    def index_into(self, other: Grid, names: tuple[object, object]) -> Indices:
        if not isinstance(other, EdgeGrid):
            raise InputError(
                f"{names[1]}: it is no matrix of regions, as {names[0]} is. Give one kind of map."
            )
        if other.nodes == self.nodes:
            return np.arange(self.size)
        known = {name: place for place, name in enumerate(other.nodes)}
        a, b = np.array([known.get(name, -1) for name in self.nodes])[self.ends]
        return np.where((a < 0) | (b < 0), -1, _places(len(other.nodes))[a, b])


def write_square(path: Path, values: Array, grid: EdgeGrid) -> Path:
    """Write `(rows, edges)` values as a square table. Those of an F contrast follow each other."""
    keys: dict[str, Any] = {ENDS[0]: grid.nodes * len(values)}
    if len(values) > 1:
        keys[_ROW] = np.arange(1, len(values) + 1).repeat(len(grid.nodes))
    columns = dict(zip(grid.nodes, np.concatenate(grid.as_square(values)).T, strict=True))
    return write_table(path, side_by_side(keys, columns))


def is_square_table(path: Path) -> bool:
    return path.is_file() and read_header(path)[:1] == [ENDS[0]]


def read_square(table: Table) -> tuple[Floats, EdgeGrid]:
    """Return the `(rows, edges)` values of a square table, and their grid."""
    rows = [name or "" for name in table.text(ENDS[0])]
    grid, columns = EdgeGrid.of(list(dict.fromkeys(rows))), list(table.columns)
    count = len(grid.nodes)
    columns = columns[2 if len(rows) > count else 1 :]
    is_square = len(columns) == count > 1 and rows == list(grid.nodes) * (len(rows) // count)
    # Writing and reading respell the column of a region that is named like a key.
    bare = [[name.rstrip("_").casefold() for name in own] for own in (columns, grid.nodes)]
    if not is_square or bare[0] != bare[1]:
        raise table.error(
            f"a matrix needs the regions in its first column, {ENDS[0]}, and then a column for "
            "each, in the same order."
        )
    square = np.column_stack([table.numbers(name) for name in columns]).reshape(-1, count, count)
    return grid.of_square(square, table.path), grid
