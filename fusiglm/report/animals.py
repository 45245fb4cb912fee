"""The animals behind a group's peaks: each one's effect, and the peak without it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.expression import Weights
from fusiglm.core.group.factors import directions, group_rows
from fusiglm.core.group.second_level import z_without_each
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.io.stored.group import StoredGroup
from fusiglm.report.drawing.colours import COLOURS, GREY
from fusiglm.report.drawing.panel import (
    Axis,
    Key,
    Line,
    Mark,
    Panel,
    Points,
    Rule,
    Segments,
    Text,
    short,
)
from fusiglm.report.drawing.svg import Figure
from fusiglm.report.phrases import shown

# In pixels.
_WIDTH, _HEIGHT, _LEFT, _GAP, _BELOW, _ABOVE = 960, 270, 65, 50, 70, 30
_MOST_COLUMNS = 32
# An animal is named in a figure if it moves the peak's z by more than this.
_TELLING_CHANGE = 1.0


def _by_group(
    values: Floats, cells: Sequence[str], compared: Sequence[str]
) -> tuple[Panel, Floats]:
    """Draw `(animals, effects)` values by group, and join those of one animal. Return their x."""
    groups, width, x = sorted(set(cells)), values.shape[1], np.zeros(values.shape)
    marks, ticks = list[Mark](), dict[float, str]()
    for number, group in enumerate(groups):
        members, colour = np.array(cells) == group, COLOURS[number % len(COLOURS)]
        own, places = values[members], number * (width + 0.3 * (width > 1)) + np.arange(width)
        x[members] = places + np.linspace(-0.15, 0.15, len(own) + 2)[1:-1, None]
        if width > 1:
            marks += [Line(*animal, colour, 0.4) for animal in zip(x[members], own, strict=True)]
            marks.append(Text(places.mean(), 1, short(group, 14), colour, shift=(0, 6), shares="y"))
            ticks |= zip(places, (short(name, 10) for name in compared), strict=True)
        else:
            ticks[places[0]] = f"{short(group, 12)}\nn = {np.isfinite(own).sum()}".strip()
        counts = np.isfinite(own).sum(axis=0)
        means, shown = np.nansum(own, axis=0)[counts > 0] / counts[counts > 0], places[counts > 0]
        marks += [
            Points(x[members], own, colour),
            Segments.level(means, shown - 0.3, shown + 0.3),
        ]
    limits, rotation = (min(ticks) - 0.6, max(ticks) + 0.6), 40 if len(ticks) > 4 else 0
    return Panel(marks, x=Axis("", limits, ticks, rotation=rotation, size=10)), x


def scatter_by_group(x: Floats, y: Floats, cells: Sequence[str]) -> Panel:
    """Draw a point for each animal, in the colour of its group."""
    marks, legend = list[Mark](), []
    for number, group in enumerate(sorted(set(cells))):
        members, colour = np.array(cells) == group, COLOURS[number % len(COLOURS)]
        marks.append(Points(x[members], y[members], colour))
        legend.append(Key(short(group, 14), colour))
    return Panel(marks, legend=legend if len(legend) > 1 else [])


def _most_telling(labels: Sequence[str], x: Floats, y: Floats, changes: Floats) -> list[Mark]:
    animal = int(changes.argmax())
    name = Text(
        x[animal], y[animal], short(labels[animal], 12), size=10, align="left", shift=(5, 0)
    )
    return [name] if changes[animal] > _TELLING_CHANGE else []


def _tested_covariate(fit: StoredGroup, rows: Sequence[Weights]) -> str | None:
    """Return the number whose slope a contrast tests, if the design has it as a column."""
    terms = fit.terms
    if terms is None or fit.extras["effects"].ndim == 3:
        return None
    used = (name for row in rows for column in row for name in terms.columns[column])
    return next((name for name in used if not terms.levels[name] and name in terms.columns), None)


def _image(
    fit: StoredGroup,
    voxels: Indices,
    titles: Sequence[str],
    covariate: str | None,
    changes: Floats,
    svg: Path,
) -> str:
    """Draw the peaks. `changes` is how far each animal moves the z of each."""
    compared = None if covariate else fit.info.get("compared")
    values = fit.extras["compared" if compared else "effects"]
    values = values[..., voxels].reshape(len(values), -1, voxels.size)[:, :_MOST_COLUMNS]
    rows = compared or [f"row {number + 1}" for number in range(values.shape[1])]
    cells = fit.info.get("cells", [""] * len(values))
    columns = 2 if covariate else len(set(cells)) * values.shape[1]
    count = min(voxels.size, max(_MOST_COLUMNS // max(columns, 2) // 2, 1))
    pitch = min((_WIDTH - _LEFT) / count, 150 + 45 * columns)
    within = ["condition or session" if compared else "contrast's row"] * (values.shape[1] > 1)
    across = ", by ".join([*within, *(fit.info.get("factors") or ())]) or "animals"
    across = f"{covariate}, less its mean" if covariate else across
    figure = Figure(_LEFT + pitch * count, _HEIGHT)
    quantity = f"{fit.info.get('measure', 'effect')} ({fit.info['units']})"
    for number in range(count):
        own = values[:, :, number].astype(np.float64)
        if covariate:
            x = fit.extras["design"][:, [fit.fit.names.index(covariate)]]
            panel = scatter_by_group(x[:, 0], own[:, 0], cells)
        else:
            panel, x = _by_group(own, cells, rows)
        name = _most_telling(fit.info["labels"], x[:, -1], own[:, -1], changes[:, number])
        panel = replace(
            panel,
            marks=[*panel.marks, *name, Rule("y", 0, GREY)],
            title=short(titles[number], 22),
            x=replace(panel.x, label=short(across, 44)),
            y=Axis("" if number else quantity, margin=0.15),
        )
        figure.add(panel, _LEFT + pitch * number, _ABOVE, pitch - _GAP, _HEIGHT - _BELOW - _ABOVE)
    return figure.encode(svg)


def _by_animal(labels: Sequence[str], values: Floats) -> list[list[str]]:
    return [[label, *map(shown, row)] for label, row in zip(labels, values.tolist(), strict=True)]


def animals_section(
    fit: StoredGroup, contrast: StoredContrast, voxels: Indices, titles: Sequence[str], svg: Path
) -> dict[str, Any]:
    labels, effects = fit.info["labels"], fit.extras["effects"]
    section = {"n_subjects": len(labels), "left_out": fit.info.get("left_out", {})}
    section |= {"repeated": effects.ndim == 3, "spans_runs": fit.info.get("spans_runs", False)}
    if contrast.estimate.stat_type == "t":
        section["directions"] = directions(contrast.info["contrast"], fit.terms)
    if not voxels.size:
        return section
    if effects.ndim == 2:
        section["effects"] = _by_animal(labels, effects[:, voxels])
    rows = group_rows(contrast.info["contrast"], fit.fit.names, fit.terms, warns=False)
    changes = np.zeros((len(labels), voxels.size))
    if "design" in fit.extras:
        whole = contrast.estimate.take(voxels).maps(1)["zscore"]
        without = z_without_each(fit.animals(voxels), rows, contrast.estimate.stat_type)
        section["without"] = _by_animal(["none", *labels], np.vstack([whole, without]).round(1))
        changes = np.nan_to_num(np.abs(without - whole))
    image = _image(fit, voxels, titles, _tested_covariate(fit, rows), changes, svg)
    return section | {"effects_image": image, "peaks": list(titles)}
