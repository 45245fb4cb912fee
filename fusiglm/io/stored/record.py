"""provenance.json: what it holds, and reading it safely."""

import os
import re
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, ValidationError

from fusiglm.core.errors import InputError
from fusiglm.io.text import check_format, read_json

NAME = "provenance.json"
# Version 2 adds keys, all optional: what is kept from earlier runs, and a custom workflow's files.
FORMAT_VERSION = 2
# An output that is not in its step's folder: an input passed on, a file that the step found, one
# that it wrote itself, or one that we placed for a DataSink.
Role: TypeAlias = Literal["passed", "found", "written", "sunk"]


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    def to_json(self) -> dict[str, Any]:
        """Return the entry as the file holds it, without the keys that it was not given."""
        return self.model_dump(exclude_unset=True)


class Notice(_Entry):
    level: Literal["warning", "notice"]
    text: str
    step: str | None = None

    def given_by(self, step: str) -> "Notice":
        return Notice(level=self.level, text=self.text, step=step)


class Digest(_Entry):
    sha256: str


class _File(_Entry):
    path: str
    sha256: str


class MadeFile(_File):
    role: Role | None = None

    @property
    def is_new(self) -> bool:
        """Whether the step wrote it, and did not only find it or pass it on."""
        return self.role not in ("passed", "found")


class UsedFile(_File):
    """An input of a step. One that another step made names that step and its output."""

    step: str | None = None
    output: str | None = None


class PublishedFile(Digest):
    step: str | None = None
    output: str | None = None
    custom: bool = False  # the user's or their node's, or set aside: never removed
    out_of_date: str | None = None  # why, for a kept file


class _Step(_Entry):
    name: str
    interface: str
    subject: str | None = None


class FailedStep(_Step):
    status: Literal["failed"]
    error: str


class FinishedStep(_Step):
    """A step and its files. One that is carried over from an earlier run has no status."""

    status: Literal["ran", "cached"] | None = None
    settings: dict[str, Any]
    inputs: dict[str, list[UsedFile]]
    outputs: dict[str, MadeFile]
    notices: list[Notice]
    code: str | None = None  # the digest of an interface that is not ours
    # What tells, without the cache, whether one of our own steps still stands: digests of its
    # settings and wiring, of its raw inputs, and of each input that another step made.
    recipe: str | None = None
    own_inputs: str | None = None
    upstream: dict[str, str | None] | None = None

    @property
    def used_files(self) -> list[UsedFile]:
        return [file for files in self.inputs.values() for file in files]

    def carried(self) -> "FinishedStep":
        kept = self.model_fields_set - {"status"}
        return FinishedStep(**{name: getattr(self, name) for name in kept})


class Invocation(_Entry):
    plugin: str
    nprocs: int | float
    subjects: list[str] | None
    group: bool
    repeats: str | None = None  # the output folder that this run was a repeat of


class RecordedRun(_Entry):
    entities: dict[str, str]
    files: dict[str, str]


class RecordedStudy(_Entry):
    path: str
    runs: list[RecordedRun]
    tables: dict[str, str]

    @property
    def is_table(self) -> bool:
        return self.path in self.tables


class Inventory(_Entry):
    holdings: list[str]  # a few lines on what is analysed
    left_out: dict[str, list[str]]  # by the reason why


class Changes(_Entry):
    """What a user altered, by step, in the workflow of a study."""

    model: dict[str, Any]  # from which the workflow was built
    settings: dict[str, dict[str, Any]]
    files: dict[str, dict[str, list[str]]]
    rewired: list[str]
    exceptions: list[str] = []  # in words, those that the record's model does not show


class Origin(_Entry):
    """What a workflow was built from. Of a user's own workflow, only the name is known."""

    workflow: str | None = None
    changes: Changes | None = None
    inventory: Inventory | None = None
    model: dict[str, Any] | None = None
    study: RecordedStudy | None = None
    group_subjects: list[str] | None = None
    simulated: bool = False
    notices: list[Notice] = []


class Part(Origin):
    """The files of one run that are still in the folder, and the steps behind them."""

    created: str
    versions: dict[str, str]
    outputs: dict[str, PublishedFile]  # one outside the folder has an absolute path
    steps: list[FinishedStep]

    @property
    def current(self) -> dict[str, PublishedFile]:
        return {path: file for path, file in self.outputs.items() if not file.out_of_date}

    def steps_behind(self, files: Iterable[PublishedFile]) -> list[FinishedStep]:
        """Return the steps that made some files, and all that came before those."""
        needed = {file.step for file in files}
        for step in reversed(self.steps):
            if step.name in needed:
                needed.update(file.step for file in step.used_files)
        return [step for step in self.steps if step.name in needed]


def raw_inputs(steps: Iterable[FinishedStep]) -> dict[str, Digest]:
    """Return the files that some steps read, and that no step made."""
    used = (file for step in steps for file in step.used_files)
    return {file.path: Digest(sha256=file.sha256) for file in used if not file.step}


def in_running_order(steps: Mapping[str, FinishedStep]) -> list[FinishedStep]:
    before = {name: [file.step or "" for file in step.used_files] for name, step in steps.items()}
    return [steps[name] for name in TopologicalSorter(before).static_order() if name in steps]


class _Heading(_Entry):
    format: str
    format_version: int
    created: str
    invocation: Invocation
    versions: dict[str, str]
    seeds: dict[str, Any]


class Record(Origin, _Heading):
    """The whole file. Its keys are in the order of `_Heading`, `Origin`, and then these."""

    inputs: dict[str, Digest]
    outputs: dict[str, PublishedFile]
    steps: list[FinishedStep | FailedStep]
    carried_steps: list[FinishedStep]
    pending_steps: list[str]
    graph: str
    outputs_elsewhere: dict[str, PublishedFile] = {}
    removed: list[str] = []
    kept: list[Part] = []

    @property
    def parts(self) -> list[Part]:
        """The latest run's part of the folder, then those kept from earlier runs."""
        origin = {name: getattr(self, name) for name in Origin.model_fields}
        latest = Part(
            **{name: value for name, value in origin.items() if name in self.model_fields_set},
            created=self.created,
            versions=self.versions,
            outputs=self.outputs | self.outputs_elsewhere,
            steps=in_running_order(self.finished_steps),
        )
        return [latest, *self.kept]

    @property
    def finished_steps(self) -> dict[str, FinishedStep]:
        steps = [*self.steps, *self.carried_steps]
        return {step.name: step for step in steps if isinstance(step, FinishedStep)}

    @property
    def failed_steps(self) -> list[FailedStep]:
        return [step for step in self.steps if isinstance(step, FailedStep)]


def inside(folder: Path, relative: str) -> Path:
    """Return a recorded output's path, which must not lead out of its folder."""
    if re.search(r"[\\:]|(^|/)(\.\.|\.)?(/|$)", relative):
        raise InputError(
            f"{folder / NAME}: {relative!r} is outside the folder. Restore the record."
        )
    return folder / relative


def is_elsewhere(name: str) -> bool:
    return PurePosixPath(name).is_absolute() or PureWindowsPath(name).is_absolute()


def place_of(folder: Path, name: str) -> Path:
    """Return the path of a part's output. Only one inside the folder may be moved or removed."""
    return Path(name) if is_elsewhere(name) else inside(folder, name)


def name_in(folder: Path, path: str | Path) -> str:
    """Return what a part calls a file: its path in the output folder, or else its whole path."""
    for resolve in (os.path.abspath, os.path.realpath):
        if Path(resolve(path)).is_relative_to(resolve(folder)):
            return Path(resolve(path)).relative_to(resolve(folder)).as_posix()
    return str(path)


def load_record(folder: Path) -> Record:
    path = folder / NAME
    if not path.is_file():
        raise InputError(f"{folder}: there is no {NAME}. Give the output folder of a finished run.")
    content = read_json(path, 2**31)
    check_format(path, content, "provenance", FORMAT_VERSION)
    try:
        record = Record.model_validate(content)
        parts = record.parts
    except (ValidationError, CycleError):
        raise InputError(
            f"{path}: the record is incomplete. Restore it, or run the analysis again."
        ) from None
    for relative in record.outputs:
        inside(folder, relative)
    for name in (name for part in parts for name in part.outputs):
        place_of(folder, name)
    return record
