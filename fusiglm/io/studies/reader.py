"""Finding the runs of a BIDS folder, a table of runs or a table of maps."""

import os
from dataclasses import replace
from pathlib import Path

from fusiglm.core.errors import InputError, Problems, listing, warn
from fusiglm.io.bids_names import DATA_FOLDERS, inherited, parse_name, split_extension
from fusiglm.io.images.recordings import LABELLED
from fusiglm.io.studies.model_file import resolve
from fusiglm.io.studies.study import Run, Study, group_by
from fusiglm.io.tables.tables import Table, read_table
from fusiglm.io.text import PathLike, absolute, file_size

_ENTITY_COLUMNS = {"subject": "sub", "session": "ses", "task": "task", "run": "run"}
_RUN_FILES = ("recording", "events", "confounds", "mask", "regions")
_MAP_FILES = ("effect", "variance")
STUDY_COLUMNS = (*_ENTITY_COLUMNS, "participant_id", "session_id", *_RUN_FILES, *_MAP_FILES)
_TABLES = (".tsv", ".csv", ".xlsx")


def _most_specific(paths: list[Path]) -> Path | None:
    rivals = [p for p in paths if p.parent == paths[-1].parent and p.stem == paths[-1].stem]
    if len(rivals) > 1:
        raise InputError(f"{rivals[0]}: {rivals[1].name} has the same name. Remove one of them.")
    return paths[-1] if paths else None


def _bids_run(path: Path, entities: dict[str, str]) -> Run:
    series = inherited(path, "timeseries", _TABLES, desc="confounds")
    files = {
        "recording": path,
        "events": _most_specific(inherited(path, "events", _TABLES)),
        "confounds": _most_specific([p for p in series if "desc-confounds" in p.name]),
    }
    return Run(entities, {role: file for role, file in files.items() if file})


def _read_bids(root: Path) -> Study:
    runs, problems = [], Problems()
    subjects = sorted(folder for folder in root.glob("sub-*") if folder.is_dir())
    for parent in (p for subject in subjects for p in (subject, *sorted(subject.glob("ses-*")))):
        place = dict(part.split("-", 1) for part in parent.relative_to(root).parts)
        for folder, suffix in ((parent / name, s) for name, s in DATA_FOLDERS.items()):
            for name in sorted(os.listdir(folder)) if folder.is_dir() else ():
                stem, extension = split_extension(name)
                is_image = extension in (".nii", ".nii.gz", ".img", *LABELLED)
                if name.startswith(".") or not is_image or not stem.endswith(f"_{suffix}"):
                    continue
                entities = (parse_name(stem) or ({}, ""))[0]
                if entities.get("sub") is None or place | entities != entities | place:
                    problems.add(
                        f"{folder / name}: the name is not of the form sub-<label>_..._{suffix}, "
                        "or disagrees with its folders. Rename or move it."
                    )
                    continue
                with problems.gather():
                    runs.append(_bids_run(folder / name, place | entities))
    problems.raise_any()
    if not runs:
        raise InputError(
            f"{root}: no recording was found. A BIDS study has sub-*/[ses-*/]fusi/*_pwd.nii.gz or "
            "func/*_bold.nii.gz; for another layout, give a table of runs."
        )
    tables = {root / "participants.tsv": ""}
    tables |= {folder / f"{folder.name}_sessions.tsv": folder.name[4:] for folder in subjects}
    return Study(root, tuple(runs), {path: who for path, who in tables.items() if path.exists()})


def labels_of(table: Table, entity: str) -> list[str | None]:
    """Return the labels of "subject" or "session", under either name and without their prefix."""
    alias = {"subject": "participant_id", "session": "session_id"}.get(entity)
    name = entity if entity in table else alias
    if name is None or name not in table:
        return [None] * len(table)
    prefix = f"{_ENTITY_COLUMNS[entity]}-"
    return [label and label.removeprefix(prefix) for label in table.text(name)]


def refuse_intercept(table: Table) -> None:
    if "intercept" in table:
        raise table.error(
            "the covariate 'intercept' clashes with the design's constant. Rename it."
        )


def _read_study_table(path: Path) -> Study:
    table, problems = read_table(path, STUDY_COLUMNS), Problems()
    roles = _RUN_FILES if "recording" in table else _MAP_FILES
    labels = {key: labels_of(table, name) for name, key in _ENTITY_COLUMNS.items()}
    if roles[0] not in table or not any(labels["sub"]):
        raise table.error(
            "a study table needs rows under the columns subject, recording and events, or subject "
            f"and effect (found: {listing(table.columns)}). Add them."
        )
    refuse_intercept(table)
    cells = {role: table.text(role) for role in roles if role in table}
    runs = []
    for row in range(len(table)):
        entities = {key: label for key, column in labels.items() if (label := column[row])}
        files = {role: resolve(path.parent, t) for role, c in cells.items() if (t := c[row])}
        if "sub" not in entities or roles[0] not in files:
            problems.add(
                str(table.error(f"the subject or {roles[0]} is missing. Fill it in.", row))
            )
        runs.append(Run(entities, files))
    problems.raise_any()
    for file, same in group_by(runs, lambda run: run.main).items():
        if len(same) > 1:
            warn(f"{path.name} lists {file.name} {len(same)} times, as if independent. Check it.")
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


def read_study(path: PathLike) -> Study:
    path = absolute(path)
    file_size(path)
    study = _read_bids(path) if path.is_dir() else _read_study_table(path)
    problems = Problems()
    for same in group_by(study.runs, lambda run: frozenset(run.entities.items())).values():
        if len(same) > 1:
            problems.add(
                f"{same[1].main}: it has the same subject, session, task and run as "
                f"{same[0].main}. Remove one, or give it another run label."
            )
    problems.raise_any()
    return replace(study, runs=tuple(sorted(study.runs, key=Run.order)))
