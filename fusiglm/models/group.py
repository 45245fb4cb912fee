"""The files of a group level: stacked across animals, fitted and permuted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.contrasts.fixed_effects import SWAMPING_ANIMAL
from fusiglm.core.errors import InputError, naming, warn
from fusiglm.core.group.design import check_labels, design_from_formula
from fusiglm.core.group.formula import formula_variables
from fusiglm.core.group.second_level import fit_group
from fusiglm.core.intake.joins import SUBJECT_COLUMNS, bare_label, is_key_name, join
from fusiglm.core.intake.labels import is_placeholder
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import read_mask
from fusiglm.io.stored.fit import StoredFit
from fusiglm.io.stored.members import check_members, named_subjects
from fusiglm.io.studies.run_tables import finite_matrix
from fusiglm.io.studies.study import natural
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike
from fusiglm.models.contrasts import align, load_effects, mean_background, swamping
from fusiglm.specs.settings import GroupSpec, PermutationSpec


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
    strict: bool = True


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
    labels: list[str]  # of all the inputs
    labelled: bool  # whether those are subjects, and not positions
    files: GroupFiles


def _join(table: Table, labels: list[str], labelled: bool) -> tuple[list[int], list[str]]:
    """Return each map's row, and the label columns. If nothing has labels, rows are in order."""
    if labelled:
        # As text, a covariate that happens to have the labels' numbers would pass for them.
        cells = {n: table.text(n) if is_key_name(n) else table.loose(n) for n in table.columns}
        with naming(table.path):
            return join(pd.DataFrame(cells), labels)
    if any(name in table for name in SUBJECT_COLUMNS):
        raise table.error("its rows are labelled but the maps are not. Give labels, one per map.")
    if len(table) != len(labels):
        raise table.error(f"it has {len(table)} rows for {len(labels)} maps. Give one row per map.")
    return list(range(len(table))), []


def _read_rows(path: PathLike) -> Table:
    return read_table(path, SUBJECT_COLUMNS).without_comments()


def read_group_design(files: GroupFiles, labels: list[str], labelled: bool) -> pd.DataFrame:
    """Return the design, with its rows in the order of `labels`."""
    if files.design_file:
        if files.formula.strip() != "1":
            raise InputError("both a formula and a design_file were given. Keep one.")
        table = _read_rows(files.design_file)
        rows, keys = _join(table, labels, labelled)
        names = [name for name in table.columns if name not in keys]
        return pd.DataFrame(finite_matrix(table, names)[rows], labels, names)
    if not files.covariates_file:
        return design_from_formula(files.formula, pd.DataFrame(index=labels))
    table, factors = _read_rows(files.covariates_file), formula_variables(files.formula)
    values = {
        name: table.values(name) if factors.get(name) is False else table.text(name)
        for name in table.columns
        if name not in SUBJECT_COLUMNS
    }
    covariates = pd.DataFrame(values, index=range(len(table)), dtype=object)
    covariates = covariates.iloc[_join(table, labels, labelled)[0]].set_axis(labels)
    with naming(table.path):
        return design_from_formula(files.formula, covariates)


def load_group(files: GroupFiles) -> GroupData:
    """Stack the maps, in the order of any given labels so that their own changes nothing."""
    stored, n = load_effects(files.in_files, files.variance_files), len(files.in_files)
    subjects = files.labels or named_subjects(files.in_files)
    labels = [bare_label(label) for label in subjects or range(1, n + 1)]
    check_labels(labels, n)
    for each, path in zip(stored, files.in_files, strict=True):
        if "left_out" in each.info:
            raise InputError(f"{path}: it holds no estimate, because {each.info['left_out']}")
        if len(each.estimate.effect) > 1:
            raise InputError(f"{path}: an F contrast has no single effect. Give a t contrast.")
    # A design of the user's own may well model several maps of each animal.
    strict = files.strict and not files.design_file
    check_members(stored, files.in_files, labelled=bool(files.labels), strict=strict)
    design = read_group_design(files, labels, bool(subjects))
    reasons = swamping(stored, SWAMPING_ANIMAL)
    for index, reason in reasons.items():
        warn(f"subject {labels[index]!r} was left out of the group: {reason}")
    order = [index for index in range(n) if index not in reasons]
    if files.labels:
        order.sort(key=lambda index: natural(labels[index]))
    aligned = align([stored[i] for i in order], [files.in_files[i] for i in order])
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
        mean_background(aligned),
        aligned[0].info["units"],
        order,
        labels,
        bool(subjects),
        files,
    )


def fit_group_data(
    data: GroupData, spec: GroupSpec, n_jobs: int
) -> tuple[StoredFit, dict[str, Floats]]:
    """Return the fit to store, and its maps by name."""
    group = fit_group(
        data.effects,
        list(data.design.columns),
        data.design.to_numpy(),
        variances=data.variances,
        method=spec.method,
        mask=data.mask,
        min_coverage=spec.min_coverage,
        n_jobs=n_jobs,
    )
    info = {"level": "second", "units": data.units, "labels": list(data.design.index)}
    extras: dict[str, Any] = {
        "effects": data.effects.astype(np.float32),
        "background": data.background,
    }
    between = {} if group.between_variance is None else {"between_variance": group.between_variance}
    return StoredFit(group.fit, data.grid, info, extras), {"coverage": group.coverage, **between}


def _block_labels(data: GroupData, blocks: str | Sequence[Any]) -> list[str]:
    if not isinstance(blocks, str):
        if len(blocks) != len(data.labels):
            raise InputError(
                f"there are {len(blocks)} blocks for {len(data.labels)} maps. Give one each."
            )
        return [str(blocks[index]) for index in data.order]
    if not data.files.covariates_file:
        raise InputError(f"blocks names the covariate {blocks!r}, but there is no covariates_file.")
    table = _read_rows(data.files.covariates_file)
    column = pd.Series(table.text(blocks)).iloc[_join(table, data.labels, data.labelled)[0]]
    if column.fillna("").map(is_placeholder).any():
        raise table.error(f"some subjects have no value for {blocks!r}. Fill it in.")
    return list(column.iloc[data.order])


def permute_group_data(
    data: GroupData,
    contrast: Any,
    blocks: str | Sequence[Any] | None,
    spec: PermutationSpec,
    n_jobs: int,
) -> Floats:
    from fusiglm.core.inference.permutation import PermutationOptions, permutation_pvalues

    return permutation_pvalues(
        data.effects,
        list(data.design.columns),
        data.design.to_numpy(),
        contrast,
        data.mask.reshape(data.grid.shape),
        data.grid.joined,
        None if blocks is None else _block_labels(data, blocks),
        PermutationOptions(**dict(spec), n_jobs=n_jobs),
    )
