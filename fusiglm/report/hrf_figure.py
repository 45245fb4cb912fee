"""All animals' responses in one figure.

It is put together whenever the page is, so it is plain SVG: importing Matplotlib would be a large
part of a rerun in which nothing has changed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiglm.report.svg import GREY, encoded, points, ticks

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
_WIDTH, _HEIGHT = 440, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 428, 10, 238


def colour(number: int, section: dict[str, Any]) -> str:
    return _COLOURS[number % len(_COLOURS)] if section["summary"]["Responds"] else GREY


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
        f'<path d="M{_LEFT},{y(0):.1f}H{_RIGHT}" stroke="{GREY}" stroke-width="0.5"/>',
        f'<text x="{x(end / 2):.0f}" y="{_HEIGHT - 6}">time from an impulse (s)</text>',
        f'<text transform="translate(12,{(_TOP + _BOTTOM) / 2}) rotate(-90)">response (1/s)</text>',
    ]
    for tick in ticks(0, end):
        parts.append(f'<path d="M{x(tick):.1f},{_BOTTOM}v4" stroke="#000"/>')
        parts.append(f'<text x="{x(tick):.1f}" y="{_BOTTOM + 17}">{tick:.3g}</text>')
    for tick in ticks(low, high):
        parts.append(f'<path d="M{_LEFT},{y(tick):.1f}h-4" stroke="#000"/>')
        parts.append(f'<text x="{_LEFT - 19}" y="{y(tick) + 4:.1f}">{tick:.3g}</text>')
    shown = times <= end
    for number, (section, curve) in enumerate(zip(sections, curves, strict=True)):
        line = points(x(times[shown]), y(curve[shown]))
        dashes = "none" if section["summary"]["Responds"] else "4 3"
        parts.append(
            f'<polyline points="{line}" fill="none" stroke="{colour(number, section)}" '
            f'stroke-width="1.5" stroke-dasharray="{dashes}"/>'
        )
    return encoded(parts, _WIDTH, _HEIGHT)
