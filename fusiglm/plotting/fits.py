"""How well a model fits a voxel, and how white it leaves the noise."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError
from fusiglm.core.intake.event_rows import condition_names, modelled_events
from fusiglm.io.stored.fit import load_fit
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.text import PathLike
from fusiglm.plotting.axes import draw
from fusiglm.report import charts
from fusiglm.report.drawing.panel import Axis
from fusiglm.report.peak_trace import PeakTrace


def _arrays(**given: Any) -> list[Floats]:
    if lacking := [name for name, values in given.items() if values is None]:
        raise InputError(f"{lacking[0]} is missing. Give it too.")
    return [np.asarray(values, dtype=float) for values in given.values()]


def plot_fit(
    times: ArrayLike | PathLike,
    signal: ArrayLike | None = None,
    fitted: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Draw a voxel's data and fitted values, and mark the censored frames.

    Parameters
    ----------
    times : (frames,) array or path
        The frames' times in seconds. Or the `fit_file` of `FitFirstLevel` alone, whose most
        responsive voxel is then drawn.
    signal, fitted : (frames,) array, optional
        The data and the model's values, in the same units.
    censored : (frames,) array of bool, optional
        True where a frame was left out.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if isinstance(times, str | os.PathLike):
        stored = load_fit(times)
        peak = PeakTrace.of(stored)
        panel = charts.fit_panel(peak.times, peak.signal, peak.fitted, peak.censored)
        return draw(replace(panel, y=Axis(stored.info["units"])), ax)
    seconds, data, model = _arrays(times=times, signal=signal, fitted=fitted)
    gone = np.zeros(seconds.size, dtype=bool) if censored is None else np.asarray(censored, bool)
    return draw(charts.fit_panel(seconds, data, model, gone), ax)


def plot_event_average(
    times: ArrayLike | PathLike,
    signal: ArrayLike | None = None,
    fitted: ArrayLike | None = None,
    onsets: Any = None,
    duration: float = 0.0,
    *,
    ax: Any = None,
) -> Any:
    """Draw the mean response to some events beside the model's. A wrong HRF shows as a shift.

    Parameters
    ----------
    times : (frames,) array or path
        The frames' times in seconds. Or the `fit_file` of `FitFirstLevel`, whose most responsive
        voxel is then drawn.
    signal, fitted : (frames,) array, optional
        The data and the model's values, unless a file gives them.
    onsets : (events,) array, DataFrame or path
        The onsets in seconds, or a table of events. With a fit's file, only the table's events of
        the condition that the voxel responds to are averaged.
    duration : float
        The seconds to shade from the onset. By default a table's median duration.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    events = onsets if isinstance(onsets, pd.DataFrame) else None
    if isinstance(onsets, str | os.PathLike):
        events = pd.DataFrame(read_events(onsets, None))
    conditions = None if events is None else condition_names(events)
    if isinstance(times, str | os.PathLike):
        peak = PeakTrace.of(load_fit(times), conditions)
        times, (signal, fitted) = peak.times, peak.kept
        conditions = [peak.condition] if peak.condition else conditions
    if events is not None:
        events = modelled_events(events, None)
        events = events[events["trial_type"].isin(conditions)]
        onsets, duration = events["onset"], duration or float(events["duration"].median())
    seconds, data, model, starts = _arrays(times=times, signal=signal, fitted=fitted, onsets=onsets)
    return draw(charts.event_average_panel(seconds, data, model, starts, duration), ax)


def plot_spectra(
    frequencies: ArrayLike | PathLike,
    before: ArrayLike | None = None,
    after: ArrayLike | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Draw the residuals' relative power before and after whitening. White noise is flat.

    Parameters
    ----------
    frequencies : (bands,) array or path
        Ascending frequencies in hertz, or the `fit_file` of `FitFirstLevel` alone.
    before, after : (bands,) array, optional
        The power at each over the mean power. They are drawn in decibels.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if isinstance(frequencies, str | os.PathLike):
        if (spectra := load_fit(frequencies).extras.get("spectra")) is None:
            raise InputError(f"{frequencies}: this run was too short for a spectrum.")
        return draw(charts.spectra_panel(*spectra), ax)
    arrays = _arrays(frequencies=frequencies, before=before, after=after)
    return draw(charts.spectra_panel(*arrays), ax)
