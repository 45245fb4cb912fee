"""[inputs] exclude_if: the runs are measured first, and the analysis is then built without some.

The measuring steps have the names and the folders that they have in the whole analysis, which so
finds them done.
"""

import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fusiglm.core.errors import InputError
from fusiglm.engine.execution import folders_of
from fusiglm.engine.request import Request, Resources
from fusiglm.io.stored.record import Notice
from fusiglm.io.studies.names import node_name, stem
from fusiglm.io.studies.study import Run
from fusiglm.io.text import read_json
from fusiglm.report.quality_table import limit_text, limits_passed
from fusiglm.workflows.graph.measurements import add_measurements
from fusiglm.workflows.graph.rig import subjects_to_convert, wired_files
from fusiglm.workflows.graph.spaces import of_recording
from fusiglm.workflows.graph.wiring import Wiring
from fusiglm.workflows.intake import run_ahead
from fusiglm.workflows.loading import LoadedStudy
from fusiglm.workflows.publication import SECTIONS


def _step_name(run: Run, given: LoadedStudy) -> str:
    return node_name(of_recording(run.entities, given.model), "quality")


def _measure(given: LoadedStudy, request: Request, name: str) -> dict[str, Path]:
    """Return the sections of the runs that a request covers, by their steps' names."""
    wiring, scope = Wiring(), request.scope
    given.study.require_files()
    converted = subjects_to_convert(given.study.runs)
    for run in given.study.runs:
        wiring.owner = run.subject
        files = wired_files(wiring, run, given.model, converted)
        quality = add_measurements(wiring, run.entities, files, given.model).quality
        # Every animal's job must know which runs the shared HRF and the template are made of.
        quality.metadata.study_wide = (
            given.model.shares_hrf or given.model.inputs.template == "auto"
        )
    workflow = wiring.workflow(name)
    quiet = Request(None, folders_of(workflow, request)[1], request.resources, scope)
    made = run_ahead(workflow, quiet)
    return {step: files["section_file"] for step, files in made.items() if "section_file" in files}


def _measures(given: LoadedStudy, request: Request, name: str) -> dict[str, Any]:
    """Return what is known of each run. Of those that are not measured now, that is published."""
    files = {}
    if request.out_dir is not None:
        names = (_step_name(run, given) for run in given.study.runs)
        files = {own: Path(request.out_dir, SECTIONS, f"{own}.json") for own in names}
    if not request.dry_run and (request.scope.subjects is None or request.scope.subjects):
        files |= _measure(given, request, name)
    found = {}
    for own, path in files.items():
        with suppress(InputError, KeyError):
            found[own] = read_json(path)["measures"]
    return found


def with_exclusions(
    given: LoadedStudy, request: Request | None, name: str = "study_wf"
) -> LoadedStudy:
    """Find the runs that pass a limit. Without a request, use a temporary folder."""
    limits, runs = given.model.inputs.exclude_if, given.study.runs
    if not limits:
        return given
    if given.study.of_maps:
        raise InputError(
            f"{given.study.path}: [inputs] exclude_if measures recordings, but this lists maps. "
            "Use exclude instead."
        )
    if request is None:
        with tempfile.TemporaryDirectory() as folder:
            return with_exclusions(given, Request(None, folder, Resources("Linear")), name)
    known = _measures(given, request, name)
    reasons = [limits_passed(limits, known.get(_step_name(run, given), {})) for run in runs]
    if all(reasons):
        values = [
            measures[key]
            for measures in known.values()
            for key in limits
            if measures[key] is not None
        ]
        raise InputError(
            f"{given.study.path}: [inputs] exclude_if leaves no run: each has "
            f"{' or '.join(limit_text(*item) for item in limits.items())}, with values from "
            f"{min(values):g} to {max(values):g}. Loosen it, or run without it and read "
            "quality.tsv."
        )
    texts = [
        f"{stem(of_recording(run.entities, given.model))} was left out by exclude_if, for {reason}."
        for run, reason in zip(runs, reasons, strict=True)
        if reason
    ]
    if request.dry_run:
        texts.append(
            "a dry run measures nothing, so exclude_if went by the last run's measures, if any."
        )
    for key in limits if known and not request.dry_run else ():
        if all(measures[key] is None for measures in known.values()):
            texts.append(f"exclude_if limits {key}, which could not be measured in any run.")
    notices = [*given.notices, *(Notice(level="warning", text=text) for text in texts)]
    excluded = tuple(run for run, reason in zip(runs, reasons, strict=True) if reason)
    return replace(given, excluded=excluded, notices=notices)
