"""The planes of an image that a figure shows, the right way up and side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.grid import Grid, pick
from fusiglm.io.images.views import View, upright
from fusiglm.report.drawing.colours import BLACK, WHITE
from fusiglm.report.drawing.panel import BARE, Mark, Panel, Picture, Rule, Segments, Text

_MOST_PLANES, _MOST_TEMPLATE_PLANES = 24, 6
# A template is cut along the slices in it if a plane then holds this many times as much of them.
_WORTH_TILTING = 1.2


def _choose(planes: Indices, strength: Floats, most: int, *, is_tilted: bool) -> Indices:
    """Show each stretch of planes by the one with its strongest result, or else its fullest."""
    counts, peaks = np.bincount(planes), np.zeros(planes.max() + 1)
    np.maximum.at(peaks, planes, strength)
    is_worthy = (counts > 0.3 * counts.max()) | (peaks > 0)
    if is_tilted:
        # The faces of a tilted slice are steps, which would show as stripes.
        beside = np.pad(counts, 1)
        is_worthy &= counts > 0.9 * np.maximum(beside[:-2], beside[2:])
    worthy = np.flatnonzero(is_worthy)
    chosen = []
    for some in np.array_split(worthy, min(worthy.size, most)):
        from_middle = np.abs(some - some.mean())
        chosen.append(some[np.lexsort((from_middle, -counts[some], -peaks[some]))[0]])
    return np.array(chosen)


def _tilt(planes: Indices, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """Return by how many planes a tilted slice is off its middle, in each row and column."""
    terms = np.c_[rows - rows.mean(), columns - columns.mean()]
    slopes = np.linalg.lstsq(terms.T @ terms, terms.T @ planes)[0]
    down, across = np.indices(shape)
    offsets = np.rint((down - rows.mean()) * slopes[0] + (across - columns.mean()) * slopes[1])
    tilted = planes - offsets[rows, columns].astype(np.intp)
    gain = np.bincount(tilted - tilted.min()).max() / np.bincount(planes).max()
    return offsets.astype(np.intp) * (gain > _WORTH_TILTING)


@dataclass(frozen=True)
class Mosaic:
    grid: Grid  # the whole of it, for a part of a template
    view: View
    numbers: Indices  # of the planes, through the poses
    voxels: Indices  # (planes, height, width)
    n_planes: int

    @classmethod
    def of(cls, grid: Grid, strength: Floats, most: int | None = None) -> "Mosaic":
        if isinstance(grid, CoveredGrid):
            whole, view, usual = grid.whole, grid.view or upright(grid.whole), _MOST_TEMPLATE_PLANES
        else:
            whole, view, usual = grid, upright(grid), _MOST_PLANES
        # Indices come as (pose, i, j, k), and a view counts its axes from k.
        through, down, across = 3 - view.through, 3 - view.down, 3 - view.across
        indices, lengths = grid.world(np.arange(grid.size))[0], (0, *whole.image_shape[::-1])
        shape, planes = (lengths[down], lengths[across]), indices[:, through]
        tilt = np.zeros(shape, dtype=np.intp)
        if isinstance(grid, CoveredGrid):
            tilt = _tilt(planes, indices[:, down], indices[:, across], shape)
            planes = np.clip(
                planes - tilt[indices[:, down], indices[:, across]], 0, lengths[through] - 1
            )
        planes = planes + indices[:, 0] * lengths[through]
        numbers = _choose(planes, strength, most or usual, is_tilted=bool(tilt.any()))
        places = np.empty((numbers.size, *shape, 4), dtype=np.intp)
        places[..., 0], places[..., through] = np.divmod(numbers[:, None, None], lengths[through])
        places[..., through] = np.clip(places[..., through] + tilt, 0, lengths[through] - 1)
        places[..., down], places[..., across] = np.indices(shape)
        places = places[:, :: -1 if view.flips_down else 1, :: -1 if view.flips_across else 1]
        voxels = whole.voxels_at(places.reshape(-1, 4)).reshape(places.shape[:3])
        return cls(whole, view, numbers, voxels, whole.size // voxels[0].size)

    @property
    def points(self) -> Floats:
        """The `(3, voxels)` places in the world of all that is shown."""
        return self.grid.world(self.voxels.ravel())[1].T

    def cut(self, values: Array, grid: Grid | None = None) -> Floats:
        """Return flat values as `(planes, height, width)`; NaN where `grid` does not cover them."""
        if not isinstance(grid, CoveredGrid):
            return values[self.voxels].astype(np.float64)
        return pick(values, grid.places_of(self.voxels))

    @property
    def _rows_and_columns(self) -> tuple[int, int]:
        count = self.numbers.size
        columns = min(count, int(np.ceil(np.sqrt(1.5 * count))))
        return -(-count // columns), columns

    @property
    def _voxel_mm(self) -> Floats | None:
        """A voxel's height and width, if they are known."""
        sizes = self.grid.voxel_size_mm()
        shown = None if sizes is None else sizes[[self.view.down, self.view.across]]
        return shown if shown is not None and shown.all() else None

    @property
    def _stretch(self) -> float:
        return 1.0 if self._voxel_mm is None else float(self._voxel_mm[0] / self._voxel_mm[1])

    @property
    def aspect(self) -> float:
        """The picture's height over its width."""
        (rows, columns), (_, height, width) = self._rows_and_columns, self.voxels.shape
        return rows * height * self._stretch / (columns * width)

    def _tiled(self, planes: Array, fill: float) -> Array:
        (rows, columns), (count, height, width, *rest) = self._rows_and_columns, planes.shape
        cells = np.full((rows * columns, height, width, *rest), fill, planes.dtype)
        cells[:count] = planes
        cells = cells.reshape(rows, columns, height, width, *rest).swapaxes(1, 2)
        return cells.reshape(rows * height, columns * width, *rest)

    def panel(self, colours: Floats, more: Sequence[Mark] = ()) -> Panel:
        """Return `(planes, height, width, 3)` colours, with the planes' numbers and a scale."""
        (rows, columns), (_, height, width) = self._rows_and_columns, self.voxels.shape
        marks: list[Mark] = [Picture(self._tiled(colours, 1.0)), *more]
        for place, number in enumerate(self.numbers if self.n_planes > 1 else ()):
            x, y = place % columns * width - 0.5, place // columns * height - 0.5
            marks.append(Text(x, y, str(number), WHITE, 10, "left", (2, 8), behind=BLACK))
        marks += [Rule("y", row * height - 0.5, WHITE, 1.4) for row in range(1, rows)]
        marks += [Rule("x", column * width - 0.5, WHITE, 1.4) for column in range(1, columns)]
        bar = None if self._voxel_mm is None else _scale_bar(columns * width, self._voxel_mm[1])
        return Panel(marks, "", BARE, BARE, "none", aspect=self._stretch, scale_bar=bar)

    def outline(self, labels: Indices) -> Segments:
        """Return the borders between the labels of the voxels that are shown."""
        tiled = self._tiled(labels.reshape(self.voxels.shape), 0)
        edges = np.vstack([_borders(tiled), _borders(tiled.T)[:, [1, 0, 3, 2]]])
        # The borders of a fine atlas would hide the image.
        length = np.abs(edges[:, 2:] - edges[:, :2]).sum()
        return Segments(edges, "#b8f4ff", 1.0 if length < 0.2 * tiled.size else 0.4)


def _borders(labels: Indices) -> Floats:
    """Return the unbroken level lines that part a row's labels from the next row's."""
    differs = np.diff(labels, axis=0) != 0
    rows, ends = np.nonzero(np.diff(differs, axis=1, prepend=False, append=False))
    y = rows[::2] + 0.5
    return np.c_[ends[::2] - 0.5, y, ends[1::2] - 0.5, y]


def _scale_bar(n_voxels: int, voxel_mm: float) -> tuple[float, str]:
    longest = n_voxels * voxel_mm / 4
    power = 10 ** np.floor(np.log10(longest))
    length = max(step * power for step in (1, 2, 5) if step * power <= longest * 1.001)
    return length / voxel_mm, f"{length:g} mm"
