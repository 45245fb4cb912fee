"""The animals behind a group's peaks: each one's effect, and the peak without it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.expression import Weights
from fusiglm.core.group.factors import directions, group_rows
from fusiglm.core.group.second_level import z_without_each
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.io.stored.group import StoredGroup
from fusiglm.report.canvas import COLOURS, GREY, axes_at, drawing, encode, literal, shown

# In inches.
_WIDTH, _HEIGHT, _LEFT, _GAP, _BELOW, _ABOVE = 9.6, 2.7, 0.65, 0.5, 0.7, 0.3
_MOST_COLUMNS = 32
# An animal is named in a figure if it moves the peak's z by more than this.
_TELLING_CHANGE = 1.0


def _by_group(ax: Any, values: Floats, cells: Sequence[str], compared: Sequence[str]) -> Floats:
    """Draw `(animals, effects)` values by group, and join those of one animal. Return their x."""
    groups, width, x = sorted(set(cells)), values.shape[1], np.zeros(values.shape)
    ticks: dict[float, str] = {}
    for number, group in enumerate(groups):
        members, colour = np.array(cells) == group, COLOURS[number % len(COLOURS)]
        own, places = values[members], number * (width + 0.3 * (width > 1)) + np.arange(width)
        x[members] = places + np.linspace(-0.15, 0.15, len(own) + 2)[1:-1, None]
        if width > 1:
            ax.plot(x[members].T, own.T, color=colour, lw=0.5, alpha=0.5)
        ax.scatter(x[members], own, s=12, color=colour, lw=0)
        means = np.nansum(own, axis=0) / np.maximum(np.isfinite(own).sum(axis=0), 1)
        ax.hlines(means, places - 0.3, places + 0.3, color="k")
        if width > 1:
            ticks |= zip(places, (literal(name, 10) for name in compared), strict=True)
            style = {"color": colour, "ha": "center", "va": "top"}
            ax.text(
                places.mean(), 1, literal(group, 14), transform=ax.get_xaxis_transform(), **style
            )
        else:
            ticks[places[0]] = f"{literal(group, 12)}\nn = {np.isfinite(own).sum()}".strip()
    ax.set_xticks(list(ticks), list(ticks.values()), rotation=40 if len(ticks) > 4 else 0, size=7)
    ax.set_xlim(min(ticks) - 0.6, max(ticks) + 0.6)
    return x


def _by_covariate(ax: Any, values: Floats, cells: Sequence[str], covariate: Floats) -> Floats:
    groups = sorted(set(cells))
    for number, group in enumerate(groups):
        members, colour = np.array(cells) == group, COLOURS[number % len(COLOURS)]
        style = {"s": 12, "color": colour, "lw": 0, "label": literal(group, 14)}
        ax.scatter(covariate[members], values[members, 0], **style)
    if len(groups) > 1:
        ax.legend(fontsize=6, handletextpad=0, borderpad=0.2, frameon=True)
    return covariate[:, None]


def _name_most_telling(
    ax: Any, labels: Sequence[str], x: Floats, y: Floats, changes: Floats
) -> None:
    animal = int(changes.argmax())
    if changes[animal] > _TELLING_CHANGE:
        label = literal(labels[animal], 12)
        ax.annotate(label, (x[animal], y[animal]), (4, -2), textcoords="offset points", size=7)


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
    pitch = min((_WIDTH - _LEFT) / count, 1.5 + 0.45 * columns)
    within = ["condition or session" if compared else "contrast's row"] * (values.shape[1] > 1)
    across = ", by ".join([*within, *(fit.info.get("factors") or ())]) or "animals"
    across = f"{covariate}, less its mean" if covariate else across
    with drawing(_LEFT + pitch * count, _HEIGHT) as figure:
        for number in range(count):
            left, height = _LEFT + pitch * number, _HEIGHT - _BELOW - _ABOVE
            ax = axes_at(figure, left, _BELOW, pitch - _GAP, height)
            own = values[:, :, number].astype(np.float64)
            if covariate:
                column = fit.extras["design"][:, fit.fit.names.index(covariate)]
                x = _by_covariate(ax, own, cells, column)
            else:
                x = _by_group(ax, own, cells, rows)
            _name_most_telling(ax, fit.info["labels"], x[:, -1], own[:, -1], changes[:, number])
            ax.axhline(0, color=GREY, lw=0.6)
            ax.margins(y=0.15)
            ax.locator_params(axis="y", nbins=4)
            ax.set(title=literal(titles[number], 22), xlabel=literal(across, 44))
            units = fit.info["units"]
            quantity = fit.info.get("measure", "effect")
            ax.set_ylabel("" if number else f"{quantity} ({units})")
        return encode(figure, svg=svg)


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
