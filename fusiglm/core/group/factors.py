"""Group contrasts that are stated in factors and their levels, whatever the design's coding.

Each is a weighted sum of the model's predictions for the combinations of levels, with numeric
covariates at their means. Levels count equally, as in a type III test.
"""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fusiglm.core.design.expression import Weights, direction, parse_for, quote, unquote
from fusiglm.core.errors import InputError, listing, suggest, warn

_TEXT = r"`(?:[^`]|``)*`|'[^']*'|\"[^\"]*\""
_CALL = re.compile(
    rf"`(?:[^`]|``)*`|(?<![\w.])(?P<kind>mean|main|interaction)\s*\((?P<inside>(?:{_TEXT}|[^()`])*)\)"
)
_ARGUMENT = re.compile(
    rf"\s*(?P<name>{_TEXT}|[^=,`]+?)\s*(?:=\s*(?P<level>{_TEXT}|[^,`]+?)\s*)?(?:,|$)"
)
# A numeric covariate's slope, in the place of a factor's weights by level.
_SLOPE = {"": 1.0}


@dataclass(frozen=True)
class Terms:
    """What the columns of a formula's design stand for."""

    levels: dict[str, list[str]]  # by covariate, with the reference first; none if it is numeric
    columns: dict[str, dict[str, str]]  # the covariates that each multiplies, with their levels

    def row(self, chosen: Mapping[str, Weights]) -> Weights:
        """Return the sum with the `chosen` weights by level, averaged over the other factors."""
        weights = {
            name: chosen.get(name) or dict.fromkeys(levels, 1 / max(len(levels), 1))
            for name, levels in self.levels.items()
        }

        def part(name: str, term: Mapping[str, str]) -> float:
            if name in term:
                return weights[name].get(term[name], 0.0)
            # A difference or a slope gets nothing from a column that does not vary with it.
            return 1.0 if name not in chosen or self.is_level(name, chosen[name]) else 0.0

        row = {
            column: math.prod(part(name, term) for name in self.levels)
            for column, term in self.columns.items()
        }
        return {column: weight for column, weight in row.items() if weight}

    def is_level(self, name: str, weights: Weights) -> bool:
        return bool(self.levels[name]) and len(weights) == 1

    def differences(self, name: str) -> list[Weights]:
        if not self.levels[name]:
            return [_SLOPE]
        reference, *others = self.levels[name]
        return [{level: 1.0, reference: -1.0} for level in others]


def _bare(text: str) -> str:
    if text[0] == "`":
        return unquote(text)
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _level(terms: Terms, name: str, text: str) -> str:
    levels = terms.levels[name]
    if not levels:
        raise InputError(
            f"{name!r} is numeric, so it has no level {text!r}. To make it a factor, write "
            f"C({name}) in the formula."
        )
    # A table's 10 may have been read as 10.0.
    for level in (text, f"{text}.0"):
        if level in levels:
            return level
    raise InputError(f"factor {name!r} has no level {text!r}. {suggest(text, levels)}")


def _arguments(terms: Terms, inside: str) -> tuple[list[str], dict[str, Weights]]:
    """Return the covariates that a call tests, and the levels that it holds fixed."""
    tested, fixed, position, inside = [], {}, 0, inside.strip()
    while position < len(inside):
        if not (found := _ARGUMENT.match(inside, position)):
            raise InputError(f"({inside[:80]}) cannot be read. Put unusual names in backticks.")
        name, position = _bare(found["name"]), found.end()
        if name not in terms.levels:
            raise InputError(
                f"the formula has no covariate {name!r}. {suggest(name, terms.levels)}"
            )
        if name in tested or name in fixed:
            raise InputError(f"({inside[:80]}) names {name!r} twice. Name it once.")
        if found["level"]:
            fixed[name] = {_level(terms, name, _bare(found["level"])): 1.0}
        else:
            tested.append(name)
    return tested, fixed


def _kind(tested: Sequence[str]) -> str:
    """Return the name of the call that tests these covariates."""
    return ("mean", "main", "interaction")[min(len(tested), 2)]


def _rows_of(call: re.Match[str], terms: Terms | None) -> list[Weights]:
    if terms is None:
        raise InputError(f"{call[0]} needs a design that a formula made. Fit again with one.")
    tested, fixed = _arguments(terms, call["inside"])
    if call["kind"] != _kind(tested):
        raise InputError(
            f"{call[0]} cannot be read. Write mean(), mean(factor=level), main(factor) or "
            "interaction(factor, other)."
        )
    rows = [
        terms.row(fixed | dict(zip(tested, combination, strict=True)))
        for combination in itertools.product(*map(terms.differences, tested))
    ]
    if not all(rows):
        term = " * ".join([*tested, *fixed]) or "1"
        raise InputError(f"the formula has no term for {call[0]}. Add {term} to it.")
    return rows


def _calls(contrast: Any) -> list[re.Match[str]]:
    return [c for c in _CALL.finditer(contrast) if c["kind"]] if isinstance(contrast, str) else []


def tests_a_term(contrast: Any) -> bool:
    """Say whether a contrast has a main effect or an interaction, which may have many rows."""
    return any(call["kind"] != "mean" for call in _calls(contrast))


def directions(contrast: Any, terms: Terms | None) -> list[str]:
    """Say which level is taken from which, if a contrast tests factors of two levels."""
    if terms is None:
        return []
    tested = (name for call in _calls(contrast) for name in _arguments(terms, call["inside"])[0])
    levels = {name: terms.levels[name] for name in tested}
    return [f"{name}: {own[1]} less {own[0]}" for name, own in levels.items() if len(own) == 2]


def group_direction(contrast: Any, row: Weights, terms: Terms | None) -> str | None:
    """Return a group's t contrast as "wt - ko", if it is a difference between levels."""
    if terms is None:
        return direction(row)
    for name, levels in terms.levels.items():
        for plus, minus in itertools.permutations(levels, 2):
            own = terms.row({name: {plus: 1.0, minus: -1.0}})
            # A column of treatment coding is its level less the reference.
            coded = [c for c, term in terms.columns.items() if term == {name: plus}]
            is_coded = (
                minus == levels[0]
                and row == dict.fromkeys(coded, 1.0)
                and () in map(tuple, terms.columns.values())
            )
            if is_coded or (
                own.keys() == row.keys() and all(math.isclose(row[c], own[c]) for c in own)
            ):
                return f"{plus} - {minus}"
    return " by ".join(directions(contrast, terms)) or direction(row)


def _expanded(text: str, names: Sequence[str], terms: Terms | None) -> list[Weights]:
    called = {call[0]: _rows_of(call, terms) for call in _calls(text)}
    plain = _CALL.sub(lambda call: quote(call[0]) if call["kind"] else call[0], text)
    sums = parse_for(plain, [[*names, *called]])
    if len(counts := {len(rows) for rows in called.values()}) > 1 or len(sums) > 1:
        raise InputError(f"contrast {text[:200]!r} adds tests of different sizes. List them apart.")
    rows: list[Weights] = [{} for _ in range(counts.pop())]
    for name, weight in sums[0].items():
        for row, part in zip(rows, called.get(name, [{name: 1.0}] * len(rows)), strict=True):
            row |= {column: row.get(column, 0.0) + weight * w for column, w in part.items()}
    rows = [{column: w for column, w in row.items() if abs(w) > 1e-12} for row in rows]
    if not all(rows):
        raise InputError(
            f"contrast {text[:200]!r} is zero under this formula. Add the term it tests."
        )
    return rows


def _warn_of_reference(rows: Sequence[Weights], terms: Terms) -> None:
    """Warn of one term's columns, if they hold only at the reference level of another factor."""
    used = {frozenset(terms.columns.get(column, {})) for row in rows for column in row}
    own = used.pop()
    wider = [term for term in terms.columns.values() if own < term.keys()]
    others = [n for n, levels in terms.levels.items() if levels and n not in own]
    others = [n for n in others if any(term.keys() == own | {n} for term in wider)]
    if used or not others:
        return
    place = [f"{name}={terms.levels[name][0]}" for name in others]
    tested = [name for name in terms.levels if name in own]
    kind = _kind(tested)
    warn(
        f"{listing(dict.fromkeys(column for row in rows for column in row), 3)} holds only for "
        f"{' and '.join(place)}, the reference. For the average over levels, write "
        f"{kind}({', '.join(tested)}); if the reference is meant, "
        f"{kind}({', '.join(tested + place)})."
    )


def group_rows(
    contrast: Any, names: Sequence[str], terms: Terms | None, *, warns: bool = True
) -> list[Weights]:
    """Return the rows of a group contrast, as weights by the name of a column."""
    items = contrast if isinstance(contrast, list | tuple) else [contrast]
    if not any(_calls(item) and item not in names for item in items):
        rows = parse_for(contrast, [names])
        if terms and warns:
            _warn_of_reference(rows, terms)
        return rows
    return [
        row
        for item in items
        for row in (_expanded(item, names, terms) if _calls(item) else parse_for(item, [names]))
    ]
