"""All animals' responses in one figure.

It is put together whenever the page is, so it is plain SVG: importing Matplotlib would be a large
part of a rerun in which nothing has changed.
"""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

# Paul Tol's muted scheme, which stays distinct in the common kinds of colour blindness.
_COLOURS = (
    "#332288",
    "#cc6677",
    "#117733",
    "#88ccee",
    "#882255",
    "#999933",
    "#44aa99",
    "#aa4499",
    "#ddcc77",
)
_GREY = "#8a8f98"
_WIDTH, _HEIGHT = 440, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 428, 10, 238


def colour(number: int, section: dict[str, Any]) -> str:
    return _COLOURS[number % len(_COLOURS)] if section["summary"]["Responds"] else _GREY


def _ticks(low: float, high: float) -> list[float]:
    power = 10 ** np.floor(np.log10((high - low) / 3))
    step = min(size * power for size in (1, 2, 5, 10) if (high - low) / (size * power) <= 7)
    return [number * step for number in range(int(np.ceil(low / step)), int(high / step) + 1)]


def hrf_figure(sections: Sequence[dict[str, Any]]) -> str:
    """Return the figure as base64 SVG. It holds no text of the user's."""
    times = np.array(sections[0]["times"])
    curves = np.array([np.interp(times, s["times"], s["values"]) for s in sections])
    visible = (np.abs(curves) > 0.01 * curves.max(axis=1, keepdims=True)).any(axis=0)
    end = max(float(times[visible][-1]), 4.0)
    low, high = min(float(curves.min()), 0.0), 1.05 * float(curves.max())

    def x(seconds: Any) -> Any:
        return _LEFT + (_RIGHT - _LEFT) * seconds / end

    def y(value: Any) -> Any:
        return _BOTTOM - (_BOTTOM - _TOP) * (value - low) / (high - low)

    parts = [
        f'<path d="M{_LEFT},{_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="#000"/>',
        f'<path d="M{_LEFT},{y(0):.1f}H{_RIGHT}" stroke="{_GREY}" stroke-width="0.5"/>',
        f'<text x="{x(end / 2):.0f}" y="{_HEIGHT - 6}">time from an impulse (s)</text>',
        f'<text transform="translate(12,{(_TOP + _BOTTOM) / 2}) rotate(-90)">response (1/s)</text>',
    ]
    for tick in _ticks(0, end):
        parts.append(f'<path d="M{x(tick):.1f},{_BOTTOM}v4" stroke="#000"/>')
        parts.append(f'<text x="{x(tick):.1f}" y="{_BOTTOM + 17}">{tick:.3g}</text>')
    for tick in _ticks(low, high):
        parts.append(f'<path d="M{_LEFT},{y(tick):.1f}h-4" stroke="#000"/>')
        parts.append(f'<text x="{_LEFT - 19}" y="{y(tick) + 4:.1f}">{tick:.3g}</text>')
    shown = times <= end
    for number, (section, curve) in enumerate(zip(sections, curves, strict=True)):
        pairs = zip(x(times[shown]), y(curve[shown]), strict=True)
        points = " ".join(f"{across:.1f},{down:.1f}" for across, down in pairs)
        dashes = "none" if section["summary"]["Responds"] else "4 3"
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour(number, section)}" '
            f'stroke-width="1.5" stroke-dasharray="{dashes}"/>'
        )
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" '
        f'font-family="sans-serif" font-size="12" text-anchor="middle">{"".join(parts)}</svg>'
    )
    return base64.b64encode(svg.encode()).decode()
