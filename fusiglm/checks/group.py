"""The maps, covariates and contrasts of a group level, checked."""

from typing import Any

import pandas as pd

from fusiglm.checks.outline import Outline, covariate_columns
from fusiglm.checks.runs import check_grids
from fusiglm.core.design.expression import contrast_matrix, parse_for
from fusiglm.core.errors import Problems, naming
from fusiglm.core.group.design import design_from_formula, group_basis
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import open_recording, read_mask
from fusiglm.io.stored.contrast import load_effect
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.study import Run, Study
from fusiglm.specs.model import ModelSpec
from fusiglm.specs.settings import ResamplingSpec


def _grid_of(run: Run, problems: Problems) -> Grid | None:
    with problems.gather():
        if "effect" not in run.files:
            return Grid.of_regions([]) if "regions" in run.files else open_recording(run.main).grid
        grid = load_effect(run.main, run.files.get("variance")).grid
        if "mask" in run.files:
            read_mask(run.files["mask"], grid, run.main)
        return grid
    return None


def _check_arrangements(
    design: pd.DataFrame, contrast: Any, covariates: dict[str, Any], model: ModelSpec
) -> None:
    from fusiglm.core.inference.permutation import PermutationOptions, arrange

    inference = model.inference
    options = PermutationOptions(statistic=inference.correction, **inference.subset(ResamplingSpec))
    blocks = list(map(str, covariates[inference.blocks])) if inference.blocks else None
    arrange(list(design.columns), design.to_numpy(), contrast, blocks, options)


def check_group(study: Study, outline: Outline, model: ModelSpec, problems: Problems) -> None:
    runs = [r for s in outline.group for r in outline.subjects[s][: None if study.of_maps else 1]]
    check_grids([(run.main, _grid_of(run, problems)) for run in runs], problems)
    if study.of_maps and "variance" not in runs[0].files and model.group.method == "mixed":
        problems.add(f"{study.path}: method 'mixed' needs a variance column. Add it, or use 'ols'.")
    if outline.regions and model.inference.correction in ("cluster_mass", "tfce"):
        problems.add(
            f"[inference] correction {model.inference.correction!r} needs images. For "
            "regions, use 'max_t'."
        )
    columns = covariate_columns(model)
    table = Covariates(study.tables).table(columns, outline.units) if columns else {}
    with naming("[group] formula"):
        rows = pd.DataFrame(table, outline.group, dtype=object).drop(
            columns="subject", errors="ignore"
        )
        design = design_from_formula(model.group.formula, rows)
        basis, names = group_basis(design.to_numpy()), list(design.columns)
    for name, definition in model.group.contrasts.items():
        with problems.gather(), naming(f"[group] contrast {name}"):
            basis.columns.rows(contrast_matrix(parse_for(definition, [names]), names), names)
            if model.permutes:
                _check_arrangements(design, definition, table, model)
