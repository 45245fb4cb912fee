"""How far a group's edges follow its animals' movement, as in QC-FC plots (Power et al., 2015)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.numerics.basis import orthonormalise
from fusiglm.io.stored.group import StoredGroup
from fusiglm.io.text import read_json
from fusiglm.report.canvas import BLUE, COLOURS, GREY, ORANGE, axes_at, drawing, encode, literal

_FEWEST_DOF, _MOST_MARKED = 3, 200


@dataclass(frozen=True)
class Movement:
    name: str
    amounts: dict[str, float]  # by subject

    @classmethod
    def of(cls, files: Sequence[str], runs: Sequence[tuple[str, float]]) -> "Movement":
        """Sum the runs' quality as their effects were summed. Each has a subject and a weight."""
        sections = [read_json(Path(path)) for path in files]
        key, name, factor = "censored", "censored frames (%)", 100
        if any(own["moves"] for own in sections) and all(own["units"] for own in sections):
            key, factor = "framewise_displacement", 1
            name = f"framewise displacement ({sections[0]['units']})"
        amounts: dict[str, float] = {}
        for (subject, weight), section in zip(runs, sections, strict=True):
            amounts[subject] = amounts.get(subject, 0) + weight * factor * section["measures"][key]
        return cls(("change in " if min(weight for _, weight in runs) < 0 else "") + name, amounts)


def _image(
    fit: StoredGroup, name: str, points: Floats, r: Floats, significant: Flags, dof: int, svg: Path
) -> str:
    cells = np.array(fit.info.get("cells", [""] * len(points)))
    with drawing(6.6, 2.5) as figure:
        ax = axes_at(figure, 0.7, 0.5, 2.4, 1.7)
        for number, cell in enumerate(groups := sorted(set(cells))):
            style = {"s": 14, "lw": 0, "color": COLOURS[number % len(COLOURS)]}
            ax.scatter(*points[cells == cell].T, label=literal(cell, 14), **style)
        if len(groups) > 1:
            ax.legend(fontsize=6, handletextpad=0, borderpad=0.2, frameon=True)
        ax.set(title="Each animal", xlabel=name, ylabel="mean of all edges")
        ax.locator_params(nbins=4)
        ax, grid = axes_at(figure, 3.6, 0.5, 2.8, 1.7), np.linspace(-1, 1, 101)
        ax.stairs(*np.histogram(r, 20, (-1, 1), density=True), fill=True, color=BLUE, alpha=0.5)
        chance = (1 - grid**2) ** (dof / 2 - 1) / special.beta(0.5, dof / 2)
        ax.plot(grid, chance, color=GREY, label="by chance")
        if 0 < significant.sum() <= _MOST_MARKED:
            style = {"color": ORANGE, "ms": 14, "label": "significant edge"}
            ax.plot(r[significant], 0 * r[significant], "|", **style)
        ax.legend(fontsize=6, ncols=2, loc="upper left")
        ax.margins(y=0.25)
        ax.locator_params(axis="x", nbins=4)
        ax.set(
            title="Each edge", xlabel="r with movement, given the design", yticks=[], xlim=(-1, 1)
        )
        return encode(figure, svg=svg)


@np.errstate(all="ignore")
def movement_section(
    fit: StoredGroup, movement: Movement, significant: Flags, svg: Path
) -> dict[str, Any]:
    """Correlate each edge with movement across animals, beyond what the group design explains."""
    effects, vectors = fit.extras["effects"], orthonormalise(fit.extras["design"]).vectors
    amounts = np.array([movement.amounts[label] for label in fit.info["labels"]])
    dof = len(amounts) - vectors.shape[1] - 1
    if effects.ndim > 2 or dof < _FEWEST_DOF or not np.ptp(amounts):
        return {}
    whole = np.isfinite(effects).all(axis=0)
    if not whole.any():
        return {}
    values = np.c_[amounts, effects[:, whole], effects[:, whole].mean(axis=1)]
    left = values - vectors @ (vectors.T @ values)
    left /= np.linalg.norm(left, axis=0)
    r = left[:, 0] @ left[:, 1:-1]
    if not (known := np.isfinite(r)).any():
        return {}
    points = values[:, [0, -1]]
    image = _image(fit, movement.name, points, r[known], significant[whole][known], dof, svg)
    overall = left[:, -1] @ left[:, 0]
    summary = {
        "median": np.median(np.abs(r[known])),
        "chance": np.sqrt(special.betaincinv(0.5, dof / 2, 0.5)),
        "r": overall,
        "p": special.betainc(dof / 2, 0.5, max(1 - overall**2, 0)),
    }
    return {"movement": {"image": image} | {name: float(own) for name, own in summary.items()}}
