"""Covariates gathered by label from participants, sessions and study tables."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fusiglm.core.errors import InputError, Problems, listing, suggest
from fusiglm.core.intake.joins import absent, near_rows
from fusiglm.core.intake.labels import is_placeholder
from fusiglm.io.studies.reader import STUDY_COLUMNS, labels_of, read_rows
from fusiglm.io.tables.table import Table

_KEYS = ("subject", "participant_id", "session_id")


class Covariates:
    """Values by subject and session. `tables` gives each file's subject, if it has only one."""

    def __init__(self, tables: Mapping[Path, str]) -> None:
        self.tables = [(read_rows(path), who) for path, who in tables.items()]

    @property
    def names(self) -> list[str]:
        found = (name for table, _ in self.tables for name in table.columns)
        return [name for name in dict.fromkeys(found) if name not in STUDY_COLUMNS]

    def _rows(self, table: Table, who: str) -> list[tuple[str | None, str | None]]:
        subjects = [who] * len(table) if who else labels_of(table, "subject")
        rows = list(zip(subjects, labels_of(table, "session"), strict=True))
        if len(table) and not any(subjects):
            raise table.error(
                "there is no subject or participant_id column to join by, only "
                f"{listing(table.columns)}. Rename or add one."
            )
        if "recording" not in table and "effect" not in table:
            if repeated := [row[0] for row, count in Counter(rows).items() if count > 1]:
                raise table.error(f"subject {listing(repeated)} has more than one row. Keep one.")
        return rows

    def lookup(self, name: str, *, as_text: bool) -> dict[str | None, list[tuple[str | None, Any]]]:
        """Return each subject's (session, value) pairs."""
        holders = [(t, who) for t, who in self.tables if name in t and name not in _KEYS]
        if not holders:
            where = f"{self.tables[0][0].path}: " if self.tables else ""
            raise InputError(f"{where}there is no covariate {name!r}. {suggest(name, self.names)}")
        found: dict[str | None, list[tuple[str | None, Any]]] = {}
        for table, who in holders:
            values = table.text(name) if as_text else table.values(name)
            for (subject, session), value in zip(self._rows(table, who), values, strict=True):
                known = None if isinstance(value, str) and is_placeholder(value) else value
                found.setdefault(subject, []).append((session, known))
        return found

    def column(
        self,
        name: str,
        units: Iterable[tuple[str, Sequence[str | None]]],
        *,
        as_text: bool = False,
        allow_missing: bool = False,
    ) -> list[Any]:
        """Return the one value of each (subject, sessions) unit."""
        found, problems, column = self.lookup(name, as_text=as_text), Problems(), []
        path = next(table.path for table, _ in self.tables if name in table)
        for subject, sessions in units:
            pairs = found.get(subject, [])
            values = {
                v
                for s, v in pairs
                if v is not None and (s is None or s in sessions or not any(sessions))
            }
            rows = list(filter(None, found))
            if not pairs and (not allow_missing or near_rows([subject], rows)):
                problems.add(f"{path}: {absent([subject], rows)}")
            elif not values and not allow_missing:
                problems.add(
                    f"{path}: subject {subject!r} has no value for {name!r}. Add it, or set "
                    "[group] allow_missing to leave that subject out."
                )
            elif len(values) > 1:
                problems.add(
                    f"{path}: subject {subject!r} has several values of {name!r} "
                    f"({listing(sorted(values, key=str))}), but the animal is the unit. Keep one, "
                    "or compare its sessions with [session_contrasts]."
                )
            column.append(next(iter(values), None))
        problems.raise_any()
        return column

    def table(
        self, columns: Sequence[Any], units: Sequence[Any], allow_missing: bool = False
    ) -> dict[str, list[Any]]:
        """Return one row per (subject, sessions) unit, for (name, as_text) columns."""
        table, problems = {"subject": [subject for subject, _ in units]}, Problems()
        for name, as_text in columns:
            with problems.gather():
                table[name] = self.column(name, units, as_text=as_text, allow_missing=allow_missing)
        problems.raise_any()
        return table
