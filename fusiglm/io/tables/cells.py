"""A table file split into rows of text cells, whatever wrote it."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import TypeAlias

from fusiglm.core import limits
from fusiglm.core.errors import InputError, notify
from fusiglm.io.text import decode, read_bytes

Row: TypeAlias = tuple[int, list[str]]  # the line in the file, and its cells

NUMBER = re.compile(r"[-+\u2212]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_DELIMITERS = ("\t", ";", ",", "|")
_PADDING = " \t\u00a0\u202f\u200b\ufeff"


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: the table is over the limit of {limits.TABLE_CELLS} cells. "
        "Check that it is the right file."
    )


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip(_PADDING) for cell in cells]) for cells in reader)
    return [row for row in rows if any(row[1])]


def _fits(rows: list[Row], delimiter: str) -> bool:
    """Say whether a delimiter gives a header and most rows the same several columns."""
    widths = Counter(len(cells) for _, cells in rows)
    if sum(count for width, count in widths.items() if width > 1) * 2 < len(rows):
        return False
    wide = [cells for _, cells in rows if len(cells) > 1]
    # A single column of decimal commas also splits evenly, but leaves no header.
    numeric = wide and all(NUMBER.fullmatch(cell) for cell in wide[0])
    return bool(wide) and not (delimiter == "," and numeric and len(rows[0][1]) == 1)


def _delimiter(text: str) -> str:
    start = "\n".join(text.lstrip().split("\n", 40)[:40])
    for delimiter in _DELIMITERS:
        if _fits(_split(start, delimiter), delimiter):
            return delimiter
    spaced = _split(start, " ")
    aligned = len(spaced) > 1 and len(spaced[-1][1]) > 1 and _fits(spaced, " ")
    return " " if aligned else "\t"


def _spreadsheet(raw: bytes, path: Path) -> list[Row]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).filelist) > 2**30:
            raise _too_large(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets: dict[str, list[Row]] = {}
        count = 0
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                if (count := count + len(values) + 1) > limits.TABLE_CELLS:
                    raise _too_large(path)
                cells = ["" if value is None else str(value).strip(_PADDING) for value in values]
                rows += [(line, cells)] if any(cells) else []
            sheets |= {sheet.title: rows} if rows else {}
    except InputError:
        raise
    except Exception as error:  # openpyxl fails in many ways on a damaged workbook.
        raise InputError(f"{path}: the workbook cannot be read ({error}). Save it again.") from None
    if len(sheets) > 1:
        notify(f"{path.name} has several sheets; the first, {next(iter(sheets))!r}, was read.")
    return next(iter(sheets.values()), [])


def read_cells(path: Path) -> tuple[list[Row], str]:
    """Return the rows that hold anything, and the delimiter."""
    raw = read_bytes(path, limits.TABLE_BYTES)
    if raw.startswith(b"PK\x03\x04"):
        return _spreadsheet(raw, path), "\t"
    text = decode(raw, path)
    if sum(map(text.count, (*_DELIMITERS, "\n"))) > limits.TABLE_CELLS:
        raise _too_large(path)
    try:
        if hint := re.match(r'"?sep=([^\n"])"?[ \t;,]*(?=\n)', text):
            delimiter, text = hint[1], text[hint.end() :]
        else:
            delimiter = _delimiter(text)
        return _split(text, delimiter), delimiter
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}: the table cannot be read ({error}). Check its quotes.") from None
