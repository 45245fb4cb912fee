"""A fitted run's seed maps: the call that the estimator and the node share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Flags
from fusiglm.core.design.hrf_names import seed_column
from fusiglm.core.errors import InputError, suggest, warn
from fusiglm.core.readouts.seeds import correlate_seeds
from fusiglm.core.run.first_level import RunFit
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.grid import Grid


def seed_masks(seeds: Sequence[str], regions: Regions, *, allow_missing: bool) -> dict[str, Flags]:
    """A seed has all its parts. With `allow_missing`, other runs may have one that this lacks."""
    present = regions.wholes()
    for name in seeds:
        if name not in present and not allow_missing:
            raise InputError(f"seeds names {name!r}, which is no region. {suggest(name, present)}")
    return {name: np.isin(regions.labels, present[name]) for name in seeds if name in present}


def own_regions(grid: Grid) -> Regions:
    """Return the regions of a recording that is itself of regions."""
    if grid.regions is None:
        raise InputError("seeds names regions, but no label image says where they are. Give one.")
    return Regions(np.arange(1, grid.size + 1), dict(enumerate(grid.regions, start=1)))


def with_seeds(
    run: RunFit, masks: Mapping[str, Flags], band: Sequence[float] | None, n_jobs: int | None
) -> RunFit:
    """A seed is the mean of those of its voxels that were fitted, as they were fitted."""
    if not masks:
        return run
    fitted, seeds = np.isfinite(run.fit.gather("r_squared")), {}
    for name, mask in masks.items():
        if (column := seed_column(name)) in run.fit.names:
            raise InputError(f"{column!r} names a seed and a column of the design. Rename one.")
        if (voxels := np.flatnonzero(mask & fitted)).size:
            seeds[column] = voxels
        else:
            warn(f"the seed {name!r} has no voxel with a signal inside the mask, and so no map.")
    groups = [
        plan.readout_group.take(np.flatnonzero(fitted[plan.group.voxels])) for plan in run.plans
    ]
    found = correlate_seeds(groups, seeds, fitted.size, band, n_jobs)
    for name in [name for name, estimate in found.items() if not estimate.present.any()]:
        warn(f"{name!r} has no map: it is among the confounds, or nothing else was fitted.")
        del found[name]
    return replace(run, fit=replace(run.fit, seeds=found))
