"""The report's panels, drawn on Matplotlib's axes."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from fusiglm.core.arrays import Floats
from fusiglm.report.drawing.colours import PALE, ColourScale
from fusiglm.report.drawing.panel import (
    Axis,
    Band,
    Line,
    Mark,
    Panel,
    Picture,
    Points,
    Rug,
    Rule,
    Segments,
    Shade,
    Text,
)

# A panel's sizes are in pixels, and Matplotlib's in points.
_POINTS = 0.72


def colours_of(cmap: Any) -> Floats:
    """Return evenly spaced colours of one of Matplotlib's maps, or of its name."""
    return np.asarray(matplotlib.colormaps.get_cmap(cmap)(np.linspace(0, 1, 256))[:, :3])


def _literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def _style(dashes: tuple[float, ...]) -> Any:
    return (0, dashes) if dashes else "-"


def _colouring(scale: ColourScale) -> dict[str, Any]:
    colours = ListedColormap(scale(np.linspace(*scale.limits, 256))).with_extremes(bad=PALE)
    return {"norm": Normalize(*scale.limits), "cmap": colours}


def _shifted(ax: Any, transform: Any, right: float, down: float) -> Any:
    return offset_copy(transform, ax.figure, right * _POINTS, -down * _POINTS, "points")


def _add_text(ax: Any, mark: Text) -> None:
    base = {"": ax.transData, "y": ax.get_xaxis_transform(), "xy": ax.transAxes}[mark.shares]
    style = {"color": mark.colour, "size": mark.size * _POINTS, "ha": mark.align, "va": "center"}
    style |= {"bbox": {"fc": mark.behind, "lw": 0, "pad": 1}} if mark.behind else {}
    ax.text(mark.x, mark.y, _literal(mark.text), transform=_shifted(ax, base, *mark.shift), **style)


def _add_mark(ax: Any, mark: Mark) -> None:
    match mark:
        case Line(x, y, colour, width, dashes):
            ax.plot(x, y, color=colour, lw=width * _POINTS, ls=_style(dashes))
        case Segments(ends, colour, width):
            lines = list(ends.reshape(-1, 2, 2))
            ax.add_collection(LineCollection(lines, colors=colour, linewidths=width * _POINTS))
        case Points(x, y, colour, radius, outline):
            area = (2 * radius * _POINTS) ** 2
            ax.scatter(x, y, area, colour, edgecolors=outline or "none", lw=0.4, zorder=3)
        case Band(x, low, high, colour, opacity):
            ax.fill_between(x, low, high, color=colour, alpha=opacity, lw=0)
        case Rule(axis, value, colour, width):
            (ax.axvline if axis == "x" else ax.axhline)(value, color=colour, lw=width * _POINTS)
        case Shade(start, stop, colour):
            ax.axvspan(start, stop, color=colour, lw=0, zorder=0)
        case Rug(x, colour):
            ax.vlines(x, 0, 0.06, color=colour, transform=ax.get_xaxis_transform())
        case Picture(values, scale):
            colouring = _colouring(scale) if scale else {}
            ax.imshow(values, aspect="auto", interpolation="nearest", origin="upper", **colouring)
            ax.set_autoscale_on(False)
        case Text():
            _add_text(ax, mark)


def _set_axis(ax: Any, name: str, axis: Axis) -> None:
    ax.set(**{f"{name}label": _literal(axis.label), f"{name}margin": axis.margin})
    if axis.ticks is not None:
        labels = list(map(_literal, axis.ticks.values()))
        style = {"rotation": axis.rotation, "size": axis.size * _POINTS}
        getattr(ax, f"{name}axis").set_ticks(list(axis.ticks), labels, **style)
    if axis.limits:
        ax.set(**{f"{name}lim": axis.limits})


def _add_colour_bar(ax: Any, scale: ColourScale, gap: float) -> None:
    place = ax.inset_axes((1, 0.1, 0.03, 0.8), transform=_shifted(ax, ax.transAxes, gap, 0))
    below, above = scale.clipped
    arrows = ("both" if above else "min") if below else ("max" if above else "neither")
    colours = ScalarMappable(**_colouring(scale))
    bar = ax.figure.colorbar(colours, place, label=_literal(scale.label), extend=arrows)
    if scale.ticks:
        bar.set_ticks(list(scale.ticks), labels=list(scale.ticks.values()))


def _add_scale_bar(ax: Any, length: float, label: str) -> None:
    below, left = _shifted(ax, ax.get_xaxis_transform(), 0, 12), ax.get_xlim()[0]
    style = {"lw": 2.5, "clip_on": False, "solid_capstyle": "butt"}
    ax.plot([left, left + length], [0, 0], "k", transform=below, **style)
    ax.text(left + length, 0, f"  {label}", va="center", transform=below)


def draw(panel: Panel, ax: Any) -> Any:
    """Draw on some axes, or on new ones, and return them."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    for mark in panel.marks:
        _add_mark(ax, mark)
    _set_axis(ax, "x", panel.x)
    _set_axis(ax, "y", panel.y)
    ax.autoscale_view()
    ax.set_title(_literal(panel.title))
    if panel.frame != "axes":
        ax.tick_params(length=0)
        ax.spines[:].set_visible(panel.frame == "box")
    if panel.aspect:
        ax.set_aspect(panel.aspect)
    if panel.legend:
        lines = [Line2D([], [], color=key.colour, ls=_style(key.dashes)) for key in panel.legend]
        texts = [f" {_literal(key.text)}" for key in panel.legend]
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(texts) > 4 else {}
        ax.legend(lines, texts, frameon=False, **beside)
    if panel.colour_bar:
        _add_colour_bar(ax, panel.colour_bar, panel.colour_bar_gap)
    if panel.scale_bar:
        _add_scale_bar(ax, *panel.scale_bar)
    return ax
