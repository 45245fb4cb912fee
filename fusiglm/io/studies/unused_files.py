"""What a BIDS folder holds that looks like data, and that no run uses."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fusiglm.core.intake.labels import likeness, nearest
from fusiglm.io.bids_names import (
    ARRAYS,
    DATA_FOLDERS,
    companions,
    entities_in,
    inherited,
    split_extension,
)
from fusiglm.io.studies.bids import RECORDINGS, TABLES, inherited_confounds
from fusiglm.io.studies.study import Run, Study, Unused

_NOT_THE_STUDY = ("derivatives", "sourcedata", "code", "stimuli", "phenotype", "docs", "logs")
# BIDS's folders for other kinds of data.
_OTHER_DATA = (
    "anat",
    "angio",
    "susi",
    "fmap",
    "dwi",
    "perf",
    "pet",
    "beh",
    "eeg",
    "ieeg",
    "meg",
    "micr",
    "motion",
    "nirs",
    "mrs",
    "figures",
    "log",
)
_TO_CONVERT = (*ARRAYS, ".scan", ".gii", ".dcm")
_TEXTS = (*TABLES, ".json", ".txt", ".xls", ".tsv.gz", ".par", ".1d")
_WANTED = ("pwd", "bold", "events", "participants", "sessions", "confounds", "regressors")
# What is at home beside a recording, and is nothing that a run would take unasked.
_OTHER_SUFFIXES = ("mask", "dseg", "probseg", "boldref", "pwdref", "ref", "sbref", "xfm", "phase")


def _walk(root: Path) -> Iterator[Path]:
    """Yield the files, and the stores that are folders, of the dataset itself."""
    seen = set()
    for folder, names, files in os.walk(root, followlinks=True):
        stores = [name for name in names if name.lower().endswith(".zarr")]
        skipped = {*stores, *(_NOT_THE_STUDY if folder == str(root) else ())}
        names[:] = sorted(name for name in names if name not in skipped and name[0] != ".")
        # An output or a work folder may well lie in the study, and a link may lead in a circle.
        is_ours = folder != str(root) and os.path.isdir(os.path.join(folder, ".fusiglm"))
        if is_ours or os.path.realpath(folder) in seen:
            names.clear()
            continue
        seen.add(os.path.realpath(folder))
        yield from (Path(folder, name) for name in sorted([*files, *stores]) if name[0] != ".")


def _usual_folder(name: str, depth: int) -> str:
    if found := re.fullmatch(r"(sub|ses)(?:ject|sion)?[-_ ]?(.+)", name, re.I):
        return f"{found[1].lower()}-{found[2]}"
    return (nearest(name, DATA_FOLDERS, 0.6) or "fusi") if depth else f"sub-{name}"


def _usual_name(parts: tuple[str, ...]) -> str:
    """Return the nearest path at which a recording would have been taken."""
    *folders, name = parts
    subjects = [n for n, folder in enumerate(folders) if folder.lower().startswith("sub")]
    folders = folders[min(subjects, default=0) :]
    stem, extension = split_extension(name)
    usual = list(dict.fromkeys(_usual_folder(each, depth) for depth, each in enumerate(folders)))
    usual = usual or [f"sub-{entities_in(name).get('sub', '<label>')}"]
    usual += [] if usual[-1] in DATA_FOLDERS else ["func" if stem.endswith("bold") else "fusi"]
    words = [word for word in stem.partition(".")[0].split("_") if "-" in word] or usual[:1]
    ending = f"{DATA_FOLDERS[usual[-1]]}{extension if extension in RECORDINGS else '.nii.gz'}"
    return "/".join([*usual, "_".join([*words, ending])])


def _recording(parts: tuple[str, ...], suffix: str, extension: str) -> Unused:
    what = "/".join(parts)
    is_named = nearest(suffix.partition(".")[0], ("pwd", "bold"), 0.6)
    in_subject = len(parts) > 1 and parts[0].lower().startswith("sub")
    if suffix in _OTHER_SUFFIXES or not (is_named or in_subject):
        return Unused(what, "it is not a recording, and the model does not name it")
    if suffix.endswith("tseries") or extension == ".gii":
        return Unused(what, "CIFTI and GIFTI are not read", warns=True)
    if extension in _TO_CONVERT:
        return Unused(what, "its format needs `fusiglm convert`", warns=bool(is_named))
    return Unused(what, f"the nearest name of a recording is {_usual_name(parts)}", warns=True)


def _text(path: Path, study: Study, suffix: str, extension: str) -> Unused | None:
    what, kind = path.relative_to(study.path).as_posix(), nearest(suffix, _WANTED, 0.8)
    kind = next((k for k in ("confounds", "events") if k[:-1] in path.name.lower()), kind)
    kind = nearest(entities_in(path.name).get("desc", ""), ["confounds"], 0.8) or kind
    is_sidecar = kind in ("pwd", "bold")
    if extension == ".json" and not is_sidecar:
        return None  # It describes a table, or the dataset.
    if kind is None or (is_sidecar and extension != ".json"):
        return Unused(what, "it is no table that a run takes")
    if kind in ("participants", "sessions"):
        usual = "participants.tsv" if kind == "participants" else "sub-<label>_sessions.tsv"
        return Unused(what, f"the name that is read is {usual}", warns=True)
    by_name = {split_extension(run.main.name)[0].rpartition("_")[0]: run for run in study.runs}
    stem = split_extension(path.name)[0].rpartition("_")[0]
    run = by_name.get(nearest(stem.replace("_desc-confounds", ""), by_name, 0) or "")
    if run is None:
        return None
    start, _, own = split_extension(run.main.name)[0].rpartition("_")
    ending = {"events": "events.tsv", "pwd": f"{own}.json", "bold": f"{own}.json"}
    usual = f"{start}_{ending.get(kind, 'desc-confounds_timeseries.tsv')}"
    place = (run.main.parent / usual).relative_to(study.path).as_posix()
    return Unused(what, f"it applies to no recording; the nearest name that does is {place}", True)


def _overridden(study: Study) -> set[Path]:
    found: set[Path] = set()
    for run in study.runs:
        found.update(inherited(run.main, "events", TABLES), inherited_confounds(run.main))
    return found


def _empty_subjects(study: Study) -> Iterator[Unused]:
    analysed = {run.main.relative_to(study.path).parts[0] for run in study.runs}
    sessions = {run.main.parent.parent for run in study.runs}
    for folder in sorted(path for path in study.path.iterdir() if path.is_dir()):
        if likeness(folder.name).startswith("sub") and folder.name not in analysed:
            yield Unused(folder.name, "no recording was found in this folder", warns=True)
        elif folder.name in analysed:
            for session in sorted(set(folder.glob("ses-*")) - sessions):
                yield Unused(f"{folder.name}/{session.name}", "this session has no recording")


def _is_a_run(path: Path) -> bool:
    stem, extension = split_extension(path.name)
    return "task" in entities_in(path.name) and stem.endswith("_pwd") and extension in RECORDINGS


def _is_surface(path: Path) -> bool:
    return bool(re.search(r"_(space-fs|den-|hemi-)|tseries\.nii$|\.gii$", path.name))


def _whose(path: Path) -> dict[str, str]:
    """Return the labels that a recording keeps through preprocessing."""
    found = entities_in(path.name)
    return {
        key: likeness(found[key]) for key in ("sub", "ses", "task", "acq", "run") if key in found
    }


def raw_of(run: Run, raw: Study) -> Run | None:
    """Return the one raw run that a derivative's run was made from."""
    found = [each for each in raw.runs if _whose(each.main) == _whose(run.main)]
    return found[0] if len(found) == 1 else None


def unused_of_raw(study: Study, raw: Study) -> Iterator[Unused]:
    """Yield the raw dataset's misnamed files, and its runs that a derivative lacks."""
    for file in find_unused(raw):
        if file.warns and raw.runs:
            yield replace(file, what=f"the raw data's {file.what}")
    made = [_whose(run.main) for run in study.runs]
    tasks = {labels.get("task") for labels in made}
    for run in raw.runs:
        labels = _whose(run.main)
        if not any(own.items() <= labels.items() for own in made):
            what = f"the raw data's {run.main.name}"
            yield Unused(what, "the derivative has no copy of it", labels.get("task") in tasks)


def find_unused(study: Study) -> list[Unused]:
    used = {*study.tables, *(path for run in study.runs for path in run.files.values())}
    used |= {path for run in study.runs for path in companions(run.main)}
    analysed = [_whose(run.main) for run in study.runs]
    unused, overridden = list(_empty_subjects(study)), None
    for path in _walk(study.path):
        if path in used:
            continue
        stem, extension = split_extension(path.name)
        parts, suffix = path.relative_to(study.path).parts, stem.rpartition("_")[2]
        if set(parts[:-1]) & set(_OTHER_DATA) and not _is_a_run(path):
            continue
        if _is_surface(path) and _whose(path) in analysed:
            unused.append(Unused("/".join(parts), "CIFTI and GIFTI are not read"))
        elif extension in (*RECORDINGS, *_TO_CONVERT) and not nearest(suffix, ["events"]):
            unused.append(_recording(parts, suffix, extension))
        elif extension in (*_TEXTS, ".mat"):
            overridden = _overridden(study) if overridden is None else overridden
            if path in overridden and (suffix == "events" or "confounds" in stem):
                unused.append(Unused("/".join(parts), "a more specific table takes its place"))
            elif file := _text(path, study, suffix, extension):
                unused.append(file)
    return unused


def preprocessed(root: Path) -> list[Path]:
    """Return the derivatives in a dataset that hold recordings of their own."""
    patterns = [
        f"sub-*/{session}{folder}/*_{suffix}.*"
        for session in ("", "ses-*/")
        for folder, suffix in DATA_FOLDERS.items()
    ]
    folders = [root / "derivatives", *sorted(root.glob("derivatives/*/"))]
    return [folder for folder in folders if any(next(folder.glob(p), None) for p in patterns)]
