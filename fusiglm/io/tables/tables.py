"""The one reader and writer of tables."""

import csv
import io
import itertools
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from fusiglm.core import limits
from fusiglm.core.arrays import Array, Floats
from fusiglm.core.errors import InputError, listing
from fusiglm.io.stamps import stamp
from fusiglm.io.tables.cells import NUMBER, Cells, Row, read_cells, too_large
from fusiglm.io.tables.column import Column, Numbers
from fusiglm.io.tables.table import FORMULA, NO_NUMBER, Table, unguard
from fusiglm.io.text import PathLike, write_atomically

_BATCH_ROWS, _BATCH_CELLS = 20_000, 500_000
# The text of a column with up to so many rows is kept, in case it is written again.
_MOST_REMEMBERED = 10_000
_LAST: dict[object, list[Floats] | None] = {}


def _folded(name: str) -> str:
    """Reduce ' Trial Type ' to 'trial_type', and 'Onset (s)' to 'onset'."""
    bare = re.sub(r"\s*[(\[](s|sec|seconds)[)\]]$", "", name.lower().lstrip("# "))
    return re.sub(r"[\s_-]+", "", bare)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header_index(rows: list[Row], known: set[str]) -> int:
    """Return where the header is, below any titles or comments."""
    start = [cells for _, cells in rows]
    words = ([cell for cell in cells if not cell[:1].isdigit()] for cells in start)
    matches = [sum(_folded(cell) in known for cell in cells) for cells in words]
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
    texts = [i for i in range(next(numbers, 0)) if start[i][0].lower() not in NO_NUMBER]
    return texts[-1] if texts else 0


def is_row_number(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _names(cells: list[str], known: Sequence[str]) -> list[str]:
    """Give known headers their usual spelling, unless another column has exactly that."""
    spellings = {_folded(name): name for name in known if name not in cells}
    return [spellings.get(_folded(name), unguard(name)) for name in cells]


def _check_row(table: Table, cells: list[str], width: int) -> None:
    # A quote that is never closed swallows the rows after it into one cell.
    swallowed = "\n" in "".join(cells) and any(
        "\n" in cell and cell.count(table.delimiter) >= width - 1 for cell in cells
    )
    if swallowed or any(cells[width:]):
        raise table.error(
            f"the cells do not match the {width} column names. Check the separators, "
            "quotes and decimal commas.",
            len(table) - 1,
        )


def _fill(table: Table, lines: "array[int]", body: Iterator[Row], width: int) -> list[Column]:
    columns = [Column() for _ in range(width)]
    count = max(min(_BATCH_ROWS, _BATCH_CELLS // width), 1)
    while batch := list(itertools.islice(body, count)):
        for line, cells in batch:
            lines.append(line)
            _check_row(table, cells, width)
            cells += [""] * (width - len(cells))
        if len(lines) * width > limits.TABLE_CELLS:
            raise too_large(table.path)
        for column, some in zip(columns, zip(*(c for _, c in batch), strict=False), strict=False):
            column.extend(some)
    return columns


def _numbers_once(cells: Cells, line: int, width: int) -> list[Floats] | None:
    """Keep the last long table's numbers, since a run's checks and steps ask for them in turn."""
    if not isinstance(cells.content, bytes):
        return None
    key = (
        len(cells.content),
        isal_zlib.crc32(cells.content),
        cells.path,
        *stamp(cells.path),
        line,
        width,
    )
    if (values := _LAST.get(key)) is None:
        _LAST.clear()
        values = _LAST[key] = cells.plain_numbers(line, width)
    return values


def _body(cells: Cells, rows: Iterator[Row], width: int) -> tuple[Table, list[Column]]:
    """Return a table that has no columns yet, and the columns of some rows."""
    first, lines = list(itertools.islice(rows, 1)), array("I")
    table = Table(cells.path, {}, lines, cells.delimiter)
    values = _numbers_once(cells, first[0][0], width) if first else None
    if values is None:
        return table, _fill(table, lines, itertools.chain(first, rows), width)

    @cache
    def typed() -> list[Column]:
        return _fill(table, lines, itertools.chain(first, rows), width)

    numbered = range(first[0][0], first[0][0] + len(values[0]))
    texts = [partial(lambda n: typed()[n], n) for n in range(width)]
    return Table(cells.path, {}, numbered, cells.delimiter), list(map(Numbers, values, texts))


def _counts_rows(column: Column) -> bool:
    if isinstance(column, Numbers):
        return not np.any(column.values % 1)
    return all(map(str.isdigit, column))


def _read(path: Path, known: Sequence[str], unnamed: Callable[[list[str]], Any] | None) -> Table:
    cells = read_cells(path)
    rows, delimiter = cells.rows(), cells.delimiter
    start = list(itertools.islice(rows, 30))
    if not start:
        raise InputError(f"{path}: the table is empty. Copy or export it again.")
    index = _header_index(start, set(map(_folded, known)))
    header, table = _names(start[index][1], known), Table(path, {}, [], delimiter)
    if all(NUMBER.fullmatch(name) for name in header if name):
        for line, above in start[:index]:
            if len(words := " ".join(above).split()) > 1 and all(map(NUMBER.fullmatch, words)):
                raise table.error(
                    f"line {line} holds numbers, but not in the columns of the lines below it. "
                    "Separate all in one way, and give each row every value."
                )
        if names := unnamed and unnamed([name for name in header if name]):
            header, index = names, index - 1
        elif not is_row_number(header):
            raise table.error("the first row holds numbers, not column names. Add a header row.")
    rest = itertools.chain(start[index + 1 :], rows)
    body = (row for row in rest if len(row[1]) > 1 or not row[1][0].startswith("#"))
    table, columns = _body(cells, body, len(header))
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise table.error(f"two columns are named {listing(repeated)}. Rename one.")
    for position, (name, column) in enumerate(zip(header, columns, strict=True), start=1):
        if name:
            table.columns[name] = column
        elif not (position == 1 and _counts_rows(column)) and any(column):
            raise table.error(f"column {position} has values but no name. Name or remove it.")
    return table


def _read_headless(path: Path, names: Sequence[str]) -> Table:
    cells = read_cells(path)
    first = next(rows := cells.rows(), None)
    if first is None or len(first[1]) != len(set(names)):
        raise InputError(f"{path}: it must have the columns {listing(names)}, as its sidecar says.")
    # Some converters write a header all the same.
    body = rows if first[1] == list(names) else itertools.chain([first], rows)
    table, columns = _body(cells, body, len(names))
    table.columns.update(zip(names, columns, strict=True))
    return table


def read_table(
    path: PathLike,
    known: Sequence[str] = (),
    unnamed: Callable[[list[str]], Sequence[str] | None] | None = None,
    *,
    names: Sequence[str] | None = None,
) -> Table:
    """Read a table. Headers that are `known` match whatever their case and spacing.

    If the first row holds only numbers, `unnamed` is given it, and may name the columns. With
    `names`, there is no header.
    """
    try:
        return _read_headless(Path(path), names) if names else _read(Path(path), known, unnamed)
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}: the table cannot be read ({error}). Check its quotes.") from None
    except MemoryError:
        raise InputError(
            f"{path}: there is not enough memory to read this table. Check that it is the right "
            "file, or split it."
        ) from None


def numbered_motion(first_row: list[str]) -> list[str]:
    """Name the columns of a table of motion, which realignment tools write without a header."""
    return [f"motion_{number}" for number in range(1, len(first_row) + 1)]


def read_header(path: PathLike) -> list[str]:
    """Return the names of a table of signals, without reading all its rows."""
    try:
        start = list(itertools.islice(read_cells(Path(path)).rows(), 30))
    except csv.Error:
        return []
    header = start[_header_index(start, set())][1] if start else []
    names = list(filter(None, _names(header, ("time",))))
    is_bare = all(map(NUMBER.fullmatch, names)) and not is_row_number(names)
    return numbered_motion(names) if is_bare else names


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas; the reader takes the apostrophe off again.
        return "'" + value if FORMULA.match(value) else value
    return "n/a" if value is None or value != value else value


def side_by_side(
    first: Mapping[str, Any], second: Mapping[str, Any], keeps_names: str = "first"
) -> dict[str, Any]:
    """Join columns. Where two have one name, that of the other part ends in an underscore."""
    kept, others = (first, second) if keeps_names == "first" else (second, first)
    renamed: dict[str, Any] = {}
    for name, column in others.items():
        while name in kept or name in renamed:
            name += "_"
        renamed[name] = column
    return {**kept, **renamed} if keeps_names == "first" else {**renamed, **kept}


def _number_cells(column: Array) -> list[str]:
    cells = list(map(repr, column.tolist()))
    for row in np.flatnonzero(np.isnan(column)).tolist():
        cells[row] = "n/a"
    return cells


@lru_cache(maxsize=64)
def _float_cells(content: bytes) -> list[str]:
    """Most columns of a design are drifts, which a study's runs have in common."""
    return _number_cells(np.frombuffer(content))


def _cells(column: Any) -> Iterable[Any]:
    if not isinstance(column, np.ndarray):
        return map(_cell, column)
    if column.dtype == np.float64 and column.size <= _MOST_REMEMBERED:
        return _float_cells(column.tobytes())
    return _number_cells(column) if column.dtype.kind in "iuf" else map(_cell, column.tolist())


def table_bytes(columns: Mapping[str, Any]) -> bytes:
    """Return columns as TSV, with numbers that read back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    cells = list(map(_cells, columns.values()))
    if all(isinstance(own, list) for own in cells):  # Numbers need no quoting.
        text.writelines("\t".join(row) + "\n" for row in zip(*cells, strict=True))
    else:
        writer.writerows(zip(*cells, strict=True))
    return text.getvalue().encode()


def write_table(path: Path, columns: Mapping[str, Any]) -> Path:
    return write_atomically(path, table_bytes(columns))
