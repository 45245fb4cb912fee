"""BIDS file names, and the files that the inheritance principle applies to a recording."""

import os
import re
from pathlib import Path

_EXTENSIONS = (".nii.gz", ".img.gz", ".hdr.gz", ".tsv.gz")
DATA_FOLDERS = {"fusi": "pwd", "fus": "pwd", "func": "bold"}


def split_extension(name: str) -> tuple[str, str]:
    for extension in _EXTENSIONS:
        if name.lower().endswith(extension):
            return name[: -len(extension)], extension
    stem, extension = os.path.splitext(name)
    return stem, extension.lower()


def parse_name(stem: str) -> tuple[dict[str, str], str] | None:
    """Return the entities and suffix of a BIDS stem, or None if it is not one."""
    *pairs, suffix = stem.split("_")
    if not all("-" in pair for pair in pairs):
        return None
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


def entities_in(name: str) -> dict[str, str]:
    """Return the key-value pairs of a file's name, whether or not all of it is of BIDS's form."""
    words = split_extension(os.path.basename(name))[0].split("_")
    pairs = (re.fullmatch(r"([a-z]+)-(.+)", word) for word in words)
    return {pair[1]: pair[2] for pair in pairs if pair}


def same_label(first: str | None, second: str) -> bool:
    """Compare labels, taking run 1 and run 01 for the same."""
    if first is not None and first.isdecimal() and second.isdecimal():
        return int(first) == int(second)
    return first == second


def _levels(path: Path) -> list[Path]:
    """Return the folders from the dataset's root down to the file's own."""
    folders = [path.parent]
    for prefixes in (tuple(DATA_FOLDERS), ("ses-",), ("sub-",)):
        here = folders[0]
        if here.name.startswith(prefixes) and not (here / "dataset_description.json").exists():
            folders.insert(0, here.parent)
    return folders


def inherited(path: Path, suffix: str, extensions: tuple[str, ...], **extra: str) -> list[Path]:
    """Return the files with `suffix` that apply to `path`, the most specific last."""
    parsed = parse_name(split_extension(path.name)[0])
    entities = (parsed[0] if parsed else {}) | extra
    endings = tuple(suffix + extension for extension in extensions)
    found = []
    for depth, folder in enumerate(_levels(path)):
        for name in os.listdir(folder):
            candidate = name.endswith(endings) and parse_name(split_extension(name)[0])
            if not candidate or candidate[1] != suffix or name.startswith("."):
                continue
            if all(
                entities.get(key) == value
                or (key == "run" and same_label(entities.get(key), value))
                for key, value in candidate[0].items()
            ):
                found.append((depth, len(candidate[0]), name, folder / name))
    return [entry[-1] for entry in sorted(found)]


def own_sidecar(path: Path) -> Path | None:
    """Return the JSON file that has this file's name, if there is one."""
    own = path.with_name(split_extension(path.name)[0] + ".json")
    return own if own.exists() else None


def sidecars(path: Path) -> list[Path]:
    stem = split_extension(path.name)[0]
    parsed = parse_name(stem)
    if parsed and path.parent.is_dir():
        return inherited(path, parsed[1], (".json",))
    own = own_sidecar(path)
    return [own] if own else []


def companions(path: Path) -> list[Path]:
    """Return the other files whose content is part of an image: sidecars and Analyze's pair."""
    stem, extension = split_extension(path.name)
    if extension in (".nii", ".nii.gz"):
        return sidecars(path)
    if not extension.startswith((".img", ".hdr")):
        return []
    others = [e for e in (".hdr", ".img", ".hdr.gz", ".img.gz", ".mat") if e != extension]
    pair = [path.with_name(stem + (e.upper() if path.suffix.isupper() else e)) for e in others]
    return [other for other in pair if other.exists()] + sidecars(path)
