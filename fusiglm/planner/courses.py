"""Whose time courses are averaged: the runs of each animal, and the animals of each level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.group.formula import formula_variables
from fusiglm.core.intake.event_rows import condition_names
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.names import check_distinct, spelled
from fusiglm.io.studies.study import Run, Study, group_by
from fusiglm.models.readouts.window import common_window
from fusiglm.planner.conditions import event_tables, modelled_rows
from fusiglm.planner.outline import Outline
from fusiglm.specs.model import ModelSpec


@dataclass(frozen=True)
class CourseUnit:
    """An animal or, if sessions are compared, one kind of its sessions."""

    subject: str
    session: str | None
    runs: list[Run]
    conditions: list[str]
    levels: dict[str, Any]  # of the group's factors, and its session

    @property
    def entities(self) -> dict[str, str]:
        return {"sub": self.subject} | ({"session": self.session} if self.session else {})

    @property
    def has_levels(self) -> bool:
        return None not in self.levels.values()

    @property
    def cell(self) -> str:
        return " ".join(spelled(str(level)) for level in self.levels.values())


def _conditions(run: Run, outline: Outline, model: ModelSpec) -> list[str]:
    """Return the conditions of a run that have time courses."""
    if not run.events:
        return []
    first, tested = model.require_first_level(), outline.conditions[id(run)]
    return [name for name in condition_names(modelled_rows(run.events, first)) if name in tested]


def with_common_window(study: Study, model: ModelSpec) -> ModelSpec:
    """Return the model with the default window that suits all of a study's events."""
    first, courses = model.first_level, model.time_courses
    if not courses or not first or study.of_maps or parse_hrf(first.hrf_model).name == "phases":
        return model
    tables = (modelled_rows(paths, first) for paths in event_tables(study.runs))
    durations = [
        {str(name): own.to_numpy() for name, own in table.groupby("trial_type")["duration"]}
        for table in tables
    ]
    return model.model_copy(update={"time_courses": common_window(courses, durations)})


def _factors(study: Study, outline: Outline, model: ModelSpec) -> dict[str, dict[str, Any]]:
    """Return each subject's level of the group's factors."""
    if not outline.group or not (columns := formula_variables(model.group.formula)):
        return {}
    covariates, found = Covariates(study.tables), {}
    for name, as_text in columns.items():
        values = covariates.column(name, outline.units, as_text=as_text, allow_missing=True)
        if any(isinstance(value, str) for value in values):
            found[name] = dict(zip(outline.group, values, strict=True))
    return found


def _sessions(study: Study, runs: Sequence[Run], model: ModelSpec) -> dict[str | None, list[Run]]:
    if not model.session_contrasts:
        return {None: list(runs)}
    if not (column := model.fixed_effects.session_column):
        return group_by(runs, lambda run: run.session)
    units = [(run.subject, [run.session]) for run in runs]
    values = Covariates(study.tables).column(column, units, as_text=True, allow_missing=True)
    called = dict(zip(map(id, runs), values, strict=True))
    return group_by([run for run in runs if called[id(run)]], lambda run: called[id(run)])


def course_units(study: Study, outline: Outline, model: ModelSpec) -> list[CourseUnit]:
    conditions = {id(run): _conditions(run, outline, model) for run in outline.runs}
    factors, units = _factors(study, outline, model), []
    for subject, runs in outline.subjects.items():
        levels = {name: values.get(subject) for name, values in factors.items()}
        for session, own in _sessions(study, [r for r in runs if conditions[id(r)]], model).items():
            names = list(dict.fromkeys(name for run in own for name in conditions[id(run)]))
            within = {model.fixed_effects.session_column or "session": session} if session else {}
            if own:
                units.append(CourseUnit(subject, session, own, names, levels | within))
    check_distinct((spelled(name) for unit in units for name in unit.conditions), "conditions")
    check_distinct((unit.cell for unit in units if unit.has_levels and unit.cell), "levels")
    return units
