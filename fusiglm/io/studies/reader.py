"""Finding the runs of a BIDS folder, a table of runs or a table of maps."""

import glob
import statistics
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fusiglm.core.errors import InputError, Problems, listing, warn
from fusiglm.core.intake.labels import doubtful, is_placeholder, look_alike, may_be_placeholder
from fusiglm.io.bids_names import disagree, entities_in, raw_dataset
from fusiglm.io.studies.bids import read_bids
from fusiglm.io.studies.model_file import resolve
from fusiglm.io.studies.study import AUTO, CONDITION, Run, Study, group_by, natural, numbered_roles
from fusiglm.io.studies.unused_files import find_unused, unused_of_raw
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike, absolute, file_size

ENTITY_COLUMNS = {"subject": "sub", "session": "ses", "task": "task", "run": "run"}
RUN_FILES = ("recording", "events", "confounds", "mask", "regions", "transform")
MAP_FILES = ("effect", "variance", "transform")
STUDY_COLUMNS = (*ENTITY_COLUMNS, "participant_id", "session_id", *RUN_FILES, *MAP_FILES)
_BIDS_KEYS = {"subject": "participant_id", "session": "session_id"}


def read_rows(path: Path) -> Table:
    """Read a table of runs, maps, participants or sessions."""
    table = read_table(path, STUDY_COLUMNS).without_comments()
    if "intercept" in table:
        raise table.error(
            "the covariate 'intercept' clashes with the design's constant. Rename it."
        )
    return table


def key_of(table: Table, entity: str) -> str | None:
    """Return the column of an entity. In a table that lists no files, BIDS's name comes first."""
    names = [entity, _BIDS_KEYS.get(entity, entity)]
    lists_files = RUN_FILES[0] in table or MAP_FILES[0] in table
    return next((name for name in (names if lists_files else names[::-1]) if name in table), None)


def labels_of(table: Table, entity: str) -> list[str | None]:
    """Return the labels of an entity, such as "subject", without their prefix."""
    if (name := key_of(table, entity)) is None:
        return [None] * len(table)
    prefix = f"{ENTITY_COLUMNS[entity]}-"
    return [
        None if label is None or is_placeholder(label) else label.removeprefix(prefix)
        for label in table.text(name)
    ]


def _files(folder: Path, role: str, text: str | None) -> dict[str, Path]:
    if text is None:
        return {}
    path = resolve(folder, text)
    if path.exists():
        return {role: path}
    if (role, text) == ("transform", str(AUTO)):
        return {role: AUTO}
    if may_be_placeholder(text) or text.lower() == "none":
        return {}
    if role in ("transform", "confounds"):
        paths = [resolve(folder, p.strip()) for p in text.split(";") if p.strip()]
    elif role == "events" and "*" in path.name:
        pattern = "*".join(map(glob.escape, str(path).split("*")))
        paths = list(map(Path, sorted(glob.glob(pattern), key=natural))) or [path]
    else:
        paths = [path]
    return numbered_roles(role, paths)


def _check_labels(table: Table, labels: dict[str, list[str | None]]) -> None:
    for alike in look_alike(filter(None, labels["sub"])):
        raise table.error(
            f"the subjects {listing(alike)} differ only by zeros, case or spacing. A spreadsheet "
            "may have split one animal in two. Spell each label in one way, and tell different "
            "animals apart by more."
        )
    for key, column in labels.items():
        if unsure := doubtful(filter(None, column)):
            warn(
                f"{table.path.name}: {listing(unsure)} was taken as a {key} label. If it stands "
                "for none, leave the cell empty."
            )


def condition_key(table: Table) -> str | None:
    """Return the column of conditions. It keeps its spelling, since a formula may name it."""
    return next((name for name in table.columns if name.lower() == "condition"), None)


def _conditions(table: Table, labels: dict[str, list[str | None]]) -> list[str | None]:
    """Return the maps' conditions, if any animal has several. Otherwise they are a covariate."""
    if (key := condition_key(table)) is None:
        return []
    conditions = [None if is_placeholder(c or "") else c for c in table.text(key)]
    rows = {row for row in zip(labels["sub"], labels["task"], conditions, strict=True) if row[2]}
    if len({row[:2] for row in rows}) == len(rows):
        return []
    if None in conditions:
        raise table.error("the condition is missing. Fill it in.", conditions.index(None))
    return conditions


def _warn_of_extra_maps(path: Path, runs: list[Run]) -> None:
    """Warn of a condition that has more maps than is usual, as when one is mislabelled."""
    alike = group_by(runs, lambda run: tuple(run.entities.items())).values()
    usual = statistics.median_low(map(len, alike))
    crowded = [same for same in alike if len(same) > usual]
    for same in crowded:
        warn(
            f"{path.name}: subject {same[0].subject!r} has {len(same)} maps of the condition "
            f"{same[0].entities[CONDITION]!r}, which are averaged. Check their conditions, or "
            "number them in a column named run."
        )


def _warn_of_mispairing(path: Path, runs: list[Run]) -> None:
    """Warn of a file whose name says that it belongs to another row, as after a fill-down."""
    subjects = {run.subject for run in runs}
    for run in runs:
        for role, file in run.files.items():
            if len(runs) > 1 and all(other.files.get(role) == file for other in runs):
                continue
            named = entities_in(file.name).get("sub")
            is_per_run = role in ("events", "confounds", "variance", "transform")
            if named in subjects - {run.subject} or (
                is_per_run and disagree(file.name, run.main.name)
            ):
                warn(
                    f"{path.name}: the row of subject {run.subject!r} with {run.main.name} has "
                    f"{file.name} as its {role}, whose labels are another row's. Check it."
                )


def _read_study_table(path: Path) -> Study:
    table, problems = read_rows(path), Problems()
    roles = RUN_FILES if "recording" in table else MAP_FILES
    labels = {key: labels_of(table, name) for name, key in ENTITY_COLUMNS.items()}
    if roles[0] not in table or not any(labels["sub"]):
        raise table.error(
            "a study table needs rows under the columns subject, recording and events, or subject "
            f"and effect (found: {listing(table.columns)}). Add them."
        )
    if roles is MAP_FILES and (conditions := _conditions(table, labels)):
        labels[CONDITION] = conditions
    _check_labels(table, labels)
    cells = {role: table.text(role) for role in roles if role in table}
    runs = []
    for row in range(len(table)):
        entities = {key: label for key, column in labels.items() if (label := column[row])}
        files: dict[str, Path] = {}
        for role, column in cells.items():
            files |= _files(path.parent, role, column[row])
        if "sub" not in entities or roles[0] not in files:
            problems.add(
                str(table.error(f"the subject or {roles[0]} is missing. Fill it in.", row))
            )
        runs.append(Run(entities, files))
    problems.raise_any()
    for file, same in group_by(runs, lambda run: run.main).items():
        if len(same) > 1:
            warn(f"{path.name} lists {file.name} {len(same)} times, as if independent. Check it.")
    _warn_of_mispairing(path, runs)
    if CONDITION in labels:
        _warn_of_extra_maps(path, runs)
    return Study(path, tuple(_numbered(runs)), {path: ""})


def _numbered(runs: list[Run]) -> list[Run]:
    """Number the runs that only their paths tell apart, in the order of those."""
    numbered = []
    for same in group_by(sorted(runs, key=Run.order), lambda r: tuple(r.entities.items())).values():
        if len(same) > 1 and "run" not in same[0].entities:
            same = [
                replace(run, entities=run.entities | {"run": f"{number:02d}"})
                for number, run in enumerate(same, start=1)
            ]
        numbered += same
    return numbered


def raw_study(root: Path) -> Study | None:
    """Return the raw dataset of a derivative, if it has one that can be read."""
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        if raw := raw_dataset(root):
            return read_bids(raw)
    return None


def _read_folder(root: Path) -> Study:
    study = read_bids(root)
    unused = find_unused(study)
    if not study.runs:
        lines = [str(file) for file in unused if file.warns][:5]
        raise InputError(
            f"{root}: no recording was found. A BIDS study has sub-*/[ses-*/]fusi/*_pwd.nii.gz or "
            "func/*_bold.nii.gz; for another layout, give a table of runs."
            + "".join(f"\n{line}" for line in lines)
        )
    if raw := raw_study(root):
        unused += unused_of_raw(study, raw)
    return replace(study, unused=tuple(unused))


def read_study(path: PathLike) -> Study:
    path = absolute(path)
    file_size(path)
    study = _read_folder(path) if path.is_dir() else _read_study_table(path)
    problems = Problems()
    for same in group_by(study.runs, lambda run: frozenset(run.entities.items())).values():
        if len(same) > 1:
            problems.add(
                f"{same[1].main}: it has the same subject, session, task and run as "
                f"{same[0].main}. Remove one, or give it another run label."
            )
    problems.raise_any()
    return replace(study, runs=tuple(sorted(study.runs, key=Run.order)))
