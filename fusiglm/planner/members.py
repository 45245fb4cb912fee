"""Which animals have what each contrast needs: its conditions, and its sessions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusiglm.core.design.expression import parse_contrast
from fusiglm.core.errors import InputError, Problems, listing, naming, warn
from fusiglm.core.group.formula import formula_variables
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.study import Run, group_by
from fusiglm.io.tables.cells import NUMBER
from fusiglm.planner.contrasts import NamedContrast
from fusiglm.planner.outline import Outline
from fusiglm.specs.model import ModelSpec


def covariate_columns(model: ModelSpec) -> list[list[Any]]:
    """Return the covariates that the group level uses, and whether each is read as text."""
    texts = dict.fromkeys(model.group.variance_groups or (), True)
    if model.permutes and model.inference.blocks:
        texts[model.inference.blocks] = True
    with naming("[group] formula"):
        return [list(item) for item in (texts | formula_variables(model.group.formula)).items()]


@dataclass(frozen=True)
class Pairing:
    """A session contrast in one animal."""

    names: dict[str, str]  # what the contrast calls each session that it uses
    rows: list[list[float]]  # with a weight for each of those
    missing: list[str]  # what it calls the sessions that the animal lacks
    per: str | None = None  # for a slope, what its sessions are counted in

    @property
    def n_rows(self) -> int:
        return int(np.linalg.matrix_rank(self.rows))


def is_slope(definition: Any) -> bool:
    text = str(definition).replace(" ", "")
    if "slope(" in text and text != "slope()":
        raise InputError(
            "slope() must stand alone, with nothing in its brackets. It is over the sessions' "
            "labels, or over [fixed_effects] session_column."
        )
    return text == "slope()"


def _slope(subject: str, called: dict[str, str], model: ModelSpec) -> Pairing:
    """Return the weights of the least-squares slope over an animal's sessions, by their values."""
    column, names = model.fixed_effects.session_column, {s: v for s, v in called.items() if v}
    if others := [value for value in names.values() if not NUMBER.fullmatch(value)]:
        remedy = "Name a column of doses or days in [fixed_effects] session_column."
        raise InputError(
            f"slope() needs a number for each session, but subject {subject!r} has "
            f"{listing(others)}. {f'Write plain numbers in {column!r}.' if column else remedy}"
        )
    numbers = np.array([float(v.replace(",", ".").replace("\u2212", "-")) for v in names.values()])
    if np.unique(numbers).size > 1:
        centred = numbers - numbers.mean()
        return Pairing(names, [(centred / (centred @ centred)).tolist()], [], column or "session")
    if not model.group.allow_missing:
        raise InputError(
            f"slope() needs sessions with two different values, but subject {subject!r} has "
            f"{listing(names.values())}. Correct them, or set [group] allow_missing to leave that "
            "subject out of it."
        )
    return Pairing({}, [[]], ["a second value"], column or "session")


def _pairing(
    name: str, model: ModelSpec, runs: Sequence[Run], covariates: Covariates | None
) -> Pairing:
    subject, column = runs[0].subject, model.fixed_effects.session_column
    sessions = list(group_by(runs, lambda run: run.session or ""))
    values = sessions
    if column and covariates:
        units, allowed = [(subject, [s]) for s in sessions], model.group.allow_missing
        values = [
            v or "" for v in covariates.column(column, units, as_text=True, allow_missing=allowed)
        ]
    if is_slope(model.session_contrasts[name]):
        return _slope(subject, dict(zip(sessions, values, strict=True)), model)
    rows = parse_contrast(model.session_contrasts[name], values)
    named = dict.fromkeys(value for row in rows for value in row)
    names = {s: value for s, value in zip(sessions, values, strict=True) if value in named}
    weights = [[row.get(v, 0.0) / values.count(v) for v in names.values()] for row in rows]
    missing = [value for value in named if value not in values]
    if missing and not model.group.allow_missing:
        raise InputError(
            f"subject {subject!r} has no session {listing(missing)} (it has {listing(values)}). "
            "Correct the name, or set [group] allow_missing to leave that subject out of it."
        )
    return Pairing(names, weights, missing)


def pairings_of(
    outline: Outline, model: ModelSpec, covariates: Covariates | None
) -> dict[str, dict[str, Pairing]]:
    """Return each session contrast, in each subject."""
    pairings: dict[str, dict[str, Pairing]] = {}
    problems = Problems()
    for name in model.session_contrasts:
        pairings[name] = {}
        for subject, runs in outline.subjects.items():
            with problems.gather(), naming(f"[session_contrasts] {name}"):
                pairings[name][subject] = _pairing(name, model, runs, covariates)
    problems.raise_any()
    for name, each in pairings.items():
        if all(pairing.missing for pairing in each.values()):
            missing = listing(
                dict.fromkeys(s for pairing in each.values() for s in pairing.missing)
            )
            raise InputError(
                f"[session_contrasts] {name}: no subject has all its sessions ({missing} are "
                "missing). Correct the names."
            )
    return pairings


def _warn(gaps: dict[str, str], what: str, hint: str = "") -> None:
    for reason, subjects in group_by(list(gaps), gaps.get).items():
        warn(f"subject {listing(subjects)} was left out of {what}: {reason}{hint}")


def lacking_conditions(outline: Outline, contrast: NamedContrast) -> dict[str, str]:
    """Return the subjects that lack a condition of a contrast, each with the reason."""
    gaps = {
        subject: f"it has no {listing(lacking)}."
        for subject, runs in outline.subjects.items()
        if (lacking := outline.lacking(contrast, runs))
    }
    hint = (
        " If animals had different treatments, give the condition one name in all, and make the "
        "treatment a covariate."
    )
    if len(gaps) == len(outline.subjects):
        raise InputError(
            f"[contrasts] {contrast.name}: it would have no map, since no subject has all of "
            f"{listing(contrast.needs)}.{hint}"
        )
    _warn(
        gaps, f"contrast {contrast.name!r}", hint if 2 * len(gaps) >= len(outline.subjects) else ""
    )
    return gaps


def lacking_sessions(
    outline: Outline, contrast: NamedContrast, name: str, pairings: dict[str, Pairing]
) -> dict[str, str]:
    """Return the subjects that have a contrast, but not in each session of a session contrast."""
    gaps = {}
    for subject, runs in outline.subjects.items():
        pairing, sessions = pairings[subject], group_by(runs, lambda run: run.session)
        if outline.lacking(contrast, runs):
            continue
        if pairing.missing:
            gaps[subject] = f"it has no session {listing(pairing.missing)}."
            if pairing.per:
                gaps[subject] = f"a slope needs two values of {pairing.per!r}, and it has fewer."
        for session, called in pairing.names.items():
            if lacking := outline.lacking(contrast, sessions[session]):
                gaps[subject] = f"its session {called!r} has no {listing(lacking)}."
    _warn(gaps, f"contrast {contrast.name!r} between the sessions {name!r}")
    return gaps
