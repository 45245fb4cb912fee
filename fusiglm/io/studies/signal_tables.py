"""A run's tables of signals: confounds with or without times, and BIDS's _physio and _stim."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.errors import InputError, listing, naming, notify, suggest, warn
from fusiglm.core.intake.signals import (
    FrameTimes,
    Signal,
    check_order,
    flagged_frames,
    named_signals,
)
from fusiglm.io.bids_names import is_continuous, sidecars
from fusiglm.io.images.frames import Recording
from fusiglm.io.studies.signal_bundle import TimedTable, bundled_names, is_bundle, read_bundle
from fusiglm.io.tables.table import Table, is_time, is_wild, matching
from fusiglm.io.tables.tables import is_row_number, numbered_motion, read_header, read_table
from fusiglm.io.text import PathLike, absolute, read_json

SignalFiles: TypeAlias = PathLike | Sequence[PathLike]


def frame_times(recording: Recording) -> FrameTimes:
    if recording.timing is None:
        return FrameTimes(np.arange(recording.n_frames, dtype=np.float64)[None], 1.0)
    return FrameTimes(recording.timing.times, recording.clocks()[0].step)


def read_signals(path: PathLike, n_frames: int, known: Sequence[str] = ()) -> Table:
    """Read a table of signals. One without a header gets numbered columns."""
    table = read_table(
        path, known, lambda row: None if is_row_number(row) else numbered_motion(row)
    )
    # A first row of 0, 1, 2 is a header only if the other rows are enough.
    if len(table) == n_frames - 1 and is_row_number(list(table.columns)):
        table = read_table(path, (), numbered_motion)
    return table.without_comments()


def _description(path: Path) -> dict[str, Any]:
    """Return the sidecars' account of a continuous recording, which has no header."""
    about: dict[str, Any] = {}
    for sidecar in sidecars(path):
        about |= read_json(sidecar)
    columns, rate, start = map(about.get, ("Columns", "SamplingFrequency", "StartTime"))
    is_named = isinstance(columns, list) and columns and all(isinstance(n, str) for n in columns)
    is_timed = all(type(value) in (int, float) and math.isfinite(value) for value in (rate, start))  # type: ignore[arg-type]
    if not is_named or not is_timed or about["SamplingFrequency"] <= 0:
        raise InputError(
            f"{path}: its JSON sidecar must give Columns as a list of names, SamplingFrequency in "
            "hertz and StartTime in seconds. Add or correct it."
        )
    return about


def column_names(path: PathLike) -> list[str]:
    if is_bundle(path := absolute(path)):
        return bundled_names(path)
    return list(_description(path)["Columns"]) if is_continuous(path) else read_header(path)


def chosen_in(path: PathLike, pattern: str, names: Sequence[str]) -> list[str]:
    """Return a table's columns that a pattern selects. BIDS's recordings give only those named."""
    if is_wild(pattern) and is_continuous(Path(path)):
        return []
    return [name for name in matching(pattern, names) if name.lower() != "time"]


def stated_flags(table: Table, name: str) -> Flags:
    """Return a column of 0 and 1, or of true and false."""
    if table.is_text(name):
        words = [cell.lower() for cell in table.columns[name]]
        if set(words) <= {"true", "false"}:
            return np.array(words) == "true"
    values = table.numbers(name)
    values[0] = np.nan_to_num(values[0])
    if (odd := ~np.isin(values, (0, 1))).any():
        message = f"column {name!r} marks frames to censor, so it must hold only 0 and 1."
        raise table.error(message, int(np.argmax(odd)))
    return np.asarray(values == 1)


def continuous_table(path: Path) -> tuple[Table, Floats]:
    """Return one of BIDS's continuous recordings, and its times from the onsets' zero."""
    about = _description(path)
    table = read_table(path, names=about["Columns"])
    return table, about["StartTime"] + np.arange(len(table)) / about["SamplingFrequency"]


def _on_onsets_clock(times: Floats, frames: FrameTimes, name: str) -> Floats:
    """Count StartTime from the first frame only if it cannot count from zero."""
    first, last = frames.times.min(), frames.times[:, -1].min()
    if first < frames.step / 2 or times.size < 2:
        return times
    slack = max(frames.step, times[1] - times[0])
    if times[-1] < last - slack <= times[-1] + first:
        warn(
            f"{name} would end before the run does, so its StartTime was counted from the first "
            f"frame, at {first:g} s, and not from zero as onsets are. Check it."
        )
        return np.asarray(times + first)
    notify(f"the first frame is at {first:g} s, and StartTime counts from zero, as onsets do.")
    return times


def read_timed(path: Path, frames: FrameTimes) -> TimedTable:
    """Read a table with its times as they are stated, unless it has none that can be read."""
    if is_continuous(path):
        return TimedTable(*continuous_table(path))
    table = read_signals(path, frames.count, ("time",))
    # Beside a row per frame, a column such as time_ms is one more signal.
    if not table.time_column("time") or ("time" not in table and len(table) == frames.count):
        return TimedTable(table, None)
    try:
        return TimedTable(table, table.seconds("time"))
    except InputError:
        if len(table) != frames.count:
            raise
        return TimedTable(table, None)


def on_frames(read: TimedTable, frames: FrameTimes) -> TimedTable:
    """Drop a table's times if its rows are the frames."""
    if read.times is None:
        return read
    if is_continuous(read.table.path):
        return replace(read, times=_on_onsets_clock(read.times, frames, read.table.path.name))
    if frames.are_rows(read.times):
        return replace(read, times=None)
    with naming(read.table.path):
        check_order(read.times)
    return read


class RunSignals:
    """The tables of one run, whose columns are chosen together."""

    def __init__(self, files: SignalFiles, recording: Recording) -> None:
        paths = [files] if isinstance(files, str | os.PathLike) else files
        self.frames, self.tables = frame_times(recording), list[TimedTable]()
        for path in map(absolute, paths):
            if is_bundle(path):
                self.tables += read_bundle(path)
            else:
                self.tables.append(on_frames(read_timed(path, self.frames), self.frames))

    def _time_as_typed(self, name: str) -> list[str]:
        """Make a table's time a signal too, if the model names it as its header does."""
        for each in self.tables:
            if name != "time" and "time" in each.table and is_time(name):
                each.table.columns[name] = each.table.columns["time"]
                return [name]
        return []

    def matching(self, patterns: Sequence[str], *, allow_missing: bool) -> list[str]:
        """With `allow_missing`, a wildcard may select none, as when a run has no outliers."""
        chosen: list[str] = []
        for pattern in patterns:
            found = [
                name
                for each in self.tables
                for name in chosen_in(each.table.path, pattern, list(each.table.columns))
            ] or self._time_as_typed(pattern)
            if not found and allow_missing and is_wild(pattern):
                notify(f"no column of a run's confounds matches {pattern!r}.")
            elif not found and pattern != "time":
                known = [name for each in self.tables for name in each.table.columns]
                raise self.tables[0].table.error(
                    f"no column matches {pattern!r}. {suggest(pattern, known)}"
                )
            chosen += found
        return list(dict.fromkeys(chosen))

    def everything(self) -> list[str]:
        names = (
            name
            for each in self.tables
            for name in each.table.columns
            if each.times is None or not is_time(name)
        )
        return [name for name in dict.fromkeys(names) if name != "time"]

    def _holder(self, name: str) -> TimedTable:
        holders = [each for each in self.tables if name in each.table]
        if len(holders) > 1:
            others = listing(each.table.path.name for each in holders[1:])
            raise holders[0].table.error(f"the column {name!r} is also in {others}. Rename one.")
        return holders[0]

    def signals(self, names: Sequence[str]) -> list[Signal]:
        found = []
        for name in names:
            holder = self._holder(name)
            values = holder.table.numbers(name)[:, None]
            with naming(holder.table.path):
                found += named_signals([name], values, holder.times, self.frames)
        return found

    def flagged(self, names: Sequence[str]) -> Flags:
        """Return the frames that any of some columns marks."""
        flagged = np.zeros(self.frames.count, dtype=bool)
        for name in names:
            holder = self._holder(name)
            flags = stated_flags(holder.table, name)
            with naming(holder.table.path):
                flagged |= flagged_frames(flags, holder.times, self.frames)
        return flagged


def read_flags(
    files: SignalFiles | None, patterns: Sequence[str], recording: Recording, *, allow_missing: bool
) -> Flags | None:
    """Return the frames that some columns of a run's tables mark for censoring."""
    if not patterns:
        return None
    if not files:
        raise InputError(f"{recording.source}: censor_columns needs a confounds table. Add one.")
    tables = RunSignals(files, recording)
    return tables.flagged(tables.matching(patterns, allow_missing=allow_missing))


def needed_recordings(
    recordings: Sequence[Path], tables: Sequence[Path], names: Sequence[str]
) -> list[Path]:
    """Return those of BIDS's continuous recordings that have a column which the tables lack."""
    lacking = set(names).difference(*map(_names_if_known, tables)) if recordings else set()
    lacking = {name for name in lacking if not is_wild(name)}
    # One that cannot be read may be the one that is meant, and will say what is wrong with it.
    found = [path for path in recordings if lacking & set(_names_if_known(path))]
    if lacking.difference(*map(_names_if_known, found)):
        found += [path for path in recordings if not _names_if_known(path)]
    return found


def _names_if_known(path: Path) -> list[str]:
    with suppress(InputError):
        return column_names(path)
    return []
