"""The tables of a run's frames: censored frames and designs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.frames import Recording
from fusiglm.io.studies.signal_tables import read_signals, stated_flags
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table, write_table
from fusiglm.io.text import PathLike

_CLOCK = "fusiglm_clock"


def _check_length(table: Table, n_frames: int) -> None:
    if len(table) != n_frames:
        raise table.error(
            f"the table has {len(table)} rows but the recording has {n_frames} frames. "
            "Give one row per frame."
        )


def read_kept(path: PathLike, recording: Recording) -> Flags:
    """Return the `(clocks, frames)` that a censor file leaves."""
    table, n_clocks = read_signals(path, recording.n_frames), recording.n_clocks
    _check_length(table, recording.n_frames)
    flags = np.array([stated_flags(table, name) for name in table.columns])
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
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise table.error(f"column {names[column]!r} has no finite value. Fill it in.", row)
    return values


def read_design_to_show(path: PathLike) -> tuple[list[str], Floats]:
    """Return the first clock of a run's design, or a group's design without its labels."""
    table = read_table(path, ("subject",))
    names = [name for name in table.columns if name not in (_CLOCK, "subject")]
    n_clocks = len(set(table.columns[_CLOCK])) if _CLOCK in table else 1
    return names, finite_matrix(table, names)[: len(table) // n_clocks]


def read_design(path: PathLike, n_frames: int) -> tuple[list[str], list[Floats]]:
    """Return a design's column names, and its values for each clock."""
    table = read_table(path)
    names = [name for name in table.columns if name != _CLOCK]
    n_clocks = len(set(table.columns[_CLOCK])) if _CLOCK in table else 1
    _check_length(table, n_frames * max(n_clocks, 1))
    return names, np.split(finite_matrix(table, names), n_clocks)
