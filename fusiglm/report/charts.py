"""Panels of designs, fits and effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.expression import contrast_matrix, parse_contrast
from fusiglm.core.errors import NotEstimableError
from fusiglm.report.drawing.colours import (
    BLACK,
    BLUE,
    BLUE_TO_RED,
    GREY,
    GREYS,
    ORANGE,
    WHITE,
    ColourScale,
)
from fusiglm.report.drawing.panel import (
    BARE,
    Axis,
    Key,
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
    short,
)

_MOST_LABELS, _MOST_NUMBERS = 14, 36


def _is_drift(name: str) -> bool:
    return name == "constant" or name.startswith(("cosine_", "poly_"))


def _named_axis(names: Sequence[str], rotation: float = 0) -> Axis:
    """Label the columns of interest, and the drifts once."""
    own = [index for index, name in enumerate(names) if not _is_drift(name)]
    step = max(-(-len(own) // _MOST_LABELS), -(-len(names) // 30), 1)
    labels: dict[float, str] = {index: short(names[index], 16, 11) for index in own[::step]}
    if drifts := [index for index, name in enumerate(names) if _is_drift(name)]:
        labels[float(np.mean(drifts))] = "drifts" if len(drifts) > 1 else names[drifts[0]]
    return Axis(ticks=labels, rotation=rotation, size=11 if len(labels) < 10 else 9)


def _cells(values: Floats, limit: float, form: str | None) -> list[Mark]:
    """Colour a small matrix, and write its numbers in it if they have a `form`."""
    marks: list[Mark] = [Picture(values, ColourScale.between(-limit, limit, BLUE_TO_RED))]
    for row, column in np.argwhere(values) if form and values.size <= _MOST_NUMBERS else ():
        colour = WHITE if abs(values[row, column]) > 0.6 * limit else BLACK
        marks.append(Text(column, row, format(values[row, column], form or ""), colour))
    return marks


def design_panel(names: Sequence[str], values: Floats) -> Panel:
    scaled = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    frames = Axis(
        "subject" if names[:1] == ["intercept"] else "frame",
        ticks={0: "1", len(values) - 1: str(len(values))},
    )
    marks: list[Mark] = [Picture(scaled, ColourScale.between(-1, 1, GREYS))]
    return Panel(marks, "Design", _named_axis(names, 90), frames, "box")


def weights_panel(names: Sequence[str], contrasts: Mapping[str, Any]) -> Panel:
    rows: list[tuple[str, Floats]] = []
    for name, contrast in contrasts.items():
        try:
            rows += [(name, row) for row in contrast_matrix(parse_contrast(contrast, names), names)]
        except NotEstimableError:
            rows.append((name, np.zeros(len(names))))
    weights = np.array([row for _, row in rows]).reshape(-1, len(names))
    if not (used := np.flatnonzero(weights.any(axis=0)).tolist()):
        return Panel([], x=BARE, y=BARE, frame="none")
    across, down = _named_axis([names[n] for n in used], 90), _named_axis([n for n, _ in rows])
    marks = _cells(weights[:, used], np.abs(weights).max(), ".3g")
    return Panel(marks, "Contrast weights", across, down, "box")


@np.errstate(all="ignore")
def correlations_panel(names: Sequence[str], values: Floats) -> Panel:
    used = [index for index, name in enumerate(names) if not _is_drift(name)] or [0]
    correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(values[:, used].T)))
    marks, own = (
        _cells(correlations, 1, ".2f" if len(used) <= 4 else None),
        [names[n] for n in used],
    )
    return Panel(marks, "Correlations", _named_axis(own, 90), _named_axis(own), "box")


def fit_panel(times: Floats, signal: Floats, fitted: Floats, censored: Flags) -> Panel:
    marks: list[Mark] = [
        Line(times, np.where(censored, np.nan, signal), GREY, 0.7),
        Line(times, fitted, BLUE),
    ]
    legend = [Key("data", GREY), Key("fit", BLUE)]
    if censored.any():
        marks.append(Rug(times[censored], ORANGE))
        legend.append(Key("censored", ORANGE))
    return Panel(marks, "Data and fit", Axis("time (s)"), legend=legend)


def event_average_panel(
    times: Floats, signal: Floats, fitted: Floats, onsets: Floats, duration: float
) -> Panel:
    step, duration = float(np.median(np.diff(times))), min(duration, 120)
    lags = np.arange(-4, duration + 20, step)
    marks: list[Mark] = [Shade(0, max(duration, step / 2), "#fdf0d5")]
    for values, colour in ((signal, GREY), (fitted, BLUE)):
        epochs = np.interp(onsets[:, None] + lags, times, values, left=np.nan, right=np.nan)
        counts = np.isfinite(epochs).sum(axis=0)
        marks.append(Line(lags, np.nansum(epochs, 0) / np.where(counts, counts, np.nan), colour))
    legend = [Key("data", GREY), Key("HRF model", BLUE)]
    return Panel(marks, "Event-locked average", Axis("time from onset (s)"), legend=legend)


def spectra_panel(frequencies: Floats, before: Floats, after: Floats) -> Panel:
    place, decibels = np.log10(frequencies), 10 * np.log10(np.maximum([before, after], 1e-30))
    marks: list[Mark] = [Line(place, decibels[0], GREY), Line(place, decibels[1], BLUE)]
    rounded = (digit * 10.0**power for power in range(-4, 4) for digit in (1, 3))
    ticks = {np.log10(f): f"{f:g}" for f in rounded if place[0] <= np.log10(f) <= place[-1]}
    known = decibels[np.isfinite(decibels)]
    return Panel(
        [*marks, Rule("y", 0, BLACK, 0.5)],
        "Residual spectrum (dB)",
        Axis("frequency (Hz)", ticks=ticks),
        Axis(limits=(known.min(initial=-4) - 1, known.max(initial=4) + 1)),
        legend=[Key("before", GREY), Key("whitened", BLUE)],
    )


def forest_panel(
    names: Sequence[str], effect: Floats, low: Floats, high: Floats, significant: Flags, label: str
) -> Panel:
    rows, marks = np.arange(len(names)), list[Mark]([Rule("x", 0, BLACK)])
    for colour, own in ((GREY, ~significant), (ORANGE, significant)):
        marks.append(Segments.level(rows[own], low[own], high[own], colour))
        marks.append(Points(effect[own], rows[own], colour, 3))
    ticks = {float(row): short(name, 24) for row, name in enumerate(names)}
    return Panel(marks, x=Axis(label), y=Axis(limits=(len(names) - 0.4, -0.6), ticks=ticks))


def subject_effects_panel(effects: Floats, peaks: Sequence[str]) -> Panel:
    places = np.arange(effects.shape[1])
    marks: list[Mark] = [
        Points(places + np.linspace(-0.2, 0.2, len(effects))[:, None], effects, BLUE),
        Segments.level(np.nanmean(effects, axis=0), places - 0.3, places + 0.3),
        Rule("y", 0, GREY),
    ]
    ticks = {float(place): short(peak, 9) for place, peak in enumerate(peaks)}
    return Panel(marks, "Each animal's effect", Axis(limits=(-0.6, places.size - 0.4), ticks=ticks))
