"""Contrast files: computed from a stored fit, and combined within an animal."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.fixed_effects import SWAMPING_RUN, combine, find_swamping
from fusiglm.core.design.expression import parse_contrast
from fusiglm.core.errors import InputError, NotEstimableError, listing, naming, warn
from fusiglm.io.images.grid import common_grid
from fusiglm.io.stored.contrast import StoredContrast, load_effect
from fusiglm.io.stored.fit import load_fit
from fusiglm.io.stored.members import check_runs
from fusiglm.io.text import PathLike
from fusiglm.specs.settings import ContrastSpec


def contrast_of(
    path: PathLike, contrast: Any, spec: ContrastSpec, allow_missing: bool
) -> StoredContrast:
    stored = load_fit(path)
    fit, info = stored.fit, {"contrast": contrast, "units": stored.info["units"]}
    with naming(path):
        try:
            estimate = fit.estimate(
                parse_contrast(contrast, fit.names), spec.stat_type, spec.baseline, 1
            )
        except NotEstimableError as error:
            if not allow_missing:
                raise
            unknown = np.full(fit.n_voxels, np.nan)
            estimate = Estimate(unknown[None], unknown[:, None, None], unknown, unknown)
            info["left_out"] = str(error)
    first_level = stored.info["level"] == "first"
    background = fit.gather("mean") if first_level else stored.extras["background"]
    return StoredContrast(estimate, stored.grid, info, background)


def align(stored: Sequence[StoredContrast], paths: Sequence[PathLike]) -> list[StoredContrast]:
    units = {each.info["units"] for each in stored} - {"arbitrary units"}
    if len(units) > 1:
        raise InputError(
            f"{paths[0]}: these contrasts are in different units ({listing(sorted(units))}). "
            "Fit every run with the same signal_scaling."
        )
    grid = common_grid([each.grid for each in stored])
    return [each.on(grid, (paths[0], path)) for each, path in zip(stored, paths, strict=True)]


@np.errstate(all="ignore")
def mean_background(stored: Sequence[StoredContrast]) -> Floats:
    images = np.array([each.background for each in stored])
    return np.nansum(images, axis=0) / np.isfinite(images).sum(axis=0)


def swamping(stored: Sequence[StoredContrast], limit: float) -> dict[int, str]:
    """Find those that would swamp the rest. Different contrasts have no common scale for that."""
    if any(each.info["contrast"] != stored[0].info["contrast"] for each in stored):
        return {}
    return find_swamping([each.estimate.design_variance for each in stored], limit)


def combine_files(
    paths: Sequence[PathLike],
    variance_paths: Sequence[PathLike] | None,
    labels: Sequence[str] | None,
    weighting: str,
    weights: Sequence[float] | None,
    allow_missing: bool,
) -> StoredContrast:
    stored = load_effects(paths, variance_paths)
    absent = [index for index, each in enumerate(stored) if "left_out" in each.info]
    if len(absent) == len(stored) and allow_missing:
        return stored[0]
    if len(absent) == len(stored) or (absent and weights):
        raise NotEstimableError(stored[absent[0]].info["left_out"])
    reasons = {index: stored[index].info["left_out"] for index in absent}
    if weighting == "mean" and not weights:
        reasons |= swamping(stored, SWAMPING_RUN)
    for index, reason in sorted(reasons.items()):
        name = labels[index] if labels else f"input {index + 1}"
        warn(f"{name} was left out of the contrast: {reason}")
    used = [index for index in range(len(stored)) if index not in reasons]
    if not weights:
        check_runs([stored[i] for i in used], [paths[i] for i in used])
    aligned = align([stored[i] for i in used], [paths[i] for i in used])
    if weighting == "precision" and not weights and len(aligned) > 1:
        if any(np.isnan(each.estimate.variance).all() for each in aligned):
            raise InputError("weighting 'precision' needs variance maps. Give them, or use 'mean'.")
    estimate = combine([each.estimate for each in aligned], weighting, weights)
    return StoredContrast(estimate, aligned[0].grid, aligned[0].info, mean_background(aligned))


def load_effects(
    paths: Sequence[PathLike], variances: Sequence[PathLike] | None
) -> list[StoredContrast]:
    if not paths or (variances and len(variances) != len(paths)):
        raise InputError(
            f"there are {len(paths)} maps and {len(variances or ())} variance maps. "
            "Give at least one map, and either no variances or one for each."
        )
    return [load_effect(path, variances[i] if variances else None) for i, path in enumerate(paths)]
