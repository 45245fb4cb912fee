"""Marks as SVG elements."""

import base64
import html
import io
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats
from fusiglm.report.drawing.colours import BLACK
from fusiglm.report.drawing.panel import (
    Band,
    Line,
    Mark,
    Picture,
    Points,
    Rug,
    Rule,
    Segments,
    Shade,
    Text,
)

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
# The mean width of a letter, over the font's size.
LETTER = 0.6


@dataclass(frozen=True)
class Box:
    """A panel's place in its figure, from the top left, and the values at its sides."""

    left: float
    top: float
    width: float
    height: float
    x_limits: tuple[float, float] = (0, 1)  # at the left and the right
    y_limits: tuple[float, float] = (0, 1)  # at the bottom and the top

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height

    def x(self, values: ArrayLike) -> Floats:
        low, high = self.x_limits
        return self.left + self.width * (np.asarray(values, float) - low) / (high - low)

    def y(self, values: ArrayLike) -> Floats:
        low, high = self.y_limits
        return self.bottom - self.height * (np.asarray(values, float) - low) / (high - low)


def text(
    x: float | Floats,
    y: float | Floats,
    words: str,
    align: str = "center",
    size: float = 11,
    colour: str = BLACK,
    rotation: float = 0,
) -> str:
    """Return text whose first line is centred on `y`."""
    place = f"translate({x:.1f},{y:.1f})" + (f" rotate({-rotation:g})" if rotation else "")
    style = f'text-anchor="{_ANCHORS[align]}" font-size="{size:g}" fill="{colour}"'
    lines = html.escape(_NOT_IN_XML.sub("\ufffd", words), quote=False).split("\n")
    return "".join(
        f'<text transform="{place}" y="{size * (0.35 + 1.2 * number):.1f}" {style}>{line}</text>'
        for number, line in enumerate(lines)
    )


def stroke(path: str, colour: str = BLACK, width: float = 1, dashes: tuple[float, ...] = ()) -> str:
    pattern = f' stroke-dasharray="{" ".join(f"{n * width:g}" for n in dashes)}"' if dashes else ""
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width:g}"{pattern}/>'


def rectangle(x: float, y: float, width: float, height: float, colour: str, opacity: float) -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    return f'<rect {place} fill="{colour}" opacity="{opacity:g}"/>'


def _filled_in(form: str, *columns: ArrayLike) -> str:
    """Repeat a form for each row of some columns that is finite."""
    rows = np.column_stack(np.broadcast_arrays(*map(np.ravel, columns)))
    rows = rows[np.isfinite(rows).all(axis=1)]
    return form * len(rows) % tuple(rows.ravel().tolist())


def _stretches(*columns: Floats) -> list[Floats]:
    """Cut columns into the stretches of rows that are finite."""
    rows = np.column_stack(columns)
    edges = np.flatnonzero(np.diff(np.isfinite(rows).all(axis=1), prepend=False, append=False))
    return [rows[start:stop] for start, stop in edges.reshape(-1, 2)]


def _line(mark: Line, box: Box) -> str:
    x, y = box.x(mark.x), box.y(mark.y)
    if x.size > 2 * box.width:
        # The lowest and the highest value in each column of pixels look the same as all.
        starts = np.unique(x.astype(int), return_index=True)[1]
        extremes = [how.reduceat(y, starts) for how in (np.fmin, np.fmax)]
        x, y = x[starts].repeat(2), np.column_stack(extremes).ravel()
    path = "".join("M" + _filled_in("%.1f,%.1f ", *own.T) for own in _stretches(x, y))
    return stroke(path, mark.colour, mark.width, mark.dashes).replace(
        "/>", ' stroke-linejoin="round"/>'
    )


def _band(mark: Band, box: Box) -> str:
    path = ""
    for x, low, high in map(
        np.transpose, _stretches(box.x(mark.x), box.y(mark.low), box.y(mark.high))
    ):
        path += f"M{_filled_in('%.1f,%.1f ', np.r_[x, x[::-1]], np.r_[low, high[::-1]])}Z"
    return f'<path d="{path}" fill="{mark.colour}" opacity="{mark.opacity:g}"/>'


def _points(mark: Points, box: Box) -> str:
    circle = f'<circle cx="%.1f" cy="%.1f" r="{mark.radius:.1f}"/>'
    outline = f' stroke="{mark.outline}" stroke-width="0.6"' if mark.outline else ""
    circles = _filled_in(circle, box.x(mark.x), box.y(mark.y))
    return f'<g fill="{mark.colour}"{outline}>{circles}</g>'


def picture(mark: Picture, box: Box, least_pixels: int = 0) -> str:
    """Fill a box. With `least_pixels` across, it stays sharp in a program that smooths images."""
    from PIL import Image

    colours = mark.values
    if mark.scale:
        # A long run's design has many more rows than can be seen.
        colours = mark.scale(colours[:: max(len(colours) // 600, 1) if box.height < 200 else 1])
    # The eye cannot tell more than 64 levels apart here, and fewer make a smaller file.
    image = Image.fromarray((np.rint(63 * colours) * (255 / 63)).astype(np.uint8))
    factors = [max(least_pixels // length, 1) for length in image.size]
    if max(factors) > 1:
        size = (image.width * factors[0], image.height * factors[1])
        image = image.resize(size, Image.Resampling.NEAREST)
    image.save(buffer := io.BytesIO(), "PNG", compress_level=3)
    return (
        f'<image x="{box.left:.1f}" y="{box.top:.1f}" width="{box.width:.1f}" '
        f'height="{box.height:.1f}" preserveAspectRatio="none" image-rendering="optimizeSpeed" '
        'style="image-rendering:pixelated" '
        f'xlink:href="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
    )


def _text(mark: Text, box: Box) -> str:
    x = box.left + mark.x * box.width if "x" in mark.shares else float(box.x(mark.x))
    y = box.bottom - mark.y * box.height if "y" in mark.shares else float(box.y(mark.y))
    x, y, behind = x + mark.shift[0], y + mark.shift[1], ""
    if not np.isfinite([x, y]).all():
        return ""
    if mark.behind:
        width = LETTER * mark.size * len(mark.text) + 2
        left = x - width * list(_ANCHORS).index(mark.align) / 2
        behind = rectangle(left, y - 0.6 * mark.size, width, 1.2 * mark.size, mark.behind, 0.8)
    return behind + text(x, y, mark.text, mark.align, mark.size, mark.colour)


def element(mark: Mark, box: Box, least_pixels: int) -> str:
    match mark:
        case Line():
            return _line(mark, box)
        case Band():
            return _band(mark, box)
        case Points():
            return _points(mark, box)
        case Picture():
            return picture(mark, box, least_pixels)
        case Text():
            return _text(mark, box)
        case Segments(ends, colour, width):
            (x0, x1), (y0, y1) = box.x(ends.T[::2]), box.y(ends.T[1::2])
            return stroke(_filled_in("M%.1f,%.1f %.1f,%.1f", x0, y0, x1, y1), colour, width)
        case Rule("x", value, colour, width):
            return stroke(f"M{box.x(value):.1f},{box.top:.1f}v{box.height:.1f}", colour, width)
        case Rule(_, value, colour, width):
            return stroke(f"M{box.left:.1f},{box.y(value):.1f}h{box.width:.1f}", colour, width)
        case Shade(start, stop, colour):
            left, right = box.x([start, stop])
            return rectangle(left, box.top, right - left, box.height, colour, 1)
        case Rug(x, colour):
            places = np.unique(box.x(x).round())
            return stroke(_filled_in(f"M%.0f,{box.bottom:.1f}v-10", places), colour, 1.5)
