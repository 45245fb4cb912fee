"""The animals' contrast files, stacked on one grid for a group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.errors import InputError, listing, notify, warn
from fusiglm.core.group.coverage import fewest_animals, report_uncovered
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.grid import Grid, common_grid, pick
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.io.text import PathLike
from fusiglm.models.contrasts import check_units, mean_of_known, template_cover
from fusiglm.specs.settings import GroupSpec

_LITTLE_IN_COMMON = 0.5


@dataclass(frozen=True)
class AnimalMaps:
    grid: Grid
    effects: Floats  # (animals, rows, voxels)
    variances: Floats | None  # (animals, voxels), if the method uses them
    compared: dict[str, Floats]  # the (animals, voxels) effects that each contrast is made of
    background: Floats
    cover: tuple[CoveredGrid, Indices] | None  # of a template, also where too few animals are


def _common_rows(stored: Sequence[StoredContrast], paths: Sequence[PathLike]) -> list[list[int]]:
    """Return each animal's rows to test. Of an F contrast, those count that all animals have."""
    each, count = [own.info.get("rows", []) for own in stored], len(stored[0].estimate.effect)
    if all(each) and any(rows != each[0] for rows in each):
        if common := [row for row in each[0] if all(row in rows for rows in each)]:
            notify(f"the group's F test is of the rows that all have: {listing(common, 4)}.")
            return [[rows.index(row) for row in common] for rows in each]
    for own, path in zip(stored, paths, strict=True):
        if len(own.estimate.effect) != count:
            raise InputError(
                f"{path}: its contrast has another number of rows than that of {paths[0]}. Give "
                "one contrast of every animal."
            )
    return [list(range(count))] * len(stored)


def _well_covered(
    grid: CoveredGrid, counts: Indices, n_animals: int, spec: GroupSpec, source: PathLike
) -> CoveredGrid:
    """Return the voxels of a template that enough animals cover. Only those take up memory."""
    needed, usual = fewest_animals(spec.min_coverage, n_animals), counts.sum() / n_animals
    enough = counts >= needed
    if not enough.any():
        raise InputError(
            f"{source}: no voxel of the template is covered by {needed} animals; the most is "
            f"{counts.max(initial=0)} of {n_animals}. Check the transforms, lower min_coverage, or "
            "analyse regions."
        )
    if enough.sum() < _LITTLE_IN_COMMON * usual:
        warn(
            f"the voxels that {needed} animals cover are only {enough.sum() / usual:.0%} of one "
            "animal's, and no others are tested. Lower min_coverage, or analyse regions."
        )
    else:
        report_uncovered(int(np.sum(~enough)))
    return grid.only(grid.voxels[enough])


def stack_animals(
    stored: list[StoredContrast], paths: Sequence[PathLike], spec: GroupSpec
) -> AnimalMaps:
    """Take what a group needs of each contrast. `stored` is emptied, which halves the memory."""
    check_units(stored, paths)
    grid, n = common_grid([each.grid for each in stored]), len(stored)
    if cover := template_cover(stored, paths):
        grid = _well_covered(*cover, n, spec, paths[0])
    rows, names = _common_rows(stored, paths), stored[0].compared.keys()
    alike = all(each.compared.keys() == names for each in stored)
    effects = np.empty((n, len(rows[0]), grid.size))
    backgrounds: list[Floats] = []
    variances = np.empty((n, grid.size)) if spec.method == "mixed" else None
    compared = {name: np.empty((n, grid.size)) for name in names if alike}
    for animal, path in enumerate(paths):
        own = stored.pop(0)
        index = grid.index_into(own.grid, (paths[0], path))
        effects[animal] = pick(own.estimate.effect[rows[animal]], index)
        if variances is not None:
            # "mixed" makes up for variances that are too small, but not for those too large.
            row = rows[animal][0]
            variance = own.estimate.covariance[:, row, row] * own.independent_share
            variances[animal] = pick(variance, index)
        for name, values in compared.items():
            values[animal] = pick(own.compared[name], index)
        if not backgrounds or not np.isnan(own.background).all():
            backgrounds.append(pick(own.background, index))
    return AnimalMaps(grid, effects, variances, compared, mean_of_known(backgrounds), cover)
