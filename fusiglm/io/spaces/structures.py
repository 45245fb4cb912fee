"""The names of an atlas's labels, and their hierarchy: BIDS's, BrainGlobe's or ITK-SNAP's."""

import json
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fusiglm.core.errors import InputError, listing
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike, absolute, read_text

# The columns that may hold each fact, in order of preference.
_INDEX = ("index", "annotation_value", "id", "roi_id")
_NAME = ("name", "roi_name")
_SHORT = ("acronym", "abbreviation")
_PATH = ("structure_id_path", "root_identifier_path")
_PARENT = ("parent_structure_id", "parent_identifier", "parent")
_KNOWN = (*_INDEX, *_NAME, *_SHORT, *_PATH, *_PARENT, "identifier", "hemisphere")
_SIDES = {"l": "L", "left": "L", "lh": "L", "r": "R", "right": "R", "rh": "R"}
_NUMBER = "(?:label|index|id|value)s?"
_OF_A_SIDE = re.compile(rf"(?:{_NUMBER}[-_ ]*)?(left|right|lh|rh)[-_ ]*(?:{_NUMBER})?", re.I)
_NAMES_OF_BOTH = ("name", "roi_name", "structure", "region", "area")
# The label, three colours, opacity, two flags, and the name.
_SNAP_ROW = re.compile(r'\s*(\d+)(?:\s+[\d.]+){6}\s+"(.*)"\s*')


@dataclass(frozen=True)
class Structures:
    names: dict[int, str] = field(default_factory=dict)
    aliases: dict[int, str] = field(default_factory=dict)  # the long name, or else the short one
    parents: dict[int, int] = field(default_factory=dict)
    of_brainglobe: bool = False

    def lineage(self, label: int) -> list[int]:
        """Return a label and its ancestors, the nearest first."""
        line = [label]
        while line[-1] in self.parents and self.parents[line[-1]] not in line:
            line.append(self.parents[line[-1]])
        return line


def _column(table: Table, names: tuple[str, ...]) -> str | None:
    return next((name for name in names if name in table), None)


def _parents(table: Table, labels: list[int]) -> dict[int, int]:
    parents: list[float | None]
    if column := _column(table, _PATH):
        paths = [re.findall(r"\d+", cell or "") for cell in table.text(column)]
        parents = [float(path[-2]) if len(path) > 1 else np.nan for path in paths]
    elif column := _column(table, _PARENT):
        names = table.text(_column(table, _NAME) or _column(table, _SHORT) or column)
        by_name = dict(
            zip(
                names, table.numbers("identifier") if "identifier" in table else labels, strict=True
            )
        )
        # A parent that is given by a name which has no row is no region.
        parents = [by_name.get(p, np.nan) if isinstance(p, str) else p for p in table.loose(column)]
    else:
        return {}
    own = table.numbers("identifier").tolist() if "identifier" in table else labels
    label_of = dict(zip(own, labels, strict=True))
    pairs = zip(labels, parents, strict=True)
    return {
        label: label_of[parent]
        for label, parent in pairs
        if parent is not None and parent in label_of
    }


def _with_sides(names: list[str], table: Table) -> list[str]:
    """Tell apart the namesakes that a column puts in different hemispheres."""
    if "hemisphere" not in table:
        return names
    counts, sides = Counter(names), [(side or "").lower() for side in table.text("hemisphere")]
    return [
        f"{name}-{_SIDES[side]}" if counts[name] > 1 and side in _SIDES else name
        for name, side in zip(names, sides, strict=True)
    ]


def _refuse_repeats(path: Path, *columns: list[int] | list[str]) -> None:
    for column in columns:
        if repeated := [value for value, count in Counter(column).items() if count > 1]:
            raise InputError(
                f"{path}: {listing(repeated)} occurs twice. Give each region one index and name."
            )


def _from_sides(table: Table, columns: dict[str, str]) -> Structures:
    """Read a table with a column of labels for each side. A region on the midline has one label."""
    cells = table.text(_column(table, _NAMES_OF_BOTH) or "name")
    left, right = (np.nan_to_num(table.numbers(columns[side])) for side in "LR")
    rows: list[tuple[int, str]] = []
    for row, (name, *pair) in enumerate(zip(cells, left, right, strict=True)):
        if name is None or any(label % 1 for label in pair):
            raise table.error("every row needs a name and whole-number labels. Fill them in.", row)
        suffixes = [""] if pair[0] == pair[1] else ["-L", "-R"]
        rows += [(int(n), name + suffix) for n, suffix in zip(pair, suffixes, strict=False) if n]
    _refuse_repeats(table.path, [label for label, _ in rows], [name for _, name in rows])
    return Structures(dict(rows))


def _from_itk_snap(path: Path) -> Structures | None:
    if path.suffix.lower() not in (".txt", ".label", ".labels"):
        return None
    lines = [line for line in read_text(path).splitlines() if line.strip()[:1] not in ("", "#")]
    rows = [row for row in map(_SNAP_ROW.fullmatch, lines) if row]
    if not rows or len(rows) < len(lines):
        return None
    labels, names = [int(row[1]) for row in rows], [row[2] or row[1] for row in rows]
    _refuse_repeats(path, names, labels)
    return Structures(dict(zip(labels, names, strict=True)))


def _from_table(path: Path) -> Structures:
    table = read_table(path, (*_KNOWN, *_NAMES_OF_BOTH))
    table = table.without_comments(lambda cell: cell.strip("# ").isdigit())
    marks = ((_OF_A_SIDE.fullmatch(name.strip()), name) for name in table.columns)
    sides = {_SIDES[mark[1].lower()]: name for mark, name in marks if mark}
    if len(sides) == 2 and not _column(table, _INDEX):
        return _from_sides(table, sides)
    long, short = _column(table, _NAME) or "name", _column(table, _SHORT)
    # BrainGlobe's users know regions by their acronyms, and BIDS's by their names.
    first, second = (short, long) if short and "index" not in table else (long, short)
    indices, cells = table.numbers(_column(table, _INDEX) or "index"), table.text(first)
    if None in cells or (indices != np.rint(indices)).any() or not np.isfinite(indices).all():
        raise table.error("every row needs a whole-number index and a name. Fill them in.")
    labels, names = list(map(int, indices)), _with_sides(list(map(str, cells)), table)
    _refuse_repeats(path, names, labels)
    others = table.text(second) if second and second in table else []
    aliases = {label: name for label, name in zip(labels, others, strict=False) if name}
    named, parents = dict(zip(labels, names, strict=True)), _parents(table, labels)
    return Structures(named, aliases, parents, of_brainglobe=bool(_column(table, _PATH)))


def _from_json(path: Path) -> Structures:
    text = read_text(path)
    try:
        items = json.loads(text)
        labels, names = [int(each["id"]) for each in items], [str(e["acronym"]) for e in items]
        aliases = {int(each["id"]): str(each["name"]) for each in items}
        lines = [each["structure_id_path"] for each in items]
        parents = {n: int(line[-2]) for n, line in zip(labels, lines, strict=True) if line[1:]}
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not BrainGlobe's structures.json ({error!r}). Give that, or a table "
            "with the columns index and name."
        ) from None
    _refuse_repeats(path, names, labels)
    return Structures(dict(zip(labels, names, strict=True)), aliases, parents, of_brainglobe=True)


def read_structures(path: PathLike | None) -> Structures:
    if path is None:
        return Structures()
    path = absolute(path)
    if path.suffix.lower() == ".json":
        return _from_json(path)
    return _from_itk_snap(path) or _from_table(path)
