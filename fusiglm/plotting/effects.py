"""Effects of regions and of animals, and time courses."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fusiglm.core.errors import InputError, listing, suggest, warn
from fusiglm.io.bids_names import split_extension
from fusiglm.io.stored.courses import CourseFile, StoredCourses
from fusiglm.io.stored.group import load_group_fit
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike, read_json
from fusiglm.models.readouts.course_outputs import course_rows
from fusiglm.plotting.axes import draw
from fusiglm.report import charts
from fusiglm.report.courses import MOST_CURVES, VALUES, courses_panel, read_courses

_INTERVAL = ("effect", "ci_low", "ci_high")
_MOST_PEAKS = 12


def _region_table(given: Any) -> pd.DataFrame:
    if not isinstance(given, pd.DataFrame):
        table = read_table(given, ("region", "region_a"))
        wanted = (name for name in (*_INTERVAL, "significant") if name in table)
        names = {name: table.text(name) for name in table.columns if name.startswith("region")}
        given = pd.DataFrame(names | {name: table.numbers(name) for name in wanted})
    if {"region_a", "region_b"} <= set(given):
        given = given.assign(region=given["region_a"] + " \u2013 " + given["region_b"])
    if lacking := [name for name in ("region", *_INTERVAL) if name not in given]:
        raise InputError(f"the table has no {listing(lacking)}. Give a t contrast's _regions.tsv.")
    return given


def plot_forest(
    names: Any,
    effect: ArrayLike | None = None,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    significant: ArrayLike | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Draw each region's effect with its confidence interval; significant ones in orange.

    Parameters
    ----------
    names : sequence of str, DataFrame or path
        The regions' names. Or a `_regions.tsv` or `_edges.tsv` alone, or some of its rows.
    effect, low, high : (regions,) array, optional
        The effects, and the limits of their intervals in the same units.
    significant : (regions,) array of bool, optional
        The regions to mark.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if isinstance(names, str | os.PathLike | pd.DataFrame):
        table = _region_table(names)
        names, effect, low, high = (table[name] for name in ("region", *_INTERVAL))
        significant = table.get("significant") if significant is None else significant
    if effect is None or low is None or high is None:
        raise InputError("plot_forest needs effect, low and high, or a table that has them.")
    marks = np.zeros(len(names)) if significant is None else np.asarray(significant, float)
    marked = np.nan_to_num(marks) != 0
    middle, left, right = np.array([effect, low, high], dtype=float)
    return draw(charts.forest_panel(list(names), middle, left, right, marked, "effect"), ax)


def _effects_in(path: PathLike) -> pd.DataFrame:
    if Path(path).suffix != ".nc":
        table = read_table(path, ("subject", "region"))
        return pd.DataFrame({name: table.values(name) for name in table.columns})
    fit = load_group_fit(path)
    if not fit.grid.names or fit.extras["effects"].ndim > 2:
        raise InputError(f"{path}: it is not of one effect in regions. Give the animals' values.")
    return pd.DataFrame(fit.extras["effects"], columns=fit.grid.names)


def _row_for_each_animal(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table's numbers, without the columns that say whose they are."""
    if "subject" not in table:
        return table
    if table["subject"].duplicated().any():
        raise InputError(
            "the table has several rows for an animal. Give one each, as "
            "table.pivot(index='subject', columns='region', values='peak') does for one condition."
        )
    return table.set_index("subject").select_dtypes("number")


def plot_subject_effects(
    effects: Any, peaks: Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """Draw a dot for each animal, in their order, and a bar at their mean.

    Parameters
    ----------
    effects : (animals, places) array, DataFrame or path
        The animals' effects at a few peaks or regions, with a row for each animal. Or the
        `fit_file` of a `FitSecondLevel` of regions.
    peaks : sequence of str, optional
        The name of each column of an array. Of a table or a file, the regions to draw; by default
        all, up to twelve.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if isinstance(effects, str | os.PathLike):
        effects = _effects_in(effects)
    if isinstance(effects, pd.DataFrame):
        effects = _row_for_each_animal(effects)
    # Names of which none is a column's label the columns in their order.
    if isinstance(effects, pd.DataFrame) and (peaks is None or set(peaks) & set(effects)):
        for name in (name for name in (() if peaks is None else peaks) if name not in effects):
            raise InputError(f"the effects have no {name!r}. {suggest(name, map(str, effects))}")
        if peaks is None and effects.shape[1] > _MOST_PEAKS:
            raise InputError(f"choose some of {listing(effects)}, and give them as peaks.")
        peaks = list(effects if peaks is None else peaks)
        effects = effects[peaks]
    values = np.asarray(effects, dtype=float)
    names = [str(number + 1) for number in range(values.shape[1])] if peaks is None else peaks
    if len(names) != values.shape[1]:
        raise InputError(f"peaks has {len(names)} names for {values.shape[1]} columns. Check them.")
    return draw(charts.subject_effects_panel(values, names), ax)


def _read_with_units(path: Path) -> tuple[pd.DataFrame, str]:
    stem, extension = split_extension(path.name)
    if extension == ".nc":
        file = CourseFile.of(path)
        if file.grid.regions is None:
            raise InputError(
                f"{path}: it is of voxels. Give the time courses of regions or clusters."
            )
        rows = course_rows(StoredCourses(file.read(), file.grid, file.info))
        return pd.DataFrame(rows), file.info["units"]
    sidecar = path.with_name(f"{stem}.json")
    return read_courses(path), read_json(sidecar).get("Units", "") if sidecar.exists() else ""


def _rows_of_dataset(courses: Any, selection: Mapping[str, Any]) -> pd.DataFrame:
    courses, keys = courses.sel(selection), ("group", "condition", "region")
    if others := [dim for dim, n in courses.sizes.items() if dim not in (*keys, "delay") and n > 1]:
        raise InputError(f"the time courses still have the dimensions {others}. Select one place.")
    rows = courses[list(_INTERVAL)].to_dataframe().reset_index()
    return rows[[*(key for key in keys if key in courses.dims), "delay", *_INTERVAL]]


def _selected(rows: pd.DataFrame, selection: Mapping[str, Any]) -> pd.DataFrame:
    for name, wanted in selection.items():
        if name not in rows:
            raise InputError(f"the time courses have no column {name!r}. {suggest(name, rows)}")
        labels, known = list(map(str, np.ravel(wanted))), rows[name].astype(str)
        for label in set(labels) - set(known):
            raise InputError(f"no {name} is {label!r}. {suggest(label, known.unique())}")
        rows = rows[known.isin(labels)]
    return rows


def _keys_of(rows: pd.DataFrame) -> list[str]:
    """Return the columns that tell curves apart. Any remarks behind the values do not."""
    if rows.empty or "delay" not in rows:
        raise InputError("the time courses have no rows with a delay. Check the table.")
    keys, names = [name for name in rows if name not in VALUES], list(rows)
    before = [name for name in keys if names.index(name) < names.index("delay")]
    return keys if rows.duplicated([*before, "delay"]).any() else before


def plot_time_course(courses: Any, *, ax: Any = None, **selection: Any) -> Any:
    """Draw time courses with their 95% bands: a curve for each group, condition and region.

    Parameters
    ----------
    courses : Dataset, DataFrame or path
        The result of `time_course` or `average_time_courses` at one voxel or a few regions. Or a
        `_timecourses.tsv`, `_animalTimecourses.tsv` or `_timecourses.nc` of regions or clusters.
    ax : Axes, optional
        Where to draw. By default a new figure.
    **selection
        One value or several for any column or dimension, such as `region="S1", condition="left"`.
        At most twelve curves may be left.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if isinstance(courses, str | os.PathLike):
        courses, units = _read_with_units(Path(courses))
    else:
        units = getattr(courses, "attrs", {}).get("units", "")
    if not all(name in getattr(courses, "keys", tuple)() for name in _INTERVAL):
        raise InputError(f"plot_time_course takes time courses that have {listing(_INTERVAL)}.")
    is_table = isinstance(courses, pd.DataFrame)
    rows = _selected(courses, selection) if is_table else _rows_of_dataset(courses, selection)
    keys = _keys_of(rows)
    rows = rows.fillna(dict.fromkeys(keys, "n/a"))
    if keys and (count := rows.groupby(keys).ngroups) > MOST_CURVES:
        widest = max(keys, key=lambda key: rows[key].nunique())
        remedy = f"Select at most {MOST_CURVES}, as in {widest}={rows[widest].iloc[0]!r}."
        if is_table:
            raise InputError(f"these are {count} curves. {remedy}")
        warn(f"only the first {MOST_CURVES} of {count} curves are drawn. {remedy}")
    return draw(courses_panel(rows, keys, units), ax)
