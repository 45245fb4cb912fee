"""The inputs of our interfaces, split into settings and files, and the digests of the files."""

import copy
import os
import types
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from nipype.interfaces.base import BaseInterfaceInputSpec, isdefined, traits
from traits.api import TraitDictObject, TraitListObject

from fusiglm.engine import digests
from fusiglm.engine.nodes.traits import Setting
from fusiglm.engine.versions import versions
from fusiglm.io.bids_names import companions, own_sidecar, split_extension
from fusiglm.specs.base import Spec, plain

# The "path" and "sha256" of each file of each input.
Contents: TypeAlias = dict[str, list[dict[str, str]]]


def settings_of(*specs: type[Spec]) -> Any:
    """Return a base for an input spec, with one trait for each field of the given specs."""
    fields = {name: Setting(spec, name) for spec in specs for name in spec.model_fields}
    return types.new_class("Settings", (StepInputs,), exec_body=lambda body: body.update(fields))


@cache
def _keyed(kind: Any, *, files: bool) -> list[str]:
    """Return the names of an input spec's files, or of its other inputs that affect results."""
    return [
        name
        for name, trait in sorted(kind.class_traits().items())
        if trait.type != "event" and not trait.nohash and bool(trait.content) == files
    ]


def _flatten(value: Any) -> list[str]:
    if isinstance(value, list):
        return [path for item in value for path in _flatten(item)]
    return [] if value is None else [value]


class StepInputs(BaseInterfaceInputSpec):
    entities = traits.Dict(
        traits.Str,
        traits.Str,
        desc='Labels for the outputs\' names, as in {"sub": "01"}, besides those of the inputs.',
    )

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # Nipype copies every node several times, and its own copy validates each value thrice.
        if any(trait.type == "trait" for trait in self._instance_traits().values()):
            return super().__deepcopy__(memo)
        twin = type(self)()
        for name, value in self.__dict__.items():
            if isinstance(value, TraitListObject):
                setattr(twin, name, list(value))
            elif isinstance(value, TraitDictObject):
                setattr(twin, name, dict(value))
            elif name in self.__class_traits__:
                twin.__dict__[name] = copy.deepcopy(value, memo)
        return twin

    def _defined(self, skip: Collection[str], *, files: bool) -> dict[str, Any]:
        kind: type = type(self)
        values = {name: getattr(self, name) for name in _keyed(kind, files=files)}
        return {n: value for n, value in values.items() if n not in skip and isdefined(value)}

    def files(self, skip: Collection[str] = ()) -> dict[str, list[str]]:
        return {name: _flatten(value) for name, value in self._defined(skip, files=True).items()}

    def settings(self, skip: Collection[str] = ()) -> dict[str, Any]:
        settings = {name: plain(value) for name, value in self._defined(skip, files=False).items()}
        for name, paths in self._defined(skip, files=True).items():
            if isinstance(paths, list) and None in paths:
                settings[f"{name} given"] = [path is not None for path in paths]
            # A trait's `meaning` gives what is read from its files' names, if anything is.
            meaning = self.trait(name).meaning
            if meaning and (read := meaning(paths)):
                settings[f"{name} names"] = read
        return settings

    def has_sidecar(self, name: str) -> bool:
        """Say whether the step also reads the JSON file beside an input that is no image."""
        return bool(self.trait(name).sidecar)

    def contents(self, known: Mapping[str, str], skip: Collection[str] = ()) -> Contents:
        """Return the digest of every input file, each followed by those of its companions."""

        def entries(name: str, path: str) -> list[dict[str, str]]:
            files = [path] if path in known else [path, *map(str, companions(Path(path)))]
            if self.has_sidecar(name) and (sidecar := own_sidecar(Path(path))):
                files.append(str(sidecar))
            return [{"path": f, "sha256": known.get(f) or digests.of_path(f)} for f in files]

        return {
            name: [entry for path in paths for entry in entries(name, path)]
            for name, paths in self.files(skip).items()
        }

    def key(self, contents: Contents) -> str:
        return digests.of_json([type(self).__name__, versions(), self.settings(), bare(contents)])

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Give a user's subclass of Node a key of contents, whatever their `hash_method`."""
        contents = self.contents({})
        return [*self.settings().items(), *contents.items()], self.key(contents)[:32]


def bare(contents: Contents) -> dict[str, list[list[str]]]:
    """Drop the paths from described files, keeping the extension that decides how each is read."""
    return {
        name: [[split_extension(os.path.basename(e["path"]))[1], e["sha256"]] for e in entries]
        for name, entries in contents.items()
    }
