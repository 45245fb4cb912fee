"""A node whose cached result is used only if it is what a fresh run would give."""

import os
import re
import shutil
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from nipype import JoinNode
from nipype.interfaces.base import Bunch, Undefined, isdefined, traits

from fusiglm.core.errors import FusiglmWarning
from fusiglm.engine import digests
from fusiglm.engine.failures import StepError
from fusiglm.engine.nodes.base import RECORD, BaseNode, NodeMetadata, read_record, write_record
from fusiglm.engine.nodes.code import code_digest, is_users
from fusiglm.engine.nodes.foreign import ForeignInputs, Outcome, run_foreign
from fusiglm.engine.nodes.inputs import Contents, bare
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.nodes.values import is_made
from fusiglm.engine.notices import notices_from
from fusiglm.engine.versions import changed_since, versions
from fusiglm.io.stamps import stamp

_ITEM = re.compile(r"(\w+)@(\d+)")
_SLOT = re.compile(r"(\w+)J(\d+)")


def _is_a_result(path: str) -> bool:
    return (Path(path).parent / RECORD).exists() or is_made(path)


def users_code(interface: Any) -> str | None:
    """Return the digest of an interface's code, unless our own version stands for it."""
    is_ours = isinstance(interface, Step) and not is_users(type(interface).__module__)
    return None if is_ours else code_digest(interface)


class StepNode(BaseNode):
    """Runs any interface. An input named `files@2` is connected to that item of a list."""

    input_source: dict[str, Any]

    def adopt(self, metadata: NodeMetadata | None = None) -> None:
        super().adopt(metadata)
        self.contents: Contents | None = None
        self.record: dict[str, Any] | None = None  # set once the cache is known to be good
        self._items: dict[str, dict[int, Any]] = {}
        self._key = ""
        self._known: dict[str, str] = {}
        self._stamps: dict[str, list[int]] = {}
        self._estimate: float | None = None

    @property
    def runs_step(self) -> bool:
        return isinstance(self.interface, Step)

    @property
    def given(self) -> Any:
        """The interface's inputs, as settings and files."""
        return self.interface.inputs if self.runs_step else ForeignInputs(self.interface)

    @property
    def mem_gb(self) -> float:
        if self._estimate is None:
            self._estimate = self.interface.memory_gb() if self.runs_step else 0
        return float(max(self._estimate, self._mem_gb))

    def _check_inputs(self, parameter: str) -> bool:
        item = _ITEM.fullmatch(parameter)
        return bool(super()._check_inputs(item[1] if item else parameter))

    def set_input(self, parameter: str, val: Any) -> None:
        if self.runs_step and (item := _ITEM.fullmatch(parameter)):
            self._items.setdefault(item[1], {})[int(item[2])] = val
        else:
            super().set_input(parameter, val)

    def _get_inputs(self) -> None:
        """Take inputs from our own steps' records, which stay right when a folder moves."""
        if self._got_inputs:
            return
        sources, others = self.input_source, {}
        for name, (result_file, output) in sources.items():
            folder = Path(result_file).parent
            record = read_record(folder / RECORD) if isinstance(output, str) else None
            if record is None or not record["of_step"]:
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

    def _prefix(self) -> str:
        return self.interface.prefix() if self.runs_step and not self.metadata.plain_names else ""

    def key(self) -> str:
        if self.contents is None:
            self._get_inputs()
            self.code = self.code or users_code(self.interface)
            paths = [p for each in self.given.files().values() for p in each]
            if self.runs_step:
                watched = [path for path in paths if path not in self._known]
            else:  # It may write to a file that one of its inputs names, but not to a node's.
                watched = [path for path in paths if _is_a_result(path)]
            self._stamps = {path: stamp(path) for path in watched}
            self.contents = self.given.contents(self._known)
            self._key = digests.of_json([self.given.key(self.contents), self.code, self._prefix()])
        return self._key

    def _difference(self, record: dict[str, Any]) -> str:
        settings, contents = self.given.settings(), self.contents or {}
        if record["versions"] != versions():
            return f"the version of {', '.join(changed_since(record['versions']))} changed"
        old = record["settings"]
        if changed := sorted(n for n in {*settings, *old} if settings.get(n) != old.get(n)):
            return f"the setting {', '.join(changed)} changed"
        if record["code"] != self.code:
            return "its code changed"
        before = {digest for entries in record["inputs"].values() for _, digest in entries}
        new = [e["path"] for each in contents.values() for e in each if e["sha256"] not in before]
        return f"{new[0]} changed" if new else "its inputs changed"

    def _result_stands(self, record: dict[str, Any]) -> bool:
        stored = [record["folder"], record["result"]]
        return stored == [str(self.folder), digests.current(self.result_file)]

    def staleness(self) -> str | None:
        if self.record is not None:
            return None
        record = read_record(self.folder / RECORD)
        if record is None:
            return "it has no stored result"
        forced = self.interface.always_run if self.overwrite is None else self.overwrite
        if forced and not (self.invocation and record["invocation"] == self.invocation):
            return "it is set to run every time"
        if record["key"] != self.key():
            return self._difference(record)
        for made in record["outputs"].values():
            if digests.current(self.folder / made["file"]) != made["sha256"]:
                return f"its stored {made['file']} is missing or changed"
        # A step's result can be made anew from its record.
        if not self.runs_step and not self._result_stands(record):
            return "its stored result is damaged or has moved"
        self.record = record
        return None

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        if self.staleness() is None and self.record is not None:
            if not self._result_stands(self.record):
                self._store(self.record, self._step_result(self.record))
            return True, True
        if self.sinks:
            self.sinks.recall(read_record(self.folder / RECORD))
        self._discard_result()
        self.key()
        return False, False

    def _step_result(self, record: dict[str, Any], started: datetime | None = None) -> Any:
        made = {name: str(self.folder / e["file"]) for name, e in record["outputs"].items()}
        return self._make_result(self.interface.output_spec(**made), started)

    def _store(self, record: dict[str, Any], result: Any) -> None:
        """Write the result that other Nipype nodes read, then the record that vouches for all."""
        self._save_result(result)
        record |= {"folder": str(self.folder), "result": digests.of_path(self.result_file)}
        write_record(self.folder / RECORD, record)
        self.record = record

    def _outcome(self) -> Outcome:
        if self.runs_step:
            made = self.interface.execute(self.folder, self._prefix())
            return Outcome({name: str(path) for name, path in made.items()})
        if self.sinks:
            return self.sinks.run(self)
        self._copyfiles_to_wd()
        return run_foreign(self.interface, self.folder)

    def _listed(self, outcome: Outcome) -> dict[str, dict[str, str]]:
        listed = {}
        for name, path in outcome.files().items():
            role = outcome.roles.get(path)
            listed[name] = {
                "file": path if role else os.path.relpath(path, self.folder),
                "sha256": digests.of_path(path),
            } | ({"role": role} if role else {})
        return listed

    def _refuse_changed_inputs(self) -> None:
        for path, before in self._stamps.items():
            if os.path.exists(path) and stamp(path)[:2] == before[:2]:
                continue
            if self.runs_step:
                raise StepError(f"{path}: the file changed while it was being read. Run again.")
            raise StepError(
                f"it changed its input {path}, which is another node's result. Let it write a new "
                "file in its own folder."
            )

    def _pass_on(self, caught: list[warnings.WarningMessage]) -> None:
        """Give again the warnings that no report will show: under Nipype's own run(), all."""
        for each in caught:
            if self.invocation is None:
                warnings.warn(f"{self.name}: {each.message}", each.category, stacklevel=3)
            elif not self.runs_step and not issubclass(each.category, FusiglmWarning):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)

    def _execute(self) -> None:
        started = datetime.now(UTC)
        record = {
            "key": self.key(),
            "invocation": self.invocation,
            "of_step": self.runs_step,
            "versions": versions(),
            "code": self.code,
            "settings": self.given.settings(),
            "inputs": bare(self.contents or {}),
        }
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcome = self._outcome()
        self._refuse_changed_inputs()
        record["outputs"] = self._listed(outcome)
        record["notices"] = [notice.to_json() for notice in notices_from(caught)]
        if self.runs_step:
            self._store(record, self._step_result(record, started))
        else:
            self._store(record, self._make_result(Bunch(**outcome.values), started))
        self._pass_on(caught)

    def _forget(self) -> None:
        self.contents = self.record = self.code = None


class StepJoinNode(StepNode, JoinNode):
    """Keyed on all its interface's inputs, where Nipype's JoinNode is on the connected ones."""

    def adopt(self, metadata: NodeMetadata | None = None) -> None:
        super().adopt(metadata)
        self._slots: dict[str, Any] = {}

    def set_input(self, parameter: str, val: Any) -> None:
        slot = _SLOT.fullmatch(parameter)
        if slot and slot[1] in self.joinfield:
            self._slots[parameter] = val
        elif self.inputs.trait(parameter):
            setattr(self.inputs, parameter, val)
        else:
            setattr(self.interface.inputs, parameter, val)

    def _joined(self, name: str) -> Any:
        slots = [f"{name}J{number}" for number in range(1, self._next_slot_index + 1)]
        values = [self._slots.get(slot, getattr(self.inputs, slot, Undefined)) for slot in slots]
        if not any(map(isdefined, values)):
            return getattr(self.inputs, name)
        if isinstance(self.interface.inputs.trait(name).trait_type, traits.Set):
            return set(values)
        return list(dict.fromkeys(values)) if self._unique else values

    def _get_inputs(self) -> None:
        super()._get_inputs()
        for name in self.interface.inputs.copyable_trait_names():
            if name in self.joinfield:
                value = self._joined(name)
            else:
                value = getattr(self.inputs, name, Undefined)
            if isdefined(value):
                setattr(self.interface.inputs, name, value)
