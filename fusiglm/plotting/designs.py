"""A design, its contrasts and the correlations of its columns."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.io.studies.run_tables import read_design_to_show
from fusiglm.plotting.axes import draw
from fusiglm.report import charts


def _columns(design: Any) -> tuple[list[str], Floats]:
    if isinstance(design, str | os.PathLike):
        return read_design_to_show(design)
    return [str(name) for name in design], np.array([design[n] for n in design], dtype=float).T


def plot_design_matrix(design: Any, *, ax: Any = None) -> Any:
    """Draw a design with time running down, and each column scaled to its own range.

    Parameters
    ----------
    design : DataFrame, mapping of columns or path
        A `(frames, regressors)` design, or a run's or a group's `_design.tsv`. Of a run whose
        slices have their own clocks, the first is drawn.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    return draw(charts.design_panel(*_columns(design)), ax)


def plot_contrast_weights(design: Any, contrasts: Mapping[str, Any], *, ax: Any = None) -> Any:
    """Draw each contrast's weights on the design's columns; red is positive.

    Parameters
    ----------
    design : DataFrame, mapping of columns or path
        A design, or a `_design.tsv`. Only the names of its columns are used.
    contrasts : mapping
        Expressions or weights by name, such as `{"difference": "left - right"}`. They must name
        columns: a group's `mean(...)` cannot be drawn.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    is_file = isinstance(design, str | os.PathLike)
    names = _columns(design)[0] if is_file else [str(name) for name in design]
    return draw(charts.weights_panel(names, contrasts), ax)


def plot_regressor_correlations(design: Any, *, ax: Any = None) -> Any:
    """Draw the correlations of the columns other than drifts, from blue (-1) to red (1).

    Parameters
    ----------
    design : DataFrame, mapping of columns or path
        A `(frames, regressors)` design, or a `_design.tsv`.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    return draw(charts.correlations_panel(*_columns(design)), ax)
