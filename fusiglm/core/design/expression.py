"""Linear contrast expressions, parsed into weights by name."""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from fusiglm.core import limits
from fusiglm.core.design.phases import BIN_SUFFIX, bin_weights
from fusiglm.core.errors import InputError, NotEstimableError, suggest

Weights: TypeAlias = dict[str, float]

_TOKEN = re.compile(
    r"\s*(?:(?P<quoted>`(?:[^`]|``)+`)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))"
    r"|(?P<name>\w[\w.]*)"
    r"|(?P<sign>[-+*/()]))"
)
_BASIS_CALL = re.compile(r"(?<![\w`])basis\s*\(\s*(`(?:[^`]|``)+`|[\w.]+)\s*\)")
_BASIS_SUFFIX = re.compile(r"|_derivative|_dispersion|_delay_-?\d+|\[[^:]*\]|" + BIN_SUFFIX)


def quote(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def describe(row: Weights) -> str:
    """Write weights by name as an expression, for a message."""
    terms = []
    for name, weight in row.items():
        factor = "" if abs(weight) == 1 else f"{abs(weight):.3g} * "
        terms.append(f"{'+' if weight > 0 else '-'} {factor}{name}")
    return " ".join(terms).removeprefix("+ ")


def direction(row: Weights) -> str | None:
    """Return what a contrast takes from what, if it is a difference."""
    if not min(row.values(), default=0) < 0 < max(row.values()):
        return None
    return describe(dict(sorted(row.items(), key=lambda term: term[1] < 0)))


def unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if text.startswith("`") else text


class _Parser:
    """Recursive descent. A value is a number, or weights by name."""

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        self.text, self.columns, self.position = text.rstrip(), columns, 0

    def error(self, cause: str) -> InputError:
        return InputError(f"contrast {self.text[:200]!r} {cause}")

    def take(self, signs: str) -> str | None:
        token = _TOKEN.match(self.text, self.position)
        if token and token["sign"] and token["sign"] in signs:
            self.position = token.end()
            return token["sign"]
        return None

    def whole(self) -> Weights:
        value = self.sum(0)
        if self.position < len(self.text):
            raise self.unreadable()
        if not isinstance(value, dict):
            raise self.error("names no column. Put names that look like numbers in backticks.")
        return value

    def unreadable(self) -> InputError:
        rest = self.text[self.position :].strip()[:20]
        return self.error(
            f"cannot be read at {repr(rest) if rest else 'its end'}. Use + - * / and brackets, "
            "and put names with spaces or signs in backticks."
        )

    def sum(self, depth: int) -> Weights | float:
        total = self.product(depth)
        while sign := self.take("+-"):
            term = _scaled(self.product(depth), -1.0 if sign == "-" else 1.0)
            if isinstance(total, dict) and isinstance(term, dict):
                total |= {name: total.get(name, 0.0) + weight for name, weight in term.items()}
            elif isinstance(total, dict) or isinstance(term, dict):
                raise self.error(
                    "adds a number to a column. Use baseline to test against a value, "
                    "or backticks if the number is a name."
                )
            else:
                total += term
        return total

    def product(self, depth: int) -> Weights | float:
        value = self.factor(depth)
        while sign := self.take("*/"):
            other = self.factor(depth)
            if not isinstance(other, dict):
                if sign == "/" and other == 0:
                    raise self.error("divides by zero.")
                value = _scaled(value, other if sign == "*" else 1.0 / other)
            elif sign == "*" and not isinstance(value, dict):
                value = _scaled(other, value)
            else:
                raise self.error("is not linear. Multiply or divide columns by numbers only.")
        return value

    def factor(self, depth: int) -> Weights | float:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.error(f"is nested deeper than the limit of {limits.EXPRESSION_DEPTH}.")
        self.refuse_bare_name()
        if sign := self.take("+-"):
            return _scaled(self.factor(depth + 1), -1.0 if sign == "-" else 1.0)
        if self.take("("):
            value = self.sum(depth + 1)
            if not self.take(")"):
                raise self.unreadable()
            return value
        token = _TOKEN.match(self.text, self.position)
        if not token or token["sign"]:
            raise self.unreadable()
        self.position = token.end()
        if token["number"]:
            return float(token["number"])
        return {token["name"] or unquote(token["quoted"]): 1.0}

    def refuse_bare_name(self) -> None:
        """Stop where the text spells a column that would be read as arithmetic."""
        rest = self.text[self.position :].lstrip()
        for name in self.columns:
            if name and rest.startswith(name) and not re.match(r"[\w.]", rest[len(name) :]):
                token = _TOKEN.fullmatch(name)
                is_weight = token and token["number"] and not self.numbers_are_names(rest, name)
                if not (token and token["name"]) and not is_weight and not name.startswith("`"):
                    raise self.error(
                        f"is ambiguous, because {name!r} is also a column. "
                        f"Put names in backticks, as in {quote(name)}."
                    )

    def numbers_are_names(self, rest: str, name: str) -> bool:
        before = self.text[: self.position].rstrip()
        return not (
            before.endswith(("*", "/")) or rest[len(name) :].lstrip().startswith(("*", "/"))
        )


def _scaled(value: Weights | float, factor: float) -> Weights | float:
    if isinstance(value, dict):
        return {name: weight * factor for name, weight in value.items()}
    return value * factor


def _suffixes(condition: str, columns: Sequence[str]) -> list[str]:
    endings = [name[len(condition) :] for name in columns if name.startswith(condition)]
    return [ending for ending in endings if _BASIS_SUFFIX.fullmatch(ending)]


def _parse(text: str, columns: Sequence[str]) -> list[Weights]:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"a contrast is longer than the limit of {limits.EXPRESSION_LENGTH} characters. "
            "Give it as a mapping of names to weights."
        )
    for name in (text, text.strip()):
        if name in columns:
            return [{name: 1.0}]
    called = list(map(unquote, _BASIS_CALL.findall(text)))
    if not called:
        return [_Parser(text, columns).whole()]
    rows = []
    # A run may lack the first condition, and have a later one.
    for suffix in next(filter(None, (_suffixes(name, columns) for name in called)), [""]):
        pieces = _BASIS_CALL.split(text)
        pieces[1::2] = [quote(unquote(name) + suffix) for name in pieces[1::2]]
        rows.append(_Parser("".join(pieces), columns).whole())
    return rows


def _from_numbers(contrast: Any, columns: Sequence[str]) -> list[Weights]:
    try:
        matrix = np.atleast_2d(np.asarray(contrast, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(
            "a contrast must be an expression, a mapping of names to weights, a list of those, "
            "or an array of numbers."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] > len(columns):
        raise InputError(
            f"the contrast has shape {np.shape(contrast)} but the design has {len(columns)} "
            "columns. Give a 1-D or 2-D array with at most one weight per column."
        )
    return [dict(zip(columns, row.tolist(), strict=False)) for row in matrix]


def parse_contrast(
    contrast: Any, columns: Sequence[str], positions: Sequence[str] | None = None
) -> list[Weights]:
    """Return the rows of a contrast as weights by name, without checking that the names exist.

    The weights of an array refer to `positions`, by default `columns`.
    """
    if isinstance(contrast, str):
        rows = _parse(contrast, columns)
    elif isinstance(contrast, Mapping) or hasattr(contrast, "to_dict"):
        labelled = contrast if isinstance(contrast, Mapping) else contrast.to_dict()
        rows = _from_numbers(list(labelled.values()), [str(name) for name in labelled])
    elif isinstance(contrast, list | tuple) and any(isinstance(r, str | Mapping) for r in contrast):
        rows = [row for item in contrast for row in parse_contrast(item, columns, positions)]
    else:
        rows = _from_numbers(contrast, columns if positions is None else positions)
    if not all(math.isfinite(weight) for row in rows for weight in row.values()):
        raise InputError("a contrast has a weight that is not finite. Correct it.")
    rows = [{name: weight for name, weight in row.items() if weight} for row in rows]
    if not any(rows):
        raise InputError("a contrast's weights are all zero, so it tests nothing. Correct it.")
    return [row for row in rows if row]


def parse_for(contrast: Any, designs: Sequence[Sequence[str]]) -> list[Weights]:
    """Parse a contrast over the columns of several designs. An array refers to the first."""
    known = list(dict.fromkeys(name for names in designs for name in names))
    rows = parse_contrast(contrast, known, designs[0])
    for name in itertools.chain(*rows):
        if name in known or bin_weights(name, known):
            continue
        delays = any(column.startswith(f"{name}_delay_") for column in known)
        remedy = (
            f"Write basis({quote(name)}) to test all its delays."
            if delays
            else suggest(name, known)
        )
        if name.casefold() == "baseline":
            remedy = "Every effect is already a change from the baseline, so leave it out."
        raise InputError(f"the contrast names {name!r}, which is no column. {remedy}")
    return rows


def contrast_matrix(
    rows: Sequence[Weights], columns: Sequence[str], empty: Collection[str] = ()
) -> np.ndarray:
    """Return weights by name as a matrix with one column per design column."""
    matrix, places = np.zeros((len(rows), len(columns))), {n: i for i, n in enumerate(columns)}
    filled = [name for name in columns if name not in empty]
    for weights, row in zip(matrix, rows, strict=True):
        for name, weight in row.items():
            # A phase that was cut into bins is the mean of those that are not `empty`.
            parts = {name: 1.0} if name in places else bin_weights(name, filled)
            if not parts:
                raise NotEstimableError(
                    f"the design has no column {name!r}. {suggest(name, columns)}"
                )
            for part, share in parts.items():
                weights[places[part]] += weight * share
    return matrix
