"""Events as they are stored: a table, FSL's three-column files, or SPM's conditions file."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fusiglm.core.errors import InputError, listing, notify, warn
from fusiglm.io.bids_names import split_extension
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike, file_size, normalised

Events: TypeAlias = dict[str, Any]  # columns by name
EventFiles: TypeAlias = PathLike | Sequence[PathLike]

_TIMES = ("onset", "duration", "offset", "end", "stop")
_FSL = ("onset", "duration", "fsl weight")
# The words of a file's name that say that it holds events, and whose they are.
_ABOUT_EVENTS = re.compile(r"ev|events?|onsets?|timings?|3col", re.I)
_WHOSE = re.compile(rf"(sub|ses|task|acq|run)-.*|(sub|ses|run)\d+|{_ABOUT_EVENTS.pattern}", re.I)


def _fsl_names(first_row: list[str]) -> Sequence[str] | None:
    return _FSL if len(first_row) == len(_FSL) else None


def _words(path: Path) -> list[str]:
    return normalised(split_extension(path.name)[0]).split("_")


def _condition_of(words: list[str], n_shared: int) -> str:
    """Name a condition by its file's words, of which the first `n_shared` may say whose it is."""
    while words[1:] and _ABOUT_EVENTS.fullmatch(words[-1]):
        words, n_shared = words[:-1], min(n_shared, len(words) - 2)
    # A bare number keeps the word before it, as in stim_1.
    start = n_shared - 1 if n_shared and words[n_shared].isdecimal() else n_shared
    own = [word for word in words[start:] if not _WHOSE.fullmatch(word)]
    return "_".join(re.sub(r"^[a-z]+-", "", word) for word in own) or "event"


def _from_fsl(table: Table, name: str) -> Events:
    onset, duration, weight = (table.numbers(column) for column in _FSL)
    # FSL marks a condition that did not occur by a row of zeros.
    real = (onset != 0) | (duration != 0) | (weight != 0)
    events = {"onset": onset[real], "duration": duration[real], "modulation": weight[real]}
    return events | {"trial_type": [name] * int(real.sum())}


def _from_table(table: Table, condition_column: str | None) -> Events:
    labels, first = condition_column or "trial_type", next(iter(table.columns), None)
    # "#1" may be a condition's own name, unless another row has "1".
    others = set(table.columns[labels]) if first == labels else None
    table = table.without_comments(lambda cell: others is None or cell.lstrip("# ") in others)
    end = next((name for name in _TIMES[1:] if table.time_column(name)), "duration")
    events: Events = {name: table.seconds(name) for name in ("onset", end)}
    if "modulation" in table:
        events["modulation"] = table.numbers("modulation")
    if condition_column or labels in table:
        events["trial_type"] = table.text(labels)
    rest = [
        name
        for name in table.columns
        if name not in (*events, labels, *map(table.time_column, _TIMES))
    ]
    return events | {name: table.as_typed(name) for name in rest}


def _matlab_cells(path: Path) -> tuple[dict[str, list[Any]], list[str]]:
    """Return the cells of names, onsets and durations, and the names of all variables."""
    import h5py

    wanted = ("names", "onsets", "durations")
    if not h5py.is_hdf5(path):
        from scipy.io import loadmat

        found = loadmat(path)
        # A matrix has a row, and a cell array a cell, for each condition.
        cells = {n: found[n].ravel() if found[n].dtype == object else found[n] for n in wanted}
        return {name: [np.ravel(item) for item in cell] for name, cell in cells.items()}, [*found]
    with h5py.File(path, "r") as file:

        def content(reference: Any) -> Any:
            item = file[reference]
            is_text = item.attrs.get("MATLAB_class") == b"char"
            values = np.empty(0) if item.attrs.get("MATLAB_empty") else item[()].ravel()
            return [values.astype("<u2").tobytes().decode("utf-16-le")] if is_text else values

        return {name: [content(r) for r in file[name][()].ravel()] for name in wanted}, [*file]


def _from_spm(path: Path) -> Events:
    file_size(path)
    try:
        cells, variables = _matlab_cells(path)
        conditions = [
            (normalised(str(name[0])).strip(), np.array(onsets, float), np.array(durations, float))
            for name, onsets, durations in zip(*cells.values(), strict=True)
        ]
    except Exception as error:  # Each reader fails in its own way.
        raise InputError(
            f"{path}: this is not SPM's file of conditions, with the cell arrays names, onsets and "
            f"durations of one length ({error!r}). Save it so, or as a table."
        ) from None
    if unused := [name for name in ("pmod", "tmod", "units") if name in variables]:
        warn(
            f"{path.name}: {listing(unused)} is not used. Times are read as seconds, and "
            "modulators need a table of events."
        )
    events: dict[str, list[Any]] = {"onset": [], "duration": [], "trial_type": []}
    for name, onsets, durations in conditions:
        if onsets.size and durations.size not in (1, onsets.size):
            raise InputError(
                f"{path}: {name!r} has {onsets.size} onsets but {durations.size} durations. "
                "Give one for each, or one for all."
            )
        if not onsets.size:
            notify(f"{path.name} has no onsets for {name!r}.")
        events["onset"] += onsets.tolist()
        events["duration"] += np.resize(durations, onsets.size).tolist()
        events["trial_type"] += [name] * onsets.size
    return {name: v if name == "trial_type" else np.array(v) for name, v in events.items()}


def _read_one(path: Path, condition_column: str | None, name: str) -> Events:
    if path.suffix.lower() == ".mat":
        return _from_spm(path)
    table = read_table(path, (condition_column or "trial_type", *_TIMES, "modulation"), _fsl_names)
    return _from_fsl(table, name) if _FSL[-1] in table else _from_table(table, condition_column)


def _is_empty(path: Path) -> bool:
    return path.is_file() and path.stat().st_size < 8 and not path.read_bytes().strip()


def paths_of(files: EventFiles) -> list[Path]:
    return [Path(f) for f in files] if isinstance(files, list | tuple) else [Path(files)]  # type: ignore[arg-type]


def conditions_named(files: EventFiles) -> list[str]:
    """Return the condition that each file stands for, if its rows name none."""
    each = list(map(_words, paths_of(files)))
    if len(each) > 1:
        n_shared, shortest = 0, min(map(len, each))
        while n_shared < shortest - 1 and len({words[n_shared] for words in each}) == 1:
            n_shared += 1
        names = [_condition_of(words, n_shared) for words in each]
        return names if len(set(names)) == len(names) else list(map("_".join, each))
    # On its own, a name is taken to start after the last label, which has a digit.
    labels = [n for n, word in enumerate(each[0], start=1) if re.search(r"\d|^task-", word)]
    rest = each[0][max(labels, default=0) :]
    return [_condition_of(rest, 0) if rest else "event"]


def read_events(files: EventFiles, condition_column: str | None = None) -> Events:
    """Return the columns of a run's events. Of several files, each holds some conditions."""
    paths, names = paths_of(files), conditions_named(files)
    # Among several files, an empty one is a condition that did not occur.
    named = dict(zip(paths, names, strict=True))
    named = {path: name for path, name in named.items() if not _is_empty(path)} or named
    parts = [_read_one(path, condition_column, name) for path, name in named.items()]
    if len(parts) == 1:
        return parts[0]
    fillers = [{"trial_type": name, "modulation": 1.0} for name in named.values()]
    return {
        column: [
            value
            for part, filler in zip(parts, fillers, strict=True)
            for value in part.get(column, [filler.get(column)] * len(part["onset"]))
        ]
        for column in dict.fromkeys(["trial_type", *(name for part in parts for name in part)])
    }
