"""The tables of a run's frames: confounds, censored frames and designs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.frames import Recording
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import is_row_number, numbered_motion, read_table, write_table
from fusiglm.io.text import PathLike

_CLOCK = "fusiglm_clock"


def _check_length(table: Table, n_frames: int) -> None:
    if len(table) != n_frames:
        raise table.error(
            f"the table has {len(table)} rows but the recording has {n_frames} frames. "
            "Give one row per frame."
        )


def read_signals(path: PathLike, n_frames: int) -> Table:
    """Read a table with one row per frame. One without a header gets numbered columns."""
    table = read_table(path, (), lambda row: None if is_row_number(row) else numbered_motion(row))
    # A first row of 0, 1, 2 is a header only if the other rows are enough.
    if len(table) == n_frames - 1 and is_row_number(list(table.columns)):
        table = read_table(path, (), numbered_motion)
    table = table.without_comments()
    _check_length(table, n_frames)
    return table


def _flagged(table: Table, names: Sequence[str]) -> Flags:
    """Return `(columns, frames)` flags from columns of 0 and 1, or of true and false."""
    flags = np.zeros((len(names), len(table)), dtype=bool)
    for row, name in zip(flags, names, strict=True):
        words = [cell.lower() for cell in table.columns[name]]
        if set(words) <= {"true", "false"}:
            row[:] = np.array(words) == "true"
            continue
        values = table.numbers(name)
        values[0] = np.nan_to_num(values[0])
        if (odd := ~np.isin(values, (0, 1))).any():
            message = f"column {name!r} marks frames to censor, so it must hold only 0 and 1."
            raise table.error(message, int(np.argmax(odd)))
        row[:] = values == 1
    return flags


def read_flags(
    path: PathLike | None, patterns: Sequence[str], recording: Recording, *, allow_missing: bool
) -> Flags | None:
    """Return the frames that some columns of a confounds table mark for censoring."""
    if not patterns:
        return None
    if path is None:
        raise InputError(f"{recording.source}: censor_columns needs a confounds table. Add one.")
    table = read_signals(path, recording.n_frames)
    names = table.matching(patterns, allow_missing=allow_missing)
    return np.asarray(_flagged(table, names).any(axis=0))


def read_kept(path: PathLike, recording: Recording) -> Flags:
    """Return the `(clocks, frames)` that a censor file leaves."""
    table, n_clocks = read_signals(path, recording.n_frames), recording.n_clocks
    flags = _flagged(table, list(table.columns))
    own_clocks = list(table.columns) == [f"censored_clock_{index}" for index in range(n_clocks)]
    if own_clocks and recording.grid.regions is None:
        return ~flags
    return np.tile(~flags.any(axis=0), (n_clocks, 1))


def read_matrices(path: PathLike) -> Floats:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False), dtype=np.float64)
    except (OSError, ValueError, TypeError, EOFError):
        raise InputError(f"{path}: this is not a .npy array of numbers. Use numpy.save.") from None


def write_censored(path: Path, censored: Flags) -> Path:
    flags = censored.astype(int)
    if (flags == flags[0]).all():
        return write_table(path, {"censored": flags[0]})
    return write_table(path, {f"censored_clock_{index}": row for index, row in enumerate(flags)})


def write_design(path: Path, designs: Sequence[Any]) -> Path:
    """Write each clock's DataFrame, one below the other."""
    columns: dict[str, Array] = dict(zip(designs[0].columns, np.vstack(designs).T, strict=True))
    if len(designs) > 1:
        columns = {_CLOCK: np.repeat(np.arange(len(designs)), len(designs[0]))} | columns
    return write_table(path, columns)


def finite_matrix(table: Table, names: Sequence[str]) -> Floats:
    if not names:
        raise table.error("the design has no regressors. Add at least a constant.")
    values = np.column_stack([table.numbers(name) for name in names])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise table.error(f"column {names[column]!r} has no finite value. Fill it in.", row)
    return values


def read_design(path: PathLike, n_frames: int) -> tuple[list[str], list[Floats]]:
    """Return a design's column names, and its values for each clock."""
    table = read_table(path)
    names = [name for name in table.columns if name != _CLOCK]
    n_clocks = len(set(table.columns[_CLOCK])) if _CLOCK in table else 1
    _check_length(table, n_frames * max(n_clocks, 1))
    return names, np.split(finite_matrix(table, names), n_clocks)
