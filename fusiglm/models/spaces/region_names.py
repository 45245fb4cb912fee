"""Whether a table's names are those of an image's labels, and which names tell a side."""

import os
import re
from collections.abc import Sequence

import numpy as np

from fusiglm.core.errors import listing, notify, warn
from fusiglm.io.spaces.structures import Structures

_SIDE = r"(?:left|right|lh|rh|l|r)"
_SIDE_MARK = re.compile(rf"^({_SIDE})[-_ .]+(?=.)|(?<=.)[-_ .,(]+({_SIDE})\)?$", re.I)
_ONE_LETTER = re.compile(r"(.+)[-_ .,(]+([a-z])\)?", re.I)
_OUTSIDE = re.compile(
    r"back|bg|clear|unknown|unlabel|undef|unassign|none|void|outside|empty|zero|no[-_ ]|root|^\W*0",
    re.I,
)


def side_of(name: str) -> str | None:
    """Return "L" or "R", if a name has such a mark."""
    mark = _SIDE_MARK.search(name)
    return mark and (mark[1] or mark[2])[0].upper()


def without_side(name: str) -> str:
    return _SIDE_MARK.sub("", name, count=1)


def named_parts(structures: Structures) -> set[str]:
    """Return the names whose l or r is no side, as in SN-r, SN-c and SN-l.

    Another letter among their namesakes shows that, or long names that tell no side.
    """
    kin: dict[str, dict[int, str]] = {}
    for label, name in structures.names.items():
        if found := _ONE_LETTER.fullmatch(name):
            kin.setdefault(found[1], {})[label] = found[2].lower()
    parts = set()
    for letters in kin.values():
        long = {structures.aliases.get(label, "") for label in letters}
        differ = len(long) > 1 and not any(
            re.search("left|right", n, re.I) or side_of(n) for n in long
        )
        if differ or set(letters.values()) - {"l", "r"}:
            parts |= {structures.names[n] for n, letter in letters.items() if letter in "lr"}
    return parts


def without_sides(names: Sequence[str], structures: Structures) -> list[str]:
    parts = named_parts(structures)
    if kept := [name for name in dict.fromkeys(names) if name in parts]:
        notify(f"{listing(kept, 6)} were taken for parts and not for sides, so they stay apart.")
    return [name if name in parts else without_side(name) for name in names]


def as_listed(labels: Sequence[int], structures: Structures, source: object) -> list[int]:
    """Return the rows that float32 has rounded to some labels. Warn where it has merged several."""
    rounded: dict[int, list[int]] = {}
    for label in structures.names:
        rounded.setdefault(int(np.float32(label)), []).append(label)
    merged = [rounded[label] for label in dict.fromkeys(labels) if len(rounded.get(label, ())) > 1]
    if merged:
        groups = "; ".join(listing([structures.names[n] for n in own], 6) for own in merged[:3])
        warn(
            f"{os.path.basename(str(source))} is stored as float32, which has merged some labels "
            f"into one, under one name: {groups}. Export the atlas again, as int32."
        )
    return [n if n in structures.names else rounded.get(n, [n])[0] for n in labels]


def warn_of_unnamed(labels: Sequence[int], structures: Structures, source: object) -> None:
    unnamed = [label for label in dict.fromkeys(labels) if label not in structures.names]
    table, first = os.path.basename(str(source)), structures.names.get(0)
    if not structures.names:
        return
    if first and not _OUTSIDE.search(first):
        lacking = f", and label {listing(unnamed, 4)} has no row" if unnamed else ""
        warn(
            f"{table}: row 0 names a region ({first!r}), but 0 is outside all regions{lacking}. If "
            "the table counts from 0 and the image from 1, every name is wrong: add 1 to its index."
        )
    elif unnamed:
        warn(
            f"the atlas has labels that {table} lacks ({listing(unnamed, 4)}), so they go by their "
            "numbers, and are not merged. Check that it is this atlas's table."
        )
