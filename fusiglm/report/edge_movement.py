"""How far a group's edges follow its animals' movement, as in QC-FC plots (Power et al., 2015)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.numerics.basis import orthonormalise
from fusiglm.io.stored.group import StoredGroup
from fusiglm.io.text import read_json
from fusiglm.report.animals import scatter_by_group
from fusiglm.report.drawing.colours import BLUE, GREY, ORANGE
from fusiglm.report.drawing.panel import Axis, Band, Key, Line, Panel, Rug
from fusiglm.report.drawing.svg import Figure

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
    animals = scatter_by_group(
        points[:, 0], points[:, 1], fit.info.get("cells", [""] * len(points))
    )
    animals = replace(animals, title="Each animal", x=Axis(name), y=Axis("mean of all edges"))
    (density, edges), grid = np.histogram(r, 20, (-1, 1), density=True), np.linspace(-1, 1, 101)
    chance = (1 - grid**2) ** (dof / 2 - 1) / special.beta(0.5, dof / 2)
    bars = Band(edges.repeat(2)[1:-1], 0 * density.repeat(2), density.repeat(2), BLUE, 0.5)
    panel = Panel(
        [bars, Line(grid, chance, GREY)],
        "Each edge",
        Axis("r with movement, given the design", (-1, 1)),
        Axis(limits=(0, 1.25 * max(density.max(), chance.max())), ticks={}),
        legend=[Key("by chance", GREY)],
    )
    if 0 < significant.sum() <= _MOST_MARKED:
        panel.marks.append(Rug(r[significant], ORANGE))
        panel.legend.append(Key("significant edge", ORANGE))
    figure = Figure(660, 250)
    figure.add(animals, 70, 30, 240, 170)
    figure.add(panel, 360, 30, 280, 170)
    return figure.encode(svg)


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
