"""The one path from the animals' maps to a group fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.contrasts.grid_fit import GridFit, Part
from fusiglm.core.design.expression import Weights
from fusiglm.core.errors import InputError, notify
from fusiglm.core.group.coverage import fewest_animals, report_uncovered, sample
from fusiglm.core.group.design import GroupDesign, group_basis
from fusiglm.core.group.findings import warn_of_outliers, warn_of_unequal_variances
from fusiglm.core.group.mixed import GroupVariances, fit_weighted, mixed_weights
from fusiglm.core.group.repeated import RepeatedFit, check_size
from fusiglm.core.group.variances import VarianceRatios, estimate_ratios, side_by_side
from fusiglm.core.noise.autoregression import fit_autoregressive
from fusiglm.core.numerics.layout import Layout
from fusiglm.core.numerics.series import Series


@dataclass(frozen=True)
class Animals:
    """What a group is fitted to."""

    effects: Floats  # (animals, rows, voxels), NaN where an animal does not count
    variances: Floats | None  # (animals, voxels), if they are to weight the animals
    names: Sequence[str]
    design: Floats
    grouped: Sequence[GroupVariances] = ()  # by zone, if the groups have their own variances
    zones: Indices | None = None  # each voxel's, if there are several

    def take(self, voxels: Indices) -> "Animals":
        return replace(
            self,
            effects=self.effects[:, :, voxels],
            variances=None if self.variances is None else self.variances[:, voxels],
            zones=None if self.zones is None else self.zones[voxels],
        )


@dataclass(frozen=True)
class GroupFit:
    fit: GridFit | RepeatedFit
    animals: Animals
    coverage: Floats  # how many animals have a value in each voxel
    between_variance: Floats | None


def _fit(animals: Animals, n_jobs: int | None) -> tuple[GridFit | RepeatedFit, Floats]:
    """Return the fit, and the variance between animals."""
    (n_animals, n_rows, n_voxels), grouped = animals.effects.shape, animals.grouped
    names, basis = tuple(animals.names), group_basis(animals.design)
    parts, between = [], np.full(n_voxels, np.nan)
    if n_rows > 1:
        priors = [zone.prior for zone in grouped]
        return RepeatedFit(names, animals.design, animals.effects, priors, animals.zones), between
    effects = np.ascontiguousarray(animals.effects[:, 0])
    coverage = np.isfinite(effects).sum(axis=0)
    simple = (coverage == n_animals) & (animals.variances is None and not grouped)
    if (voxels := np.flatnonzero(simple)).size:
        series = Series(effects, np.arange(n_animals), voxels)
        plain = fit_autoregressive(series, basis, 0, n_jobs=n_jobs)
        parts.append(Part(voxels, replace(plain, correlations=None)))
    zones = np.zeros(n_voxels) if animals.zones is None else animals.zones
    for zone, ratios in enumerate(grouped or [None]):
        if (voxels := np.flatnonzero((coverage > 0) & ~simple & (zones == zone))).size:
            own = None if animals.variances is None else animals.variances[:, voxels]
            fit, between[voxels] = fit_weighted(effects[:, voxels], own, basis, ratios, n_jobs)
            parts.append(Part(voxels, fit))
    for part in parts:
        part.fit.blank(~part.fit.usable)
    return GridFit(names, n_voxels, tuple(parts)), between


def _weighted_sample(
    animals: Animals, ratios: VarianceRatios | None = None
) -> tuple[Floats, Floats]:
    """Return `(animals, voxels)` effects that stand for the image, and their weights."""
    voxels = sample(np.flatnonzero(np.isfinite(animals.effects[:, 0]).any(axis=0)))
    effects = side_by_side(animals.effects[:, :, voxels])
    if animals.variances is None:
        return effects, np.isfinite(effects).astype(np.float64)
    vectors = group_basis(animals.design).vectors
    weights = mixed_weights(vectors, effects, animals.variances[:, voxels], ratios)[0]
    return effects, np.nan_to_num(weights)


def _group_variances(animals: Animals, groups: Indices) -> GroupVariances:
    vectors, unweighted = group_basis(animals.design).vectors, replace(animals, variances=None)
    plain = estimate_ratios(vectors, *_weighted_sample(unweighted), groups)
    if animals.variances is None:
        return GroupVariances(plain, plain)
    effects, weights = _weighted_sample(animals, plain)
    return GroupVariances(estimate_ratios(vectors, effects, weights, groups), plain)


def _with_groups(animals: Animals, groups: Indices, layout: Layout) -> Animals:
    """Estimate the ratios of the groups' variances, and those of any patches that differ."""
    from fusiglm.core.group.patches import find_patches

    whole, vectors = _group_variances(animals, groups), group_basis(animals.design).vectors
    zones = find_patches(vectors, animals.effects, whole.plain, layout)
    if not zones.any():
        return replace(animals, grouped=[whole])
    notify(
        f"in patches of {np.count_nonzero(zones)} voxels, the groups' variances have other ratios "
        "than elsewhere. They were estimated apart."
    )
    each = (animals.take(np.flatnonzero(zones == zone)) for zone in range(zones.max() + 1))
    return replace(animals, grouped=[_group_variances(own, groups) for own in each], zones=zones)


def _own_variances(variances: Floats | None, n_rows: int) -> Floats | None:
    if n_rows > 1:
        notify("method 'mixed' takes one effect per animal, so this F contrast is tested by 'ols'.")
        return None
    if variances is None or np.isnan(variances).all(axis=1).any():
        raise InputError("method='mixed' needs each subject's variance. Give them, or use 'ols'.")
    if (variances < 0).any():
        raise InputError("a variance map has negative values. Check that it is a variance.")
    return variances


def fit_group(
    effects: Floats,
    design: GroupDesign,
    mask: Flags,
    layout: Layout,
    *,
    variances: Floats | None = None,
    method: str = "ols",
    min_coverage: float = 1.0,
    n_jobs: int | None = None,
) -> GroupFit:
    """Fit `(animals, rows, voxels)` effects wherever `min_coverage` of the animals have them."""
    n_animals, n_rows, _ = effects.shape
    check_size(design.values, n_rows)
    present = np.isfinite(effects).all(axis=1)
    variances = _own_variances(variances, n_rows) if method == "mixed" else None
    if variances is not None:
        present &= np.isfinite(variances) & (variances > 0)
    coverage = present.sum(axis=0)
    wanted = mask & (coverage >= fewest_animals(min_coverage, n_animals))
    nothing = InputError(
        "no voxel is covered by enough subjects and varies between them. Check that the maps "
        "overlap and differ, or lower min_coverage."
    )
    if not wanted.any():
        raise nothing
    counted = np.where((present & wanted)[:, None], effects, np.nan)
    animals = Animals(counted, variances, design.names, design.values)
    if (groups := design.variance_groups) is not None:
        animals = _with_groups(animals, groups, layout)
    fit, between = _fit(animals, n_jobs)
    if isinstance(fit, GridFit) and not any(part.fit.usable.any() for part in fit.parts):
        raise nothing
    report_uncovered(int(np.sum(mask & ~wanted & (coverage > 0))))
    some = _weighted_sample(animals)
    warn_of_outliers(design, *some)
    if groups is None:
        warn_of_unequal_variances(design, *some)
    return GroupFit(
        fit, animals, coverage.astype(np.float64), None if variances is None else between
    )


def z_without_each(animals: Animals, rows: Sequence[Weights], stat_type: str) -> Floats:
    """Return a contrast's z in a few voxels without each animal in turn, as `(animals, voxels)`.

    What was borrowed from the whole image stays as it is.
    """
    n_animals, _, n_voxels = animals.effects.shape
    absent = np.repeat(np.eye(n_animals, dtype=bool), n_voxels, axis=1)
    copies = animals.take(np.tile(np.arange(n_voxels), n_animals))
    fit = _fit(replace(copies, effects=np.where(absent[:, None], np.nan, copies.effects)), 1)[0]
    try:
        return fit.estimate(rows, stat_type, 0.0, 1).maps(1)["zscore"].reshape(n_animals, n_voxels)
    except InputError:  # The group has no animal to spare.
        return np.full((n_animals, n_voxels), np.nan)
