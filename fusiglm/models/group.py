"""The files of a group level: stacked across animals, fitted and permuted."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.contrasts.fixed_effects import SWAMPING_ANIMAL, find_swamping
from fusiglm.core.errors import InputError, naming
from fusiglm.core.group.comparability import check_comparable
from fusiglm.core.group.coverage import fewest_animals
from fusiglm.core.group.design import check_labels
from fusiglm.core.group.formula import formula_variables
from fusiglm.core.group.second_level import GroupFit, fit_group
from fusiglm.core.group.selection import Selected, select_group
from fusiglm.core.intake.joins import SUBJECT_COLUMNS, bare_label, is_key_name, join
from fusiglm.core.intake.labels import is_placeholder
from fusiglm.io.images.edges import EdgeGrid
from fusiglm.io.images.recordings import read_mask
from fusiglm.io.stored.group import StoredGroup, save_group_fit
from fusiglm.io.stored.members import check_members, named_subjects
from fusiglm.io.studies.run_tables import finite_matrix
from fusiglm.io.studies.study import natural
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike
from fusiglm.models.contrasts import design_variances, load_effects
from fusiglm.models.edge_checks import warn_of_lacking_nodes
from fusiglm.models.spaces.pooling import warn_of_misalignment
from fusiglm.models.stacking import AnimalMaps, stack_animals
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
    mask_files: Sequence[PathLike] | None
    strict: bool

    @cached_property
    def subjects(self) -> Sequence[str] | None:
        """The inputs' labels, as they were given or from the files' names, if they have any."""
        return self.labels or named_subjects(self.in_files)

    @cached_property
    def names(self) -> list[str]:
        """Each input's subject, or else its position."""
        return [bare_label(label) for label in self.subjects or range(1, len(self.in_files) + 1)]


@dataclass(frozen=True)
class GroupData:
    files: GroupFiles
    selected: Selected  # whose `used` says which input each row is
    maps: AnimalMaps
    mask: Flags
    units: str
    spans_runs: bool  # whether any animal's conditions were compared across its runs
    meaning: dict[str, str]  # what the effects measure, and their direction, where that is known


def _join(table: Table, files: GroupFiles, allow_missing: bool) -> tuple[list[int], list[str]]:
    """Return each map's row, and the label columns. If nothing has labels, rows are in order."""
    labels = files.names
    if files.subjects:
        # As text, a covariate that happens to have the labels' numbers would pass for them.
        cells = {n: table.text(n) if is_key_name(n) else table.loose(n) for n in table.columns}
        with naming(table.path):
            return join(pd.DataFrame(cells), labels, allow_missing)
    if any(name in table for name in SUBJECT_COLUMNS):
        raise table.error("its rows are labelled but the maps are not. Give labels, one per map.")
    if len(table) != len(labels):
        raise table.error(f"it has {len(table)} rows for {len(labels)} maps. Give one row per map.")
    return list(range(len(table))), []


def _read_rows(path: PathLike) -> Table:
    return read_table(path, SUBJECT_COLUMNS).without_comments()


def _covariates(files: GroupFiles, spec: GroupSpec) -> pd.DataFrame:
    """Return the covariates, with their rows in the order of the inputs."""
    if not files.covariates_file:
        return pd.DataFrame(index=files.names)
    table, factors = _read_rows(files.covariates_file), formula_variables(spec.formula)
    values = {
        name: table.values(name) if factors.get(name) is False else table.text(name)
        for name in table.columns
        if name not in SUBJECT_COLUMNS
    }
    covariates = pd.DataFrame(values, index=range(len(table)), dtype=object)
    rows = _join(table, files, spec.allow_missing)[0]
    return covariates.reindex(rows).set_axis(files.names)


def _ready_made(path: PathLike, files: GroupFiles) -> pd.DataFrame:
    table = _read_rows(path)
    rows, keys = _join(table, files, allow_missing=False)
    columns = [name for name in table.columns if name not in keys]
    return pd.DataFrame(finite_matrix(table, columns)[rows], files.names, columns)


def _select(files: GroupFiles, spec: GroupSpec, reasons: dict[int, str]) -> Selected:
    """Choose the animals, in the order of any given labels so that their own changes nothing."""
    order = list(range(len(files.names)))
    if files.labels:
        order.sort(key=lambda index: natural(files.names[index]))
    design: str | pd.DataFrame = spec.formula
    if not files.design_file:
        covariates = _covariates(files, spec).iloc[order]
    elif spec.formula.strip() != "1":
        raise InputError("both a formula and a design_file were given. Keep one.")
    else:
        covariates = design = _ready_made(files.design_file, files).iloc[order]
        if spec.variance_groups and files.covariates_file:
            covariates = _covariates(files, spec).iloc[order]
    with naming(files.design_file or files.covariates_file or "the group"):
        selected = select_group(
            covariates,
            design,
            {order.index(index): reason for index, reason in reasons.items()},
            variance_groups=spec.variance_groups,
            allow_missing=spec.allow_missing,
            labelled=bool(files.subjects),
        )
    return replace(selected, used=[order[row] for row in selected.used])


def load_group(files: GroupFiles, spec: GroupSpec) -> GroupData:
    stored, n = load_effects(files.in_files, files.variance_files), len(files.in_files)
    check_labels(files.names, n)
    reasons = {i: each.info["left_out"] for i, each in enumerate(stored) if "left_out" in each.info}
    if len(reasons) == n:
        raise InputError(f"{files.in_files[0]}: no animal has an estimate, because {reasons[0]}")
    # A design of the user's own may well model several maps of each animal.
    strict = files.strict and not files.design_file
    check_members(stored, files.in_files, labelled=bool(files.labels), strict=strict)
    reasons |= find_swamping(design_variances(stored), SWAMPING_ANIMAL)
    selected = _select(files, spec, reasons)
    paths = [files.in_files[index] for index in selected.used]
    stored = [stored[index] for index in selected.used]
    units, spans_runs = stored[0].info["units"], any("spans_runs" in each.info for each in stored)
    meaning = {
        "measure": {each.measure for each in stored},
        "direction": {each.info.get("direction") for each in stored},
    }
    common = {key: value for key, (value, *others) in meaning.items() if value and not others}
    scales = [each.estimate.scale for each in stored]
    names = [
        f"sub-{files.labels[n]}" if files.labels else os.path.basename(files.in_files[n])
        for n in selected.used
    ]
    warn_of_misalignment([(each.grid, each.background) for each in stored], names)
    maps = stack_animals(stored, paths, spec)
    check_comparable(scales, selected.design.values)
    if files.mask_files:
        if len(files.mask_files) != len(files.in_files):
            raise InputError("mask_files needs one mask for each of in_files.")
        for effects, n in zip(maps.effects, selected.used, strict=True):
            effects[:, ~read_mask(files.mask_files[n], maps.grid, files.in_files[n])] = np.nan
    mask = np.ones(maps.grid.size, dtype=bool)
    if files.mask_file:
        mask = read_mask(files.mask_file, maps.grid, files.in_files[0])
    return GroupData(files, selected, maps, mask, units, spans_runs, common)


def fit_and_store(data: GroupData, spec: GroupSpec, path: Path, n_jobs: int) -> GroupFit:
    """Write the fit to `path`, and return it."""
    design = data.selected.design
    if isinstance(data.maps.grid, EdgeGrid):
        present, labels = np.isfinite(data.maps.effects[:, 0]), design.labels
        needed = fewest_animals(spec.min_coverage, len(labels))
        warn_of_lacking_nodes(data.maps.grid, present, labels, needed)
    group = fit_group(
        data.maps.effects,
        design,
        data.mask,
        data.maps.grid.layout,
        variances=data.maps.variances,
        method=spec.method,
        min_coverage=spec.min_coverage,
        n_jobs=n_jobs,
    )
    info = {
        "level": "second",
        "units": data.units,
        "labels": design.labels,
        "left_out": data.selected.left_out,
        "terms": design.terms and asdict(design.terms),
        "factors": list(design.factors) or spec.variance_groups,
        "cells": design.cells,
        "compared": list(data.maps.compared),
        "spans_runs": data.spans_runs,
        **data.meaning,
    }
    extras: dict[str, Any] = {"background": data.maps.background}
    if data.maps.compared:
        extras["compared"] = np.stack(list(data.maps.compared.values()), axis=1).astype(np.float32)
    save_group_fit(path, StoredGroup(group.fit, data.maps.grid, info, extras), group.animals)
    return group


def _block_labels(files: GroupFiles, used: list[int], blocks: str | Sequence[Any]) -> list[str]:
    if not isinstance(blocks, str):
        if len(blocks) != len(files.names):
            raise InputError(
                f"there are {len(blocks)} blocks for {len(files.names)} maps. Give one each."
            )
        return [str(blocks[index]) for index in used]
    if not files.covariates_file:
        raise InputError(f"blocks names the covariate {blocks!r}, but there is no covariates_file.")
    table = _read_rows(files.covariates_file)
    rows = _join(table, files, allow_missing=True)[0]
    column = pd.Series(table.text(blocks), dtype=object).reindex(rows)
    if column.iloc[used].fillna("").map(is_placeholder).any():
        raise table.error(f"some subjects have no value for {blocks!r}. Fill it in.")
    return list(column.iloc[used])


def permute_group_data(
    data: GroupData,
    contrast: Any,
    blocks: str | Sequence[Any] | None,
    spec: PermutationSpec,
    n_jobs: int,
) -> Floats:
    from fusiglm.core.inference.permutation import PermutationOptions, permutation_pvalues

    return permutation_pvalues(
        data.maps.effects,
        data.selected.design,
        contrast,
        data.mask,
        data.maps.grid.layout,
        None if blocks is None else _block_labels(data.files, data.selected.used, blocks),
        PermutationOptions(**dict(spec), n_jobs=n_jobs),
    )
