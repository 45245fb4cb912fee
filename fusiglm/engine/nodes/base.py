"""What all our nodes share: their metadata, their names and the result that other nodes read."""

import fnmatch
import gzip
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import cloudpickle
from nipype import Node
from nipype.interfaces.base import BaseInterface, Bunch, InterfaceResult
from nipype.pipeline.engine.utils import load_resultfile

from fusiglm.engine import digests
from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.locks import one_at_a_time
from fusiglm.io.text import write_atomically

RECORD, FAILURE = "step.json", "failure.json"
# Windows limits a path to 260 characters, so ours stay within 100 of the work folder.
_RESULT_NAME = 20


def shortened(name: str, most: int) -> str:
    """Return a name of at most `most` characters, which differs from that of any other."""
    if len(name) <= most:
        return name
    return f"{name[: most - 11]}_{digests.of_bytes(name.encode())[:10]}"


@dataclass(frozen=True)
class Publication:
    """How an output's name ends in the output folder, without its extension; and its sidecar."""

    ending: str  # a {Key} in it is filled in from the step's metadata
    sidecar: Mapping[str, Any] | None = None
    hidden: bool = False  # whether it only serves the report

    def fits(self, stem: str) -> bool:
        return fnmatch.fnmatchcase(stem, "*" + re.sub(r"\{\w+\}", "*", self.ending))


@dataclass
class NodeMetadata:
    """What a workflow says about a node, besides its inputs."""

    subject: str | None = None  # whose first level it is, if a run can be limited to that
    publish: dict[str, Publication] = field(default_factory=dict)
    entities: Mapping[str, str] = field(default_factory=dict)  # in the published names
    open_entities: tuple[str, ...] = ()  # those that the input `entities` supplies or replaces
    any_threads: bool = False  # whether the scheduler may choose the number of threads
    folder: str | None = None  # the name of its folder, if not its own
    plain_names: bool = False  # whether its outputs go without a prefix in that folder
    study_wide: bool = False  # whether every subject's first level needs it, with all before it
    is_remade: bool = False  # whether a group level runs it again, since it is too large to publish

    def __deepcopy__(self, memo: object) -> "NodeMetadata":
        return self


def read_record(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = json.loads(path.read_bytes())
        if record.pop("check") == digests.of_json(record):
            return dict(record)
    return None


def write_record(path: Path, record: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(record | {"check": digests.of_json(record)}).encode())


def stored_failure(folder: Path) -> StepError | None:
    """Return the failure that a cluster's job has left in a node's folder."""
    stored = read_record(folder / FAILURE)
    return StepError(stored["message"], stored["details"]) if stored else None


class BaseNode(Node, ABC):
    _output_dir: str | None

    def __init__(
        self, *arguments: Any, metadata: NodeMetadata | None = None, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.adopt(metadata)

    def adopt(self, metadata: NodeMetadata | None = None) -> None:
        """Add our state to that of a Nipype node."""
        self.metadata = metadata or NodeMetadata()
        self.is_shared = False  # whether another subject's job may be running it too
        self.is_early = False  # whether a study-wide step comes between it and its subject's fits
        self.invocation: str | None = None  # None under Nipype's own run()
        self.code: str | None = None  # the digest of a user's code
        self.sinks: Any = None  # what places a DataSink's files

    # Nipype gives these two names to Graphviz unquoted, where a hyphen is a syntax error.
    @property
    def fullname(self) -> str:
        return str(self).replace("-", "_")

    @property
    def itername(self) -> str:
        return str(super().itername).replace("-", "_")

    def __str__(self) -> str:
        return str(super().fullname)

    def output_dir(self) -> str:
        if not self._output_dir:
            usual = Path(super().output_dir())
            self._output_dir = str(usual.with_name(self.metadata.folder or usual.name))
        return self._output_dir

    @property
    def folder(self) -> Path:
        return Path(self.output_dir())

    @property
    def result_file(self) -> Path:
        # Nipype's own nodes expect the whole name.
        name = shortened(self.name, _RESULT_NAME) if self.invocation else self.name
        return self.folder / f"result_{name}.pklz"

    @property
    def result(self) -> Any:
        return load_resultfile(self.result_file)

    def _make_result(self, outputs: Any, started: datetime | None = None) -> Any:
        """Return a result without the environment, secrets included, that Nipype would store."""
        ended = datetime.now(UTC)
        runtime = Bunch(
            cwd=str(self.folder),
            returncode=0,
            environ={},
            hostname="",
            platform="",  # Nipype's own provenance asks for these
            version=None,
            startTime=(started or ended).isoformat(),
            endTime=ended.isoformat(),
            duration=(ended - (started or ended)).total_seconds(),
        )
        # Another process cannot unpickle a class of the user's script.
        kind = BaseInterface if self.code else type(self.interface)
        return InterfaceResult(kind, runtime, inputs={}, outputs=outputs)

    def _save_result(self, result: Any) -> None:
        write_atomically(self.result_file, gzip.compress(cloudpickle.dumps(result), 1))

    def _discard_result(self) -> None:
        # A job that dies before it starts must not leave the old result to pass for its own.
        for path in (self.folder / RECORD, self.folder / FAILURE, self.result_file):
            path.unlink(missing_ok=True)

    @abstractmethod
    def staleness(self) -> str | None:
        """Return why this node must run, or None if its stored result is good. Writes nothing."""

    @abstractmethod
    def _execute(self) -> None:
        """Run, and store the result."""

    @abstractmethod
    def _forget(self) -> None:
        """Drop what was worked out from the inputs, which may be others next time."""

    def settle(self) -> None:
        """Bring the stored result up to date."""
        try:
            with one_at_a_time(self.folder) if self.is_shared else nullcontext():
                if not self.is_cached()[0]:
                    self._execute()
        except Exception as error:
            failure = explain(error, self.folder)
            with suppress(OSError):
                # A cluster job reports through these two files.
                write_record(self.folder / FAILURE, vars(failure))
                self._save_result(self._make_result(None))
            raise failure from None
        finally:
            if self.invocation is None:
                self._forget()

    def run(self, updatehash: bool = False) -> Any:
        self.settle()
        return self.result
