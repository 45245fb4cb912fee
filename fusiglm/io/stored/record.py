"""provenance.json: what it holds, and reading it safely."""

import re
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from fusiglm.core.errors import InputError
from fusiglm.io.text import check_format, read_json

NAME = "provenance.json"
FORMAT_VERSION = 1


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


class MadeFile(_Entry):
    path: str
    sha256: str


class UsedFile(MadeFile):
    """An input of a step. One that another step made names that step and its output."""

    step: str | None = None
    output: str | None = None


class PublishedFile(Digest):
    step: str | None = None
    output: str | None = None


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


class Origin(_Entry):
    """What a workflow was built from. For a user's own workflow, nothing is known."""

    model: dict[str, Any] | None = None
    study: RecordedStudy | None = None
    group_subjects: list[str] | None = None
    simulated: bool = False
    notices: list[Notice] = []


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


def load_record(folder: Path) -> Record:
    path = folder / NAME
    if not path.is_file():
        raise InputError(f"{folder}: there is no {NAME}. Give the output folder of a finished run.")
    content = read_json(path, 2**31)
    check_format(path, content, "provenance", FORMAT_VERSION)
    try:
        record = Record.model_validate(content)
    except ValidationError:
        raise InputError(
            f"{path}: the record is incomplete. Restore it, or run the analysis again."
        ) from None
    for relative in record.outputs:
        inside(folder, relative)
    return record
