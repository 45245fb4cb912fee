"""provenance.json: reading it safely, and checking files against it."""

import os
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from fusiglm.core.errors import InputError
from fusiglm.engine import digests
from fusiglm.io.bids_names import companions
from fusiglm.io.text import PathLike, absolute, check_format, read_json

NAME = "provenance.json"
FORMAT_VERSION = 1
_SECTIONS = {
    "versions": dict,
    "inputs": dict,
    "outputs": dict,
    "steps": list,
    "carried_steps": list,
}


def _check_relative(folder: Path, relative: str) -> None:
    if re.search(r"[\\:]|(^|/)(\.\.|\.)?(/|$)", relative):
        raise InputError(
            f"{folder / NAME}: {relative!r} is outside the folder. Restore the record."
        )


def inside(folder: Path, relative: str) -> Path:
    """Return a recorded output's path, which must not lead out of its folder."""
    _check_relative(folder, relative)
    return folder / relative


def load_record(folder: Path) -> dict[str, Any]:
    path = folder / NAME
    if not path.is_file():
        raise InputError(f"{folder}: there is no {NAME}. Give the output folder of a finished run.")
    record = read_json(path, 2**31)
    check_format(path, record, "provenance", FORMAT_VERSION)
    sound = all(isinstance(record.get(name), kind) for name, kind in _SECTIONS.items())
    files = [*record["inputs"].values(), *record["outputs"].values()] if sound else []
    if not sound or not all(isinstance(entry, dict) and "sha256" in entry for entry in files):
        raise InputError(
            f"{path}: the record is incomplete. Restore it, or run the analysis again."
        )
    for relative in record["outputs"]:
        _check_relative(folder, relative)
    return record


def finished_steps(record: dict[str, Any] | None) -> dict[str, dict[str, Any]]:
    steps = [*record["steps"], *record["carried_steps"]] if record else []
    return {step["name"]: step for step in steps if "outputs" in step}


def locator(record: dict[str, Any], study: PathLike | None) -> Callable[[str], Path]:
    """Return a function from recorded paths to where the files are, if the study has moved."""
    if study is None or not record.get("study"):
        return Path
    kind = PurePosixPath if record["study"]["path"].startswith("/") else PureWindowsPath
    old, new = kind(record["study"]["path"]), absolute(study)
    is_table = str(old) in record["study"]["tables"]
    old_root = old.parent if is_table else old
    new_root = new if new.is_dir() else new.parent

    def locate(recorded: str) -> Path:
        path = kind(recorded)
        if path == old and not new.is_dir():
            return new
        for ups, ancestor in enumerate([old_root, *old_root.parents]):
            if path.is_relative_to(ancestor):
                moved = absolute(
                    new_root.joinpath(*[".."] * ups, *path.relative_to(ancestor).parts)
                )
                # A file from outside the study, such as a mask, may have stayed where it was.
                return moved if not ups or not os.path.exists(recorded) else Path(recorded)
        return Path(recorded)

    return locate


def _fault(kind: str, path: Path, expected: str, afresh: bool = True) -> list[str]:
    found = digests.current(path, afresh=afresh)
    return [] if found == expected else [f"{'changed' if found else 'missing'} {kind}: {path}"]


def changed_inputs(
    record: dict[str, Any], locate: Callable[[str], Path], *, afresh: bool = True
) -> list[str]:
    inputs = {locate(path): entry["sha256"] for path, entry in record["inputs"].items()}
    faults = [
        line for path, digest in inputs.items() for line in _fault("input", path, digest, afresh)
    ]
    added = {other for path in inputs for other in companions(path) if other not in inputs}
    return faults + [f"new sidecar of an input: {path}" for path in sorted(added)]


def changed_outputs(record: dict[str, Any], folder: Path) -> list[str]:
    return [
        line
        for relative, entry in record["outputs"].items()
        for line in _fault("output", inside(folder, relative), entry["sha256"])
    ]
