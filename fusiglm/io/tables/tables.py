"""The one reader and writer of tables. Cells stay text until a caller asks for numbers."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, listing, suggest
from fusiglm.io.tables.cells import NUMBER, Row, read_cells
from fusiglm.io.text import PathLike, write_atomically

_NO_NUMBER = {"", "n/a", "na", "nan", "null", "none", "#n/a", "<na>"}
_FORMULA = re.compile(r"'*[=+\-@]")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    columns: dict[str, Sequence[str]]
    lines: list[int]
    delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def error(self, message: str, row: int | None = None) -> InputError:
        place = "" if row is None else f"row {row + 1} (line {self.lines[row]}): "
        return InputError(f"{self.path}: {place}{message}")

    def _cells(self, name: str) -> Sequence[str]:
        if name not in self.columns:
            raise self.error(f"there is no column {name!r}. {suggest(name, self.columns)}")
        return self.columns[name]

    def text(self, name: str) -> list[str | None]:
        """Return a column as typed; only an empty cell or BIDS's n/a is missing."""
        return [None if cell in ("", "n/a") else _unguard(cell) for cell in self._cells(name)]

    @cached_property
    def _decimal_comma(self) -> bool:
        """Whether anything in the table shows that its commas are decimal marks."""
        commas = (c for cells in self.columns.values() for c in cells if "," in c)
        plain = any(NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in commas)
        return plain or self.delimiter == ";"

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, NaN where it is missing."""
        cells = self._cells(name)
        if "_" not in "".join(cells):
            try:
                return np.array(cells, dtype=np.float64)
            except ValueError:
                pass
        values = np.full(len(cells), np.nan)
        marks: dict[str, int] = {}
        for row, cell in enumerate(cells):
            if cell.lower() in _NO_NUMBER:
                continue
            if not NUMBER.fullmatch(cell):
                raise self.error(
                    f"{cell[:40]!r} in column {name!r} is not a number. Correct it.", row
                )
            marks |= {mark: row for mark in ",." if mark in cell}
            values[row] = float(cell.replace(",", ".").replace("\u2212", "-"))
        if "," in marks and ("." in marks or not self._decimal_comma):
            row = marks[","]
            raise self.error(
                f"the comma of {cells[row]!r} in column {name!r} could mark decimals or thousands. "
                "Write numbers with a decimal point and no thousands separator.",
                row,
            )
        return values

    def values(self, name: str) -> list[float | str | None]:
        """Return a column as numbers if it holds nothing else, and otherwise as text."""
        if all(NUMBER.fullmatch(cell) or cell.lower() in _NO_NUMBER for cell in self._cells(name)):
            return [None if np.isnan(value) else value for value in self.numbers(name).tolist()]
        return list(self.text(name))

    def matching(self, patterns: Iterable[str]) -> list[str]:
        """Return the columns that names or patterns with * and ? select."""
        chosen: list[str] = []
        for pattern in patterns:
            wild = re.sub(r"\*+", "*", pattern)
            regex = re.compile(re.escape(wild).replace(r"\*", ".*").replace(r"\?", "."))
            found = [pattern] if pattern in self else list(filter(regex.fullmatch, self.columns))
            if not found:
                raise self.error(f"no column matches {pattern!r}. {suggest(pattern, self.columns)}")
            chosen += found
        return list(dict.fromkeys(chosen))


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _folded(name: str) -> str:
    """Reduce ' Trial Type ' to 'trial_type', and 'Onset (s)' to 'onset'."""
    bare = re.sub(r"\s*[(\[](s|sec|seconds)[)\]]$", "", name.lower().lstrip("# "))
    return re.sub(r"[\s_-]+", "", bare)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header_index(rows: list[Row], known: Mapping[str, str]) -> int:
    """Return where the header is, below any titles or comments."""
    start = [cells for _, cells in rows[:30]]
    matches = [sum(_folded(cell) in known for cell in cells) for cells in start]
    widest = Counter(map(_filled, start[len(start) // 2 :])).most_common(1)[0][0]
    for index, cells in enumerate(start):
        if matches[index] == max(matches) > 0 and _filled(cells) >= min(widest, 2):
            return index
    if widest > 1:
        # An unnamed first column is a row index.
        full = (
            i for i, cells in enumerate(start) if _filled(cells) >= max(widest - (not cells[0]), 2)
        )
        return next(full, 0)
    # A single column's name is the last text above its first number.
    numbers = (i for i, cells in enumerate(start) if NUMBER.fullmatch(cells[0]))
    texts = [i for i in range(next(numbers, 0)) if start[i][0].lower() not in _NO_NUMBER]
    return texts[-1] if texts else 0


def _is_row_number(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def read_table(path: PathLike, known: Sequence[str] = ()) -> Table:
    """Read a table. Headers that are `known` match whatever their case and spacing."""
    path = Path(path)
    rows, delimiter = read_cells(path)
    if not rows:
        raise InputError(f"{path}: the table is empty. Copy or export it again.")
    spellings = {_folded(name): name for name in known}
    index = _header_index(rows, spellings)
    header = [spellings.get(_folded(name), _unguard(name)) for name in rows[index][1]]
    body = [
        row for row in rows[index + 1 :] if not (row[1][0].startswith("#") and len(row[1]) == 1)
    ]
    table = Table(path, {}, [line for line, _ in body], delimiter)
    if all(NUMBER.fullmatch(name) for name in header if name) and not _is_row_number(header):
        raise table.error("the first row holds numbers, not column names. Add a header row.")
    for row, (_, cells) in enumerate(body):
        # A quote that is never closed swallows the rows after it into one cell.
        swallowed = "\n" in "".join(cells) and any(
            "\n" in cell and cell.count(delimiter) >= len(header) - 1 for cell in cells
        )
        if swallowed or any(cells[len(header) :]):
            raise table.error(
                f"the cells do not match the {len(header)} column names. Check the separators, "
                "quotes and decimal commas.",
                row,
            )
        cells += [""] * (len(header) - len(cells))
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise table.error(f"two columns are named {listing(repeated)}. Rename one.")
    columns = list(zip(*(cells for _, cells in body), strict=False)) or [()] * len(header)
    for position, (name, column) in enumerate(zip(header, columns, strict=False), start=1):
        if name:
            table.columns[name] = column
        elif any(column) and not (position == 1 and all(map(str.isdigit, column))):
            raise table.error(f"column {position} has values but no name. Name or remove it.")
    return table


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas; the reader takes the apostrophe off again.
        return "'" + value if _FORMULA.match(value) else value
    return "n/a" if value is None or value != value else value


def write_table(path: Path, columns: Mapping[str, Any]) -> Path:
    """Write columns as TSV, with numbers that read back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    cells = []
    for column in columns.values():
        clean = isinstance(column, np.ndarray) and column.dtype.kind in "iuf"
        values = column.tolist() if isinstance(column, np.ndarray) else column
        cells.append(values if clean and not np.isnan(column).any() else map(_cell, values))
    writer.writerows(zip(*cells, strict=True))
    return write_atomically(path, text.getvalue().encode())
