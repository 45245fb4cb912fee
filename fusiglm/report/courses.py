"""Time courses with their bands: one panel in Python, and a few of them beside a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.errors import InputError
from fusiglm.io.tables.tables import read_table
from fusiglm.report.canvas import COLOURS, GREY, axes_at, axes_or_new, drawing, encode, literal

_VALUES = ("delay", "effect", "ci_low", "ci_high")
_DASHES = ("-", "--", ":", "-.")
_MOST_PANELS, _MOST_CONDITIONS, _MOST_CURVES = 4, 6, 12
# In inches.
_WIDTH, _ROW, _LEFT, _RIGHT, _BELOW, _ABOVE, _LEGEND_ROW = 4.8, 1.9, 0.55, 0.1, 0.45, 0.25, 0.18
# Courses that last longer than this many seconds are drawn over minutes.
_MINUTES_FROM = 300.0


def _draw(ax: Any, rows: pd.DataFrame, keys: Sequence[str]) -> None:
    """Draw a curve for each value of the columns `keys`: the first by colour, others by dashes."""
    keys = [key for key in keys if rows[key].nunique() > 1] or list(keys[:1])
    unit, seconds = ("min", 60) if np.ptp(rows["delay"]) > _MINUTES_FROM else ("s", 1)
    curves = list(rows.groupby(keys, sort=False))[:_MOST_CURVES] if keys else [(("",), rows)]
    firsts = list(dict.fromkeys(labels[0] for labels, _ in curves))
    others = list(dict.fromkeys(labels[1:] for labels, _ in curves))
    for labels, own in curves:
        colour = COLOURS[firsts.index(labels[0]) % len(COLOURS)]
        dashes = _DASHES[others.index(labels[1:]) % len(_DASHES)]
        delays, name = own["delay"] / seconds, ", ".join(literal(text, 14) for text in labels)
        ax.fill_between(delays, own["ci_low"], own["ci_high"], color=colour, alpha=0.18, lw=0)
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        ax.plot(delays, own["effect"], dashes, color=colour, lw=1.2, label=f" {name}")
    ax.axhline(0, color=GREY, lw=0.6)
    ax.axvline(0, color=GREY, lw=0.6)
    ax.margins(x=0)
    ax.locator_params(nbins=5)
    ax.set_xlabel(f"time from the onset ({unit})")


def plot_time_course(courses: Any, *, ax: Any = None) -> Any:
    """Draw one voxel's or region's time courses and bands, by `condition` and `group`."""
    keys = [dim for dim in ("group", "condition") if dim in courses.dims]
    if others := [dim for dim, n in courses.sizes.items() if dim not in (*keys, "delay") and n > 1]:
        raise InputError(f"the time courses still have the dimensions {others}. Select one place.")
    ax = axes_or_new(ax)
    _draw(ax, courses[list(_VALUES[1:])].to_dataframe().reset_index(), keys)
    ax.set_ylabel(courses.attrs.get("units", ""))
    if keys:
        ax.legend()
    return ax


@dataclass(frozen=True)
class Wanted:
    """What to show of a table of time courses."""

    map_name: str
    conditions: Sequence[str]
    factors: Sequence[str]


def _panels(table: pd.DataFrame, clusters_file: str, map_name: str) -> dict[str, pd.DataFrame]:
    if "cluster" in table:
        own = table[table["map"] == map_name].groupby("cluster", sort=False)
        return {f"cluster {number}": rows for number, rows in own}
    tested = read_table(clusters_file, ("region",))
    ranked = np.array(tested.text("region"))[np.argsort(tested.numbers("p"), kind="stable")]
    return {name: table[table["region"] == name] for name in ranked[:_MOST_PANELS]}


def _image(
    panels: Sequence[tuple[str, pd.DataFrame]], keys: Sequence[str], units: str, svg: Path
) -> str:
    across, down = min(len(panels), 2), (len(panels) + 1) // 2
    n_curves = min(panels[0][1].groupby(list(keys)).ngroups, _MOST_CURVES)
    legend = _LEGEND_ROW * -(-n_curves // 3) + 0.1
    pitch, row = _WIDTH / across, _ROW * (1 if across > 1 else 1.5)
    with drawing(_WIDTH, row * down + legend) as figure:
        for number, (title, rows) in enumerate(panels):
            left = pitch * (number % 2) + _LEFT
            bottom = legend + row * (down - 1 - number // 2) + _BELOW
            ax = axes_at(figure, left, bottom, pitch - _LEFT - _RIGHT, row - _BELOW - _ABOVE)
            _draw(ax, rows, keys)
            ax.set(title=literal(title, 28), ylabel="" if number % 2 else units)
        figure.legend(*ax.get_legend_handles_labels(), loc="lower center", ncols=3, fontsize=7)
        return encode(figure, palette=False, svg=svg)


def courses_section(
    table_file: str, clusters_file: str, wanted: Wanted, units: str, svg: Path
) -> dict[str, Any]:
    stored = read_table(table_file, ("condition", "delay"))
    table = pd.DataFrame(
        {n: stored.numbers(n) if n in _VALUES else stored.text(n) for n in stored.columns}
    )
    # The factors come first, under names that the table's own columns have left free.
    factors = list(table.columns[: len(wanted.factors)])
    present = list(dict.fromkeys(table["condition"]))
    conditions = [name for name in wanted.conditions if name in present] or present
    table = table[table["condition"].isin(conditions[:_MOST_CONDITIONS])]
    found = _panels(table, clusters_file, wanted.map_name).items()
    panels = [(title, rows) for title, rows in found if rows["effect"].notna().any()][:_MOST_PANELS]
    if not panels:
        return {}
    keys = [*factors, "condition"] if table[factors].nunique().gt(1).any() else ["condition"]
    image = _image(panels, keys, units, svg)
    return {"image": image, "of_clusters": "cluster" in table, "of_group": "n_subjects" in table}
