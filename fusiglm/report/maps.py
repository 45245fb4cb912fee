"""Thresholded maps over the mean image or a template: one slice, or a mosaic of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.errors import InputError
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.grid import Grid, pick
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.models.spaces.images import Image
from fusiglm.models.spaces.region_names import side_of
from fusiglm.report.canvas import axes_at, axes_or_new, drawing, encode
from fusiglm.report.mosaic import Mosaic

_DECIBELS = 40


def brightness(image: Floats) -> Floats:
    """Return an image from 0 to 1: in dB below its bright end, if it is power."""
    positive, known = image > 0, np.isfinite(image)
    if not known.any():
        return np.zeros(image.shape)
    if positive.sum() < 0.75 * np.count_nonzero(image[known]) or not positive.any():
        low, high = np.percentile(image[known], [1, 99.8])
        return np.nan_to_num(np.clip((image - low) / (high - low or 1), 0, 1))
    decibels = 10 * np.log10(np.where(positive, image, np.nan))
    low, high = np.nanpercentile(decibels, [1, 99.8])
    low = min(max(low, high - _DECIBELS), high - 3)
    return np.nan_to_num(np.clip(0.08 + 0.85 * (decibels - low) / (high - low), 0, 1))


def is_anatomy(mean_image: Floats) -> bool:
    """Say whether a mean image shows anything. That of centred data does not."""
    return bool(np.sum(mean_image > 0) >= 0.75 * max(np.isfinite(mean_image).sum(), 1))


@dataclass(frozen=True)
class Backdrop:
    """A template behind a map, with the borders of its atlas."""

    template: Image
    atlas: Atlas | None = None

    def grey(self, mosaic: Mosaic) -> Floats:
        values = pick(self.template.values, self.template.voxels_at(mosaic.points))
        return brightness(values.reshape(mosaic.voxels.shape))

    def regions(self, mosaic: Mosaic) -> Regions | None:
        return None if self.atlas is None else self.atlas.at_points(mosaic.points)


def draw_regions(ax: Any, mosaic: Mosaic, regions: Regions) -> None:
    """Draw the borders of the regions that are shown, and the sides if their names tell those."""
    mosaic.outline(ax, regions.labels)
    labels, middles = regions.labels.reshape(mosaic.voxels.shape), {}
    for side in "LR":
        own = [label for label, name in regions.names.items() if side_of(name) == side]
        if (columns := np.nonzero(np.isin(labels, own))[2]).size:
            middles[side] = columns.mean() / mosaic.voxels.shape[-1]
    # In a sagittal plane neither side is to the left of the other.
    if len(middles) == 2 and abs(middles["L"] - middles["R"]) > 0.15:
        for x, side in zip((0.03, 0.97), sorted(middles, key=middles.__getitem__), strict=True):
            ax.text(x, 0.06, side, color="w", weight="bold", ha="center", transform=ax.transAxes)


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


def _bar_of_sizes(ax: Any, low: float, high: float, label: str, *, whole: bool) -> None:
    bar = _empty_bar(ax, label)
    bar.imshow(np.linspace(1, 0, 128)[:, None], cmap="viridis", aspect="auto", extent=(0, 1, 0, 1))
    if whole:
        bar.set_yticks([0, 1], [f"{low:.0f}", f"{high:.0f}"])
    else:
        bar.set_yticks([0, 0.5, 1], [f"{value:.1f}" for value in np.linspace(low, high, 3)])


def _mosaic(values: Floats, grid: Grid) -> Mosaic:
    return Mosaic.of(grid, np.abs(np.nan_to_num(values)))


def _draw(
    ax: Any,
    mosaic: Mosaic,
    values: Floats,
    under: Floats | Backdrop,
    grid: Grid,
    label: str,
    signed: bool,
) -> None:
    z = mosaic.cut(values, grid)
    if isinstance(under, Backdrop):
        # What was not tested is darker.
        grey = under.grey(mosaic) * np.where(np.isfinite(z), 1.0, 0.5)
    elif is_anatomy(under):
        grey = brightness(mosaic.cut(under, grid))
    else:
        grey = np.where(np.isfinite(z), 0.35, 0.0)
    z, shown = np.nan_to_num(z), values[np.nan_to_num(values) != 0]
    low, high = (float(np.abs(shown).min()), float(np.abs(shown).max())) if shown.size else (0, 1)
    colours = _colours(z, low, high, signed=signed)
    mosaic.draw(ax, np.where((z != 0)[..., None], colours, grey[..., None]))
    if isinstance(under, Backdrop) and (regions := under.regions(mosaic)):
        draw_regions(ax, mosaic, regions)
    if shown.size and signed:
        _colour_bar(ax, shown, low, high, label)
    elif shown.size:
        _bar_of_sizes(ax, low, high, label, whole=values.dtype.kind in "iu")


def map_image(
    values: Array,
    under: Floats | Backdrop,
    grid: Grid,
    *,
    large: bool,
    label: str,
    signed: bool = True,
    svg: Path | None = None,
) -> str:
    """Return flat values as the page shows them, transparent where they are zero or NaN.

    Values that are not `signed` are sizes, such as times, and get one run of colours.
    """
    mosaic = _mosaic(values, grid)
    several = mosaic.numbers.size > 1
    width = (6.4 if several else 4.4) if large else (4.0 if several else 2.6)
    height = float(np.clip(width * mosaic.aspect, 0.8, 1.1 * width))
    with drawing(width + 0.9, height + 0.45) as figure:
        _draw(axes_at(figure, 0.05, 0.3, width, height), mosaic, values, under, grid, label, signed)
        return encode(figure, palette=False, svg=svg)


def plot_map(stat_map: Any, background: Any = None, *, ax: Any = None, label: str = "z") -> Any:
    """Draw a thresholded DataArray over a mean image in dB, upright by its affine.

    Zero and NaN voxels are transparent. A volume is drawn as a mosaic of up to 24 slices.
    """
    from fusiglm.models.arrays.template import Template

    template, ax = Template.of([stat_map], "stat_map"), axes_or_new(ax)
    if template.grid.names:
        raise InputError("regions have no image. Use plot_forest for them, or plot_matrix.")
    values = template.flatten(stat_map, "stat_map")
    under = values * np.nan if background is None else template.flatten(background, "background")
    _draw(ax, _mosaic(values, template.grid), values, under, template.grid, label, signed=True)
    return ax
