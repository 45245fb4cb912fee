"""A run's events and displacement over its carpet plot, with the censored frames."""

import numpy as np

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.design.events import boxcar
from fusiglm.models.quality import RunQuality
from fusiglm.report.drawing.colours import BLUE, GREEN, GREY, GREYS, ORANGE, ColourScale
from fusiglm.report.drawing.panel import (
    Axis,
    Key,
    Line,
    Mark,
    Panel,
    Picture,
    Segments,
    round_numbers,
    short,
)
from fusiglm.report.drawing.svg import Figure

# In pixels.
_LEFT, _WIDTH, _ROW, _TRACE, _CARPET = 112, 878, 14, 70, 144
_MOST_ROWS, _MOST_COLUMNS, _MOST_CONDITIONS = 48, 600, 6


def _means(values: Floats, most: int) -> Floats:
    """Return at most so many rows, as the means of neighbours."""
    starts = np.linspace(0, len(values), min(most, len(values)), endpoint=False).astype(int)
    return np.asarray((np.add.reduceat(values, starts).T / np.diff(starts, append=len(values))).T)


def _strip(name: str, marked: Array, colour: str) -> Panel:
    """Draw a bar over each stretch of frames that is not zero."""
    starts, stops = np.flatnonzero(np.diff(marked != 0, prepend=0, append=0)).reshape(-1, 2).T
    stops = np.maximum(stops, starts + marked.size / _WIDTH)
    across, down = Axis(limits=(0, marked.size), ticks={}), Axis(ticks={0: short(name, 15)})
    return Panel([Segments.level(0, starts, stops, colour, _ROW - 4)], "", across, down, "none")


def _displacement(measures: dict[str, Floats], units: str) -> Panel:
    whole, framewise = measures["displacement"], measures["framewise_displacement"]
    # A still run's errors of measurement should not fill the height.
    highest = max(1.05 * whole.max(), 1.05 * framewise.max(), 0.05 if units == "mm" else 0.5)
    frames = np.arange(whole.size) + 0.5
    return Panel(
        [Line(frames, framewise, GREY, 1), Line(frames, whole, BLUE, 1)],
        x=Axis(limits=(0, whole.size), ticks={}),
        y=Axis(units, (0, highest), n_ticks=3),
        legend=[Key("displacement", BLUE), Key("framewise", GREY)],
    )


def _carpet(values: Floats, times: Floats) -> Panel:
    marks: list[Mark] = []
    if values.size:
        image = _means(_means(values, _MOST_COLUMNS).T, _MOST_ROWS)
        scaled = image / max(2 * np.percentile(np.abs(image), 80), 1e-9)
        marks.append(Picture(np.round(8 * scaled), ColourScale.between(-8, 8, GREYS)))
    # Frames are drawn side by side, so a pause takes no room.
    ticks: dict[float, str] = {}
    for seconds, label in round_numbers(times[0], times[-1], 12).items():
        share = float(np.interp(seconds, times, np.arange(times.size))) / times.size
        if share > max(ticks, default=-1) + 0.06:
            ticks[share] = label
    return Panel(marks, x=Axis("time (s)", (0, 1), ticks), y=Axis("signal", ticks={}))


def quality_figure(quality: RunQuality) -> str:
    """Return the figure as base64 SVG."""
    stimuli = list(quality.stimuli.items())[:_MOST_CONDITIONS]
    rows = [(_strip(name, boxcar(own, quality.clock), GREEN), _ROW, 0) for name, own in stimuli]
    if quality.motion and quality.motion.parts:
        rows.append((_displacement(quality.motion.measures, quality.motion.units), _TRACE, 7))
    if quality.censored.any():
        rows.append((_strip("censored", quality.censored, ORANGE), _ROW, 0))
    rows.append((_carpet(quality.carpet, quality.clock.times), _CARPET, 0))
    figure, top = Figure(1000, sum(height + 2 * gap for _, height, gap in rows) + 42), 2
    for panel, height, gap in rows:
        figure.add(panel, _LEFT, top + gap, _WIDTH, height)
        top += height + 2 * gap
    return figure.encode()
