"""All animals' responses in one figure, which is put together whenever the page is."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiglm.report.drawing.colours import GREY
from fusiglm.report.drawing.panel import DASHES, Axis, Line, Mark, Panel, Rule
from fusiglm.report.drawing.svg import Figure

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


def colour(number: int, section: dict[str, Any]) -> str:
    return _COLOURS[number % len(_COLOURS)] if section["summary"]["Responds"] else GREY


def hrf_figure(sections: Sequence[dict[str, Any]]) -> str:
    """Return the figure as base64 SVG. It holds no text of the user's."""
    times = np.array(sections[0]["times"])
    curves = np.array([np.interp(times, s["times"], s["values"]) for s in sections])
    visible = (np.abs(curves) > 0.01 * curves.max(axis=1, keepdims=True)).any(axis=0)
    shown, marks = times <= max(times[visible][-1], 4.0), list[Mark]([Rule("y", 0, GREY)])
    for number, (section, curve) in enumerate(zip(sections, curves, strict=True)):
        dashes = DASHES[0 if section["summary"]["Responds"] else 1]
        marks.append(Line(times[shown], curve[shown], colour(number, section), dashes=dashes))
    figure, across = Figure(440, 280), Axis("time from an impulse (s)", n_ticks=7, margin=0)
    figure.add(Panel(marks, x=across, y=Axis("response (1/s)")), 56, 10, 372, 228)
    return figure.encode()
