"""A table file split into rows of text cells, whatever wrote it."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import AnyStr, TypeAlias

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, notify
from fusiglm.io.text import decode, normalised, read_bytes

Row: TypeAlias = tuple[int, list[str]]  # the line in the file, and its cells

NUMBER = re.compile(r"[-+\u2212]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_DELIMITERS = ("\t", ";", ",", "|")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
# In characters: those to look at in one go, to split in one go, and of a long table.
_STRETCH, _BATCH, _LONG = 2**22, 2**14, 2**16
_PADDING = " \t\u00a0\u202f\u200b\ufeff"


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: the table is over the limit of {limits.TABLE_CELLS} cells. "
        "Check that it is the right file."
    )


def _batches(text: AnyStr, end: AnyStr) -> Iterator[AnyStr]:
    start = 0
    while start < len(text):
        stop = text.find(end, start + _BATCH) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _lines(text: str | bytes, path: Path) -> Iterator[str]:
    if isinstance(text, bytes):
        batches: Iterator[str] = (decode(batch, path) for batch in _batches(text, b"\n"))
    else:
        batches = _batches(text, "\n")
    return (line for batch in batches for line in batch.removesuffix("\n").split("\n"))


def _split(text: str | bytes, delimiter: str, path: Path = Path()) -> Iterator[Row]:
    lines = (f"{line.strip() if delimiter == ' ' else line}\n" for line in _lines(text, path))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    marks = ['"', *(mark for mark in _PADDING if mark != delimiter)]
    if isinstance(text, str):
        is_padded = any(mark in text for mark in marks)
    else:
        is_padded = any(mark.encode() in text for mark in marks if mark.isascii())
    for cells in reader:
        stripped = [cell.strip(_PADDING) for cell in cells] if is_padded else cells
        if any(stripped):
            yield reader.line_num, stripped


def _fits(rows: list[Row], delimiter: str) -> bool:
    """Say whether a delimiter gives a header and most rows the same several columns."""
    widths = Counter(len(cells) for _, cells in rows)
    if sum(count for width, count in widths.items() if width > 1) * 2 < len(rows):
        return False
    wide = [cells for _, cells in rows if len(cells) > 1]
    # A single column of decimal commas also splits evenly, but leaves no header.
    numeric = wide and all(NUMBER.fullmatch(cell) for cell in wide[0])
    return bool(wide) and not (delimiter == "," and numeric and len(rows[0][1]) == 1)


def _are_numbers(rows: list[Row]) -> bool:
    return bool(rows) and all(map(NUMBER.fullmatch, rows[0][1]))


def _delimiter(text: str) -> str:
    start = "\n".join(text[:_STRETCH].lstrip().split("\n", 40)[:40])
    for delimiter in _DELIMITERS:
        if _fits(list(_split(start, delimiter)), delimiter):
            return delimiter
    spaced = list(_split(start, " "))
    aligned = (
        (len(spaced) > 1 or _are_numbers(spaced)) and len(spaced[-1][1]) > 1 and _fits(spaced, " ")
    )
    return " " if aligned else "\t"


def _spreadsheet(raw: bytes, path: Path) -> Iterator[Row]:
    """Yield the rows of the first sheet that has any."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).filelist) > 2**30:
            raise too_large(path)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        first, count = None, 0
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                if (count := count + len(values) + 1) > limits.TABLE_CELLS:
                    raise too_large(path)
                cells = ["" if v is None else normalised(str(v)).strip(_PADDING) for v in values]
                if not any(cells):
                    continue
                first = first or sheet.title
                if sheet.title != first:
                    notify(f"{path.name} has several sheets; the first, {first!r}, was read.")
                    return
                yield line, cells
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl fails in many ways on a damaged workbook.
        raise InputError(f"{path}: the workbook cannot be read ({error}). Save it again.") from None


def _count_words(text: str | bytes) -> int:
    starts = range(0, len(text), _STRETCH)
    return sum(len(text[start : start + _STRETCH].split()) for start in starts)


def _inflated(raw: bytes, path: Path) -> bytes:
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            content = file.read(limits.TABLE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path}: the file is truncated or damaged. Copy it again.") from None
    if len(content) > limits.TABLE_BYTES:
        raise too_large(path)
    return content


@dataclass(frozen=True)
class Cells:
    """A table's text, which stays bytes if it is long and plain ASCII; or a workbook."""

    path: Path
    content: str | bytes
    delimiter: str = "\t"
    is_workbook: bool = False

    def rows(self) -> Iterator[Row]:
        """Yield the rows that hold anything. They may raise `csv.Error`."""
        if self.is_workbook and isinstance(self.content, bytes):
            return _spreadsheet(self.content, self.path)
        return _split(self.content, self.delimiter, self.path)

    def plain_numbers(self, line: int, width: int) -> list[Floats] | None:
        """Return the columns from a line on, if they are long, and hold nothing but numbers."""
        if self.is_workbook or not isinstance(text := self.content, bytes):
            return None
        end = text[-_LONG:].rstrip(b"\r\n")
        above = text[:_LONG].split(b"\n", line - 1)
        start, ends = _LONG - len(above[-1]), above[-1] + end
        if len(above) < line or text.find(b'"', start) >= 0 or re.search(rb"(?i)true|false", ends):
            return None
        stream = io.BytesIO(text)
        stream.seek(start)
        # pandas is exact only up to fifteen digits.
        read = _by_numpy if re.search(rb"[0-9.]{17}", ends) else _by_pandas
        columns = read(stream, self.delimiter)
        n_lines = _count(memoryview(text)[start : len(text) - _LONG + len(end)], "\n") + 1
        if len(columns) != width or columns[0].size != n_lines:
            return None
        # Rows with no value at all are left out, which changes the lines' numbers.
        return None if all(np.isnan(each).any() for each in columns) else columns


def _by_numpy(stream: io.BytesIO, delimiter: str) -> list[Floats]:
    with suppress(ValueError):
        return list(
            np.loadtxt(stream, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2).T
        )
    return []


def _by_pandas(stream: io.BytesIO, delimiter: str) -> list[Floats]:
    import pandas as pd

    start, between = stream.tell(), r"\s+" if delimiter == " " else delimiter
    with_gaps = {"na_values": ["", "n/a", "nan", "NaN", "NA"], "keep_default_na": False}
    for missing in ({"na_filter": False}, with_gaps):
        stream.seek(start)
        with suppress(ValueError):
            table = pd.read_csv(stream, sep=between, header=None, dtype=np.float64, **missing)
            return [table[name].to_numpy() for name in table]
    return []


def _count(raw: bytes | memoryview, mark: str) -> int:
    codes = np.frombuffer(raw, np.uint8)
    pieces = (codes[start : start + _LONG * 4] for start in range(0, codes.size, _LONG * 4))
    return int(sum(np.count_nonzero(piece == ord(mark)) for piece in pieces))


def _is_spaced_anyhow(text: str) -> bool:
    """Say whether rows of numbers are split by tabs here and by spaces there, as FSL allows."""
    lines = [line.strip() for line in text[:_STRETCH].split("\n", 200)[:200] if line.strip()]
    words = [line.split() for line in lines]
    are_numbers = all(NUMBER.fullmatch(word) for row in words for word in row)
    is_mixed = any("\t" in line for line in lines) and any(re.search(r"\S +\S", x) for x in lines)
    return are_numbers and is_mixed and len(set(map(len, words))) == 1


def _is_long_and_plain(raw: bytes) -> bool:
    start = raw[:_LONG]
    is_odd = re.search(rb"\0|\r[^\n]|sep=", start) or raw.endswith(b"\x1a")
    return len(raw) >= _LONG and not is_odd and start.count(b"\n") > 40 and raw.isascii()


def _within_limit(cells: Cells) -> Cells:
    text = cells.content
    # The first look may have seen a single line that is too long to tell anything from.
    if cells.delimiter == " " or (isinstance(text, str) and "\n" not in text[:_STRETCH]):
        if _count_words(text) > limits.TABLE_CELLS:
            raise too_large(cells.path)
    return cells


def read_cells(path: Path) -> Cells:
    raw = read_bytes(path, limits.TABLE_BYTES)
    raw = _inflated(raw, path) if raw.startswith(b"\x1f\x8b") else raw
    if raw.startswith(b"PK\x03\x04"):
        return Cells(path, raw, is_workbook=True)
    if raw.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path}: Excel's old .xls format is not read. Save it as .xlsx or CSV.")
    marks = (*_DELIMITERS, "\n" if b"\n" in raw else "\r")
    if sum(_count(raw, mark) for mark in marks if mark.encode() in raw) > limits.TABLE_CELLS:
        raise too_large(path)
    if _is_long_and_plain(raw):
        start = decode(raw[:_LONG].rpartition(b"\n")[0], path)
        if not _is_spaced_anyhow(start):
            return _within_limit(Cells(path, raw, _delimiter(start)))
    text = decode(raw, path)
    del raw
    if hint := re.match(r'"?sep=([^\n"])"?[ \t;,]*(?=\n)', text):
        return _within_limit(Cells(path, text[hint.end() :], hint[1]))
    if _is_spaced_anyhow(text):
        return _within_limit(Cells(path, text.replace("\t", " "), " "))
    return _within_limit(Cells(path, text, _delimiter(text)))
