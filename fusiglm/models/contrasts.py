"""Contrast files: computed from a stored fit, and combined within an animal."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.across_runs import (
    Pieces,
    Support,
    choose_runs,
    columns_of,
    pooled,
    spanned,
)
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.fixed_effects import (
    combine,
    combine_where_present,
    weigh,
)
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.contrasts.scale import check_measures
from fusiglm.core.contrasts.seeded import SEED_UNITS
from fusiglm.core.contrasts.timing import TIMING_UNITS, tests_timing
from fusiglm.core.design.expression import (
    Weights,
    contrast_matrix,
    describe,
    direction,
    parse_contrast,
)
from fusiglm.core.errors import InputError, NotEstimableError, listing, naming, notify
from fusiglm.core.group.effect_size import hedges_g
from fusiglm.core.group.factors import group_direction, group_rows
from fusiglm.io.images.covered import CoveredGrid, count_cover
from fusiglm.io.images.edges import EdgeGrid
from fusiglm.io.images.grid import common_grid
from fusiglm.io.stored.contrast import StoredContrast, load_effect
from fusiglm.io.stored.fit import load_fit
from fusiglm.io.stored.group import is_group_fit, load_group_fit
from fusiglm.io.stored.members import check_runs
from fusiglm.io.text import PathLike
from fusiglm.models.edge_checks import nodes_with_edges, warn_of_unlike_matrices
from fusiglm.models.spaces.pooling import warn_of_misalignment
from fusiglm.specs.settings import ContrastSpec

# The most effects of an animal that the report draws side by side.
_MOST_COMPARED = 8


def _compared(fit: GridFit, rows: Sequence[Weights]) -> dict[str, Floats]:
    """Return the effects that a contrast compares, if it does compare a few."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    if not 1 < len(names) <= _MOST_COMPARED or not all(map(fit.has_column, names)):
        return {}
    return dict(zip(names, fit.effects(names), strict=True))


def _no_estimate(n_voxels: int) -> Estimate:
    unknown = np.full(n_voxels, np.nan)
    return Estimate(unknown[None], unknown[:, None, None], unknown, unknown)


def _left_out(stored: StoredContrast, pieces: Pieces | None) -> StoredContrast:
    """Put the pieces that other runs may complete in the place of an estimate."""
    if pieces is None:
        return stored
    test = {"stat_type": stored.estimate.stat_type, "baseline": stored.estimate.baseline}
    info = stored.info | {"pieces": pieces.design_variances}
    return replace(stored, estimate=replace(pieces.estimate, **test), info=info)  # type: ignore[arg-type]


def _of_group(path: PathLike, contrast: Any, spec: ContrastSpec) -> StoredContrast:
    stored = load_group_fit(path)
    rows = group_rows(contrast, stored.fit.names, stored.terms)
    estimate = stored.fit.estimate(rows, spec.stat_type, spec.baseline, 1)
    info = {"contrast": contrast, "units": stored.info["units"], "subjects": stored.info["labels"]}
    info |= {key: stored.info[key] for key in ("measure", "direction") if stored.info.get(key)}
    if estimate.stat_type == "t":
        info = _with_direction(info, group_direction(contrast, rows[0], stored.terms))
        if (names := stored.grid.names) and "design" in stored.extras:
            weights = contrast_matrix(rows, stored.fit.names)[0]
            effects = stored.extras["effects"].astype(np.float64)
            sizes = hedges_g(effects, stored.extras["design"], weights, spec.baseline)
            info["hedges_g"] = dict(zip(names, sizes.T.tolist(), strict=True))
    return StoredContrast(estimate, stored.grid, info, stored.extras["background"])


def _with_direction(info: dict[str, Any], difference: str | None) -> dict[str, Any]:
    """Add a difference to those that a contrast is made of: conditions, sessions, then groups."""
    steps = list(filter(None, [info.get("direction"), difference]))
    return info | {"direction": "; ".join(steps)} if steps else info


def contrast_of(
    path: PathLike, contrast: Any, spec: ContrastSpec, allow_missing: bool, task: str | None = None
) -> StoredContrast:
    if is_group_fit(path):
        with naming(path):
            return _of_group(path, contrast, spec)
    stored = load_fit(path)
    fit, info = stored.fit, {"contrast": contrast, "units": stored.info["units"]}
    background = fit.gather("mean")
    with naming(path):
        own = [f"{task}.{name}" for name in fit.terms] if task else []
        rows = parse_contrast(contrast, [*fit.terms, *own], fit.names)
        if any(name.removeprefix(f"{task}.") in fit.seeds for row in rows for name in row):
            info["units"] = SEED_UNITS
        if tests_timing(rows, fit.names):
            info["units"] = TIMING_UNITS
        if len(rows) == 1 and spec.stat_type != "F":
            info = _with_direction(info, direction(rows[0]))
        try:
            estimate = fit.estimate(rows, spec.stat_type, spec.baseline, 1)
        except NotEstimableError as error:
            if not allow_missing:
                raise
            kind = "F" if len(rows) > 1 else spec.stat_type or "t"
            nothing = replace(_no_estimate(fit.n_voxels), stat_type=kind, baseline=spec.baseline)  # type: ignore[arg-type]
            absent = StoredContrast(
                nothing, stored.grid, info | {"left_out": error.reason}, background
            )
            return _left_out(absent, fit.pieces(rows, task, 1) if _is_by_name(contrast) else None)
    if len(rows) == len(estimate.effect) > 1:
        info["rows"] = list(map(describe, rows))
    return StoredContrast(estimate, stored.grid, info, background, _compared(fit, rows))


def _is_by_name(contrast: Any) -> bool:
    items = contrast if isinstance(contrast, list) else [contrast]
    return all(isinstance(item, str | Mapping) for item in items)


def template_cover(
    stored: Sequence[StoredContrast], paths: Sequence[PathLike]
) -> tuple[CoveredGrid, Indices] | None:
    """If any contrast is on a template, return the voxels that have an effect, and how many."""
    pairs = list(zip(stored, paths, strict=True))
    placed = [(each.grid, path) for each, path in pairs if isinstance(each.grid, CoveredGrid)]
    if not placed:
        return None
    (grid, first), voxels = placed[0], []
    for each, path in pairs:
        if isinstance(each.grid, CoveredGrid):
            grid.whole.require_same(each.grid.whole, (first, path))
            voxels.append(each.grid.voxels[each.estimate.present])
        else:
            order = grid.whole.index_into(each.grid, (first, path))
            voxels.append(np.flatnonzero(each.estimate.present[order]))
    union, counts = count_cover(grid.whole, voxels)
    return grid.only(union), counts


def check_units(stored: Sequence[StoredContrast], paths: Sequence[PathLike]) -> None:
    units = {each.info["units"] for each in stored} - {"arbitrary units"}
    if len(units) > 1:
        raise InputError(
            f"{paths[0]}: these contrasts are in different units ({listing(sorted(units))}). "
            "Fit every run with the same signal_scaling."
        )
    warn_of_unlike_matrices(
        [each.info.get("matrix") for each in stored],
        [
            nodes_with_edges(s.grid, s.estimate.present)
            for s in stored
            if isinstance(s.grid, EdgeGrid)
        ],
    )
    # Only a plain map may be of either kind without saying so.
    stated = [s for s in stored if s.measure or s.info["units"] != "arbitrary units"]
    with naming(paths[0]):
        check_measures(each.measure or "other" for each in stated if "left_out" not in each.info)


def align(stored: Sequence[StoredContrast], paths: Sequence[PathLike]) -> list[StoredContrast]:
    """Put contrasts on one grid, which has the regions or the template's voxels of any."""
    check_units(stored, paths)
    cover = template_cover(stored, paths)
    grid = cover[0] if cover else common_grid([each.grid for each in stored])
    return [each.on(grid, (paths[0], path)) for each, path in zip(stored, paths, strict=True)]


@np.errstate(all="ignore")
def mean_of_known(images: Sequence[Floats]) -> Floats:
    total, count = np.zeros((2, images[0].size))
    for image in images:
        if (known := np.isfinite(image)).any():
            total += np.where(known, image, 0.0)
            count += known
    return total / count


def mean_background(stored: Sequence[StoredContrast]) -> Floats:
    return mean_of_known([each.background for each in stored])


def design_variances(stored: Sequence[StoredContrast]) -> list[float | None]:
    """Return what tells whether one swamps the rest. Different contrasts have no common scale."""
    are_alike = all(each.info["contrast"] == stored[0].info["contrast"] for each in stored)
    return [each.estimate.design_variance if are_alike else None for each in stored]


def _supports(stored: Sequence[StoredContrast]) -> list[Support]:
    return [
        Support(each.info.get("left_out"), each.info.get("pieces", ()), variance)
        for each, variance in zip(stored, design_variances(stored), strict=True)
    ]


@dataclass(frozen=True)
class Combination:
    """The inputs of CombineFixedEffects."""

    contrast_files: Sequence[PathLike]
    variance_files: Sequence[PathLike] | None
    labels: Sequence[str] | None
    weighting: str
    weights: Sequence[Any] | None
    allow_missing: bool
    allow_partial: bool
    per: str | None


def _inherited(stored: StoredContrast) -> dict[str, Any]:
    """Return what still holds of a contrast once it is combined with others like it."""
    keys = ("contrast", "units", "spans_runs", "direction", "measure", "matrix")
    return {key: stored.info[key] for key in keys if key in stored.info}


def _across_runs(
    stored: Sequence[StoredContrast], given: Combination, support: Support
) -> StoredContrast:
    """Put together a contrast that no input could estimate alone, as far as their pieces go."""
    places = [index for index, each in enumerate(stored) if "pieces" in each.info]
    if not places:
        return stored[0]
    aligned = align([stored[i] for i in places], [given.contrast_files[i] for i in places])
    pieces = [
        Pieces(each.info["pieces"], each.estimate, run=place + 1)
        for place, each in zip(places, aligned, strict=True)
    ]
    first, names = replace(aligned[0], background=mean_background(aligned)), columns_of(pieces)
    rows, together = parse_contrast(first.info["contrast"], names), pooled(pieces, given.weighting)
    if support.reason:
        return _left_out(first, together)
    test = first.estimate
    kind = "F" if len(rows) > 1 else test.stat_type
    compared = dict(zip(names, together.estimate.effect, strict=True))
    return replace(
        first,
        estimate=spanned(pieces, rows, kind, test.baseline, given.weighting),
        info=_inherited(first) | {"spans_runs": True},
        compared=compared if 1 < len(names) <= _MOST_COMPARED else {},
    )


def _weighted(stored: Sequence[StoredContrast], given: Combination) -> StoredContrast:
    aligned = align(stored, given.contrast_files)
    estimate = weigh([each.estimate for each in aligned], given.weights or ())
    info = _inherited(aligned[0])
    if given.per:
        info["units"] += f" per {given.per}"
        info = _with_direction(info, f"slope over {given.per}")
    elif given.labels and estimate.stat_type == "t":
        weights: Weights = {}
        for label, weight in zip(given.labels, np.ravel(given.weights or ()), strict=False):
            weights[label] = weights.get(label, 0.0) + float(weight)
        info = _with_direction(info, direction({k: w for k, w in weights.items() if w}))
    effects: dict[str, list[Floats]] = {}
    if all(len(each.estimate.effect) == 1 for each in aligned):
        for label, each in zip(given.labels or (), aligned, strict=False):
            effects.setdefault(label, []).append(each.estimate.effect[0])
    compared = {label: np.mean(own, axis=0) for label, own in effects.items()}
    compared = compared if 1 < len(compared) <= _MOST_COMPARED else {}
    return StoredContrast(estimate, aligned[0].grid, info, mean_background(aligned), compared)


def _averaged(stored: Sequence[StoredContrast], given: Combination) -> StoredContrast:
    supports, contrast = _supports(stored), stored[0].info["contrast"]
    labels = given.labels or [f"input {place + 1}" for place in range(len(stored))]
    choice = choose_runs(supports, labels, contrast, given.weighting)
    if not choice.whole:
        return _across_runs(stored, given, choice.support)
    used = [stored[place] for place in choice.whole]
    paths = [given.contrast_files[place] for place in choice.whole]
    check_runs(used, paths)
    first, *others = aligned = align(used, paths)
    if given.weighting == "precision" and others:
        if any(np.isnan(each.estimate.variance).all() for each in aligned):
            raise InputError("weighting 'precision' needs variance maps. Give them, or use 'mean'.")
    is_partial = given.allow_partial or isinstance(first.grid, CoveredGrid)
    average = combine_where_present if is_partial else combine
    estimate = average([each.estimate for each in aligned], given.weighting)
    if names := first.grid.names:
        lost = np.any([each.estimate.present for each in aligned], axis=0) & ~estimate.present
        if lost.any():
            kind = "regions" if first.grid.regions else "edges"
            some = listing(itertools.compress(names, lost), 4)
            notify(f"the {kind} {some} are not in all the runs or sessions, so they have no mean.")
    alike = all(each.compared.keys() == first.compared.keys() for each in others)
    compared = {
        name: mean_of_known([each.compared[name] for each in aligned])
        for name in (first.compared if alike else ())
    }
    info = {key: value for key, value in first.info.items() if key != "hedges_g"}
    return StoredContrast(estimate, first.grid, info, mean_background(aligned), compared)


def combine_files(given: Combination) -> StoredContrast:
    stored = load_effects(given.contrast_files, given.variance_files)
    absent = [each for each in stored if "left_out" in each.info]
    if given.weights and absent:
        info = {name: value for name, value in absent[0].info.items() if name != "pieces"}
        combined = replace(absent[0], info=info)
    elif given.weights:
        combined = _weighted(stored, given)
    else:
        combined = _averaged(stored, given)
    names = given.labels or [os.path.basename(path) for path in given.contrast_files]
    warn_of_misalignment([(each.grid, each.background) for each in stored], names)
    if isinstance(combined.grid, CoveredGrid):
        share = float(np.mean([each.independent_share for each in stored]))
        combined = replace(combined, info=combined.info | {"independent_share": share})
        if "left_out" not in combined.info and not combined.estimate.present.any():
            reason = (
                "the runs or sessions that it compares have no voxel of the template in common."
            )
            combined = replace(combined, info=combined.info | {"left_out": reason})
    if "left_out" in combined.info and not given.allow_missing:
        raise NotEstimableError(combined.info["left_out"])
    return combined


def load_effects(
    paths: Sequence[PathLike], variances: Sequence[PathLike] | None
) -> list[StoredContrast]:
    if not paths or (variances and len(variances) != len(paths)):
        raise InputError(
            f"there are {len(paths)} maps and {len(variances or ())} variance maps. "
            "Give at least one map, and either no variances or one for each."
        )
    return [load_effect(path, variances[i] if variances else None) for i, path in enumerate(paths)]
