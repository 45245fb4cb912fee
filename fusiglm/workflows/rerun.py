"""An analysis repeated from its provenance record, and compared with the first time."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.errors import InputError
from fusiglm.engine import digests
from fusiglm.engine.execution import execute
from fusiglm.engine.record import NAME, changed_inputs, finished_steps, inside, load_record, locator
from fusiglm.engine.request import Resources, Scope
from fusiglm.engine.result import RunResult
from fusiglm.io.images.recordings import read_volumes
from fusiglm.io.studies.study import Study
from fusiglm.io.text import PathLike, absolute
from fusiglm.specs.model import PATHS, ModelSpec
from fusiglm.workflows.study import build_study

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
    return f"largest difference {largest:.3g}" + f", and {moved} voxels are NaN in only one" * bool(
        moved
    )


def _compare(old: Path, before: dict[str, Any], new: Path) -> tuple[int, list[str]]:
    first, second = (
        {
            path: entry["sha256"]
            for path, entry in record["outputs"].items()
            if path.endswith(_RESULTS)
        }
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


def _restore(
    record: dict[str, Any], path: Path, locate: Callable[[str], Path]
) -> tuple[Study, ModelSpec]:
    if not record.get("study") or not record.get("model"):
        raise InputError(f"{path}: this is the record of a custom workflow. Run its script again.")
    try:
        study, inputs = Study.from_json(record["study"], locate), record["model"]["inputs"]
        moved = {n: str(locate(inputs[n])) for n in PATHS if inputs.get(n, "auto") != "auto"}
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: the record is incomplete. Restore it.") from None
    if not study.path.exists():
        raise InputError(f"{study.path}: the study is not there. Say where it is now with --study.")
    return study, ModelSpec.check(record["model"] | {"inputs": inputs | moved}, path)


def rerun(
    out_dir: PathLike,
    new_out_dir: PathLike,
    study_path: PathLike | None,
    work_dir: PathLike | None,
    resources: Resources,
    dry_run: bool,
    progress: Callable[[int, int], None] | None,
) -> Comparison:
    old, new = absolute(out_dir), absolute(new_out_dir)
    if os.path.realpath(old) == os.path.realpath(new):
        raise InputError(f"{new}: a rerun needs a folder of its own. Give a new one.")
    record = load_record(old)
    locate = locator(record, study_path)
    study, model = _restore(record, old / NAME, locate)
    owners = {step["subject"] for step in finished_steps(record).values()}
    scope = Scope(sorted(owners - {None}), None in owners)
    workflow = build_study(study, model, scope, record["group_subjects"], "study_wf")
    result = execute(workflow, new, work_dir, resources, scope, dry_run, progress)
    if dry_run:
        return Comparison(result, 0, [], changed_inputs(record, locate), [])
    now = load_record(new)
    versions = [
        f"{name} {version[:12]} -> {now['versions'].get(name, 'none')[:12]}"
        for name, version in record["versions"].items()
        if now["versions"].get(name) != version
    ]
    return Comparison(
        result, *_compare(old, record, new), changed_inputs(record, locate, afresh=False), versions
    )
