"""Axes to draw on, and figures turned into small images for the page."""

import base64
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

BLUE, ORANGE, GREY = "#1f6fb2", "#d95f02", "#8a8f98"
_PRINT_DPI = 300
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
COLOURS = (BLUE, ORANGE, "#1b9e77", "#7570b3", "#e7298a", "#66a61e")
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    # A fixed title height spares Matplotlib a measuring pass over every tick label.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    # Text stays text, and the same figure gives the same bytes.
    "svg.fonttype": "none",
    "svg.hashsalt": "fusiglm",
}


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: object, most: int = 18) -> str:
    """Shorten a user's text, and keep Matplotlib from reading it as mathematics."""
    words = str(text)
    words = words if len(words) <= most else f"{words[: most - 7]}…{words[-6:]}"
    return words.replace("$", r"\$")


def shown(value: float | str | None) -> str:
    """Return a cell of a table, as briefly as it can be read."""
    if value is None or value != value:
        return "n/a"
    if isinstance(value, str):
        return value
    is_whole = (float(value).is_integer() or abs(value) > 100) and abs(value) < 1e9
    return f"{value:.0f}" if is_whole else f"{value:.3g}"


@contextmanager
def drawing(width: float, height: float) -> Iterator[Figure]:
    """Yield a figure, in inches, whose look does not depend on the user's Matplotlib settings."""
    defaults = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
    with matplotlib.rc_context():
        dict.update(matplotlib.rcParams, defaults | _STYLE)  # type: ignore[arg-type, misc]
        yield Figure((width, height), dpi=100)


def axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Any:
    """Add axes to a figure, at a place and of a size in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def encode(figure: Figure, *, palette: bool = True, svg: Path | None = None) -> str:
    """Return a figure as base64 PNG. A palette makes it a third of the size, but bands greys.

    The figure is also saved as `svg`, if that is given.
    """
    if svg:
        text, about = io.StringIO(), {"Date": None, "Creator": None}
        figure.savefig(text, format="svg", dpi=_PRINT_DPI, metadata=about)
        svg.write_bytes(_NOT_IN_XML.sub("\ufffd", text.getvalue()).encode())
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()  # type: ignore[no-untyped-call]
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    image = image.quantize(256, Image.Quantize.FASTOCTREE) if palette else image
    image.save(buffer, "PNG", compress_level=4)
    return base64.b64encode(buffer.getvalue()).decode()
