"""The runs of a BIDS folder, each with the tables that it inherits."""

import os
from contextlib import suppress
from pathlib import Path

from fusiglm.core.errors import InputError, Problems, warn
from fusiglm.io.bids_names import (
    DATA_FOLDERS,
    LABELLED,
    continuous_recordings,
    entities_in,
    inherited,
    is_from_raw,
    parse_name,
    raw_dataset,
    split_extension,
)
from fusiglm.io.studies.study import Run, Study, numbered_roles
from fusiglm.io.tables.tables import read_header
from fusiglm.io.text import normalised

RECORDINGS = (".nii", ".nii.gz", ".img", *LABELLED)
TABLES = (".tsv", ".csv", ".xlsx")


def _most_specific(paths: list[Path], recording: Path) -> Path | None:
    """Choose among the tables that apply. BIDS allows only one in each folder."""
    if not paths:
        return None
    *others, best = paths
    for rival in others:
        is_closer = entities_in(rival.name).keys() > entities_in(best.name).keys()
        is_replaced = is_from_raw(rival, recording) and not is_from_raw(best, recording)
        if is_closer and is_replaced and rival.read_bytes() != best.read_bytes():
            warn(f"the derivative's {best.name} takes the place of the raw data's {rival.name}.")
    beside = [path for path in others if path.parent == best.parent]
    for rival in beside:
        if rival.stem == best.stem:
            raise InputError(f"{rival}: {best.name} has the same name. Remove one of them.")
        if rival.read_bytes() == best.read_bytes():
            continue
        if not entities_in(rival.name).keys() < entities_in(best.name).keys():
            raise InputError(
                f"{rival}: both this and {best.name} apply to {recording.name}, and BIDS allows "
                "one in a folder. Remove one, or give each all its recording's labels."
            )
        warn(f"{rival.name} and {best.name} both apply to a run. The second was used.")
    return best


def inherited_confounds(path: Path) -> list[Path]:
    return [
        table
        for suffix in ("regressors", "timeseries")  # before and after fMRIPrep 20.2
        for table in inherited(path, suffix, TABLES, desc="confounds")
    ]


def _run(path: Path, entities: dict[str, str]) -> Run:
    events = inherited(path, "events", TABLES)
    confounds = [table for table in inherited_confounds(path) if "desc-confounds" in table.name]
    confounds = [p for p in confounds if p.stem.endswith("timeseries")] or confounds
    files = {
        "recording": path,
        "events": _most_specific(events, path),
        "confounds": _most_specific(confounds, path),
    }
    found = {role: file for role, file in files.items() if file}
    return Run(entities, found | numbered_roles("continuous", continuous_recordings(path)))


def _labels(entities: dict[str, str]) -> dict[str, str]:
    return {key: normalised(label) for key, label in entities.items()}


def _runs_in(parent: Path, root: Path, problems: Problems) -> list[Run]:
    """Return the runs of a subject's or a session's folder."""
    runs, place = [], _labels(dict(p.split("-", 1) for p in parent.relative_to(root).parts))
    for folder in (parent / name for name in DATA_FOLDERS):
        if not folder.is_dir():
            continue
        suffix = DATA_FOLDERS[folder.name]
        for name in sorted(os.listdir(folder)):
            stem, extension = split_extension(name)
            is_recording = extension in RECORDINGS and stem.endswith(f"_{suffix}")
            if name.startswith(".") or not is_recording:
                continue
            entities = _labels((parse_name(stem) or ({}, ""))[0])
            if entities.get("sub") is None or place | entities != entities | place:
                problems.add(
                    f"{folder / name}: the name is not of the form sub-<label>_..._{suffix}, "
                    "or disagrees with its folders. Rename or move it."
                )
                continue
            with problems.gather():
                runs.append(_run(folder / name, place | entities))
    return runs


def _add_to_each_other(tables: list[Path]) -> bool:
    """Say whether a derivative's table and the raw data's have no covariate in common."""
    with suppress(InputError):
        if len(tables) == 2:
            own, raw = map(set, map(read_header, tables))
            return own & raw <= {"participant_id", "session_id"}
    return False


def read_bids(root: Path) -> Study:
    runs, problems = [], Problems()
    subjects = sorted(folder for folder in root.glob("sub-*") if folder.is_dir())
    for subject in subjects:
        for parent in (subject, *sorted(p for p in subject.glob("ses-*") if p.is_dir())):
            runs += _runs_in(parent, root, problems)
    problems.raise_any()
    names = {"participants.tsv": ""}
    names |= {f"{s.name}/{s.name}_sessions.tsv": normalised(s.name[4:]) for s in subjects}
    homes = list(filter(None, (root, raw_dataset(root))))
    tables: dict[Path, str] = {}
    for name, who in names.items():
        found = [home / name for home in homes if (home / name).exists()]
        tables |= dict.fromkeys(found if _add_to_each_other(found) else found[:1], who)
    return Study(root, tuple(runs), tables)
