"""The one path from the animals' maps to a group fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.contrasts.grid_fit import GridFit, Part
from fusiglm.core.errors import InputError, notify
from fusiglm.core.group.design import group_basis
from fusiglm.core.group.mixed import fit_weighted
from fusiglm.core.noise.autoregression import fit_autoregressive
from fusiglm.core.numerics.series import Series


@dataclass(frozen=True)
class GroupFit:
    fit: GridFit
    coverage: Floats  # how many animals have a value in each voxel
    between_variance: Floats | None


def fit_group(
    effects: Floats,
    names: Sequence[str],
    design: Floats,
    *,
    variances: Floats | None = None,
    method: str = "ols",
    mask: Flags | None = None,
    min_coverage: float = 1.0,
    n_jobs: int | None = None,
) -> GroupFit:
    """Fit `(animals, voxels)` effects wherever at least `min_coverage` of the animals have one."""
    basis, (n_animals, n_voxels) = group_basis(design), effects.shape
    present = np.isfinite(effects)
    if method == "mixed":
        if variances is None or np.isnan(variances).all(axis=1).any():
            raise InputError(
                "method='mixed' needs each subject's variance. Give them, or use 'ols'."
            )
        if (variances < 0).any():
            raise InputError("a variance map has negative values. Check that it is a variance.")
        present &= np.isfinite(variances) & (variances > 0)
    coverage = present.sum(axis=0)
    inside = np.ones(n_voxels, dtype=bool) if mask is None else mask
    wanted = inside & (coverage >= max(min_coverage * n_animals - 1e-9, 1))
    simple = wanted & (coverage == n_animals) & (method == "ols")
    parts, between = [], np.full(n_voxels, np.nan)
    if (voxels := np.flatnonzero(simple)).size:
        series = Series(np.ascontiguousarray(effects), np.arange(n_animals), voxels)
        parts.append(Part(voxels, fit_autoregressive(series, basis, 0, n_jobs=n_jobs)))
    if (voxels := np.flatnonzero(wanted & ~simple)).size:
        own = variances[:, voxels] if variances is not None and method == "mixed" else None
        values = np.where(present[:, voxels], effects[:, voxels], np.nan)
        fit, between[voxels] = fit_weighted(values, own, basis, n_jobs)
        parts.append(Part(voxels, fit))
    for part in parts:
        part.fit.blank(~part.fit.usable)
    if not any(part.fit.usable.any() for part in parts):
        raise InputError(
            "no voxel is covered by enough subjects and varies between them. Check that the maps "
            "overlap and differ, or lower min_coverage."
        )
    if dropped := int(np.sum(inside & ~wanted & (coverage > 0))):
        notify(f"{dropped} voxel(s) that too few subjects cover are NaN (see min_coverage).")
    whole = GridFit(tuple(names), n_voxels, tuple(parts))
    return GroupFit(whole, coverage.astype(np.float64), between if method == "mixed" else None)
