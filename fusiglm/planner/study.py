"""Every input of a study checked before anything is fitted."""

from collections.abc import Collection, Sequence
from typing import Any

from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import PRESETS, parse_hrf
from fusiglm.core.errors import Problems, naming
from fusiglm.core.numerics.threads import single_blas
from fusiglm.io.studies.study import Study
from fusiglm.io.text import file_size
from fusiglm.planner.group import check_group
from fusiglm.planner.outline import Outline
from fusiglm.planner.runs import check_runs
from fusiglm.specs.model import ModelSpec


def _check_hrf(hrf_model: Any) -> None:
    """Sample a preset, at any step, so that bad parameters are named once and not for each run."""
    if parse_hrf(hrf_model).name in PRESETS:
        with naming("[first_level] hrf_model"):
            hrf_kernels(hrf_model, 1.0, 50)


def check_study(
    study: Study,
    model: ModelSpec,
    outlines: Sequence[Outline],
    subjects: Collection[str],
    group: bool,
    problems: Problems,
) -> None:
    """Gather the problems of some subjects' first level, and of the group level if it runs."""
    if not study.of_maps:
        _check_hrf(model.require_first_level().hrf_model)
    for path in {p for run in study.runs if run.subject in subjects for p in run.needed_files}:
        with problems.gather():
            file_size(path)
    with single_blas():
        if not study.of_maps:
            check_runs(outlines, model, subjects, problems)
        for outline in outlines:
            if group and outline.group:
                with problems.gather():
                    check_group(study, outline, model, problems)
