"""Charts of designs, fits and effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats
from fusiglm.core.design.expression import contrast_matrix, parse_contrast
from fusiglm.core.errors import NotEstimableError
from fusiglm.report.canvas import BLUE, GREY, ORANGE, axes_or_new, literal

_MOST_LABELS = 14


def _columns(design: Any) -> tuple[list[str], Floats]:
    """Take a DataFrame, or a mapping of columns."""
    return [str(name) for name in design], np.array([design[n] for n in design], dtype=float).T


def _is_drift(name: str) -> bool:
    return name == "constant" or name.startswith(("cosine_", "poly_"))


def _label(axis: Any, names: Sequence[str], **style: Any) -> None:
    """Label the columns of interest, and the drifts once."""
    own = [index for index, name in enumerate(names) if not _is_drift(name)]
    step = max(-(-len(own) // _MOST_LABELS), -(-len(names) // 30), 1)
    labels: dict[float, str] = {index: literal(names[index], 14) for index in own[::step]}
    if drifts := [index for index, name in enumerate(names) if _is_drift(name)]:
        labels[float(np.mean(drifts))] = "drifts" if len(drifts) > 1 else names[drifts[0]]
    axis.set_ticks(
        list(labels), list(labels.values()), size=8 if len(labels) < 10 else 6.5, **style
    )


def _image(ax: Any, values: Floats, cmap: str, title: str, limit: float = 1.0) -> None:
    ax.imshow(values, cmap=cmap, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ax.set_title(title)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(True)


def _annotate(ax: Any, values: Floats, form: str, limit: float) -> None:
    for row, column in np.argwhere(values) if values.size <= 36 else ():
        colour = "w" if abs(values[row, column]) > 0.6 * limit else "k"
        ax.text(
            column, row, format(values[row, column], form), ha="center", va="center", color=colour
        )


def plot_design_matrix(design: Any, *, ax: Any = None) -> Any:
    """Draw a design with time running down, and each column scaled to its own range."""
    (names, values), ax = _columns(design), axes_or_new(ax)
    _image(ax, values / np.maximum(np.abs(values).max(axis=0), 1e-300), "gray", "Design")
    _label(ax.xaxis, names, rotation=90)
    ax.set_yticks([0, len(values) - 1], ["1", str(len(values))])
    ax.set_ylabel("frame", labelpad=-12)
    return ax


def plot_contrast_weights(design: Any, contrasts: Mapping[str, Any], *, ax: Any = None) -> Any:
    """Draw each contrast's weights on the design's columns; red is positive."""
    names, ax = [str(name) for name in design], axes_or_new(ax)
    rows: list[tuple[str, Floats]] = []
    for name, contrast in contrasts.items():
        try:
            rows += [(name, row) for row in contrast_matrix(parse_contrast(contrast, names), names)]
        except NotEstimableError:
            rows.append((name, np.zeros(len(names))))
    weights = np.array([row for _, row in rows]).reshape(-1, len(names))
    used = np.flatnonzero(weights.any(axis=0)).tolist()
    if rows and used:
        limit = np.abs(weights).max() or 1.0
        _image(ax, weights[:, used], "RdBu_r", "Contrast weights", limit)
        _annotate(ax, weights[:, used], ".3g", limit)
        _label(ax.xaxis, [names[index] for index in used], rotation=90)
        _label(ax.yaxis, [name for name, _ in rows])
    return ax


def plot_regressor_correlations(design: Any, *, ax: Any = None) -> Any:
    """Draw the correlations of the columns other than drifts, from blue (-1) to red (1)."""
    (names, values), ax = _columns(design), axes_or_new(ax)
    used = [index for index, name in enumerate(names) if not _is_drift(name)] or [0]
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(values[:, used].T)))
    _image(ax, correlations, "RdBu_r", "Correlations")
    _annotate(ax, correlations if len(used) <= 4 else np.zeros(0), ".2f", 1.0)
    _label(ax.xaxis, [names[index] for index in used], rotation=90)
    _label(ax.yaxis, [names[index] for index in used])
    return ax


def _finish(ax: Any, title: str, xlabel: str, legend: Mapping[str, str]) -> Any:
    ax.set_title(title)
    ax.set_xlabel(xlabel)
    ax.locator_params(nbins=4)
    # Coloured words take a fraction of the time that a legend does.
    for line, (name, colour) in enumerate(legend.items()):
        box = {"fc": "w", "lw": 0, "pad": 1, "alpha": 0.8}
        ax.text(
            1,
            1 - 0.09 * line,
            name,
            color=colour,
            ha="right",
            va="top",
            bbox=box,
            transform=ax.transAxes,
        )
    return ax


def plot_fit(
    times: ArrayLike,
    signal: ArrayLike,
    fitted: ArrayLike,
    censored: ArrayLike | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Draw a voxel's data and fitted values, and mark the censored frames."""
    ax, seconds = axes_or_new(ax), np.asarray(times)
    gone = (
        np.zeros(seconds.size, dtype=bool) if censored is None else np.asarray(censored, dtype=bool)
    )
    ax.plot(seconds, np.where(gone, np.nan, signal), color=GREY, lw=0.5)
    ax.plot(seconds, fitted, color=BLUE, lw=1.2)
    legend = {"data": GREY, "fit": BLUE}
    if gone.any():
        ax.vlines(seconds[gone], 0, 0.06, color=ORANGE, transform=ax.get_xaxis_transform())
        legend["censored"] = ORANGE
    return _finish(ax, "Data and fit", "time (s)", legend)


def plot_event_average(
    times: ArrayLike,
    signal: ArrayLike,
    fitted: ArrayLike,
    onsets: ArrayLike,
    duration: float = 0.0,
    *,
    ax: Any = None,
) -> Any:
    """Draw the mean response to some events beside the model's. A wrong HRF shows as a shift."""
    ax, seconds, starts = axes_or_new(ax), np.asarray(times), np.asarray(onsets, dtype=float)
    step = np.median(np.diff(seconds))
    lags = np.arange(-4, min(duration, 120) + 20, step)
    for values, colour in ((np.asarray(signal), GREY), (np.asarray(fitted), BLUE)):
        epochs = np.interp(starts[:, None] + lags, seconds, values, left=np.nan, right=np.nan)
        counts = np.isfinite(epochs).sum(axis=0)
        ax.plot(
            lags, np.nansum(epochs, axis=0) / np.where(counts, counts, np.nan), color=colour, lw=1.2
        )
    ax.axvspan(0, max(min(duration, 120), step / 2), color="#fdf0d5", lw=0, zorder=0)
    return _finish(
        ax, "Event-locked average", "time from onset (s)", {"data": GREY, "HRF model": BLUE}
    )


def plot_spectra(
    frequencies: ArrayLike, before: ArrayLike, after: ArrayLike, *, ax: Any = None
) -> Any:
    """Draw the residuals' relative power before and after whitening. White noise is flat."""
    ax, place = axes_or_new(ax), np.log10(np.asarray(frequencies))
    for power, colour in ((before, GREY), (after, BLUE)):
        ax.plot(place, 10 * np.log10(np.maximum(power, 1e-30)), color=colour, lw=1.2)
    ax.axhline(0, color="k", lw=0.5, ls=":")
    _finish(ax, "Residual spectrum (dB)", "frequency (Hz)", {"before": GREY, "whitened": BLUE})
    ticks = [
        f * 10.0**p
        for p in range(-4, 4)
        for f in (1, 3)
        if place[0] <= np.log10(f * 10.0**p) <= place[-1]
    ]
    ax.set_xticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])
    ax.set_ylim(min(ax.get_ylim()[0], -5), max(ax.get_ylim()[1], 5))
    return ax


def plot_forest(
    names: Sequence[str],
    effect: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    significant: ArrayLike | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Draw each region's effect with its confidence interval; significant ones in orange."""
    ax, rows = axes_or_new(ax), np.arange(len(names))
    marked = (
        np.zeros(len(names), dtype=bool)
        if significant is None
        else np.asarray(significant, dtype=bool)
    )
    colours = np.where(marked, ORANGE, GREY)
    ax.hlines(rows, low, high, color=colours)
    ax.scatter(effect, rows, c=colours, s=18, zorder=3)
    ax.axvline(0, color="k", lw=0.6)
    ax.set_yticks(rows, [literal(name, 24) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax


def plot_subject_effects(effects: ArrayLike, peaks: Sequence[str], *, ax: Any = None) -> Any:
    """Draw `(animals, peaks)` effects: a dot per animal, in their order, and a bar at the mean."""
    ax, values = axes_or_new(ax), np.asarray(effects, dtype=float)
    places = np.arange(values.shape[1])
    ax.scatter(
        places + np.linspace(-0.2, 0.2, len(values))[:, None], values, s=12, color=BLUE, lw=0
    )
    ax.hlines(np.nanmean(values, axis=0), places - 0.3, places + 0.3, color="k")
    ax.axhline(0, color=GREY, lw=0.6)
    ax.set_xticks(places, [literal(peak, 9) for peak in peaks])
    ax.set_xlim(-0.6, values.shape[1] - 0.4)
    ax.set_title("Each animal's effect")
    return ax
