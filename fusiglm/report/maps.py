"""Thresholded maps over the mean image: one slice, or a mosaic of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.transforms import offset_copy

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.grid import Grid
from fusiglm.report.canvas import axes_or_new, drawing, encode

_MOST_SLICES = 24
_DECIBELS = 40


@dataclass(frozen=True)
class _Planes:
    """An image as (slices, depth, width), with a voxel's height and width in mm if known."""

    grid: Grid
    axis: int
    size: Floats | None
    flip: bool

    @classmethod
    def of(cls, grid: Grid) -> "_Planes":
        lengths = [grid.length(dim) for dim in grid.image_dims]
        axis = lengths.index(1) if 1 in lengths else 0
        shown = [index for index in range(3) if index != axis]
        sizes, affines = grid.voxel_size_mm(), grid.affines_mm()
        if sizes is None or affines is None or not sizes[shown].all():
            return cls(grid, axis, None, False)
        # Depth is the world coordinate that the vertical axis follows; it grows downward.
        step = affines[0, :, 2 - shown[0]]
        return cls(grid, axis, sizes[shown], bool(step[np.argmax(np.abs(step))] < 0))

    def cut(self, values: Array) -> Array:
        images = np.moveaxis(self.grid.as_images(values), self.axis + 1, 1)
        images = images.reshape(-1, *images.shape[2:])
        return images[:, ::-1] if self.flip else images


def _grey(background: Floats, tested: Array) -> Floats:
    """Return the mean image in dB below its bright end, from 0 to 1."""
    positive = background > 0
    if positive.sum() < 0.75 * max(np.isfinite(background).sum(), 1):
        return np.where(tested, 0.35, 0.0)
    decibels = 10 * np.log10(np.where(positive, background, np.nan))
    low, high = np.nanpercentile(decibels, [1, 99.8])
    low = min(max(low, high - _DECIBELS), high - 3)
    return np.nan_to_num(np.clip(0.08 + 0.85 * (decibels - low) / (high - low), 0, 1))


def _colours(z: Floats, low: float, high: float, *, signed: bool = True) -> Floats:
    level = np.clip((np.abs(z) - low) / max(high - low, 1e-9), 0, 1)
    if not signed:
        return np.asarray(colormaps["viridis"](level)[..., :3])
    warm, cool = colormaps["autumn"](level), colormaps["winter"](0.25 + 0.75 * level)
    return np.where((z > 0)[..., None], warm, cool)[..., :3]


def _empty_bar(ax: Any, label: str) -> Any:
    bar = ax.inset_axes((1.02, 0.1, 0.03, 0.8))
    bar.yaxis.tick_right()
    bar.set_xticks([])
    bar.text(0.5, 1.02, label, ha="center", va="bottom", transform=bar.transAxes)
    return bar


def _colour_bar(ax: Any, shown: Floats, low: float, high: float, label: str) -> None:
    bar = _empty_bar(ax, label)
    bottom, top = (-high if (shown < 0).any() else 0.0), (high if (shown > 0).any() else 0.0)
    levels = np.linspace(top, bottom, 128)[:, None]
    colours = np.where((np.abs(levels) < low)[..., None], 0.8, _colours(levels, low, high))
    bar.imshow(colours, aspect="auto", extent=(0, 1, bottom, top), interpolation="nearest")
    ticks = sorted({value for value in (-high, -low, low, high) if bottom <= value <= top})
    ticks = [t for t in ticks if abs(t) == high or high - low > 0.1 * (top - bottom)]
    bar.set_yticks(ticks, [f"{value:.1f}" for value in ticks])


def _bar_of_sizes(ax: Any, low: float, high: float, label: str) -> None:
    bar = _empty_bar(ax, label)
    bar.imshow(np.linspace(1, 0, 128)[:, None], cmap="viridis", aspect="auto", extent=(0, 1, 0, 1))
    bar.set_yticks([0, 0.5, 1], [f"{value:.1f}" for value in np.linspace(low, high, 3)])


def _scale_bar(ax: Any, width_mm: float, voxel_mm: float) -> None:
    power = 10 ** np.floor(np.log10(width_mm / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= width_mm / 4 * 1.001)
    where = offset_copy(ax.get_xaxis_transform(), ax.figure, y=-9, units="points")
    ends = [-0.5, length / voxel_mm - 0.5]
    ax.plot(ends, [0, 0], "k", lw=2.5, clip_on=False, transform=where, solid_capstyle="butt")
    ax.text(ends[1], 0, f"  {length:g} mm", va="center", transform=where)


def map_aspect(grid: Grid) -> float:
    """Return the height of what `draw_map` draws over its width."""
    planes = _Planes.of(grid)
    n, height, width = planes.cut(np.empty(grid.size, dtype=bool)).shape
    rows, columns = _layout(min(n, _MOST_SLICES))
    stretch = 1.0 if planes.size is None else planes.size[0] / planes.size[1]
    return float(rows * height * stretch / (columns * width))


def _layout(count: int) -> tuple[int, int]:
    columns = min(count, int(np.ceil(np.sqrt(1.5 * count))))
    return -(-count // columns), columns


def draw_map(
    ax: Any,
    values: Floats,
    background: Floats,
    grid: Grid,
    label: str = "z",
    *,
    signed: bool = True,
) -> None:
    """Draw flat `values`, leaving those that are zero or NaN transparent.

    Values that are not `signed` are sizes, such as times, and get one run of colours.
    """
    planes = _Planes.of(grid)
    z, grey = planes.cut(np.nan_to_num(values)), planes.cut(_grey(background, np.isfinite(values)))
    # Of many slices, each stretch is shown by the one with its strongest result.
    stretches = np.array_split(np.arange(len(z)), min(len(z), _MOST_SLICES))
    chosen = [some[np.argmax(np.abs(z[some]).max(axis=(1, 2)))] for some in stretches]
    shown = z[z != 0]
    low, high = (np.abs(shown).min(), np.abs(shown).max()) if shown.size else (0.0, 1.0)
    (rows, columns), (height, width) = _layout(len(chosen)), z.shape[1:]
    picture = np.ones((rows * height, columns * width, 3))
    for place, index in enumerate(chosen):
        top, left = place // columns * height, place % columns * width
        colours = _colours(z[index], low, high, signed=signed)
        picture[top : top + height, left : left + width] = np.where(
            (z[index] != 0)[..., None], colours, grey[index][..., None]
        )
        if len(z) > 1:
            ax.text(
                left, top, index, color="w", va="top", size=7, bbox={"fc": "k", "lw": 0, "pad": 1}
            )
    aspect = 1.0 if planes.size is None else planes.size[0] / planes.size[1]
    ax.imshow(picture, aspect=aspect, interpolation="nearest", origin="upper")
    ax.set_autoscale_on(False)
    if len(chosen) > 1:
        ax.hlines(np.arange(1, rows) * height - 0.5, *ax.get_xlim(), color="w", lw=1)
        ax.vlines(np.arange(1, columns) * width - 0.5, *ax.get_ylim(), color="w", lw=1)
    ax.set_axis_off()
    if planes.size is not None:
        _scale_bar(ax, columns * width * planes.size[1], planes.size[1])
    if shown.size and signed:
        _colour_bar(ax, shown, low, high, label)
    elif shown.size:
        _bar_of_sizes(ax, low, high, label)


def map_image(
    values: Floats, background: Floats, grid: Grid, *, large: bool, label: str, signed: bool = True
) -> str:
    """Return a map as the page shows it."""
    aspect = map_aspect(grid)
    mosaic = grid.size > max(grid.shape) * sorted((1, *grid.shape))[-2]
    width = (6.4 if mosaic else 4.4) if large else (4.0 if mosaic else 2.6)
    height = float(np.clip(width * aspect, 0.8, 1.1 * width))
    with drawing(width + 0.9, height + 0.45) as figure:
        box = (
            0.05 / (width + 0.9),
            0.3 / (height + 0.45),
            width / (width + 0.9),
            height / (height + 0.45),
        )
        draw_map(figure.add_axes(box), values, background, grid, label, signed=signed)
        return encode(figure, palette=False)


def plot_map(stat_map: Any, background: Any = None, *, ax: Any = None, label: str = "z") -> Any:
    """Draw a thresholded DataArray over a mean image in dB, with depth pointing down.

    Zero and NaN voxels are transparent. A volume is drawn as a mosaic of up to 24 slices.
    """
    from fusiglm.models.arrays.template import Template

    template, ax = Template.of([stat_map], "stat_map"), axes_or_new(ax)
    if template.grid.regions:
        raise InputError("regions have no image. Use plot_forest for them.")
    values = template.flatten(stat_map, "stat_map")
    under = values * np.nan if background is None else template.flatten(background, "background")
    draw_map(ax, values, under, template.grid, label)
    return ax
