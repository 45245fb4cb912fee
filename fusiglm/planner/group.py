"""The maps, covariates and contrasts of a group level, checked."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from fusiglm.core.design.expression import contrast_matrix
from fusiglm.core.errors import InputError, Problems, naming
from fusiglm.core.group.design import GroupDesign, group_basis
from fusiglm.core.group.factors import group_rows
from fusiglm.core.group.selection import Selected, select_group
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import open_recording, read_mask
from fusiglm.io.stored.contrast import load_effect
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.study import AUTO, Run, Study
from fusiglm.models.spaces.images import Image
from fusiglm.planner.members import covariate_columns
from fusiglm.planner.outline import Outline
from fusiglm.planner.runs import check_grids
from fusiglm.planner.spaces import check_map
from fusiglm.specs.model import ModelSpec
from fusiglm.specs.settings import ResamplingSpec


def _grid_of(run: Run, problems: Problems) -> Grid | None:
    with problems.gather():
        if "template" in run.files and "regions" not in run.files:
            return None if run.files["template"] == AUTO else Image.of(run.files["template"]).volume
        if "effect" not in run.files:
            return Grid.of_regions([]) if "regions" in run.files else open_recording(run.main).grid
        grid = load_effect(run.main, run.files.get("variance")).grid
        if "mask" in run.files:
            read_mask(run.files["mask"], grid, run.main)
        return grid
    return None


def masks_of_maps(subjects: Sequence[Sequence[Run]]) -> dict[str, Any]:
    """Return the group's inputs for some animals' masks. An animal's maps must agree on theirs."""
    each = [list(dict.fromkeys(run.files["mask"] for run in runs)) for runs in subjects]
    for (first, *others), (run, *_) in zip(each, subjects, strict=True):
        for path in others:
            grid = load_effect(run.main).grid
            if (read_mask(path, grid, run.main) != read_mask(first, grid, run.main)).any():
                raise InputError(
                    f"{path}: this mask differs from {first.name}, but an animal's maps take one "
                    "for all. Give one, or set the maps to NaN outside their masks."
                )
    firsts = [paths[0] for paths in each]
    return {"mask_files": firsts} if len(set(firsts)) > 1 else {"mask_file": firsts[0]}


def _covariates(study: Study, outline: Outline, model: ModelSpec) -> pd.DataFrame:
    table: dict[str, list[Any]] = {}
    if columns := covariate_columns(model):
        table = Covariates(study.tables).table(columns, outline.units, model.group.allow_missing)
    return pd.DataFrame(table, outline.group, dtype=object).drop(columns="subject", errors="ignore")


def _select(covariates: pd.DataFrame, model: ModelSpec, gaps: Mapping[str, str]) -> Selected:
    group, labels = model.group, list(covariates.index)
    with naming("[group]"):
        return select_group(
            covariates,
            group.formula,
            {labels.index(label): reason for label, reason in gaps.items() if label in labels},
            variance_groups=group.variance_groups,
            allow_missing=group.allow_missing,
        )


def _check_contrast(design: GroupDesign, definition: Any) -> None:
    matrix = contrast_matrix(group_rows(definition, design.names, design.terms), design.names)
    group_basis(design.values).columns.rows(matrix, design.names)


def _check_arrangements(
    selected: Selected, contrast: Any, covariates: pd.DataFrame, model: ModelSpec
) -> None:
    from fusiglm.core.inference.permutation import PermutationOptions, arrange

    inference, blocks = model.inference, None
    options = PermutationOptions(statistic=inference.correction, **inference.subset(ResamplingSpec))
    if inference.blocks:
        blocks = list(map(str, covariates[inference.blocks].iloc[selected.used]))
    arrange(selected.design, contrast, blocks, options)


def obstacle(
    study: Study, outline: Outline, model: ModelSpec, gaps: Mapping[str, str], n_rows: int
) -> str | None:
    """Say why a contrast has no group level, if that is for its rows or the animals it lacks."""
    from fusiglm.core.group.repeated import check_size

    def fault(left_out: Mapping[str, str], rows: int) -> str | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                design = _select(_covariates(study, outline, model), model, left_out).design
                check_size(design.values, rows)
                for definition in model.group.contrasts.values():
                    _check_contrast(design, definition)
        except InputError as error:
            return str(error).removeprefix("[group]: ")
        return None

    # A design that fails for the whole group too is refused by check_group.
    reason = fault(gaps, n_rows)
    return reason if reason and not fault({}, 1) else None


def check_group(study: Study, outline: Outline, model: ModelSpec, problems: Problems) -> None:
    if study.of_maps:
        runs = outline.group_runs
        for run in runs:
            with problems.gather():
                check_map(run, model)
    else:
        # The checks of the first level compare each animal's runs with its first.
        runs = [outline.subjects[subject][0] for subject in outline.group]
    grids = [(run.files.get("template", run.main), _grid_of(run, problems)) for run in runs]
    check_grids(grids, problems)
    if study.of_maps and "variance" not in runs[0].files and model.group.method == "mixed":
        problems.add(f"{study.path}: method 'mixed' needs a variance column. Add it, or use 'ols'.")
    of_regions = [c for c in outline.contrasts if outline.table_of(c) == "regions"][:1]
    if any(
        outline.model(model, c).inference.correction in ("cluster_mass", "tfce") for c in of_regions
    ):
        problems.add(
            f"[inference] correction {model.inference.correction!r} needs images. For "
            "regions, use 'max_t'."
        )
    covariates = _covariates(study, outline, model)
    selected = _select(covariates, model, {})
    with naming("[group] formula"):
        group_basis(selected.design.values)
    for name, definition in model.group.contrasts.items():
        with problems.gather(), naming(f"[group] contrast {name}"):
            _check_contrast(selected.design, definition)
            if model.permutes:
                _check_arrangements(selected, definition, covariates, model)
