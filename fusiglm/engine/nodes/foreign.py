"""Interfaces that are not ours: their inputs keyed like ours, and what they read and write."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import DataSink
from nipype.interfaces.base import isdefined
from nipype.interfaces.base.traits_extension import resolve_path_traits

from fusiglm.engine import digests
from fusiglm.engine.failures import StepError
from fusiglm.engine.nodes.inputs import Contents
from fusiglm.engine.nodes.values import MARK, files_in, fingerprint, folder_states
from fusiglm.engine.versions import versions
from fusiglm.io.bids_names import companions
from fusiglm.io.stamps import stamp
from fusiglm.io.stored.record import Role


@dataclass(frozen=True)
class Outcome:
    """An interface's outputs by name, and the role of each file that is not in its own folder."""

    values: dict[str, Any]
    roles: dict[str, Role] = field(default_factory=dict)

    def files(self) -> dict[str, str]:
        """Return the files by output, numbered where an output has several."""
        found: dict[str, str] = {}
        for name, value in self.values.items():
            paths = files_in(value)
            labels = [name] if len(paths) == 1 else [f"{name}[{n}]" for n in range(len(paths))]
            found |= dict(zip(labels, paths, strict=True))
        return found


def with_companions(paths: Iterable[str]) -> list[str]:
    return [file for path in paths for file in (path, *map(str, companions(Path(path))))]


def _is_only_files(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_only_files, value))
    return isinstance(value, str | os.PathLike) and bool(files_in(value))


class ForeignInputs:
    """The methods of `StepInputs` that a node needs, for any input spec."""

    def __init__(self, interface: Any) -> None:
        self.spec, self.always_runs = interface.inputs, interface.always_run

    def _values(self) -> dict[str, Any]:
        values = self.spec.trait_get()
        # A sink holds its inputs in a dictionary.
        if isinstance(values.get("_outputs"), dict):
            values |= values.pop("_outputs")
        return {
            name: value
            for name, value in sorted(values.items())
            if isdefined(value) and not self._marked(name, "nohash", True)
        }

    def _marked(self, name: str, key: str, value: bool) -> bool:
        trait = self.spec.trait(name)
        return trait is not None and getattr(trait, key) is value

    def files(self) -> dict[str, list[str]]:
        return {
            name: paths
            for name, value in self._values().items()
            if not self._marked(name, "hash_files", False) and (paths := files_in(value))
        }

    def settings(self) -> dict[str, Any]:
        values = self._values()
        return {name: fingerprint(v) for name, v in values.items() if not _is_only_files(v)}

    def contents(self, known: Mapping[str, str]) -> Contents:
        return {
            name: [
                {"path": path, "sha256": known.get(path) or digests.of_path(path)}
                for path in with_companions(paths)
            ]
            for name, paths in self.files().items()
        }

    def key(self, contents: Contents) -> str:
        # Paths count too: a user's code may read a label from one, or pass it on.
        values = self._values()
        folders = [] if self.always_runs else folder_states(values)
        return digests.of_json([versions(), fingerprint(values), contents, folders])


def _with_absolute_paths(outputs: Any, folder: Path) -> dict[str, Any]:
    for name, value in outputs.trait_get().items():
        if isdefined(value):
            resolved = resolve_path_traits(outputs.trait(name), value, folder)
            if fingerprint(resolved) != fingerprint(value):
                setattr(outputs, name, resolved)
    return dict(outputs.trait_get())


def run_foreign(interface: Any, folder: Path) -> Outcome:
    """Run an interface in a folder, and tell the files that it wrote from those that it found."""
    before = {
        path: stamp(path)[:2]
        for paths in ForeignInputs(interface).files().values()
        for path in paths
    }
    (folder / MARK).touch()
    started = (folder / MARK).stat().st_mtime_ns
    result = interface.run(cwd=str(folder))
    if failure := getattr(result.runtime, "traceback", None):
        output = str(getattr(result.runtime, "stderr", "") or "").strip()
        last = [text.splitlines()[-1] for text in (failure.strip(), output) if text]
        raise StepError(" ".join(last), f"{failure}\n{output}")
    values = _with_absolute_paths(result.outputs, folder) if result.outputs else {}
    roles: dict[str, Role] = {}
    for path in files_in(values):
        if before.get(path) == stamp(path)[:2]:
            roles[path] = "passed"
        elif not Path(path).is_relative_to(folder):
            is_new = isinstance(interface, DataSink) or os.stat(path).st_mtime_ns >= started
            roles[path] = "written" if is_new else "found"
    return Outcome(values, roles)
