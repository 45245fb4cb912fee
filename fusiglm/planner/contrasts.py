"""A model's contrasts, pinned to the conditions that a study has."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusiglm.core.contrasts.seeded import seed_tested
from fusiglm.core.design.expression import Weights, parse_contrast, quote
from fusiglm.core.design.hrf_names import parse_hrf, timing_column
from fusiglm.core.design.phases import bin_weights
from fusiglm.core.errors import InputError, Problems, naming, suggest
from fusiglm.io.studies.names import label, spelled
from fusiglm.io.tables.table import matching
from fusiglm.specs.model import FirstLevelSection, ModelSpec


@dataclass(frozen=True)
class MatrixChoice:
    phase: str | None = None  # None for the whole run
    is_change: bool = False  # from the baseline


@dataclass(frozen=True)
class NamedContrast:
    name: str
    definition: Any
    is_f: bool
    needs: tuple[str, ...] = ()  # the conditions that it names
    n_rows: int = 1
    others: tuple[str, ...] = ()  # what else it names, such as a confound
    of_timing: bool = False  # whether it is of times to peak
    matrix: MatrixChoice | None = None  # if it is of the edges between regions

    @property
    def has_courses(self) -> bool:
        """Whether time courses are shown beside it."""
        return not self.of_timing and not self.matrix

    @property
    def about(self) -> dict[str, Any]:
        return {"ContrastName": self.name}


def asks_for_f(contrast: Any, *, basis: bool) -> bool:
    """Say whether a contrast is a list of rows or, if `basis` can give several, calls that."""
    listed = isinstance(contrast, list) and not isinstance(contrast[0], int | float)
    return listed or (basis and "basis(" in str(contrast).replace(" ", ""))


def _rank(rows: Sequence[Weights]) -> int:
    names = list(dict.fromkeys(name for row in rows for name in row))
    return int(np.linalg.matrix_rank([[row.get(name, 0.0) for name in names] for row in rows]))


def _resolve(name: str, definition: Any, conditions: dict[str, str]) -> NamedContrast:
    """Pin down what a contrast means, so that a run with fewer columns cannot read it otherwise.

    `conditions` gives the condition of each column.
    """
    columns = list(conditions)
    rows = parse_contrast(definition, columns)
    used = dict.fromkeys(column for row in rows for column in row)
    items = definition if isinstance(definition, list) else [definition]
    if all(isinstance(item, str | dict) for item in items):
        items = [
            quote(i) if isinstance(i, str) and i in columns and not i.isidentifier() else i
            for i in items
        ]
        pinned = items if isinstance(definition, list) else items[0]
    else:
        pinned = rows
    # In a run's design, a phase's bins take its place.
    fitted = [c for c in columns if not bin_weights(c, columns)] if len(rows) > 1 else []
    return NamedContrast(
        name,
        pinned,
        is_f=len(rows) > 1 or asks_for_f(definition, basis=False),
        needs=tuple(dict.fromkeys(conditions[c] for c in used if c in conditions)),
        n_rows=_rank(parse_contrast(pinned, fitted)) if len(rows) > 1 else 1,
        others=tuple(column for column in used if column not in conditions),
        of_timing=any(column == timing_column(conditions.get(column, "")) for column in used),
    )


def contrast_names(conditions: Sequence[str]) -> dict[str, str]:
    """Name a contrast after its condition, with its signs spelled out if only they tell it."""
    counts = Counter(label(name).lower() for name in dict.fromkeys(conditions))
    return {n: spelled(n) if counts[label(n).lower()] > 1 else n for n in conditions}


def seed_contrasts(model: ModelSpec) -> dict[str, str]:
    """Return a contrast for each seed that the model's own do not test."""
    stated = [each.strip("` ") for each in model.contrasts.values() if isinstance(each, str)]
    columns = model.require_first_level().seed_columns
    return {name: quote(name) for name in columns if name not in (*stated, *model.contrasts)}


def of_events(first: FirstLevelSection, responses: Sequence[str]) -> list[str]:
    """Return the responses that are neither convolved regressors nor seeds."""
    signals = [name for pattern in first.regressors for name in matching(pattern, responses)]
    others = {*signals, *first.seed_columns}
    return [name for name in responses if name not in others]


def _timed(first: FirstLevelSection, responses: Sequence[str]) -> list[str]:
    """Return the responses that have a height, and so a time to peak."""
    if first.effect != "height" or not parse_hrf(first.hrf_model).convolves:
        return []
    modulated = tuple(f"_by_{column}" for column in first.modulators or ())
    return [name for name in of_events(first, responses) if not name.endswith(modulated)]


def timing_contrasts(
    first: FirstLevelSection, contrasts: Sequence[NamedContrast]
) -> list[NamedContrast]:
    """Return the time to peak of each condition that some contrasts test, unless they have it."""
    tested = list(dict.fromkeys(name for contrast in contrasts for name in contrast.needs))
    taken, found = {label(contrast.name).lower() for contrast in contrasts}, []
    names = contrast_names(tested)
    for name in _timed(first, tested):
        term = timing_column(name)
        own = _resolve(f"{names[name]}TimeToPeak", term, {term: name})
        if label(own.name).lower() not in taken and all(
            c.definition != own.definition for c in contrasts
        ):
            found.append(own)
    return found


def contrasts_of_runs(
    model: ModelSpec, responses: Sequence[str], qualified: Sequence[str], problems: Problems
) -> list[NamedContrast]:
    """Return the model's contrasts, by default one for each response."""
    first = model.require_first_level()
    choice = parse_hrf(first.hrf_model)
    suffixes = choice.suffixes(first.fir_delays)
    named = (*responses, *qualified)
    seeds = [n for n in named if {n, n.partition(".")[2]} & set(first.seed_columns)]
    responses = [name for name in responses if name not in seeds]
    conditions = {name + s: name for name in named for s in ([""] if name in seeds else suffixes)}
    conditions |= {
        timing_column(name): name
        for name in _timed(first, named)
        if timing_column(name) not in named
    }
    wanted = model.contrasts or {
        own: f"basis({quote(name)})" if choice.name == "fir" else name
        for name, own in contrast_names(responses).items()
    }
    contrasts = []
    for name, definition in (wanted | seed_contrasts(model)).items():
        with problems.gather(), naming(f"[contrasts] {name}"):
            seed_tested(parse_contrast(definition, list(conditions)), first.seed_columns)
            contrasts.append(_resolve(name, definition, conditions))
    return contrasts


def contrasts_of_maps(
    model: ModelSpec, conditions: Sequence[str], problems: Problems
) -> list[NamedContrast]:
    """Return the contrasts across the conditions of a table of maps, by default each on its own."""
    contrasts = []
    for name, definition in (
        model.contrasts or {own: name for name, own in contrast_names(conditions).items()}
    ).items():
        with problems.gather(), naming(f"[contrasts] {name}"):
            contrast = _resolve(name, definition, {each: each for each in conditions})
            if contrast.others:
                column = contrast.others[0]
                raise InputError(
                    f"no map is of the condition {column!r}. {suggest(column, conditions)}"
                )
            contrasts.append(contrast)
    return contrasts
