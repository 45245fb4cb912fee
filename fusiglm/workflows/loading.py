"""A study and its model, read and accounted for."""

import os
import tomllib
import warnings
from dataclasses import dataclass
from pathlib import Path

from fusiglm.core.errors import InputError, Problems, listing, notify, warn
from fusiglm.engine import digests
from fusiglm.engine.notices import notices_from
from fusiglm.engine.request import Request
from fusiglm.io.stored.record import Inventory, Notice, load_record
from fusiglm.io.studies.model_file import ModelLike, load_model
from fusiglm.io.studies.reader import read_study
from fusiglm.io.studies.registrations import find_registration
from fusiglm.io.studies.spaces import in_common_space
from fusiglm.io.studies.study import Run, Study
from fusiglm.io.text import PathLike, absolute
from fusiglm.planner.inventory import take_inventory
from fusiglm.planner.unused import find_unused
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.intake import Intake, take_in

_NO_MODEL = "no model was given"


@dataclass(frozen=True)
class LoadedStudy:
    study: Study  # the runs that the model selects
    model: ModelSpec
    model_file: Path | None
    inventory: Inventory | None  # None in the repeat of a record that has none
    notices: list[Notice]
    is_proposed: bool = False  # whether the model is that of `fusiglm init`, for want of one
    excluded: tuple[Run, ...] = ()  # those of its runs that are only measured, by exclude_if
    intake: Intake | None = None


def _proposed(study: Study) -> ModelSpec:
    from fusiglm.planner.proposal import propose_model

    model = load_model(tomllib.loads(propose_model(study)))
    notify(
        f"{_NO_MODEL}, so that of `fusiglm init` was used. It is saved as model.toml in the output "
        "folder. To change it, give an edited copy as --model."
    )
    if model.first_level and model.first_level.hrf_model == "phases":
        notify("the conditions last minutes, so each effect is a mean change from the baseline.")
    if model.first_level and model.first_level.signal_scaling == "none":
        notify(
            "the data are centred or negative, so effects are in their own units, not in percent."
        )
    if model.inputs.template == "auto":
        notify("the runs are not aligned, so they are registered to a template of their own.")
    elif template := model.inputs.template:
        notify(f"the results are carried to {Path(template).name}, by the study's transforms.")
    if model.connectivity:
        notify("the runs have no events, so every pair of regions is correlated.")
    if model.triggers and model.triggers.conditions:
        notify(
            f"the events are the pulses of the lines {listing(model.triggers.conditions.values())}."
        )
    if model.group.formula != "1":
        notify(f"the animals are in groups, so the design is {model.group.formula}.")
    chosen = {run.main for run in study.selected(model).runs}
    if skipped := [run.main.name for run in study.runs if run.main not in chosen]:
        notify(f"recordings of tasks that have no events were left out: {listing(skipped, 3)}.")
    return model


def load_study(
    path: PathLike, model: ModelLike | None, request: Request | None = None, name: str = "study_wf"
) -> LoadedStudy:
    """A rig's own files are converted in the request's work folder, or else in a temporary one."""
    problems = Problems()
    with warnings.catch_warnings(record=True, action="always") as caught:
        if model is not None:
            with problems.gather():
                spec = load_model(model)
        with problems.gather():
            whole = read_study(path)
            if model is None:
                spec = _proposed(whole)
        problems.raise_any()
        intake = take_in(whole.selected(spec), spec, request, name)
        study = in_common_space(intake.study, spec)
        if not spec.inputs.template and (found := find_registration(study)):
            warn(
                f"the study has transforms to {found.template.name}, but the model has no [inputs] "
                "template, so they are not applied. `fusiglm init` prints the lines for that."
            )
        inventory = take_inventory(study, spec, find_unused(whole, study, spec), intake.clocks)
    model_file = absolute(model) if isinstance(model, str | os.PathLike) else None
    return LoadedStudy(
        study, spec, model_file, inventory, notices_from(caught), model is None, intake=intake
    )


def refuse_to_drop_a_model(given: LoadedStudy, out: Path) -> None:
    """Stop a run without a model from replacing what the user's own model made of this study."""
    if not given.is_proposed:
        return
    try:
        record = load_record(out)
    except InputError:  # The run deals with a folder that has no sound record.
        return
    if not record.model or not record.study or record.study.path != str(given.study.path):
        return
    saved, published = out / "model.toml", record.outputs.get("model.toml")
    is_edited = published and digests.current(saved) not in (None, published.sha256)
    was_proposed = any(notice.text.startswith(_NO_MODEL) for notice in record.notices)
    if is_edited or (not was_proposed and load_model(record.model) != given.model):
        raise InputError(
            f"{out}: it holds a model of your own, which a run without one would replace, with "
            f"all its results. Give --model, such as {saved}, or choose another output folder."
        )
