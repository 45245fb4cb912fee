"""A rig's own files are read first, and the analysis is then planned on what they gave.

These steps have the names and the folders that they have in the whole analysis, which so finds them
done.
"""

import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fusiglm.core.errors import InputError, Problems, warn
from fusiglm.engine.execution import execute, folders_of
from fusiglm.engine.request import Request, Resources, Scope
from fusiglm.engine.result import WorkflowError
from fusiglm.io.bids_names import ARRAYS, split_extension
from fusiglm.io.stored.record import Origin
from fusiglm.io.studies.study import Run, Study, group_by
from fusiglm.io.text import read_json
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.analysis import Analysis
from fusiglm.workflows.graph.rig import rig_ports, subjects_to_convert, with_roles
from fusiglm.workflows.graph.wiring import Wiring

_MOST_ERRORS = 3


@dataclass(frozen=True)
class Intake:
    study: Study
    clocks: list[dict[str, Any]] = field(default_factory=list)  # those of the logs
    scratch: object = None  # a temporary folder, which lasts as long as this is kept


def run_ahead(workflow: Any, request: Request) -> dict[str, dict[str, Path]]:
    """Run some steps before the rest of their analysis, and return each one's files by output."""
    steps = execute(workflow, Analysis(Origin(workflow=workflow.name)), request).steps
    return {s["name"]: {name: Path(f["path"]) for name, f in s["outputs"].items()} for s in steps}


def _outputs(workflow: Any, request: Request) -> dict[str, dict[str, Path]]:
    try:
        return run_ahead(workflow, request)
    except WorkflowError as error:
        # Their failures are faults of the inputs, and mostly the same one in every run.
        problems, failed = Problems(), [step for step in error.result.steps if "error" in step]
        for step in failed[:_MOST_ERRORS]:
            problems.add(step["error"])
        if len(failed) > _MOST_ERRORS:
            problems.add(f"{len(failed) - _MOST_ERRORS} more runs' files could not be read.")
        problems.raise_any()
        raise


def _check_toggles(runs: list[Run]) -> None:
    for own in group_by(runs, lambda run: (run.subject, run.analysis)).values():
        toggled = [run for run in own if "events" in run.files and "events" not in run.given]
        if toggled and len(toggled) < len(own):
            raise InputError(
                f"{toggled[0].given['recording']}: its events are its own toggles, but not all of "
                "this animal's runs have theirs so. Give events for all of them."
            )


def take_in(study: Study, model: ModelSpec, request: Request | None, name: str) -> Intake:
    """Return the study with recordings and events that can be read, if it has a rig's own."""
    converted = subjects_to_convert(study.runs)
    if model.recordings and not any(split_extension(r.main.name)[1] in ARRAYS for r in study.runs):
        warn("[recordings] has no effect, since no recording is a MATLAB, .npy or HDF5 file.")
    if model.triggers and study.of_maps:
        raise InputError(f"{study.path}: [triggers] is for recordings, but this lists maps.")
    if not converted and not model.triggers:
        return Intake(study)
    study.require_files()
    wiring, ports = Wiring(), []
    for run in study.runs:
        wiring.owner = run.subject
        ports.append(rig_ports(wiring, run, model, converted))
    for node in wiring.nodes:
        # Every animal's job must know the conditions of all.
        node.metadata.study_wide = True
    workflow, scratch = wiring.workflow(name), None
    if request is None or request.dry_run:
        scratch = tempfile.TemporaryDirectory(prefix="fusiglm-")
        quiet = Request(None, scratch.name, Resources("Linear"))
    else:
        scope = request.scope if request.scope.subjects else Scope()
        quiet = Request(None, folders_of(workflow, request)[1], request.resources, scope)
    made, runs = _outputs(workflow, quiet), []
    for run, own in zip(study.runs, ports, strict=True):
        files = {role: port and made[port.node.name].get(port.field) for role, port in own.items()}
        runs.append(
            replace(run, files=with_roles(run.files, files), given=run.files if own else {})
        )
    _check_toggles([run for run in runs if run.given])
    clocks = [read_json(own["summary_file"]) for own in made.values() if "summary_file" in own]
    return Intake(replace(study, runs=tuple(runs)), list(filter(None, clocks)), scratch)
