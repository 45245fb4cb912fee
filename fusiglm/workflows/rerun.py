"""An analysis repeated, and compared with its provenance record."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fusiglm.core.errors import InputError, listing
from fusiglm.engine import digests
from fusiglm.engine.execution import execute
from fusiglm.engine.publishing.outputs import move_aside
from fusiglm.engine.request import Request, Resources, Scope
from fusiglm.io.stored.record import NAME, Origin, Part, load_record
from fusiglm.io.studies.model_file import with_paths
from fusiglm.io.studies.study import Study
from fusiglm.io.text import PathLike, absolute
from fusiglm.planner.record import changed_inputs, locator
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.analysis import Analysis, analysis_of
from fusiglm.workflows.changes import Blueprint, replay
from fusiglm.workflows.comparison import Comparison, compare_published, compare_steps
from fusiglm.workflows.exclusion import with_exclusions
from fusiglm.workflows.intake import take_in
from fusiglm.workflows.loading import LoadedStudy
from fusiglm.workflows.study import build_study

_OWN_SCRIPT = "Build it with its own script, and give it to fusiglm.workflows.rerun_workflow."


def _folders(out_dir: PathLike, new_out_dir: PathLike) -> tuple[Path, Path]:
    old, new = absolute(out_dir), absolute(new_out_dir)
    if os.path.realpath(old) == os.path.realpath(new):
        raise InputError(f"{new}: a rerun needs a folder of its own. Give a new one.")
    return old, new


def _refuse_other_analysis(new: Path, old: Path, analysis: Analysis) -> None:
    """Let a rerun go only into a new folder, or one that holds this same repeat."""
    if not (new / NAME).exists():
        return
    record, origin = load_record(new), analysis.origin
    is_repeat = record.invocation.repeats == str(old)

    def as_built(each: Origin) -> Any:
        model = each.changes.model if each.changes else each.model
        return model and ModelSpec.check(model), each.group_subjects

    # A record of version 1 does not say whether it is a repeat.
    may_be_repeat = is_repeat or (record.format_version == 1 and origin.study)
    parts = [part for part in record.parts if part.steps]
    if not may_be_repeat or not all(
        analysis.made(p) and as_built(p) == as_built(origin) for p in parts
    ):
        raise InputError(
            f"{new}: it holds another analysis, which a rerun does not replace. Give a new folder."
        )


def _restore(part: Part, path: Path, locate: Callable[[str], Path]) -> LoadedStudy:
    assert part.study
    if part.changes and part.changes.rewired:
        raise InputError(
            f"{path}: the workflow was rewired at {listing(part.changes.rewired, 3)}. {_OWN_SCRIPT}"
        )
    study = Study.from_record(part.study, locate)
    if not study.path.exists():
        raise InputError(f"{study.path}: the study is not there. Say where it is now with --study.")
    model = ModelSpec.check(part.changes.model if part.changes else part.model or {}, path)
    return LoadedStudy(study, with_paths(model, locate), None, part.inventory, [])


def rerun(out_dir: PathLike, study_path: PathLike | None, request: Request) -> Comparison:
    """Repeat the latest study of `out_dir` in the request's output folder."""
    old, new = _folders(out_dir, request.out_dir or "")
    record = load_record(old)
    part = next((part for part in record.parts if part.study and part.model), None)
    if part is None:
        raise InputError(f"{old / NAME}: this is the record of a custom workflow. {_OWN_SCRIPT}")
    locate = locator(part, study_path)
    given = _restore(part, old / NAME, locate)
    owners = {step.subject for step in part.steps if step.recipe}
    if any(step.interface in ("PoolHRFs", "BuildTemplate") for step in part.steps):
        # A subject's job also takes some steps of the study, and of the other animals.
        owners = {
            s.subject for s in part.steps if s.interface in ("FitFirstLevel", "FitSecondLevel")
        }
    scope = Scope(sorted(owner for owner in owners if owner is not None), None in owners)
    # A dry run has only the recorded measures to go by.
    source = replace(request, out_dir=old) if request.dry_run else request
    intake = take_in(given.study, given.model, replace(request, scope=scope), "study_wf")
    given = replace(given, study=intake.study, intake=intake)
    given = with_exclusions(given, replace(source, scope=scope))
    workflow, analysis = build_study(given, scope, part.group_subjects)
    if part.changes:
        analysis = replace(analysis, blueprint=Blueprint(workflow, analysis.origin.model or {}))
        replay(workflow, part.changes, locate)
    _refuse_other_analysis(new, old, analysis)
    result = execute(workflow, analysis, replace(request, scope=scope, repeats=old))
    inputs = changed_inputs(
        part.steps, locate, afresh=request.dry_run, all_sidecars=record.format_version > 1
    )
    if request.dry_run:
        return Comparison(result, 0, [], inputs, [])
    return compare_published(result, inputs, (old, part), (new, load_record(new).parts[0]))


@contextmanager
def _preserving(paths: list[str], new: Path) -> Iterator[None]:
    """Restore the files that a user's nodes write at fixed paths, and keep the repeat's apart."""
    with tempfile.TemporaryDirectory() as folder:
        copies = {Path(path): Path(folder, str(n)) for n, path in enumerate(paths)}
        for path, copy in copies.items():
            shutil.copy2(path, copy)
        try:
            yield
        finally:
            for path, copy in copies.items():
                if digests.current(path) != digests.current(copy):
                    if path.exists():
                        move_aside(path, new / "written" / path.name)
                    shutil.copy2(copy, path)


def rerun_workflow(
    workflow: Any,
    out_dir: PathLike,
    new_out_dir: PathLike,
    *,
    work_dir: PathLike | None = None,
    plugin: str = "MultiProc",
    plugin_args: dict[str, Any] | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
) -> Comparison:
    """Run a workflow afresh in a new folder, and compare every step with an earlier record.

    Parameters
    ----------
    workflow : nipype.Workflow
        The workflow, built again by your own script under the name that it had.
    out_dir : path
        The output folder of the earlier run. It is only read, and no code is taken from it.
    new_out_dir : path
        The output folder of the repeat. The files of the workflow's DataSinks go there too.
    work_dir : path, optional
        The folder of the repeat's cache; by default `<new_out_dir>_work`.
    plugin : str
        "MultiProc", "Linear", or a batch plugin such as "SLURM", as for `run_workflow`.
    plugin_args : dict, optional
        The plugin's settings.
    nprocs : int, optional
        The number of cores, as for `run_workflow`.
    mem_gb : float, optional
        The memory in GB, as for `run_workflow`.

    Returns
    -------
    Comparison
        Whether the results are `identical`, which files differ, and what may explain that.

    Raises
    ------
    WorkflowError
        If any step of the repeat failed.
    """
    old, new = _folders(out_dir, new_out_dir)
    analysis, record = analysis_of(workflow), load_record(old)
    parts = [part for part in record.parts if analysis.made(part)]
    if not parts:
        names = listing(dict.fromkeys(part.workflow or "a study" for part in record.parts))
        raise InputError(
            f"{old / NAME}: it has no record of the workflow {workflow.name!r}, only of {names}. "
            "Check the folder, and the workflow's name."
        )
    _refuse_other_analysis(new, old, analysis)
    resources = Resources(plugin, plugin_args or {}, nprocs, mem_gb)
    request = Request(new, work_dir or f"{new}_work", resources, repeats=old)
    made = (file for part in parts for step in part.steps for file in step.outputs.values())
    written = [file.path for file in made if file.role == "written" and os.path.isfile(file.path)]
    base_dir = workflow.base_dir
    try:
        with _preserving(written, new):
            result = execute(workflow, analysis, request)
    finally:
        workflow.base_dir = base_dir
    return compare_steps(result, (old, parts), (new, load_record(new).parts[0]))
