"""The report's section on one run."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats
from fusiglm.core.design.efficiency import inflation_factors
from fusiglm.core.errors import listing
from fusiglm.core.intake.event_rows import condition_names, modelled_events
from fusiglm.io.stored.fit import StoredFit, load_fit
from fusiglm.io.studies.event_files import EventFiles, read_events
from fusiglm.io.studies.run_tables import read_design
from fusiglm.report import charts
from fusiglm.report.drawing.panel import Axis, short
from fusiglm.report.drawing.svg import Figure
from fusiglm.report.peak_trace import PeakTrace
from fusiglm.report.steps import step_rows

_HIGH_INFLATION = 10


def _collinearity(names: list[str], design: Floats, conditions: list[str]) -> list[str]:
    factors = dict(zip(names, inflation_factors(design), strict=True))
    if dependent := [name for name, factor in factors.items() if factor == np.inf]:
        return [f"the design is collinear: {listing(dependent)} are empty or depend on each other."]
    return [
        f"the design is nearly collinear: the other columns inflate the variance of {name!r} "
        f"{factors[name]:.0f} times."
        for name in conditions
        if factors.get(name, 0) > _HIGH_INFLATION
    ]


def _drawn_events(files: EventFiles, column: str | None, names: list[str]) -> pd.DataFrame:
    """Return the events of the conditions that have columns in the design."""
    with warnings.catch_warnings():
        # The design has given these warnings.
        warnings.simplefilter("ignore")
        table = pd.DataFrame(read_events(files, column))
        modelled = [
            c for c in condition_names(table) if c in names or f"{c}_delay_" in " ".join(names)
        ]
        return modelled_events(table, modelled)


def _add_fit(figure: Figure, stored: StoredFit, events: pd.DataFrame | None) -> None:
    peak = PeakTrace.of(stored, condition_names(events))
    panel = charts.fit_panel(peak.times - peak.times[0], peak.signal, peak.fitted, peak.censored)
    title = f"Data and fit at the peak, {peak.place}"
    figure.add(replace(panel, title=title, y=Axis(stored.info["units"])), 60, 290, 420, 165)
    if events is not None and peak.condition:
        own = events[events["trial_type"] == peak.condition]
        onsets, duration = own["onset"].to_numpy(float), float(own["duration"].median())
        panel = charts.event_average_panel(peak.times, *peak.kept, onsets, duration)
        figure.add(replace(panel, title=f"Average of {short(peak.condition)}"), 530, 290, 220, 165)
    if "spectra" in stored.extras:
        figure.add(charts.spectra_panel(*stored.extras["spectra"]), 800, 290, 190, 165)


def run_section(
    fit_file: str,
    design_file: str,
    events_file: EventFiles | None,
    condition_column: str | None,
    contrasts: list[Any],
) -> dict[str, Any]:
    stored = load_fit(fit_file)
    censored = stored.extras["censored"].astype(bool)
    names, (design, *_) = read_design(design_file, censored.size)
    events = _drawn_events(events_file, condition_column, names) if events_file else None
    figure = Figure(1000, 500)
    figure.add(charts.design_panel(names, design), 60, 30, 360, 140)
    figure.add(charts.weights_panel(names, dict(contrasts)), 530, 30, 180, 140)
    figure.add(charts.correlations_panel(names, design), 820, 30, 170, 140)
    _add_fit(figure, stored, events)
    image = figure.encode()
    attention = _collinearity(names, design[~censored], condition_names(events))
    diagnostics = stored.info["diagnostics"]
    steps = step_rows(diagnostics)
    return {"image": image, "attention": attention, "diagnostics": diagnostics, "steps": steps}
