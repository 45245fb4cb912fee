"""What a rig's own files hold: the array of frames, and the lines of a log."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusiglm.core.errors import InputError
from fusiglm.core.intake.pulses import find_pulses
from fusiglm.io.bids_names import ARRAYS, split_extension
from fusiglm.io.images.convert import candidates_for_frames, open_variables
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.studies.logs import read_lines
from fusiglm.io.studies.study import Run, with_role
from fusiglm.models.triggers import line_values

_FEWEST_SAMPLES, _FEWEST_FRAMES = 200, 30
_OF_FRAMES = re.compile(r"frame|scan|fus|doppler|acq|vol", re.I)
_OF_A_CAMERA = re.compile(r"cam|video|eye|pupil", re.I)
_WIRING = re.compile(r"^(ttl|trig(ger)?)[-_ ]+(?=\D)|(?<=.)[-_ ]+(ttl|trig(ger)?|line)$", re.I)


@dataclass(frozen=True)
class FoundArray:
    name: str
    shape: tuple[int, ...]
    others: list[str]  # the file's other variables


@dataclass(frozen=True)
class FoundLines:
    conditions: dict[str, str]
    clocks: list[str]  # the lines that pulse steadily
    others: list[str]
    is_timed: bool

    @property
    def frames(self) -> str | None:
        own = [name for name in self.clocks if not _OF_A_CAMERA.search(name)]
        own = list(filter(_OF_FRAMES.search, own)) or own
        return own[0] if len(own) == 1 else None


def find_array(runs: Sequence[Run]) -> FoundArray | None:
    for run in (run for run in runs if split_extension(run.main.name)[1] in ARRAYS):
        with suppress(InputError), open_variables(run.main) as variables:
            for name in candidates_for_frames(variables):
                return FoundArray(name, variables[name].shape, [n for n in variables if n != name])
    return None


def _log_of(run: Run) -> Path | None:
    if not run.events:
        stimuli = (path for path in with_role(run.files, "continuous") if "_stim." in path.name)
        return next(stimuli, None)
    try:
        read_events(run.events)
    except InputError:
        return run.events[0]
    return None


def _lines_of(path: Path) -> FoundLines | None:
    table, stated = read_lines(path)
    if len(table) < _FEWEST_SAMPLES:
        return None
    times = np.arange(len(table), dtype=np.float64) if stated is None else stated
    found = FoundLines({}, [], [], stated is not None)
    for name in table.columns:
        try:
            intervals = np.diff(starts := find_pulses(times, line_values(table, name), name).starts)
        except InputError:
            starts = intervals = np.empty(0)
        is_steady = (
            starts.size >= _FEWEST_FRAMES
            and np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.2) > 0.97
        )
        # Stimuli may be as steady as frames, but are seldom as frequent.
        if is_steady and (_OF_FRAMES.search(name) or stated is None or np.median(intervals) < 3):
            found.clocks.append(name)
        elif starts.size:
            short = _WIRING.sub("", name)
            found.conditions[name if short in found.conditions else short] = name
        else:
            found.others.append(name)
    return found if found.conditions or found.clocks else None


def find_lines(runs: Sequence[Run]) -> FoundLines | None:
    """Look at the first log of each task, if the runs have logs in the place of events."""
    firsts = {run.analysis: run for run in runs[::-1]}
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        paths = [_log_of(run) for run in firsts.values()]
        each = [path and _lines_of(path) for path in paths[::-1]]
        if found := [own for own in each if own] if all(each) else None:
            conditions = {name: line for own in found for name, line in own.conditions.items()}
            others = [name for name in found[0].others if name not in conditions.values()]
            return FoundLines(conditions, found[0].clocks, others, found[0].is_timed)
    return None
