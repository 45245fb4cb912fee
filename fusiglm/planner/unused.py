"""The rows, columns and labels of a study that its analysis does not use, or may misread."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.intake.event_rows import OFFSETS
from fusiglm.core.intake.joins import absent
from fusiglm.core.intake.labels import likeness, look_alike, nearest
from fusiglm.io.bids_names import inherited, is_from_raw
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.studies.reader import (
    ENTITY_COLUMNS,
    MAP_FILES,
    RUN_FILES,
    condition_key,
    key_of,
    labels_of,
    raw_study,
    read_rows,
)
from fusiglm.io.studies.signal_tables import column_names
from fusiglm.io.studies.study import CONDITION, Study, Unused
from fusiglm.io.studies.unused_files import raw_of
from fusiglm.io.tables.table import Table, matching
from fusiglm.io.text import read_json
from fusiglm.planner.conditions import event_tables
from fusiglm.planner.members import covariate_columns
from fusiglm.specs.model import FirstLevelSection, ModelSpec

# Other words for the columns of a table of runs or maps.
_SYNONYMS = {"day": "session", "roi": "regions", "atlas": "regions", "motion": "confounds"}
_SYNONYMS |= {"ses": "session", "varcope": "variance", "var": "variance", "onsets": "events"}
_SYNONYMS |= dict.fromkeys(("xfm", "warp", "transformation", "registration"), "transform")
_FILE_WORDS = {"file", "path", "name", "filename", "id", "label", "number", "no"}
_TIMING = ("repetitiontime", "tr", "rate", "framerate", "fs", "delayaftertrigger")
_FEW = 6
_SECONDS = ("s", "sec", "second", "seconds")


def _meant_for(name: str, free: Sequence[str]) -> str | None:
    """Return the standard column, among those that a table lacks, that a name resembles."""
    words = [word.removesuffix("s") for word in re.split(r"[\s_-]+", name.lower())]
    alike = [role for role in free if role.removesuffix("s") in words and set(words) & _FILE_WORDS]
    synonym = _SYNONYMS.get(likeness(name))
    return nearest(name, free, 0.8) or (synonym if synonym in free else next(iter(alike), None))


def _condition_keys(table: Table, study: Study) -> list[str]:
    """Return the column that tells an animal's maps apart, if there is one."""
    key = condition_key(table)
    return [key] if key and CONDITION in study.runs[0].entities else []


def _pooled_levels(table: Table, name: str, study: Study) -> list[Any]:
    """Return a column's repeated values, if the rows that are averaged differ in them."""
    values = table.loose(name)
    # Beside recordings, a number is more likely a measurement than a condition.
    kinds = str | float if study.of_maps else str
    levels = Counter(value for value in values if isinstance(value, kinds))
    columns = [labels_of(table, each) for each in ("subject", "session", "task")]
    columns += [table.text(key) for key in _condition_keys(table, study)]
    keys = zip(*columns, strict=True)
    pairs = {(key, value) for key, value in zip(keys, values, strict=True) if value in levels}
    is_mixed = len(pairs) > len({key for key, _ in pairs})
    if not is_mixed:
        return []
    if study.of_maps:
        return list(levels) if 2 * len(levels) <= levels.total() else []
    return list(levels) if len(levels) <= _FEW and min(levels.values()) > 1 else []


def _columns(table: Table, study: Study, needed: set[str]) -> Iterator[Unused]:
    keys = {key_of(table, entity) for entity in ("subject", "session")}
    keys.update(_condition_keys(table, study))
    roles: list[str] = []
    if table.path == study.path:
        roles = [*ENTITY_COLUMNS, *(MAP_FILES if study.of_maps else RUN_FILES)]
    free = [role for role in roles if key_of(table, role) is None]
    idle = []
    for name in (name for name in table.columns if name not in {*keys, *roles, *needed}):
        what = f"the column {name!r} of {table.path.name}"
        if meant := _meant_for(name, free):
            yield Unused(what, f"the nearest name that is used is {meant!r}", warns=True)
        elif name in ("subject", "participant_id"):
            key = key_of(table, "subject")
            differs = labels_of(table, "subject") != [
                label and label.removeprefix("sub-") for label in table.text(name)
            ]
            yield Unused(what, f"the subjects' labels are those of {key!r}", warns=differs)
        elif roles and likeness(name) in _TIMING:
            yield Unused(what, "timing comes from each recording's sidecar or header", warns=True)
        elif roles and (levels := _pooled_levels(table, name, study)):
            why = f"rows of one animal that differ in it ({listing(levels)}) are averaged"
            better = "condition" if study.of_maps else "session or task"
            yield Unused(what, f"{why}; to keep them apart, name it {better}", warns=True)
        elif roles and name in (*RUN_FILES, *MAP_FILES):
            kind = "maps" if study.of_maps else "runs"
            yield Unused(what, f"a table of {kind} has no use for it", warns=True)
        else:
            idle.append(name)
    if idle:
        what = "a sessions table" if study.tables[table.path] else table.path.name
        yield Unused(f"the columns {listing(idle, 60)} of {what}", "the model does not name them")


def _participants(table: Table, whole: Study) -> Iterator[Unused]:
    rows, name = list(filter(None, labels_of(table, "subject"))), table.path.name
    if key_of(table, "subject") is None:
        yield Unused(
            name,
            f"it has no participant_id column to join by, only {listing(table.columns, 4)}",
            warns=True,
        )
        return
    if extra := [label for label in rows if label not in whole.subjects]:
        what = f"the rows of {listing(f'sub-{label}' for label in extra)} in {name}"
        yield Unused(what, "no recording has that label", warns=True)
    if lacking := [label for label in whole.subjects if label not in rows]:
        warn(f"{name}: {absent(lacking, rows)}")


def _sessions(table: Table, whole: Study, subject: str) -> Iterator[Unused]:
    recorded = {run.session for run in whole.runs if run.subject == subject}
    if extra := [s for s in filter(None, labels_of(table, "session")) if s not in recorded]:
        what = f"the rows of {listing(f'ses-{label}' for label in extra)} in {table.path.name}"
        yield Unused(what, "no recording has that label", warns=bool(recorded))


def _check_stated_units(recording: Path) -> None:
    for path in inherited(recording, "events", (".json",)):
        with suppress(InputError, AttributeError):
            for column, about in read_json(path).items():
                unit = about.get("Units", "s") if column in ("onset", "duration") else "s"
                if str(unit).lower() not in _SECONDS:
                    warn(f"{path.name} gives {column} in {unit!r}, but it was read as seconds.")


def _run_columns(study: Study, first: FirstLevelSection) -> Iterator[Unused]:
    events: dict[str, None] = {}
    confounds: dict[str, None] = {}
    # The designs give these warnings, and the checks these errors.
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        for paths in event_tables(study.runs):
            events |= dict.fromkeys(read_events(paths, first.condition_column))
        for path in {path for run in study.runs for path in run.confounds}:
            confounds |= dict.fromkeys(column_names(path))
    used = ["onset", "duration", "trial_type", "modulation", *OFFSETS, *(first.modulators or ())]
    if idle := [name for name in events if name not in used]:
        yield Unused(f"the events' columns {listing(idle, 60)}", "they are not in modulators")
    patterns = ["time", *first.signal_patterns]
    used = [name for pattern in patterns for name in matching(pattern, confounds)]
    if idle := sorted(name for name in confounds if name not in used):
        yield Unused(f"the confounds' columns {listing(idle, 60)}", "the model does not name them")
    if study.path.is_dir():
        for run in study.runs:
            _check_stated_units(run.main)


def _warn_of_alike_labels(study: Study) -> None:
    for key in sorted({key for run in study.runs for key in run.entities} - {"run"}):
        for alike in look_alike(run.entities[key] for run in study.runs if key in run.entities):
            labels = alike if key == CONDITION else [f"{key}-{label}" for label in alike]
            warn(
                f"the labels {listing(labels)} differ only by zeros, "
                "case or spacing, and are analysed apart. If they are one, spell it in one way."
            )


def _seconds(path: Path) -> tuple[float, float, float]:
    """Return when a recording starts, how long it is, and its step."""
    with warnings.catch_warnings(action="ignore"):
        clock = open_recording(path).clocks()[0]
    return clock.times[0], clock.times.size * clock.step, clock.step


def _warn_of_shortened_runs(study: Study) -> None:
    """Warn if preprocessing has dropped frames, and the onsets still count from the raw start."""
    raw = raw_study(study.path) if study.path.is_dir() else None
    if not raw:
        return
    for run in study.runs:
        original = raw_of(run, raw)
        if not original or not run.events or not is_from_raw(run.events[0], run.main):
            continue
        with suppress(InputError):
            (start, length, step), (first, whole, _) = map(_seconds, (run.main, original.main))
            if whole - length > 0.9 * step and abs(start - first) < step:
                warn(
                    f"{run.main.name} is {whole - length:.3g} s shorter than its raw recording, "
                    "whose events it takes. If its first frames were removed, give it events or "
                    "VolumeTiming of its own."
                )


def find_unused(whole: Study, study: Study, model: ModelSpec) -> list[Unused]:
    """Return all that is left out of `study`, which is the part of `whole` that a model selects."""
    unused = list(study.unused)
    needed = {model.fixed_effects.session_column or ""}
    with suppress(InputError):
        needed |= {name for name, _ in covariate_columns(model)}
    for path, subject in study.tables.items():
        try:
            table = read_rows(path)
        except InputError as error:  # That stops the run only if the model needs the table.
            unused.append(Unused(path.name, f"it cannot be read ({error})", warns=True))
            continue
        unused += _columns(table, study, needed)
        if subject:
            unused += _sessions(table, whole, subject)
        elif path != study.path:
            unused += _participants(table, whole)
    if model.first_level and not study.of_maps:
        unused += _run_columns(study, model.first_level)
    _warn_of_alike_labels(study)
    _warn_of_shortened_runs(study)
    return list(dict.fromkeys(unused))
