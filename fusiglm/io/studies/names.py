"""The names of output files and nodes, made from what users typed."""

import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path

from fusiglm.core.errors import InputError
from fusiglm.io.bids_names import entities_in, split_extension

_ORDER = ("sub", "ses", "task", "acq", "rec", "pose", "chunk", "run", "space")
RESULT = ("contrast", "paired", "test")
_SUFFIXES = ("pwd", "bold", "traces", "timeseries")


@cache
def label(text: str) -> str:
    """Reduce text to letters and digits, as BIDS labels are: 'left paw' becomes leftPaw."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    first, *rest = re.findall(r"[A-Za-z0-9]+", bare) or [""]
    joined = first + "".join(word[0].upper() + word[1:] for word in rest)
    if not joined or len(joined) > 40 or any(c.isalnum() and not c.isascii() for c in bare):
        return joined[:32] + hashlib.sha256(json.dumps(text).encode()).hexdigest()[:6]
    return joined


def spelled(text: str) -> str:
    """Put into letters what a label would lose: CS+ becomes CS plus, and 1.5 becomes 1p5."""
    text = re.sub(r"(?<=\d)\.(?=\d)", "p", text).replace("+", " plus ")
    return re.sub(r"(?<!\w)-|-(?!\w)", " minus ", text).strip()


def check_distinct(names: Iterable[str], what: str) -> None:
    """Refuse names that would share a file, also where file names ignore case."""
    seen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if (other := seen.setdefault(label(name).lower(), name)) != name:
            raise InputError(
                f"the {what} {other!r} and {name!r} would give the same file name "
                f"({label(name)}). Rename one of them."
            )


def stem(entities: Mapping[str, str]) -> str:
    keys = [*(k for k in _ORDER if k in entities), *sorted(entities.keys() - {*_ORDER, *RESULT})]
    keys += [key for key in RESULT if key in entities]
    # An input's desc would clash with the one that marks a thresholded map.
    return "_".join(f"{'input' if k == 'desc' else label(k)}-{label(entities[k])}" for k in keys)


def entities_of(path: str) -> dict[str, str]:
    """Return the labels that a recording's or a result's name passes on to what is made of it."""
    found = entities_in(path)
    if "stat" in found:
        return {key: value for key, value in found.items() if key not in ("stat", "desc")}
    return found


def recording_entities(path: str) -> dict[str, str]:
    """Return a recording's labels. Any other words of its name are its `source`."""
    found = entities_in(path)
    *words, last = split_extension(os.path.basename(path))[0].split("_")
    words += [] if last in _SUFFIXES else [last]
    if rest := [word for word in words if not entities_in(f"{word}.nii")]:
        found["source"] = label(" ".join(rest))
    for folder in Path(path).parents[:3]:
        if re.fullmatch(r"(sub|ses)-[^_]+", folder.name):
            found.setdefault(folder.name[:3], folder.name[4:])
    return found


def output_stem(entities: Mapping[str, str], ending: str) -> str:
    """Return a path in the output folder, without an extension."""
    folders = [f"{key}-{label(entities[key])}" for key in ("sub", "ses") if key in entities]
    return "/".join([*(folders or ["group"]), "_".join(filter(None, (stem(entities), ending)))])


def node_name(entities: Mapping[str, str], step: str) -> str:
    return "_".join(filter(None, ("" if "sub" in entities else "group", stem(entities), step)))


def title(entities: Mapping[str, str]) -> str:
    return ", ".join(f"{key} {value}" for key, value in entities.items() if key not in RESULT)
