"""Thresholded maps over the mean image or a template: one slice, or a mosaic of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.grid import Grid, pick
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.models.spaces.images import Image
from fusiglm.models.spaces.region_names import side_of
from fusiglm.report.drawing.colours import COOL_TO_WARM, VIRIDIS, WHITE, ColourScale
from fusiglm.report.drawing.panel import Mark, Panel, Text
from fusiglm.report.drawing.svg import Figure
from fusiglm.report.mosaic import Mosaic

_DECIBELS = 40
# An effect that is not significant is at most this opaque, from this t on.
_FAINT, _STRONG_T = 0.5, 4.0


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


def region_marks(mosaic: Mosaic, regions: Regions | None) -> list[Mark]:
    """Return the borders of the regions that are shown, and the sides if their names tell those."""
    if regions is None:
        return []
    marks: list[Mark] = [mosaic.outline(regions.labels)]
    labels, middles = regions.labels.reshape(mosaic.voxels.shape), {}
    for side in "LR":
        own = [label for label, name in regions.names.items() if side_of(name) == side]
        if (columns := np.nonzero(np.isin(labels, own))[2]).size:
            middles[side] = columns.mean() / mosaic.voxels.shape[-1]
    # In a sagittal plane neither side is to the left of the other.
    if len(middles) == 2 and abs(middles["L"] - middles["R"]) > 0.15:
        for x, side in zip((0.03, 0.97), sorted(middles, key=middles.__getitem__), strict=True):
            marks.append(Text(x, 0, side, WHITE, 12, shift=(0, -10), shares="xy"))
    return marks


def _is_shown(values: Array) -> Flags:
    return np.asarray(np.nan_to_num(values) != 0)


def _threshold_scale(values: Floats, label: str) -> ColourScale | None:
    """Return colours that start at the smallest size among a thresholded map's values."""
    if not (shown := values[_is_shown(values)]).size:
        return None
    return ColourScale.beyond(np.abs(shown).min(), np.abs(shown).max(), shown, label)


@dataclass(frozen=True)
class Underlay:
    """The planes that show a map, in grey and with any regions' borders."""

    grid: Grid
    mosaic: Mosaic
    grey: Floats
    marks: list[Mark]

    @classmethod
    def of(cls, values: Array, under: Floats | Backdrop, grid: Grid) -> "Underlay":
        mosaic, regions = Mosaic.of(grid, np.abs(np.nan_to_num(values))), None
        is_tested = np.isfinite(mosaic.cut(values, grid))
        if isinstance(under, Backdrop):
            grey, regions = under.grey(mosaic) * np.where(is_tested, 1, 0.5), under.regions(mosaic)
        elif is_anatomy(under):
            grey = brightness(mosaic.cut(under, grid))
        else:
            grey = np.where(is_tested, 0.35, 0.0)
        return cls(grid, mosaic, grey, region_marks(mosaic, regions))

    def panel(
        self, values: Array, scale: ColourScale | None, opacity: Array | None = None
    ) -> Panel:
        """Lay flat values over the planes. By default they are clear where zero or NaN."""
        colours = np.repeat(self.grey[..., None], 3, axis=-1)
        if scale:
            opacity = _is_shown(values) if opacity is None else opacity
            share = np.nan_to_num(self.mosaic.cut(opacity, self.grid))
            own = share > 0
            over = scale(self.mosaic.cut(values, self.grid)[own])
            colours[own] += share[own, None] * (over - colours[own])
        return replace(self.mosaic.panel(colours, self.marks), colour_bar=scale)

    def figure(self, panels: Sequence[Panel], *, large: bool) -> Figure:
        several = self.mosaic.numbers.size > 1
        width = (640 if several else 420) if large else (400 if several else 230)
        height = float(np.clip(width * self.mosaic.aspect, 80, 1.1 * width))
        # Mosaics are too wide to stand side by side.
        across, down = (0, height + 50) if several else (width + 80, 0)
        last = len(panels) - 1
        figure = Figure(width + 80 + last * across, height + 50 + last * down)
        for number, panel in enumerate(panels):
            figure.add(panel, 5 + number * across, 22 + number * down, width, height)
        return figure


def size_figure(
    values: Array, under: Floats | Backdrop, grid: Grid, label: str, *, large: bool
) -> Figure:
    """Draw values that have no sign, such as times or counts."""
    shown, underlay = values[_is_shown(values)], Underlay.of(values, under, grid)
    scale = ColourScale.between(shown.min(), shown.max(), VIRIDIS, label)
    if values.dtype.kind in "iu" or not np.ptp(shown):
        scale = replace(scale, ticks={end: f"{end:.3g}" for end in scale.limits})
    return underlay.figure([underlay.panel(values, scale)], large=large)


def _effect_panel(underlay: Underlay, thresholded: Floats, estimate: Estimate, units: str) -> Panel:
    """Show the effect in full where it is significant, and fading with its t elsewhere."""
    effect, is_significant = estimate.effect[0], _is_shown(thresholded)
    with np.errstate(all="ignore"):
        squared_t = np.nan_to_num((effect - estimate.baseline) ** 2 / estimate.variance)
    faint = _FAINT * np.minimum(squared_t / _STRONG_T**2, 1) * (squared_t > 1)
    opacity = np.where(is_significant, 1.0, faint * np.isfinite(thresholded))
    telling = np.abs(effect[is_significant if is_significant.any() else opacity > 0])
    # A few dark or noisy voxels would otherwise take up the whole scale.
    limit = float(np.percentile(telling, 98)) if telling.size else 1.0
    return underlay.panel(effect, ColourScale.between(-limit, limit, COOL_TO_WARM, units), opacity)


def result_figure(
    thresholded: Floats, stored: StoredContrast, under: Floats | Backdrop, *, large: bool
) -> Figure:
    """Draw a thresholded z map and, if its contrast has one effect, that beside it."""
    underlay = Underlay.of(thresholded, under, stored.grid)
    panel = underlay.panel(thresholded, _threshold_scale(thresholded, "z"))
    panels = [replace(panel, title="Significant z" if panel.colour_bar else "Nothing significant")]
    if stored.estimate.stat_type == "t":
        panel = _effect_panel(underlay, thresholded, stored.estimate, stored.info["units"])
        panels.append(replace(panel, title=(stored.measure or "effect").capitalize()))
    return underlay.figure(panels, large=large)
