"""Time courses with their bands, and those of a map's main clusters or regions beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike
from fusiglm.report.clusters import main_clusters
from fusiglm.report.drawing.colours import COLOURS, GREY
from fusiglm.report.drawing.panel import DASHES, Axis, Band, Key, Line, Mark, Panel, Rule, short
from fusiglm.report.drawing.svg import Figure

# The columns of a table that do not say which curve a row is of.
VALUES = ("delay", "effect", "ci_low", "ci_high", "se", "dof", "n_subjects")
MOST_CURVES = 12
_MOST_PANELS, _MOST_CONDITIONS = 4, 6
# In pixels.
_WIDTH, _ROW, _LEFT, _RIGHT, _BELOW, _ABOVE, _LEGEND_ROW = 480, 190, 55, 10, 45, 25, 16
# Courses that last longer than this many seconds are drawn over minutes.
_MINUTES_FROM = 300.0


def read_courses(path: PathLike) -> pd.DataFrame:
    table = read_table(path, ("region", "cluster", "condition", *VALUES))
    columns = {n: table.numbers(n) if n in VALUES else table.text(n) for n in table.columns}
    return pd.DataFrame(columns)[np.isfinite(table.numbers("delay"))]


def courses_panel(
    rows: pd.DataFrame, keys: Sequence[str], units: str, among: pd.DataFrame | None = None
) -> Panel:
    """Draw a curve for each value of the columns `keys`: the first by colour, others by dashes.

    Panels that are drawn `among` the same rows have the same legend.
    """
    among = rows if among is None else among
    keys = [key for key in keys if among[key].nunique() > 1] or list(keys[-1:])
    unit, seconds = ("min", 60) if np.ptp(rows["delay"]) > _MINUTES_FROM else ("s", 1)
    curves = dict(iter(rows.groupby(keys, sort=False))) if keys else {("",): rows}
    named = [labels for labels, _ in among.groupby(keys, sort=False)] if keys else list(curves)
    firsts = list(dict.fromkeys(labels[0] for labels in named[:MOST_CURVES]))
    others = list(dict.fromkeys(labels[1:] for labels in named[:MOST_CURVES]))
    marks, legend = list[Mark](), []
    for labels in named[:MOST_CURVES]:
        # Colours that come round again do so with other dashes.
        rounds, number = divmod(firsts.index(labels[0]), len(COLOURS))
        dashes = DASHES[(rounds * len(others) + others.index(labels[1:])) % len(DASHES)]
        colour, own = COLOURS[number], curves.get(labels, rows[:0])
        delays, effect, low, high = (own[name].to_numpy(float) for name in VALUES[:4])
        marks.append(Band(delays / seconds, low, high, colour))
        marks.append(Line(delays / seconds, effect, colour, dashes=dashes))
        legend += [Key(", ".join(short(text, 14) for text in labels), colour, dashes)] * bool(keys)
    across = Axis(f"time from the onset ({unit})", margin=0)
    marks += [Rule("y", 0, GREY), Rule("x", 0, GREY)]
    return Panel(marks, x=across, y=Axis(units), legend=legend)


@dataclass(frozen=True)
class Wanted:
    """What to show of a table of time courses."""

    map_name: str
    conditions: Sequence[str]
    factors: Sequence[str]


def _places(table: pd.DataFrame, clusters_file: str, map_name: str) -> dict[str, pd.DataFrame]:
    tested = read_table(clusters_file, ("region", "cluster"))
    if "cluster" in table:
        own = table[table["map"] == map_name]
        return {
            f"cluster {n + 1}": own[own["cluster"] == str(n + 1)] for n in main_clusters(tested)
        }
    ranked = np.argsort(tested.numbers("p"), kind="stable")
    names = np.array(tested.text("region"))[
        ranked[: max(int(tested.numbers("significant").sum()), 1)]
    ]
    return {name: table[table["region"] == name] for name in names[:_MOST_PANELS]}


def _figure(panels: Sequence[Panel]) -> Figure:
    across, down, keys = min(len(panels), 2), (len(panels) + 1) // 2, panels[0].legend
    pitch, row = _WIDTH / across, _ROW * (1 if across > 1 else 1.5)
    figure = Figure(_WIDTH, row * down + _LEGEND_ROW * -(-len(keys) // 3) + 6)
    for number, panel in enumerate(panels):
        panel = replace(panel, legend=[], y=Axis() if number % 2 else panel.y)
        left, top = pitch * (number % 2) + _LEFT, row * (number // 2) + _ABOVE
        figure.add(panel, left, top, pitch - _LEFT - _RIGHT, row - _BELOW - _ABOVE)
    figure.add_legend(keys, row * down + 8, 3)
    return figure


def courses_section(
    table_file: str, clusters_file: str, wanted: Wanted, units: str, svg: Path
) -> dict[str, Any]:
    table = read_courses(table_file)
    # The factors come first, under names that the table's own columns have left free.
    factors = list(table.columns[: len(wanted.factors)])
    present = list(dict.fromkeys(table["condition"]))
    conditions = [name for name in wanted.conditions if name in present] or present
    table = table[table["condition"].isin(conditions[:_MOST_CONDITIONS])]
    found = _places(table, clusters_file, wanted.map_name).items()
    places = [(title, rows) for title, rows in found if rows["effect"].notna().any()][:_MOST_PANELS]
    if not places:
        return {}
    keys = [*factors, "condition"]
    shown = pd.concat([rows for _, rows in places])
    panels = [
        replace(courses_panel(rows, keys, units, shown), title=short(title, 28))
        for title, rows in places
    ]
    return {
        "image": _figure(panels).encode(svg),
        "of_clusters": "cluster" in table,
        "of_group": "n_subjects" in table,
        "is_cut": len(conditions) > _MOST_CONDITIONS or shown.groupby(keys).ngroups > MOST_CURVES,
    }
