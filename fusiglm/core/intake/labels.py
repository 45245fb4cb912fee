"""Labels that stand for nothing, and labels that are nearly the same."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

# In lower case. The first never name anything. The others often mean "missing" too, but can be
# real: NA is also noradrenaline, and "-" a genotype.
_NO_VALUE = {"", "n/a", "n.a.", "#n/a", "<na>", "nan", "?", "??", "???", "tbd"}
_MAYBE_NO_VALUE = {"na", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "unknown", "missing"}


def is_placeholder(text: str) -> bool:
    return text.strip().lower() in _NO_VALUE


def may_be_placeholder(text: str) -> bool:
    return text.strip().lower() in _NO_VALUE | _MAYBE_NO_VALUE


def doubtful(labels: Iterable[str]) -> list[str]:
    """Return the labels that may mean "missing". A "-" beside a "+" does not."""
    distinct = list(dict.fromkeys(labels))
    return [n for n in distinct if may_be_placeholder(n) and not (n == "-" and "+" in distinct)]


def likeness(label: str) -> str:
    """Return what is left of a label without its case, its spacing and its leading zeros."""
    text = unicodedata.normalize("NFKC", label).casefold()
    text = re.sub(r"(?<=\d)\.0+$", "", text)
    text = re.sub(r"(?<![\d.])0+(?=\d)", "", text)
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=\w)", "", text)


def look_alike(labels: Iterable[str]) -> list[list[str]]:
    """Return the groups of different labels that differ only by zeros, case or spacing."""
    groups: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        groups.setdefault(likeness(label), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def nearest(name: str, known: Iterable[str], cutoff: float = 0.75) -> str | None:
    """Return the known name that `name` was probably meant to be."""
    by_likeness = {likeness(each): each for each in known}
    found = difflib.get_close_matches(likeness(name[:200]), by_likeness, 1, cutoff)
    return by_likeness[found[0]] if found else None
