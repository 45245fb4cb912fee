"""A table's rows put in the order of the subjects' labels."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from fusiglm.core.errors import InputError, Problems, listing, warn
from fusiglm.core.intake.labels import likeness

SUBJECT_COLUMNS = ("participant_id", "subject")
_KEY = re.compile(
    r"(participant|sub|subj|subject|animal|mouse|rat)(id|label|name|no|number)?|id|label"
)


def bare_label(label: object) -> str:
    return str(label).strip().removeprefix("sub-")


def near_rows(labels: Iterable[str], rows: Iterable[str]) -> list[str]:
    """Return the rows whose labels differ from one of these only by zeros, case or spacing."""
    wanted = set(map(likeness, labels))
    return [row for row in rows if likeness(row) in wanted]


def absent(labels: Sequence[str], rows: Sequence[str]) -> str:
    """Say that labels have no row, and name any row whose label is nearly theirs."""
    if alike := near_rows(labels, rows):
        return (
            f"subject {listing(labels)} has no row, but {listing(alike)} differs only by zeros, "
            "case or spacing. Spell each label in one way."
        )
    return (
        f"subject {listing(labels)} has no row (the rows are for {listing(rows)}). "
        "Add it, under a column named subject or participant_id."
    )


def is_key_name(name: object) -> bool:
    return bool(_KEY.fullmatch(likeness(str(name))))


def _as_labels(values: Iterable[Any]) -> list[str]:
    return [bare_label(int(v) if isinstance(v, float) and v.is_integer() else v) for v in values]


def _key_of(table: pd.DataFrame, labels: Sequence[str]) -> tuple[Any, list[str]] | None:
    """Return the column that holds the labels, or None for the index, and its values."""
    columns: dict[Any, list[str]] = {name: _as_labels(table[name]) for name in table.columns}
    named: list[Any] = [name for name in SUBJECT_COLUMNS if name in columns]
    named += [name for name in columns if is_key_name(name) and name not in named]
    if is_key_name(table.index.name) or table.index.dtype.kind not in "iu":
        columns[None] = _as_labels(table.index)
        named.append(None)
    covering = [name for name, values in columns.items() if set(labels) <= set(values)]
    if keys := [name for name in named if name in covering]:
        if rivals := [name for name in keys if columns[name] != columns[keys[0]]]:
            warn(f"the table's {rivals[0]!r} disagrees with {keys[0]!r}, by which it was joined.")
        return keys[0], columns[keys[0]]
    # A covariate such as a dose may happen to have the numbers that the labels are.
    if keys := [name for name in covering if not pd.api.types.is_numeric_dtype(table[name])]:
        return keys[0], columns[keys[0]]
    if named:
        return named[0], columns[named[0]]
    wanted, order = set(map(likeness, labels)), list(map(likeness, labels))
    for name, values in columns.items():
        own = list(map(likeness, values))
        if len(set(own)) == len(own) and 2 * len(wanted & set(own)) > len(wanted) and own != order:
            raise InputError(
                f"the column {name!r} may hold the subjects' labels, in another order. Add a "
                "column named subject, so that the rows can be joined by it."
            )
    return None


def join(
    table: pd.DataFrame, labels: Sequence[str], allow_missing: bool = False
) -> tuple[list[int], list[Any]]:
    """Return each label's row, and the columns that are labels, however those are named.

    If `allow_missing`, a label that has no row, and is not merely misspelt, gets the row -1.
    """
    key = _key_of(table, labels)
    if key is None:
        if len(table) != len(labels):
            raise InputError(
                f"the table has {len(table)} rows for {len(labels)} subjects, and no column of "
                "their labels. Add one, named subject."
            )
        warn(
            "the table has no column of the subjects' labels, so its rows were taken in the order "
            "of the maps. To be safe, add one, named subject."
        )
        return list(range(len(labels))), []
    name, found = key
    counts, problems = Counter(found), Problems()
    missing = [label for label in labels if not counts[label]]
    if allow_missing and len(missing) < len(labels):
        missing = [label for label in missing if near_rows([label], found)]
    if missing:
        problems.add(absent(missing, found))
    if repeated := [label for label in labels if counts[label] > 1]:
        problems.add(f"subject {listing(repeated)} has more than one row. Keep one.")
    problems.raise_any()
    keys = [column for column in table.columns if column == name or column in SUBJECT_COLUMNS]
    return [found.index(label) if counts[label] else -1 for label in labels], keys


def rows_by_label(
    table: pd.DataFrame, labels: Sequence[str], allow_missing: bool = False
) -> pd.DataFrame:
    if table.index.nlevels > 1:
        levels = [level for level in table.index.names if is_key_name(level)] or [0]
        table = table.set_axis(table.index.get_level_values(levels[0]))
    rows, keys = join(table, labels, allow_missing)
    return table.reset_index(drop=True).reindex(rows).set_axis(list(labels)).drop(columns=keys)
