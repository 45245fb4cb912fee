"""Matrices of regions, drawn by hemisphere and hierarchy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.io.images.edges import EdgeGrid
from fusiglm.io.spaces.structures import Structures
from fusiglm.models.spaces.region_names import named_parts, side_of, without_side
from fusiglm.report.drawing.colours import BLACK, BLUE_TO_RED, WHITE, ColourScale
from fusiglm.report.drawing.panel import Axis, Mark, Panel, Picture, Points, Rule, Text, short
from fusiglm.report.drawing.svg import Figure

_SIDES = {"L": "left", None: "", "R": "right"}
# With more regions than this, only their groups are named.
_MOST_NAMED, _MOST_GROUPS = 60, 24


@dataclass(frozen=True)
class _Place:
    """Where a region is in the brain."""

    side: str | None
    path: tuple[str, ...]  # from the root of the hierarchy down to it


def _places(nodes: Sequence[str], structures: Structures) -> list[_Place]:
    labels = {without_side(name): label for label, name in structures.names.items()}
    labels |= {name: label for label, name in structures.names.items()}
    parts, places = named_parts(structures), []
    for name in nodes:
        side, bare = (None, name) if name in parts else (side_of(name), without_side(name))
        label = labels.get(name, labels.get(bare))
        above = structures.lineage(label)[:0:-1] if label is not None else []
        places.append(_Place(side, (*(without_side(structures.names[n]) for n in above), bare)))
    return places


def arrange(nodes: Sequence[str], structures: Structures) -> tuple[list[int], list[_Place]]:
    """Return the regions' order, with both hemispheres alike, and the group of each in it."""
    places = _places(nodes, structures)
    ranks = {n: rank for rank, n in enumerate(dict.fromkeys(n for p in places for n in p.path))}
    order = sorted(
        range(len(nodes)),
        key=lambda n: (list(_SIDES).index(places[n].side), [*map(ranks.get, places[n].path)]),
    )
    # A root that all regions have tells none of them apart.
    while len({p.path[0] for p in places}) == 1 and min(len(p.path) for p in places) > 1:
        places = [_Place(place.side, place.path[1:]) for place in places]
    # The groups are of the deepest level that keeps them few, and larger than single regions.
    most = min(_MOST_GROUPS, 2 * len(nodes) // 3)
    for depth in range(max(len(place.path) for place in places), -1, -1):
        groups = [_Place(places[n].side, places[n].path[:-1][:depth]) for n in order]
        if len(set(groups)) <= most:
            break
    return order, groups


def _group_marks(groups: Sequence[_Place]) -> list[Mark]:
    """Part the groups by lines, and name each to the right of its rows."""
    marks, start = list[Mark](), 0
    for group, members in groupby(groups):
        count = len(list(members))
        if start:
            width = 1.6 if group.side != groups[start - 1].side else 0.6
            marks += [Rule("x", start - 0.5, BLACK, width), Rule("y", start - 0.5, BLACK, width)]
        name = " ".join(filter(None, [_SIDES[group.side], *group.path[-1:]]))
        if name and count >= len(groups) / _MOST_NAMED:
            x, y = len(groups) - 0.5, start + (count - 1) / 2
            marks.append(Text(x, y, short(name, 16), size=10, align="left", shift=(4, 0)))
        start += count
    return marks


def symmetric_scale(values: Floats, label: str, colours: Floats = BLUE_TO_RED) -> ColourScale:
    limit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    return ColourScale.between(-limit, limit, colours, short(label, 44))


def matrix_panel(
    values: Floats,
    significant: Flags | None,
    grid: EdgeGrid,
    structures: Structures,
    scale: ColourScale,
) -> Panel:
    order, groups = arrange(grid.nodes, structures)
    square, count = grid.as_square(values)[np.ix_(order, order)], len(order)
    marks: list[Mark] = [Picture(square, scale), *_group_marks(groups)]
    widest = max((len(mark.text) for mark in marks if isinstance(mark, Text)), default=0)
    if significant is not None:
        marked = grid.as_square(significant, False)[np.ix_(order, order)]
        square[np.triu(~marked)] = np.nan
        rows, columns = np.nonzero(np.tril(marked))
        if count <= _MOST_NAMED:
            marks.append(Points(columns, rows, BLACK, min(10 / np.sqrt(count), 3), WHITE))
    names = [short(grid.nodes[n], 16) for n in order] if count <= _MOST_NAMED else []
    axis = Axis(ticks=dict(enumerate(names)), size=float(np.clip(420 / count, 7, 11)))
    across, gap = replace(axis, rotation=90), 14 + 6 * widest
    return Panel(marks, "", across, axis, "none", aspect=1, colour_bar=scale, colour_bar_gap=gap)


def matrix_figure(panel: Panel, n_regions: int) -> Figure:
    side = float(np.clip(16 * n_regions, 220, 550))
    margin = 12 + 0.65 * panel.y.size * max(map(len, (panel.y.ticks or {0: ""}).values()))
    figure = Figure(margin + side + panel.colour_bar_gap + 70, margin + side + 10)
    figure.add(panel, margin, 10, side, side)
    return figure
