"""A figure of panels as SVG, whose text stays text."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fusiglm.report.drawing.colours import WHITE, ColourScale
from fusiglm.report.drawing.panel import (
    Axis,
    Band,
    Key,
    Line,
    Mark,
    Panel,
    Picture,
    Points,
    Rule,
    Segments,
    Shade,
    Text,
    round_numbers,
)
from fusiglm.report.drawing.svg_marks import LETTER, Box, element, picture, stroke, text

# How many pixels across an image has at least, in a file for print.
_PRINT_PIXELS = 600


def _extent(mark: Mark, axis: str) -> list[object]:
    """Return the values along one axis that a panel must show of a mark."""
    match mark:
        case Line() | Points():
            return [getattr(mark, axis)]
        case Band():
            return [mark.x] if axis == "x" else [mark.low, mark.high]
        case Segments():
            return [mark.ends[:, "xy".index(axis) :: 2]]
        case Rule() if mark.axis == axis:
            return [mark.value]
        case Shade() if axis == "x":
            return [mark.start, mark.stop]
    return []


def _limits(panel: Panel, name: str) -> tuple[float, float]:
    axis: Axis = getattr(panel, name)
    if axis.limits:
        return axis.limits
    for mark in panel.marks:
        if isinstance(mark, Picture):
            rows, columns = mark.values.shape[:2]
            return (-0.5, columns - 0.5) if name == "x" else (rows - 0.5, -0.5)
    each = (np.ravel(np.asarray(own, float)) for m in panel.marks for own in _extent(m, name))
    values = np.concatenate([[], *each])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0, 1)
    size = max(abs(low), abs(high))
    margin = axis.margin * (high - low) if high - low > 1e-9 * size else 0.05 * size or 1
    return float(low - margin), float(high + margin)


def _fitted(panel: Panel, box: Box) -> Box:
    """Return a box with a panel's limits, narrowed or lowered if its aspect is fixed."""
    box = replace(box, x_limits=_limits(panel, "x"), y_limits=_limits(panel, "y"))
    if panel.aspect is None:
        return box
    ratio = panel.aspect * np.ptp(box.y_limits) / np.ptp(box.x_limits)
    width = min(box.width, box.height / ratio)
    return replace(box, width=width, height=width * ratio)


def _ticks(axis: Axis, limits: tuple[float, float]) -> dict[float, str]:
    return round_numbers(*limits, axis.n_ticks) if axis.ticks is None else dict(axis.ticks)


def _longest(ticks: dict[float, str], size: float) -> float:
    return LETTER * size * max(map(len, ticks.values()), default=0)


def _x_axis(axis: Axis, box: Box, tick_length: float) -> Iterator[str]:
    ticks, top = _ticks(axis, box.x_limits), box.bottom + tick_length
    align, down = ("right", 5) if axis.rotation else ("center", 9)
    for value, label in ticks.items():
        yield stroke(f"M{box.x(value):.1f},{box.bottom:.1f}v{tick_length}")
        yield text(box.x(value), top + down, label, align, axis.size, rotation=axis.rotation)
    lines = 1 + max((label.count("\n") for label in ticks.values()), default=0)
    depth = max(
        1.2 * axis.size * lines, _longest(ticks, axis.size) * np.sin(np.radians(axis.rotation))
    )
    if axis.label:
        yield text(box.left + box.width / 2, top + depth + 11, axis.label)


def _y_axis(axis: Axis, box: Box, tick_length: float) -> Iterator[str]:
    ticks, right = _ticks(axis, box.y_limits), box.left - tick_length - 3
    for value, label in ticks.items():
        yield stroke(f"M{box.left:.1f},{box.y(value):.1f}h{-tick_length}")
        yield text(right, box.y(value), label, "right", axis.size)
    if axis.label:
        left = max(right - _longest(ticks, axis.size) - 10, 7)
        yield text(left, box.top + box.height / 2, axis.label, rotation=90)


def _colour_bar(scale: ColourScale, beside: Box, gap: float) -> Iterator[str]:
    top, height = beside.top + 0.1 * beside.height, 0.8 * beside.height
    box = Box(beside.right + gap, top, 9, height, y_limits=scale.limits)
    yield picture(Picture(np.linspace(*scale.limits, 128)[::-1, None], scale), box)
    ticks = scale.ticks or round_numbers(*scale.limits, 5 if height > 100 else 2)
    for value, label in ticks.items():
        yield stroke(f"M{box.right:.1f},{box.y(value):.1f}h3")
        yield text(box.right + 5, box.y(value), label, "left")
    left = box.right + 0.85 * _longest(dict(ticks), 11) + 14
    yield text(left, top + height / 2, scale.label, rotation=90)


def _elements(panel: Panel, box: Box, least_pixels: int) -> Iterator[str]:
    box = _fitted(panel, box)
    # Coloured words take less room than a legend with lines.
    keys = [
        Text(1, 1, key.text, key.colour, 10, "right", (0, 7 + 13 * row), "xy", WHITE)
        for row, key in enumerate(panel.legend)
    ]
    yield from (element(mark, box, least_pixels) for mark in [*panel.marks, *keys])
    if panel.frame != "none":
        sides = f"M{box.left:.1f},{box.top:.1f}V{box.bottom:.1f}H{box.right:.1f}"
        yield stroke(sides + (f"V{box.top:.1f}Z" if panel.frame == "box" else ""))
    tick_length = 4 if panel.frame == "axes" else 0
    yield from _x_axis(panel.x, box, tick_length)
    yield from _y_axis(panel.y, box, tick_length)
    if panel.title:
        yield text(box.left, box.top - 11, panel.title, "left", 12.5)
    if panel.colour_bar:
        yield from _colour_bar(panel.colour_bar, box, panel.colour_bar_gap)
    if panel.scale_bar:
        length, label = panel.scale_bar
        end, y = float(box.x(box.x_limits[0] + length)), box.bottom + 12
        yield stroke(f"M{box.left:.1f},{y:.1f}H{end:.1f}", width=3.5)
        yield text(end + 6, y, label, "left")


@dataclass(frozen=True)
class Figure:
    """Places and sizes are in pixels, from the top left."""

    width: float
    height: float
    panels: list[tuple[Panel, Box]] = field(default_factory=list)
    extras: list[str] = field(default_factory=list)

    def add(self, panel: Panel, left: float, top: float, width: float, height: float) -> None:
        self.panels.append((panel, Box(left, top, width, height)))

    def add_legend(self, keys: Sequence[Key], top: float, n_columns: int) -> None:
        for number, key in enumerate(keys):
            row, column = divmod(number, n_columns)
            x, y = 10 + column * (self.width - 10) / n_columns, top + 16 * row
            self.extras.append(stroke(f"M{x:.1f},{y:.1f}h20", key.colour, 1.6, key.dashes))
            self.extras.append(text(x + 25, y, key.text, "left", 10))

    def svg(self, least_pixels: int = 0) -> bytes:
        parts = [part for each in self.panels for part in _elements(*each, least_pixels)]
        width, height = round(self.width), round(self.height)
        return (
            '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
            f'width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
            'font-family="Arial, Helvetica, sans-serif">'
            f'<rect width="100%" height="100%" fill="#fff"/>{"".join(parts + self.extras)}</svg>'
        ).encode()

    def encode(self, path: Path | None = None) -> str:
        """Return the figure as base64, for the page. It is also saved to any `path`, for print."""
        if path:
            path.write_bytes(self.svg(_PRINT_PIXELS))
        return base64.b64encode(self.svg()).decode()
