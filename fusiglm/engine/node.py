"""A node whose cached result is used only if it is what a fresh run would give."""

import json
import os
import re
import shutil
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.interfaces.base import Bunch, InterfaceResult, Undefined, isdefined
from nipype.utils.filemanip import savepkl

from fusiglm.core.errors import FusiglmNotice, FusiglmWarning
from fusiglm.engine import digests
from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.step import Step, bare
from fusiglm.engine.versions import versions
from fusiglm.io.stored.record import Notice
from fusiglm.io.text import write_atomically

RECORD, FAILURE = "step.json", "failure.json"
_ITEM = re.compile(r"(\w+)\[(\d+)\]")


@dataclass(frozen=True)
class Publication:
    """Where an output goes in the output folder, without its extension, and its JSON sidecar."""

    stem: str
    sidecar: Mapping[str, Any] | None = None


@dataclass
class Duty:
    """What a workflow says about a node, besides its inputs."""

    subject: str | None = None  # None for the group level
    publish: dict[str, Publication] = field(default_factory=dict)
    any_threads: bool = False  # whether the scheduler may choose the number of threads

    def __deepcopy__(self, memo: object) -> "Duty":
        return self


def read_record(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(path.read_bytes())
        if record.pop("check") == digests.of_json(record):
            return dict(record)
    return None


def _write_record(path: Path, record: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(record | {"check": digests.of_json(record)}).encode())


def notices_from(caught: list[warnings.WarningMessage]) -> list[Notice]:
    """Return our own warnings among those caught, each text once."""
    notices = {}
    for each in caught:
        if issubclass(each.category, FusiglmWarning):
            text, mild = str(each.message), each.category is FusiglmNotice
            notices[text] = Notice(level="notice" if mild else "warning", text=text)
    return list(notices.values())


class StepNode(Node):
    """Runs a `Step`. An input named `files[2]` is connected to that item of the list `files`."""

    input_source: dict[str, Any]

    def __init__(self, interface: Step, name: str, duty: Duty | None = None) -> None:
        super().__init__(interface, name)
        self.adopt(duty)

    def adopt(self, duty: Duty | None = None) -> None:
        self.duty = duty or Duty()
        self.invocation: str | None = None
        self.contents: dict[str, list[dict[str, str]]] | None = None
        self.record: dict[str, Any] | None = None  # set once the cache is known to be good
        self._items: dict[str, dict[int, Any]] = {}
        self._known: dict[str, str] = {}
        self._stamps: dict[str, list[int]] = {}
        self._estimate: float | None = None

    @property
    def folder(self) -> Path:
        return Path(self.output_dir())

    @property
    def mem_gb(self) -> float:
        if self._estimate is None:
            self._estimate = self._interface.memory_gb()
        return float(max(self._estimate, self._mem_gb))

    def _check_inputs(self, parameter: str) -> bool:
        return bool(super()._check_inputs(parameter.partition("[")[0]))

    def set_input(self, parameter: str, val: Any) -> None:
        if item := _ITEM.fullmatch(parameter):
            self._items.setdefault(item[1], {})[int(item[2])] = val
        else:
            super().set_input(parameter, val)

    def _get_inputs(self) -> None:
        """Take inputs from our own nodes' records, which stay right when a folder moves."""
        if self._got_inputs:
            return
        sources, others = self.input_source, {}
        for name, (result_file, output) in sources.items():
            folder = Path(result_file).parent
            record = read_record(folder / RECORD) if isinstance(output, str) else None
            if record is None:
                others[name] = (result_file, output)
            elif made := record["outputs"].get(output):
                self._known[str(folder / made["file"])] = made["sha256"]
                self.set_input(name, str(folder / made["file"]))
        self.input_source = others
        try:
            super()._get_inputs()
        finally:
            self.input_source = sources
        for name, items in self._items.items():
            values = [items[index] for index in sorted(items)]
            setattr(self.inputs, name, values if any(map(isdefined, values)) else Undefined)

    def key(self) -> str:
        if self.contents is None:
            self._get_inputs()
            paths = [
                p for each in self.inputs.files().values() for p in each if p not in self._known
            ]
            self._stamps = {path: digests.stamp(path) for path in paths}
            self.contents = self.inputs.contents(self._known)
        return str(self.inputs.key(self.contents))

    def _difference(self, record: dict[str, Any]) -> str:
        settings, contents = self.inputs.settings(), self.contents or {}
        if record["versions"] != versions():
            changed = [
                name for name, now in versions().items() if record["versions"].get(name) != now
            ]
            return f"the version of {', '.join(changed)} changed"
        old = record["settings"]
        if changed := sorted(n for n in {*settings, *old} if settings.get(n) != old.get(n)):
            return f"the setting {', '.join(changed)} changed"
        before = {digest for entries in record["inputs"].values() for _, digest in entries}
        new = [e["path"] for each in contents.values() for e in each if e["sha256"] not in before]
        return f"{new[0]} changed" if new else "its inputs changed"

    def staleness(self) -> str | None:
        """Return why this node must run, or None if its stored result is good. Writes nothing."""
        if self.record is not None:
            return None
        if self.overwrite:
            return "it is set to overwrite"
        record = read_record(self.folder / RECORD)
        if record is None:
            return "it has no stored result"
        if record["key"] != self.key():
            return self._difference(record)
        for made in record["outputs"].values():
            if digests.current(self.folder / made["file"]) != made["sha256"]:
                return f"its stored {made['file']} is missing or changed"
        self.record = record
        return None

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        if self.staleness() is None and self.record is not None:
            stored = [self.record["folder"], self.record["result"]]
            if stored != [str(self.folder), digests.current(self._result_file)]:
                self._store(self.record)
            return True, True
        # A job that dies before it starts must not leave the old result to pass for its own.
        for path in (self.folder / RECORD, self.folder / FAILURE, self._result_file):
            path.unlink(missing_ok=True)
        self.key()
        return False, False

    @property
    def _result_file(self) -> Path:
        return self.folder / f"result_{self.name}.pklz"

    def _result(self, record: dict[str, Any] | None) -> Any:
        outputs = None
        if record:
            made = {name: str(self.folder / e["file"]) for name, e in record["outputs"].items()}
            outputs = self._interface.output_spec(**made)
        runtime = Bunch(cwd=str(self.folder), returncode=0, environ={}, hostname=None, duration=0)
        return InterfaceResult(type(self._interface), runtime, outputs=outputs)

    def _store(self, record: dict[str, Any]) -> None:
        """Write the result that other Nipype nodes read, then the record that vouches for all."""
        savepkl(str(self._result_file), self._result(record))
        record |= {"folder": str(self.folder), "result": digests.of_path(self._result_file)}
        _write_record(self.folder / RECORD, record)
        self.record = record

    def _execute(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            made = self._interface.execute(self.folder)
        for path, before in self._stamps.items():
            if digests.stamp(path)[:2] != before[:2]:
                raise StepError(f"{path}: the file changed while it was being read. Run again.")
        outputs = {n: {"file": p.name, "sha256": digests.of_path(p)} for n, p in made.items()}
        self._store(
            {
                "key": self.key(),
                "invocation": self.invocation,
                "versions": versions(),
                "settings": self.inputs.settings(),
                "inputs": bare(self.contents or {}),
                "outputs": outputs,
                "notices": [notice.to_json() for notice in notices_from(caught)],
            }
        )
        for each in caught if self.invocation is None else ():
            warnings.warn(f"{self.name}: {each.message}", each.category, stacklevel=2)

    def run(self, updatehash: bool = False) -> Any:
        try:
            if not self.is_cached()[0]:
                self._execute()
            return self._result(self.record)
        except Exception as error:
            failure = explain(error, self.folder)
            with suppress(OSError):
                shutil.rmtree(self.folder, ignore_errors=True)
                os.makedirs(self.folder)
                # A cluster job reports through these two files.
                _write_record(self.folder / FAILURE, vars(failure))
                savepkl(str(self._result_file), self._result(None))
            raise failure from None
        finally:
            if self.invocation is None:
                self.contents = self.record = None
