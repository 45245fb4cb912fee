"""Contrast files combined within an animal, and stacked across animals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.errors import InputError, NotEstimableError, listing, naming, warn
from fusiglm.core.fixed_effects import combine
from fusiglm.core.group_design import (
    bare_label,
    check_labels,
    design_from_formula,
    formula_variables,
    rows_by_label,
)
from fusiglm.io.grid import Grid, common_grid
from fusiglm.io.recordings import read_mask
from fusiglm.io.run_tables import finite_matrix
from fusiglm.io.stored_contrast import StoredContrast, load_effect
from fusiglm.io.study import natural
from fusiglm.io.tables import Table, read_table
from fusiglm.io.text import PathLike

_KEYS = ("subject", "participant_id")


def _aligned(stored: Sequence[StoredContrast], paths: Sequence[PathLike]) -> list[StoredContrast]:
    units = {each.info["units"] for each in stored} - {"arbitrary"}
    if len(units) > 1:
        raise InputError(
            f"{paths[0]}: these contrasts are in different units ({listing(sorted(units))}). "
            "Fit every run with the same signal_scaling."
        )
    grid = common_grid([each.grid for each in stored])
    return [each.on(grid, (paths[0], path)) for each, path in zip(stored, paths, strict=True)]


@np.errstate(all="ignore")
def _mean_background(stored: Sequence[StoredContrast]) -> Floats:
    images = np.array([each.background for each in stored])
    return np.nansum(images, axis=0) / np.isfinite(images).sum(axis=0)


def combine_files(
    paths: Sequence[PathLike],
    variance_paths: Sequence[PathLike] | None,
    labels: Sequence[str] | None,
    weighting: str,
    weights: Sequence[float] | None,
    allow_missing: bool,
) -> StoredContrast:
    stored = _load(paths, variance_paths)
    absent = [index for index, each in enumerate(stored) if "left_out" in each.info]
    if len(absent) == len(stored) and allow_missing:
        return stored[0]
    if len(absent) == len(stored) or (absent and weights):
        raise NotEstimableError(stored[absent[0]].info["left_out"])
    for index in absent:
        name = labels[index] if labels else f"input {index + 1}"
        warn(f"{name} was left out of the contrast: {stored[index].info['left_out']}")
    used = [index for index in range(len(stored)) if index not in absent]
    aligned = _aligned([stored[i] for i in used], [paths[i] for i in used])
    if weighting == "precision" and not weights and len(aligned) > 1:
        if any(np.isnan(each.estimate.variance).all() for each in aligned):
            raise InputError("weighting 'precision' needs variance maps. Give them, or use 'mean'.")
    estimate = combine([each.estimate for each in aligned], weighting, weights)
    return StoredContrast(estimate, aligned[0].grid, aligned[0].info, _mean_background(aligned))


def _load(paths: Sequence[PathLike], variances: Sequence[PathLike] | None) -> list[StoredContrast]:
    if not paths or (variances and len(variances) != len(paths)):
        raise InputError(
            f"there are {len(paths)} maps and {len(variances or ())} variance maps. "
            "Give at least one map, and either no variances or one for each."
        )
    return [load_effect(path, variances[i] if variances else None) for i, path in enumerate(paths)]


@dataclass(frozen=True)
class GroupFiles:
    """The inputs that the second-level nodes share."""

    in_files: Sequence[PathLike]
    variance_files: Sequence[PathLike] | None
    labels: Sequence[str] | None
    covariates_file: PathLike | None
    design_file: PathLike | None
    mask_file: PathLike | None
    formula: str


@dataclass(frozen=True)
class GroupData:
    effects: Floats  # (animals, voxels)
    variances: Floats
    design: pd.DataFrame  # indexed by label
    grid: Grid
    mask: Flags
    background: Floats
    units: str
    order: list[int]  # which input each row is


def _rows(table: Table, columns: dict[str, Any], labels: list[str], labelled: bool) -> pd.DataFrame:
    """Join a table by label, or take it in order if neither it nor the maps have labels."""
    key = next((name for name in _KEYS if name in table), None)
    frame = pd.DataFrame(columns, index=range(len(table)), dtype=object)
    if key and not labelled:
        raise table.error("its rows are labelled but the maps are not. Give labels, one per map.")
    if key:
        with naming(table.path):
            return rows_by_label(frame.set_axis(table.text(key)), labels)
    if len(table) != len(labels):
        raise table.error(f"it has {len(table)} rows for {len(labels)} maps. Give one row per map.")
    return frame.set_axis(labels)


def read_group_design(files: GroupFiles, labels: list[str]) -> pd.DataFrame:
    """Return the design, with its rows in the order of `labels`."""
    if files.design_file:
        if files.formula.strip() != "1":
            raise InputError("both a formula and a design_file were given. Keep one.")
        table = read_table(files.design_file, _KEYS)
        names = [name for name in table.columns if name not in _KEYS]
        columns = dict(zip(names, finite_matrix(table, names).T, strict=True))
        return _rows(table, columns, labels, bool(files.labels)).astype(np.float64)
    if not files.covariates_file:
        return design_from_formula(files.formula, pd.DataFrame(index=labels))
    table, factors = read_table(files.covariates_file, _KEYS), formula_variables(files.formula)
    values = {
        name: table.values(name) if factors.get(name) is False else table.text(name)
        for name in table.columns
        if name not in _KEYS
    }
    rows = _rows(table, values, labels, bool(files.labels))
    with naming(table.path):
        return design_from_formula(files.formula, rows)


def load_group(files: GroupFiles) -> GroupData:
    """Stack the maps in the order of their labels, so that the inputs' order changes nothing."""
    stored, n = _load(files.in_files, files.variance_files), len(files.in_files)
    labels = [bare_label(label) for label in files.labels or range(1, n + 1)]
    check_labels(labels, n)
    for each, path in zip(stored, files.in_files, strict=True):
        if "left_out" in each.info:
            raise InputError(f"{path}: it holds no estimate, because {each.info['left_out']}")
        if len(each.estimate.effect) > 1:
            raise InputError(f"{path}: an F contrast has no single effect. Give a t contrast.")
    design = read_group_design(files, labels)
    order = sorted(range(n), key=lambda index: natural(labels[index]))
    aligned = _aligned([stored[i] for i in order], [files.in_files[i] for i in order])
    grid = aligned[0].grid
    mask = np.ones(grid.size, dtype=bool)
    if files.mask_file:
        mask = read_mask(files.mask_file, grid, files.in_files[0])
    return GroupData(
        np.array([each.estimate.effect[0] for each in aligned]),
        np.array([each.estimate.variance for each in aligned]),
        design.iloc[order],
        grid,
        mask,
        _mean_background(aligned),
        aligned[0].info["units"],
        order,
    )
