"""The rows, columns and labels of a study that its analysis does not use, or may misread."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from fusiglm.checks.outline import covariate_columns
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.intake.event_rows import OFFSETS
from fusiglm.core.intake.joins import absent
from fusiglm.core.intake.labels import likeness, look_alike, nearest
from fusiglm.io.bids_names import inherited
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.studies.reader import (
    ENTITY_COLUMNS,
    MAP_FILES,
    RUN_FILES,
    key_of,
    labels_of,
    read_rows,
)
from fusiglm.io.studies.study import Study, Unused
from fusiglm.io.tables.table import Table, matching
from fusiglm.io.tables.tables import read_header
from fusiglm.io.text import read_json
from fusiglm.specs.model import FirstLevelSection, ModelSpec

# Other words for the columns of a table of runs or maps.
_SYNONYMS = {"day": "session", "roi": "regions", "atlas": "regions", "motion": "confounds"}
_SYNONYMS |= {"ses": "session", "varcope": "variance", "var": "variance", "onsets": "events"}
_FILE_WORDS = {"file", "path", "name", "filename", "id", "label", "number", "no"}
_SECONDS = ("s", "sec", "second", "seconds")


def _meant_for(name: str, free: Sequence[str]) -> str | None:
    """Return the standard column, among those that a table lacks, that a name resembles."""
    words = [word.removesuffix("s") for word in re.split(r"[\s_-]+", name.lower())]
    alike = [role for role in free if role.removesuffix("s") in words and set(words) & _FILE_WORDS]
    synonym = _SYNONYMS.get(likeness(name))
    return nearest(name, free, 0.8) or (synonym if synonym in free else next(iter(alike), None))


def _columns(table: Table, study: Study, needed: set[str]) -> Iterator[Unused]:
    keys = {key_of(table, entity) for entity in ("subject", "session")}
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
        yield Unused(name, "it has no participant_id column to join by", warns=True)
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
    with warnings.catch_warnings(), suppress(InputError):
        # The designs give these warnings, and the checks these errors.
        warnings.simplefilter("ignore")
        for paths in dict.fromkeys(tuple(run.events) for run in study.runs if run.events):
            events |= dict.fromkeys(read_events(paths, first.condition_column))
        for path in {run.files["confounds"] for run in study.runs if "confounds" in run.files}:
            confounds |= dict.fromkeys(read_header(path))
    used = ["onset", "duration", "trial_type", "modulation", *OFFSETS, *(first.modulators or ())]
    if idle := [name for name in events if name not in used]:
        yield Unused(f"the events' columns {listing(idle, 60)}", "they are not in modulators")
    patterns = ["time", *(first.confounds or ()), *first.regressors, *first.censor_columns]
    used = [name for pattern in patterns for name in matching(pattern, confounds)]
    if idle := sorted(name for name in confounds if name not in used):
        yield Unused(f"the confounds' columns {listing(idle, 60)}", "the model does not name them")
    if study.path.is_dir():
        for run in study.runs:
            _check_stated_units(run.main)


def _warn_of_alike_labels(study: Study) -> None:
    for key in sorted({key for run in study.runs for key in run.entities} - {"run"}):
        for alike in look_alike(run.entities[key] for run in study.runs if key in run.entities):
            warn(
                f"the labels {listing(f'{key}-{label}' for label in alike)} differ only by zeros, "
                "case or spacing, and are analysed apart. If they are one, spell it in one way."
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
    return list(dict.fromkeys(unused))
