"""The report's section on one run."""

import warnings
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
from fusiglm.report.canvas import drawing, encode, literal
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


def _peak(stored: StoredFit, conditions: list[str]) -> tuple[int, str | None]:
    """Return which stored trace responds most to a condition, and that condition."""
    names, scores = stored.fit.names, stored.extras["peak_score"]

    def owner(name: str) -> str | None:
        return next((c for c in conditions if name == c or name.startswith(f"{c}_delay_")), None)

    best = max([i for i in range(scores.size) if owner(names[i])] or [0], key=lambda i: scores[i])
    return int(stored.extras["peak_trace"][best]), owner(names[best])


def _place(stored: StoredFit, voxel: int) -> str:
    if regions := stored.grid.regions:
        return literal(regions[voxel])
    return f"voxel {tuple(stored.grid.world(np.array([voxel]))[0][0, 1:].tolist())}"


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


def run_section(
    fit_file: str,
    design_file: str,
    events_file: EventFiles | None,
    condition_column: str | None,
    contrasts: list[Any],
) -> dict[str, Any]:
    stored = load_fit(fit_file)
    extras, censored = stored.extras, stored.extras["censored"].astype(bool)
    names, (design, *_) = read_design(design_file, censored.size)
    events = _drawn_events(events_file, condition_column, names) if events_file else None
    conditions = condition_names(events)
    trace, condition = _peak(stored, conditions)
    times = extras["times"] + extras["peak_delay"][trace]
    signal, fitted = extras["peak_signal"][trace], extras["peak_fitted"][trace]
    columns = dict(zip(names, design.T, strict=True))
    with drawing(10, 5) as figure:
        charts.plot_design_matrix(columns, ax=figure.add_axes((0.06, 0.66, 0.36, 0.28)))
        charts.plot_contrast_weights(
            columns, dict(contrasts), ax=figure.add_axes((0.53, 0.66, 0.18, 0.28))
        )
        charts.plot_regressor_correlations(columns, ax=figure.add_axes((0.82, 0.66, 0.17, 0.28)))
        ax = charts.plot_fit(
            times - times[0], signal, fitted, censored, ax=figure.add_axes((0.06, 0.09, 0.42, 0.33))
        )
        ax.set_title(f"Data and fit at the peak, {_place(stored, extras['peak_voxel'][trace])}")
        ax.set_ylabel(stored.info["units"])
        if events is not None and condition:
            own = events[events["trial_type"] == condition]
            ax = charts.plot_event_average(
                times,
                np.where(censored, np.nan, signal),
                np.where(censored, np.nan, fitted),
                own["onset"].to_numpy(),
                float(own["duration"].median()),
                ax=figure.add_axes((0.53, 0.09, 0.22, 0.33)),
            )
            ax.set_title(f"Average of {literal(condition)}")
        if "spectra" in extras:
            charts.plot_spectra(*extras["spectra"], ax=figure.add_axes((0.8, 0.09, 0.19, 0.33)))
        image = encode(figure)
    attention = _collinearity(names, design[~censored], conditions)
    diagnostics = stored.info["diagnostics"]
    steps = step_rows(diagnostics)
    return {"image": image, "attention": attention, "diagnostics": diagnostics, "steps": steps}
