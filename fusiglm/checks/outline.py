"""What a model asks of a study: the contrasts of each analysis, and of each animal's sessions."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fusiglm.core.design.events import check_names
from fusiglm.core.design.expression import parse_contrast, quote
from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.design.phases import bin_weights
from fusiglm.core.errors import InputError, Problems, listing, naming, notify, suggest, warn
from fusiglm.core.group.formula import formula_variables
from fusiglm.core.intake.event_rows import check_conditions, condition_names, modelled_events
from fusiglm.core.intake.labels import look_alike, nearest
from fusiglm.io.bids_names import split_extension
from fusiglm.io.images.recordings import TABLES
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.studies.names import check_distinct, title
from fusiglm.io.studies.study import Run, Study, group_by
from fusiglm.io.tables.table import is_wild, matching
from fusiglm.io.tables.tables import read_header
from fusiglm.specs.model import FirstLevelSection, ModelSpec
from fusiglm.specs.settings import ColumnsSpec


@dataclass(frozen=True)
class NamedContrast:
    name: str
    definition: Any
    is_f: bool

    @property
    def about(self) -> dict[str, Any]:
        return {"ContrastName": self.name}


def asks_for_f(contrast: Any, *, basis: bool) -> bool:
    """Say whether a contrast is a list of rows or, if `basis` can give several, calls that."""
    listed = isinstance(contrast, list) and not isinstance(contrast[0], int | float)
    return listed or (basis and "basis(" in str(contrast).replace(" ", ""))


@dataclass(frozen=True)
class Outline:
    """Runs that are pooled with each other."""

    entities: dict[str, str]
    subjects: dict[str, list[Run]]
    contrasts: list[NamedContrast]
    group: list[str]  # the subjects of the group level; none if it is skipped

    @property
    def runs(self) -> list[Run]:
        return [run for runs in self.subjects.values() for run in runs]

    @property
    def regions(self) -> bool:
        run = self.runs[0]
        return "regions" in run.files or split_extension(run.main.name)[1] in TABLES

    @property
    def units(self) -> list[list[Any]]:
        """Each subject of the group level, with its sessions."""
        return [[s, list(group_by(self.subjects[s], lambda run: run.session))] for s in self.group]


def _phases(runs: Sequence[Run], first: FirstLevelSection, problems: Problems) -> list[str]:
    """Return the phases but the baseline, and those of their bins that all their runs reach."""
    from fusiglm.models.designs import read_phases

    bins: dict[str, list[list[str]]] = {}
    for run in (run for run in runs if "events" in run.files):
        with problems.gather():
            phases = read_phases(run.main, run.events, first)
            columns = list(dict(phases.columns(first.phase_bins)))
            for name in phases.elapsed:
                bins.setdefault(name, []).append(list(bin_weights(name, columns)))
    names = []
    for name, each in bins.items():
        common = [column for column in each[0] if all(column in own for own in each)]
        names += [name, *common]
        if rest := dict.fromkeys(column for own in each for column in own if column not in common):
            notify(f"only some runs reach the bins {listing(rest, 4)}, so they are not tested.")
    return names


def _events(paths: Sequence[Path], columns: ColumnsSpec) -> pd.DataFrame:
    with warnings.catch_warnings():
        # The design gives these warnings, under its run's name.
        warnings.simplefilter("ignore")
        return pd.DataFrame(read_events(paths, columns.condition_column))


def modelled_rows(paths: Sequence[Path], columns: ColumnsSpec) -> pd.DataFrame:
    """Return the events that a run's design will have, without its warnings."""
    events = _events(paths, columns)
    with warnings.catch_warnings(), naming(paths[0]):
        warnings.simplefilter("ignore")
        return modelled_events(events, columns.conditions, columns.modulators)


def _check_spellings(each: Sequence[list[str]]) -> None:
    """Warn of conditions that runs spell differently. A design warns of those within its run."""
    for alike in look_alike(name for names in each for name in names):
        if not any(set(alike) <= set(names) for names in each):
            check_names(alike)


def _responses(runs: Sequence[Run], first: FirstLevelSection, problems: Problems) -> list[str]:
    """Return the names of the conditions and convolved regressors in any of the runs."""
    each: list[list[str]] = []
    if parse_hrf(first.hrf_model).name == "phases":
        each.append(_phases(runs, first, problems))
    else:
        for paths in dict.fromkeys(tuple(run.events) for run in runs if run.events):
            with problems.gather():
                each.append(condition_names(modelled_rows(paths, first)))
    _check_spellings(each)
    for run in (run for run in runs if first.regressors and "confounds" in run.files):
        with problems.gather():
            columns = read_header(run.files["confounds"])
            each += [matching(pattern, columns) for pattern in first.regressors]
    return list(dict.fromkeys(name for names in each for name in names))


def _warn_of_near_matches(headers: dict[Path, list[str]], chosen: list[str]) -> None:
    """Warn of a column that a wildcard misses, in a run that lacks one of nearly that name."""
    for path, names in headers.items():
        lacking = [name for name in chosen if name not in names]
        for name in (name for name in names if lacking and name not in chosen):
            is_own = not all(name in others for others in headers.values())
            if is_own and (meant := nearest(name, lacking, 0.85)):
                warn(f"{path.name}: the column {name!r} is not used. Other runs have {meant!r}.")


def _check_choices(study: Study, first: FirstLevelSection) -> None:
    """Refuse a condition or a wildcard that no run at all has."""
    if first.conditions:
        tables = dict.fromkeys(tuple(run.events) for run in study.runs if run.events)
        present = [name for paths in tables for name in condition_names(_events(paths, first))]
        with naming("[first_level]"):
            check_conditions(first.conditions, list(dict.fromkeys(present)))
    patterns = [*(first.confounds or ()), *first.regressors, *first.censor_columns]
    paths = [run.files["confounds"] for run in study.runs if "confounds" in run.files]
    if paths and (wild := list(filter(is_wild, patterns))):
        headers = {path: read_header(path) for path in paths}
        columns = list(dict.fromkeys(name for names in headers.values() for name in names))
        _warn_of_near_matches(headers, [n for each in patterns for n in matching(each, columns)])
        for pattern in (pattern for pattern in wild if not matching(pattern, columns)):
            raise InputError(
                f"{paths[0]}: no column matches {pattern!r}, here or in any other run. "
                f"{suggest(pattern, columns)}"
            )


def _resolve(name: str, definition: Any, columns: Sequence[str]) -> NamedContrast:
    """Pin down what a contrast means, so that a run with fewer columns cannot read it otherwise."""
    rows = parse_contrast(definition, columns)
    is_f = len(rows) > 1 or asks_for_f(definition, basis=False)
    items = definition if isinstance(definition, list) else [definition]
    if not all(isinstance(item, str | dict) for item in items):
        return NamedContrast(name, rows, is_f)
    items = [
        quote(i) if isinstance(i, str) and i in columns and not i.isidentifier() else i
        for i in items
    ]
    return NamedContrast(name, items if isinstance(definition, list) else items[0], is_f)


def _contrasts(
    model: ModelSpec, responses: list[str], everywhere: list[str], place: str, problems: Problems
) -> list[NamedContrast]:
    first = model.require_first_level()
    choice = parse_hrf(first.hrf_model)
    suffixes = choice.suffixes(first.fir_delays)
    own, known = (
        [name + s for name in names for s in suffixes] for names in (responses, everywhere)
    )
    wanted = model.contrasts or {
        name: f"basis({quote(name)})" if choice.name == "fir" else name for name in responses
    }
    contrasts = []
    for name, definition in wanted.items():
        with problems.gather(), naming(f"[contrasts] {name}"):
            used = {column for row in parse_contrast(definition, known) for column in row}
            if used <= set(known) and not used <= set(own):
                notify(f"contrast {name!r} is skipped for {place}, which lacks its conditions.")
            else:
                contrasts.append(_resolve(name, definition, known))
    with problems.gather():
        check_distinct(wanted, "contrasts")
    return contrasts


def outline_study(
    study: Study, model: ModelSpec, group_subjects: Sequence[str] | None, problems: Problems
) -> list[Outline]:
    analyses, outlines = study.analyses(), []
    for key in {key for run in study.runs for key in run.entities} - {"run"}:
        with problems.gather(), naming(study.path):
            check_distinct(
                (r.entities[key] for r in study.runs if key in r.entities), f"{key} labels"
            )
    if study.of_maps:
        contrasts = [[NamedContrast("effect", "effect", False)] for _ in analyses]
    else:
        first = model.require_first_level()
        with problems.gather():
            _check_choices(study, first)
        responses = [_responses(runs, first, problems) for runs in analyses]
        everywhere = list(dict.fromkeys(name for names in responses for name in names))
        contrasts = [
            _contrasts(model, names, everywhere, title(dict(runs[0].analysis)), problems)
            for runs, names in zip(analyses, responses, strict=True)
        ]
    for runs, named in zip(analyses, contrasts, strict=True):
        entities, subjects = dict(runs[0].analysis), group_by(runs, lambda run: run.subject)
        group = [s for s in subjects if group_subjects is None or s in group_subjects]
        if len(group) < 2:
            place = f" for {title(entities)}" if len(analyses) > 1 else ""
            notify(f"the group level is skipped{place}, since it needs two subjects or more.")
        outlines.append(Outline(entities, subjects, named, group if len(group) > 1 else []))
        with problems.gather():
            _check_uniform(subjects)
    return outlines


def _check_uniform(subjects: dict[str, list[Run]]) -> None:
    """Refuse runs that could not be told apart, or combined, for want of a label or a file."""
    runs = [run for each in subjects.values() for run in each]
    sessions = group_by(runs, lambda run: (run.subject, run.session)).values()
    mixed = [(runs, "files", "regions"), (runs, "files", "variance")]
    mixed += [(each, "entities", "ses") for each in subjects.values()]
    mixed += [(each, "entities", "run") for each in sessions]
    for some, kind, key in mixed:
        lacking = [run for run in some if key not in getattr(run, kind)]
        if lacking and len(lacking) < len(some):
            raise InputError(
                f"{lacking[0].main}: it has no {key}, but others do. Give all one, or none."
            )
    for each in sessions:
        with naming(each[0].main):
            check_distinct((run.entities.get("run", "") for run in each), "run labels")


def covariate_columns(model: ModelSpec) -> list[list[Any]]:
    """Return the covariates that the group level uses, and whether each is read as text."""
    blocks = {model.inference.blocks: True} if model.permutes and model.inference.blocks else {}
    with naming("[group] formula"):
        return [list(item) for item in (blocks | formula_variables(model.group.formula)).items()]


def session_weights(
    name: str, model: ModelSpec, runs: Sequence[Run], covariates: Covariates | None
) -> dict[str, float]:
    """Return the weight of each of an animal's sessions in a paired contrast."""
    subject, column = runs[0].subject, model.fixed_effects.session_column
    sessions = list(group_by(runs, lambda run: run.session or ""))
    values = sessions
    if column and covariates:
        values = covariates.column(column, [(subject, [s]) for s in sessions], as_text=True)
    with naming(f"[session_contrasts] {name}"):
        first, *others = parse_contrast(model.session_contrasts[name], values)
        if others:
            raise InputError("a session contrast has one row. Give a single expression.")
        if missing := [value for value in first if value not in values]:
            raise InputError(
                f"subject {subject!r} has no session {listing(missing)} (it has "
                f"{listing(values)}). "
                "Correct the name, or leave that subject out with [inputs] subject."
            )
    pairs = zip(sessions, values, strict=True)
    return {
        session: first[value] / values.count(value) for session, value in pairs if value in first
    }
