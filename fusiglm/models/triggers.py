"""Events from a log of trigger lines, and other signals put on the frames' clock."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, naming, notify, suggest, warn
from fusiglm.core.intake.pulses import Pulses, find_pulses, stimuli_of, without_interference
from fusiglm.core.intake.signals import FrameTimes
from fusiglm.core.intake.synchrony import Synchrony, synchronise
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.studies.logs import checked_times, log_of_columns, read_lines
from fusiglm.io.studies.signal_bundle import TimedTable, numeric_table
from fusiglm.io.studies.signal_tables import (
    chosen_in,
    on_frames,
    read_timed,
    stated_flags,
)
from fusiglm.io.tables.table import Table, is_wild
from fusiglm.io.text import absolute
from fusiglm.specs.rig import LinesSpec


def line_values(table: Table, name: str) -> Floats:
    """Return a column of numbers, or of true and false."""
    first = next(iter(table.columns.get(name, [""])), "") if table.is_text(name) else ""
    if first.lower() in ("true", "false"):
        return stated_flags(table, name).astype(np.float64)
    return table.numbers(name)


@dataclass(frozen=True)
class Log:
    table: Table
    times: Floats
    spec: LinesSpec

    @classmethod
    def of(cls, table: Table, times: Floats | None, spec: LinesSpec) -> "Log":
        others = [name for name in table.columns if name not in spec.lines]
        for name in (name for name in spec.lines if name not in table):
            hint = suggest(name, others) if others else "Check that it is the right log."
            raise table.error(f"there is no line {name!r}. {hint}")
        return cls(table, checked_times(table, times, spec.rate), spec)

    @cached_property
    def _pulses(self) -> dict[str, Pulses]:
        found = {}
        for name in self.spec.lines:
            values = line_values(self.table, name)
            with naming(self.table.path):
                found[name] = find_pulses(self.times, values, name, self.spec.polarity.get(name))
        usual = max(pulses.swing for pulses in found.values())
        return {name: without_interference(own, name, usual) for name, own in found.items()}

    def synchrony(self, recording: Recording | None) -> Synchrony:
        if not self.spec.frames:
            notify("no line of frames is named, so the log's times are taken to be the frames'.")
            return Synchrony()
        if recording is None:
            raise InputError("a line of frames needs the recording that it is of. Give it.")
        frames = np.min([clock.times for clock in recording.clocks()], axis=0)
        pulses = self._pulses[self.spec.frames]
        with naming(self.table.path):
            sample = float(np.nanmedian(np.diff(self.times[:1000])))
            return synchronise(pulses.starts, frames, self.spec.frames, self.spec.anchor, sample)

    def events(self, synchrony: Synchrony) -> pd.DataFrame:
        rows = []
        for condition, line in self.spec.conditions.items():
            found = stimuli_of(self._pulses[line], line, self.spec.merge_gap, np.nanmin(self.times))
            if not found.starts.size:
                warn(f"{self.table.path.name}: the line {line!r} has no pulse, so no event.")
            onsets, lengths = (
                synchrony.on_frames(found.starts),
                (found.ends - found.starts) / synchrony.rate,
            )
            rows += [
                (*pair, condition) for pair in zip(onsets.round(6), lengths.round(6), strict=True)
            ]
        return pd.DataFrame(sorted(rows), columns=["onset", "duration", "trial_type"])


def described(synchrony: Synchrony) -> dict[str, Any]:
    return {
        "Offset": round(synchrony.offset, 6),
        "DriftPPM": round(1e6 * (synchrony.rate - 1), 1) + 0.0,
        "FramesWithoutPulse": synchrony.lost,
        "PulsesWithoutFrame": synchrony.extra,
    }


def _named(read: TimedTable, patterns: Sequence[str], others: Sequence[str] = ()) -> TimedTable:
    """Keep the columns that a model names. A wildcard does not take any of the `others`."""
    table = read.table
    names = [name for name in table.columns if name not in others or name in patterns]
    chosen = dict.fromkeys(n for each in patterns for n in chosen_in(table.path, each, names))
    columns = {name: line_values(table, name) for name in chosen}
    return replace(read, table=numeric_table(table.path, columns, len(table)))


def _stamps_the_frames(read: TimedTable, synchrony: Synchrony, frames: FrameTimes) -> bool:
    if read.times is None or read.times.size != frames.count:
        return False
    return bool(np.abs(synchrony.on_frames(read.times) - frames.times[0]).max() <= frames.step)


def signals_on_frames(
    log: Log,
    synchrony: Synchrony,
    paths: Sequence[Path],
    patterns: Sequence[str],
    frames: FrameTimes,
    share_its_clock: bool | None,
) -> list[TimedTable]:
    """Return what a model names of a log and of a run's other tables."""
    found = [
        _named(TimedTable(log.table, synchrony.on_frames(log.times)), patterns, log.spec.lines)
    ]
    known = list(log.table.columns)
    for path in (path for path in paths if path != log.table.path):
        read = read_timed(path, frames)
        known, read = known + list(read.table.columns), _named(read, patterns)
        is_timed = read.times is not None and read.table.columns and len(read.table) != frames.count
        if is_timed and share_its_clock is None and log.spec.frames:
            raise InputError(
                f"{path}: it is not known which clock its times are on. Set [triggers] signals to "
                f"true if it is that of {log.table.path.name}, or to false if it is the frames'."
            )
        if not read.table.columns:
            continue
        if share_its_clock and _stamps_the_frames(read, synchrony, frames):
            read = replace(read, times=None)
        elif not (is_timed and share_its_clock):
            read = on_frames(read, frames)
        if share_its_clock and read.times is not None:
            read = replace(read, times=synchrony.on_frames(read.times))
        found.append(read)
    for name in patterns:
        if name not in known and not is_wild(name):
            raise log.table.error(
                f"neither this nor another of the run's tables has a column {name!r}. "
                f"{suggest(name, known)}"
            )
    return found


def read_triggers(
    log: Any,
    conditions: dict[str, str],
    *,
    frames: str | None = None,
    recording: Any = None,
    rate: float | None = None,
    polarity: dict[str, str] | None = None,
    merge_gap: float | None = None,
    anchor: str | None = None,
) -> pd.DataFrame:
    """Find the events in a log of sampled trigger lines.

    The rules for noisy or unusual lines are given in docs/formats.md.

    Parameters
    ----------
    log : path or DataFrame
        A table with one column per line and a `time` column in seconds, a MATLAB or HDF5 file of
        such vectors, or BIDS's _stim or _physio file.
    conditions : dict
        The line of each condition, as in `{"whisker": "whisker_ttl"}`.
    frames : str, optional
        The line that pulses at the start of each frame of `recording`. Without it, the log is taken
        to be on the frames' clock already.
    recording : DataArray or path, optional
        The recording whose frame times those pulses are matched to. It is needed with `frames`.
    rate : float, optional
        The samples per second of a log that has no time column.
    polarity : dict, optional
        The level at which a line is on, "high" or "low", as in `{"whisker_ttl": "low"}`. By default
        a line is taken to be off at the level at which the log starts and ends.
    merge_gap : float, optional
        Pulses up to this many seconds apart make one event. By default pulses are merged only if
        they come in clear trains.
    anchor : {"first", "last"}, optional
        The frame that is certain to have its pulse. It is needed if the other end of the log has
        too few or too many frame pulses.

    Returns
    -------
    DataFrame
        One row per event, in order of time: `onset` and `duration` in seconds on the frames' clock,
        and `trial_type`. A time t of the log is `(t - attrs["offset"]) / (1 + attrs["drift"])` on
        that clock.

    Examples
    --------
    A simulated log of 100 samples per second has two pulses of 5 V.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from fusiglm import read_triggers
    >>> log = pd.DataFrame({"time": np.arange(6000) / 100, "ttl": 0.0})
    >>> log.loc[1000:1499, "ttl"] = log.loc[4000:4499, "ttl"] = 5.0
    >>> read_triggers(log, {"whisker": "ttl"})
       onset  duration trial_type
    0   10.0       5.0    whisker
    1   40.0       5.0    whisker
    """
    settings = {"rate": rate, "polarity": polarity or {}, "merge_gap": merge_gap, "anchor": anchor}
    spec = LinesSpec.check({"conditions": conditions, "frames": frames} | settings)
    if isinstance(log, pd.DataFrame):
        numeric = log.reset_index(drop=not log.index.name).select_dtypes(
            ["number", "bool"], "timedelta"
        )
        lines = log_of_columns({str(n): c.to_numpy(np.float64) for n, c in numeric.items()})
    else:
        lines = read_lines(absolute(log), spec.lines)
    if isinstance(recording, str | os.PathLike):
        recording = open_recording(recording)
    elif recording is not None:
        from fusiglm.io.images.labelled import recording_of

        recording = recording_of(recording, "recording")
    read = Log.of(*lines, spec)
    events = read.events(synchrony := read.synchrony(recording))
    events.attrs = {"offset": synchrony.offset, "drift": synchrony.rate - 1}
    return events
