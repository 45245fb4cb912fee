"""A table that has been read. Cells stay text until a caller asks for numbers."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, listing, notify, suggest
from fusiglm.io.tables.cells import NUMBER
from fusiglm.io.tables.column import Column, Numbers

NO_NUMBER = {"", "n/a", "na", "nan", "null", "none", "#n/a", "<na>", "?"}
FORMULA = re.compile(r"'*[=+\-@]")
_CLOCK_TIME = re.compile(r"(?:([0-9]{1,4}):)?([0-9]{1,4}):([0-5][0-9](?:[.,][0-9]*)?)")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_SECONDS_IN = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
_SECONDS_IN |= dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3)
_SECONDS_IN |= dict.fromkeys(("us", "\u00b5s", "\u03bcs", "usec", "microseconds"), 1e-6)
_SECONDS_IN |= dict.fromkeys(("ns", "nanoseconds"), 1e-9) | dict.fromkeys(("min", "minutes"), 60.0)
_COUNTS = ("frame", "frames", "scans", "samples")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    columns: dict[str, Column]
    lines: Sequence[int]
    delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def error(self, message: str, row: int | None = None) -> InputError:
        place = "" if row is None else f"row {row + 1} (line {self.lines[row]}): "
        return InputError(f"{self.path}: {place}{message}")

    def is_text(self, name: str) -> bool:
        """Say whether a column may hold anything but numbers."""
        return not isinstance(self._cells(name), Numbers)

    def time_column(self, name: str) -> str | None:
        """Return the column of a time, which may state its unit, as `time_ms` does."""
        stated = (other for other in self.columns if unit_of(other, name) in _SECONDS_IN)
        return name if name in self.columns else next(stated, None)

    def seconds(self, name: str) -> Floats:
        """Return a time in seconds. Unless it states a unit, it may be mm:ss or h:mm:ss."""
        column = self.time_column(name) or name
        unit = _SECONDS_IN.get(unit_of(column, name) or "s", 1.0)
        values = self.numbers(column, is_time=unit == 1)
        # Dividing by 1000 is exact where multiplying by 0.001 is not.
        return values * unit if unit >= 1 else values / round(1 / unit)

    def _cells(self, name: str) -> Column:
        if name in self.columns:
            return self.columns[name]
        for other in self.columns:
            if (unit := unit_of(other, name)) in _COUNTS:
                raise self.error(
                    f"there is no column {name!r} in seconds: {other!r} is in {unit}. Convert it "
                    f"to seconds, and name it {name}."
                )
        raise self.error(f"there is no column {name!r}. {suggest(name, self.columns)}")

    def text(self, name: str) -> list[str | None]:
        """Return a column as typed; only an empty cell or BIDS's n/a is missing."""
        return [None if cell in ("", "n/a") else unguard(cell) for cell in self._cells(name)]

    @cached_property
    def _decimal_comma(self) -> bool:
        """Whether anything in the table shows that its commas are decimal marks."""
        batches = (batch for column in self.columns.values() for batch in column.batches(","))
        commas = (cell for batch in batches for cell in batch if "," in cell)
        plain = any(NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in commas)
        return plain or self.delimiter == ";"

    def _number(self, name: str, cell: str, row: int, *, is_time: bool) -> float:
        if cell.lower() in NO_NUMBER:
            return np.nan
        if is_time and (clock := _CLOCK_TIME.fullmatch(cell)):
            return (
                3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
            )
        if not NUMBER.fullmatch(cell):
            raise self.error(f"{cell[:40]!r} in column {name!r} is not a number. Correct it.", row)
        return float(cell.replace(",", ".").replace("\u2212", "-"))

    def _check_commas(self, name: str) -> None:
        column = self._cells(name)
        if not any(column.batches(",")):
            return
        numbers = (
            (row, cell) for row, cell in enumerate(column) if "," in cell and ":" not in cell
        )
        row, cell = next(numbers, (0, None))
        if cell and (any(column.batches(".")) or not self._decimal_comma):
            raise self.error(
                f"the comma of {cell!r} in column {name!r} could mark decimals or thousands. "
                "Write numbers with a decimal point and no thousands separator.",
                row,
            )

    def numbers(self, name: str, *, is_time: bool = False) -> Floats:
        """Return a column as numbers, NaN where it is missing. A time may be mm:ss or h:mm:ss."""
        if isinstance(column := self._cells(name), Numbers):
            return column.values.copy()
        values, start = np.empty(len(self)), 0
        for cells in column.batches():
            some = _plain_numbers(cells)
            if some is None:
                rows = enumerate(cells, start)
                some = np.array([self._number(name, c, row, is_time=is_time) for row, c in rows])
            values[start : start + len(cells)] = some
            start += len(cells)
        self._check_commas(name)
        return values

    def values(self, name: str) -> list[float | str | None]:
        """Return a column as numbers if it holds nothing else, and otherwise as text."""
        if all(NUMBER.fullmatch(cell) or cell.lower() in NO_NUMBER for cell in self._cells(name)):
            return [None if np.isnan(value) else value for value in self.numbers(name).tolist()]
        return list(self.text(name))

    def loose(self, name: str) -> list[float | str | None]:
        """The same, for a column that nothing may need: as text if its numbers are in doubt."""
        try:
            return self.values(name)
        except InputError:
            return list(self.text(name))

    def as_typed(self, name: str) -> list[float | str | None]:
        """The same, but as text too if numbers would come out otherwise, as 01 and 1.10 would."""
        values, cells = self.loose(name), self.text(name)
        pairs = [(v, c) for v, c in zip(values, cells, strict=True) if isinstance(v, float) and c]
        if all(cell == repr(value) for value, cell in pairs):
            return values
        typed = (cell and cell.replace("\u2212", "-") for cell in cells)
        return [c if isinstance(v, float) else v for v, c in zip(values, typed, strict=True)]

    def without_comments(self, is_comment: Callable[[str], bool] | None = None) -> "Table":
        """Drop the rows that start with #, unless all do. `is_comment` may spare a first cell."""
        first = next(iter(self.columns.values()), Column())
        if not any(first.batches("#")):
            return self
        flags = [_is_commented(cell) and (not is_comment or is_comment(cell)) for cell in first]
        if all(flags) or not any(flags):
            return self
        names = listing(itertools.compress(first, flags), 6)
        notify(f"{self.path.name}: the rows {names} are commented out, and were left out.")
        kept = [not flag for flag in flags]
        table = Table(self.path, {}, list(itertools.compress(self.lines, kept)), self.delimiter)
        for name, column in self.columns.items():
            table.columns[name] = Column()
            table.columns[name].extend(list(itertools.compress(column, kept)))
        return table


def unit_of(column: str, name: str) -> str | None:
    """Return the word that follows a name in a header, as in `onset (ms)`."""
    stated = re.fullmatch(rf"{re.escape(name)}[\s_(\[/-]+(?:in[ _])?(\w+)[)\]]?", column.lower())
    return stated and stated[1]


def is_time(column: str) -> bool:
    return column.lower() == "time" or unit_of(column, "time") in _SECONDS_IN


def is_wild(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    wild, known = re.sub(r"\*+", "*", pattern), list(names)
    regex = re.compile(re.escape(wild).replace(r"\*", ".*").replace(r"\?", "."))
    return [pattern] if pattern in known else list(filter(regex.fullmatch, known))


def _plain_numbers(cells: list[str]) -> Floats | None:
    # NumPy, like Python, would read 1_0 as 10.
    if "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, dtype=np.float64)
    return None


def _is_commented(cell: str) -> bool:
    return cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cell)


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell
