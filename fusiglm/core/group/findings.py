"""What a group's residuals say against its model: unequal variances, and outlying animals."""

import numpy as np
from scipy import special

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.errors import warn
from fusiglm.core.group.design import GroupDesign, numbered
from fusiglm.core.group.variances import estimate_ratios, independent_voxels
from fusiglm.core.numerics.basis import orthonormalise

# At this ratio of variances, 4 animals against 12 have 8% false positives at 0.05.
_UNEQUAL, _STANDARD_ERRORS = 1.5, 3.0
_FAR, _FALSE_ALARMS = 2.5, 0.005


def warn_of_unequal_variances(design: GroupDesign, effects: Floats, weights: Floats) -> None:
    vectors = orthonormalise(design.values).vectors
    for name, levels in design.factors.items():
        names, counts = np.unique(levels, return_counts=True)
        if counts.min() < 2:
            continue
        found = estimate_ratios(vectors, effects, weights, numbered(levels))
        pair = [found.ratios.argmax(), found.ratios.argmin()]
        ratio, error = np.divide(*found.ratios[pair]), np.hypot(*found.errors[pair])
        if ratio > _UNEQUAL and np.log(ratio) > _STANDARD_ERRORS * error:
            high, low = names[pair].tolist()
            warn(
                f"animals whose {name} is {high!r} have {np.sqrt(ratio):.1f} times the standard "
                f"deviation of those with {low!r}, so p-values that assume one variance are wrong. "
                f"Set variance_groups to {name!r}."
            )


def _without(
    design: Floats, effects: Floats, rest: Flags, animal: int, cells: Indices
) -> tuple[float, float]:
    """Return how far an animal is from what the rest predict, in their units, and its p-value."""
    solve = np.linalg.pinv(design[rest])
    pulls = design[animal] @ solve
    residuals = effects[rest] - design[rest] @ (solve @ effects[rest])
    freedom = 1 - np.diagonal(design[rest] @ solve)
    peers = cells[rest] == cells[animal]
    if freedom[peers].sum() < 0.9:
        peers[:] = True
    squares, dof = np.sum(residuals[peers] ** 2), freedom[peers].sum()
    are_identical = not squares > 1e-20 * np.sum(effects[rest] ** 2)
    if dof < 0.9 or are_identical or not np.allclose(pulls @ design[rest], design[animal]):
        return 1.0, 1.0
    own = np.sum((effects[animal] - pulls @ effects[rest]) ** 2) / (1 + pulls @ pulls)
    count, ratio = independent_voxels(residuals[peers], dof), own / (squares / dof)
    return float(np.sqrt(ratio)), float(special.fdtrc(count, count * dof, ratio))


def _farthest(design: Floats, effects: Floats, rest: Flags, cells: Indices) -> int:
    """Return the animal whose residuals are largest, for its cell if that has three or more."""
    hat = design[rest] @ np.linalg.pinv(design[rest])
    squares = np.sum((effects[rest] - hat @ effects[rest]) ** 2, axis=1)
    squares /= np.maximum(1 - np.diagonal(hat), 1e-6)
    usual = np.full(squares.size, np.median(squares))
    for cell in np.flatnonzero(np.bincount(cells) > 2):
        own = cells[rest] == cell
        # The last two of a cell are what its others are measured by.
        usual[own] = np.median(squares[own]) if own.sum() > 2 else np.inf
    return int(np.flatnonzero(rest)[np.argmax(squares / np.maximum(usual, np.finfo(float).tiny))])


@np.errstate(over="ignore")
def outliers(design: Floats, effects: Floats, cells: Indices) -> dict[int, float]:
    """Return the distance of each animal that is far from the others of its cell.

    The farthest are set aside in turn, as in Rosner's test, so that one does not hide another.
    """
    n = len(design)
    rest, tried, found = np.ones(n, dtype=bool), {}, {}
    for _ in range(n // 4):
        animal = _farthest(design, effects, rest, cells)
        rest[animal] = False
        tried[animal], pvalue = _without(design, effects, rest, animal, cells)
        if tried[animal] > _FAR and n * pvalue < _FALSE_ALARMS:
            found = {each: _without(design, effects, rest, each, cells)[0] for each in tried}
    return {animal: distance for animal, distance in found.items() if distance > _FAR}


def warn_of_outliers(design: GroupDesign, effects: Floats, weights: Floats) -> None:
    """Warn of animals that stand further apart than their `weights` already allow for."""
    complete = (weights > 0).all(axis=0)
    if not complete.any():
        return
    scale = np.sqrt(np.median(weights[:, complete] / weights[:, complete].max(axis=0), axis=1))
    vectors = orthonormalise(design.values).vectors * scale[:, None]
    cells = numbered(design.variance_levels or design.cells)
    for animal, distance in outliers(vectors, effects[:, complete] * scale[:, None], cells).items():
        name = f"{design.table.index.name or 'subject'} {design.labels[animal]}"
        warn(
            f"{name} is {distance:.1f} times as far from the group's fit "
            "as the others are, which can hide real effects. Check its registration and artefacts, "
            "and leave it out only if you find a fault."
        )
