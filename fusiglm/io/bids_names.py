"""BIDS file names, and the files that the inheritance principle applies to a recording."""

import os
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from fusiglm.core.errors import InputError
from fusiglm.io.text import absolute, read_json

_EXTENSIONS = (".nii.gz", ".img.gz", ".hdr.gz", ".tsv.gz")
DESCRIPTION = "dataset_description.json"
LABELLED = (".zarr", ".nc", ".nc4", ".netcdf")
ARRAYS = (".mat", ".npy", ".h5", ".hdf5", ".hdf")
SCAN = ".scan"
CONTINUOUS = ("physio", "stim")
DATA_FOLDERS = {"fusi": "pwd", "fus": "pwd", "func": "bold"}


def split_extension(name: str) -> tuple[str, str]:
    for extension in _EXTENSIONS:
        if name.lower().endswith(extension):
            return name[: -len(extension)], extension
    stem, extension = os.path.splitext(name)
    return stem, extension.lower()


def suffix_of(name: str) -> str:
    """Return the last word of a file's name, which is BIDS's suffix."""
    return split_extension(name)[0].rpartition("_")[2]


def with_extension(path: Path, extension: str) -> Path:
    return path.with_name(split_extension(path.name)[0] + extension)


def parse_name(stem: str) -> tuple[dict[str, str], str] | None:
    """Return the entities and suffix of a BIDS stem, or None if it is not one."""
    *pairs, suffix = stem.split("_")
    if not all("-" in pair for pair in pairs):
        return None
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


def is_continuous(path: Path) -> bool:
    """Say whether a file is one of BIDS's continuous recordings, whose sidecar is its header."""
    return split_extension(path.name)[1] == ".tsv.gz" and suffix_of(path.name) in CONTINUOUS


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


def disagree(first: str, second: str) -> bool:
    """Say whether two files' names give different labels of one subject, run or contrast."""
    own, theirs = entities_in(first), entities_in(second)
    shared = own.keys() & theirs.keys() & {"sub", "ses", "task", "run", "contrast"}
    return not all(same_label(own[key], theirs[key]) for key in shared)


def _levels(path: Path) -> list[Path]:
    """Return the folders from the dataset's root down to the file's own."""
    folders = [path.parent]
    for prefixes in (tuple(DATA_FOLDERS), ("ses-",), ("sub-",)):
        here = folders[0]
        if here.name.startswith(prefixes) and not (here / DESCRIPTION).exists():
            folders.insert(0, here.parent)
    return folders


def _is_raw(folder: Path) -> bool:
    with suppress(InputError):
        if read_json(folder / DESCRIPTION).get("DatasetType") == "derivative":
            return False
    return folder.is_dir() and any(path.is_dir() for path in folder.glob("sub-*"))


def raw_dataset(root: Path) -> Path | None:
    """Return the raw dataset that a derivative links to on this machine, lies in, or holds."""
    about = {}
    with suppress(InputError):
        about = read_json(root / DESCRIPTION) if (root / DESCRIPTION).exists() else {}
    around = [folder.parent for folder in (root, root.parent) if folder.name == "derivatives"]
    if about.get("DatasetType") != "derivative":
        return next(filter(_is_raw, [] if about.get("DatasetType") else around), None)
    links, sources = about.get("DatasetLinks"), about.get("SourceDatasets")
    links = links if isinstance(links, dict) else {}
    places = [links.get("raw"), *(place for name, place in links.items() if "raw" in name.lower())]
    if isinstance(sources, list):
        places += [source.get("URL") for source in sources if isinstance(source, dict)]
    linked = [
        absolute(root / unquote(re.sub(r"^file:(//)?", "", place)))
        for place in places
        if isinstance(place, str) and place and not re.match(r"(?!file)\w\w+:", place)
    ]
    held = [root / "sourcedata" / "raw", root / "rawdata", *(each / "rawdata" for each in around)]
    return next(filter(_is_raw, [*linked, *around, *held]), None)


def _with_raw_levels(path: Path) -> list[Path]:
    """Put the raw dataset's folders before those of a derivative's recording."""
    own = _levels(path)
    raw = raw_dataset(own[0]) if path.parent.name in DATA_FOLDERS and len(own) > 2 else None
    theirs = [raw / folder.relative_to(own[0]) for folder in own] if raw else []
    return [*(folder for folder in theirs if folder.is_dir()), *own]


def inherited(path: Path, suffix: str, extensions: tuple[str, ...], **extra: str) -> list[Path]:
    """Return the files with `suffix` that apply to `path`, the most specific last."""
    parsed = parse_name(split_extension(path.name)[0])
    entities = (parsed[0] if parsed else {}) | extra
    endings = tuple(suffix + extension for extension in extensions)
    found = []
    for depth, folder in enumerate(_with_raw_levels(path)):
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


def continuous_recordings(path: Path) -> list[Path]:
    """Return the _physio and _stim files of a run: the most specific for each `recording` label."""
    names = (name for folder in _with_raw_levels(path) for name in os.listdir(folder))
    kinds = {
        (suffix_of(name), entities_in(name).get("recording", ""))
        for name in names
        if name.endswith(".tsv.gz") and is_continuous(Path(name))
    }
    found = []
    for suffix, label in sorted(kinds):
        applying = inherited(path, suffix, (".tsv.gz",), recording=label)
        found += [p for p in applying if entities_in(p.name).get("recording", "") == label][-1:]
    return found


def is_from_raw(file: Path, recording: Path) -> bool:
    """Say whether a derivative's recording inherits a file from the raw dataset."""
    return file.parent not in _levels(recording)


def own_sidecar(path: Path) -> Path | None:
    """Return the JSON file that has this file's name, if there is one."""
    own = with_extension(path, ".json")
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
    if extension in (".nii", ".nii.gz", *LABELLED) or is_continuous(path):
        return sidecars(path)
    if not extension.startswith((".img", ".hdr")):
        return []
    others = [e for e in (".hdr", ".img", ".hdr.gz", ".img.gz", ".mat") if e != extension]
    pair = [path.with_name(stem + (e.upper() if path.suffix.isupper() else e)) for e in others]
    return [other for other in pair if other.exists()] + sidecars(path)
