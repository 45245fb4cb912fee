"""The planes of an image that a figure shows, the right way up and side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.transforms import offset_copy

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.grid import Grid, pick
from fusiglm.io.images.views import View, upright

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

    def draw(self, ax: Any, colours: Floats) -> None:
        """Draw `(planes, height, width, 3)` colours, with the planes' numbers and a scale."""
        (rows, columns), (count, height, width) = self._rows_and_columns, self.voxels.shape
        # Matplotlib resamples bytes several times as fast as floats.
        opaque = np.pad(colours, [(0, 0)] * 3 + [(0, 1)], constant_values=1.0)
        picture = self._tiled(np.rint(255 * opaque).astype(np.uint8), 255)
        ax.imshow(picture, aspect=self._stretch, interpolation="nearest", origin="upper")
        ax.set_autoscale_on(False)
        style = {"color": "w", "va": "top", "size": 7, "bbox": {"fc": "k", "lw": 0, "pad": 1}}
        for place, number in enumerate(self.numbers if self.n_planes > 1 else ()):
            ax.text(place % columns * width, place // columns * height, number, **style)
        if count > 1:
            ax.hlines(np.arange(1, rows) * height - 0.5, *ax.get_xlim(), color="w", lw=1)
            ax.vlines(np.arange(1, columns) * width - 0.5, *ax.get_ylim(), color="w", lw=1)
        ax.set_axis_off()
        if self._voxel_mm is not None:
            _scale_bar(ax, columns * width * self._voxel_mm[1], self._voxel_mm[1])

    def outline(self, ax: Any, labels: Indices) -> None:
        """Draw the borders between the labels of the voxels that are shown."""
        tiled = self._tiled(labels.reshape(self.voxels.shape), 0)
        y, x = np.nonzero(np.diff(tiled, axis=1))
        upright_edges = np.c_[x + 0.5, y - 0.5, x + 0.5, y + 0.5]
        y, x = np.nonzero(np.diff(tiled, axis=0))
        level_edges = np.c_[x - 0.5, y + 0.5, x + 0.5, y + 0.5]
        edges = np.vstack([upright_edges, level_edges]).reshape(-1, 2, 2)
        # The borders of a fine atlas would hide the image.
        width = 0.8 if len(edges) < 0.08 * tiled.size else 0.3
        ax.add_collection(LineCollection(list(edges), colors="#b8f4ff", linewidths=width))


def _scale_bar(ax: Any, width_mm: float, voxel_mm: float) -> None:
    power = 10 ** np.floor(np.log10(width_mm / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= width_mm / 4 * 1.001)
    where = offset_copy(ax.get_xaxis_transform(), ax.figure, y=-9, units="points")
    ends = [-0.5, length / voxel_mm - 0.5]
    ax.plot(ends, [0, 0], "k", lw=2.5, clip_on=False, transform=where, solid_capstyle="butt")
    ax.text(ends[1], 0, f"  {length:g} mm", va="center", transform=where)
