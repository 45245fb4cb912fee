"""An analysis repeated from its provenance record, and compared with the first time."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fusiglm.checks.record import changed_inputs, locator
from fusiglm.core.errors import InputError
from fusiglm.engine import digests
from fusiglm.engine.request import Request, Scope
from fusiglm.engine.result import RunResult
from fusiglm.io.images.recordings import read_volumes
from fusiglm.io.stored.record import NAME, Record, inside, load_record
from fusiglm.io.studies.model_file import with_paths
from fusiglm.io.studies.study import Study
from fusiglm.io.text import PathLike, absolute
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.study import build_study, execute_study

_RESULTS = (".nii.gz", ".nc", ".tsv")


@dataclass(frozen=True)
class Comparison:
    run: RunResult
    compared: int
    differences: list[str]
    changed_inputs: list[str]
    changed_versions: list[str]


def _largest_difference(old: Path, new: Path, recorded: str) -> str:
    if digests.current(old) != recorded:
        return "differs from the record, and the original is missing or changed"
    try:
        before, after = read_volumes(old)[0], read_volumes(new)[0]
    except InputError:
        return "differs"
    if before.shape != after.shape:
        return "differs in shape"
    with np.errstate(invalid="ignore"):
        largest = np.nanmax(np.append(np.abs(before - after), 0.0))
    moved = np.sum(np.isnan(before) != np.isnan(after))
    text = f"largest difference {largest:.3g}"
    return f"{text}, and {moved} voxels are NaN in only one" if moved else text


def _compare(old: Path, before: Record, new: Path) -> tuple[int, list[str]]:
    first, second = (
        {path: entry.sha256 for path, entry in record.outputs.items() if path.endswith(_RESULTS)}
        for record in (before, load_record(new))
    )
    differences = []
    for path in sorted(first.keys() | second.keys()):
        if path not in first or path not in second:
            differences.append(f"{path}: only in {old if path in first else new}")
        elif first[path] != second[path]:
            differences.append(
                f"{path}: {_largest_difference(inside(old, path), inside(new, path), first[path])}"
            )
    return len(first), differences


def _restore(record: Record, path: Path, locate: Callable[[str], Path]) -> tuple[Study, ModelSpec]:
    if not record.study or not record.model:
        raise InputError(f"{path}: this is the record of a custom workflow. Run its script again.")
    study = Study.from_record(record.study, locate)
    if not study.path.exists():
        raise InputError(f"{study.path}: the study is not there. Say where it is now with --study.")
    model = ModelSpec.check(record.model, path)
    return study, with_paths(model, locate)


def rerun(out_dir: PathLike, study_path: PathLike | None, request: Request) -> Comparison:
    """Repeat the analysis of `out_dir` in the request's output folder."""
    old, new = absolute(out_dir), absolute(request.out_dir or "")
    if os.path.realpath(old) == os.path.realpath(new):
        raise InputError(f"{new}: a rerun needs a folder of its own. Give a new one.")
    record = load_record(old)
    locate = locator(record, study_path)
    study, model = _restore(record, old / NAME, locate)
    owners = {step.subject for step in record.finished_steps.values()}
    scope = Scope(sorted(owner for owner in owners if owner is not None), None in owners)
    workflow, analysis = build_study(study, model, scope, record.group_subjects)
    result = execute_study(workflow, analysis, replace(request, scope=scope))
    if request.dry_run:
        return Comparison(result, 0, [], changed_inputs(record, locate), [])
    now = load_record(new)
    versions = [
        f"{name} {version[:12]} -> {now.versions.get(name, 'none')[:12]}"
        for name, version in record.versions.items()
        if now.versions.get(name) != version
    ]
    return Comparison(
        result, *_compare(old, record, new), changed_inputs(record, locate, afresh=False), versions
    )
