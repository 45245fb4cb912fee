"""A run's events and displacement over its carpet plot, with the censored frames."""

import base64
import html
import io
from collections.abc import Iterator

import numpy as np
from PIL import Image

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.design.events import boxcar
from fusiglm.models.quality import RunQuality
from fusiglm.report import svg

_WIDTH, _LEFT, _RIGHT = 1000, 112, 990
_ROW, _TRACE, _CARPET = 14, 70, 144  # heights
_MOST_ROWS, _MOST_COLUMNS, _MOST_CONDITIONS = 48, 600, 6
_BLUE, _ORANGE, _GREEN = "#1f6fb2", "#d95f02", "#1b9e77"


def _reduced(values: Floats, most: int, how: np.ufunc = np.add) -> Floats:
    """Return at most so many rows: the means of neighbours, or with `np.maximum` their largest."""
    starts = np.linspace(0, len(values), min(most, len(values)), endpoint=False).astype(int)
    joined = how.reduceat(values, starts).T
    return np.asarray((joined / np.diff(starts, append=len(values)) if how is np.add else joined).T)


def _label(text: str, y: float, colour: str = "#000") -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    short = html.escape(text if len(text) <= 15 else f"{text[:8]}…{text[-6:]}")
    return f'<text x="{_LEFT - 8}" y="{y + 4:.0f}" text-anchor="end" fill="{colour}">{short}</text>'


def _strip(name: str, marked: Array, top: float, colour: str) -> Iterator[str]:
    """Draw a bar over each stretch of frames that is not zero."""
    flags = _reduced(1.0 * (marked != 0), 2 * _MOST_COLUMNS, np.maximum) > 0
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    starts, stops = (_LEFT + (_RIGHT - _LEFT) * edges / flags.size).reshape(-1, 2).T
    path = "".join(f"M{a:.1f},{top + _ROW / 2}H{b:.1f}" for a, b in zip(starts, stops, strict=True))
    yield f'<path d="{path}" stroke="{colour}" stroke-width="{_ROW - 4}"/>'
    yield _label(name, top + _ROW / 2, colour)


def _displacement(measures: dict[str, Floats], units: str, top: float) -> Iterator[str]:
    # A still run's errors of measurement should not fill the height.
    highest = 1.05 * max(measures["displacement"].max(), measures["framewise_displacement"].max())
    highest, bottom = max(highest, 0.05 if units == "mm" else 0.5), top + _TRACE
    lines = {"framewise_displacement": svg.GREY, "displacement": _BLUE}
    for name, colour in lines.items():
        values = _reduced(measures[name], _MOST_COLUMNS, np.maximum)
        across = _LEFT + (_RIGHT - _LEFT) * (np.arange(values.size) + 0.5) / values.size
        points = svg.points(across, bottom - _TRACE * values / highest)
        yield f'<polyline points="{points}" fill="none" stroke="{colour}"/>'
    yield f'<path d="M{_LEFT},{top}V{bottom}" stroke="#000"/>'
    for tick in svg.ticks(0, highest, 3):
        y = bottom - _TRACE * tick / highest
        yield f'<path d="M{_LEFT},{y:.1f}h-4" stroke="#000"/>{_label(f"{tick:.3g}", y)}'
    words = [("displacement", _BLUE), ("framewise", svg.GREY), (f"({units})", "#000")]
    for line, (text, colour) in enumerate(words):
        y = top + 22 + 14 * line
        yield f'<text y="{y}" text-anchor="start" font-size="11" fill="{colour}">{text}</text>'


def _carpet(values: Floats, top: float) -> Iterator[str]:
    if not values.size:
        return
    image = _reduced(_reduced(values, _MOST_COLUMNS).T, _MOST_ROWS)
    scaled = image / max(2 * np.percentile(np.abs(image), 80), 1e-9)
    levels = Image.fromarray(np.clip(8 + 8 * scaled, 0, 15).astype(np.uint8))
    levels.putpalette([grey for grey in range(0, 256, 17) for _ in "rgb"])
    levels.save(buffer := io.BytesIO(), "PNG", bits=4)
    yield (
        f'<image x="{_LEFT}" y="{top}" width="{_RIGHT - _LEFT}" height="{_CARPET}" '
        'preserveAspectRatio="none" style="image-rendering:pixelated" '
        f'href="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
    )
    yield _label("signal", top + _CARPET / 2)


def _time_axis(times: Floats, top: float) -> Iterator[str]:
    """Frames are drawn side by side, so a pause takes no room."""
    last = -np.inf
    for tick in svg.ticks(times[0], times[-1], 12):
        frame = np.interp(tick, times, np.arange(times.size))
        if (x := _LEFT + (_RIGHT - _LEFT) * frame / times.size) > last + 50 and x < _WIDTH - 15:
            yield f'<path d="M{x:.1f},{top}v4" stroke="#000"/>'
            yield f'<text x="{x:.1f}" y="{top + 17}">{tick:.8g}</text>'
            last = x
    yield f'<text x="{(_LEFT + _RIGHT) / 2}" y="{top + 32}">time (s)</text>'


def quality_figure(quality: RunQuality) -> str:
    """Return the figure as base64 SVG."""
    parts, top = list[str](), 2
    for name, stimulus in list(quality.stimuli.items())[:_MOST_CONDITIONS]:
        parts += _strip(name, boxcar(stimulus, quality.clock), top, _GREEN)
        top += _ROW
    if quality.motion and quality.motion.parts:
        parts += _displacement(quality.motion.measures, quality.motion.units, top + 6)
        top += _TRACE + 14
    if quality.censored.any():
        parts += _strip("censored", quality.censored, top, _ORANGE)
        top += _ROW
    parts += [*_carpet(quality.carpet, top), *_time_axis(quality.clock.times, top + _CARPET)]
    return svg.encoded(parts, _WIDTH, top + _CARPET + 38)
