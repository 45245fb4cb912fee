"""The base of our interfaces: typed settings, hashed inputs, and outputs that appear whole."""

import copy
import itertools
import os
import tempfile
import types
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from nipype.interfaces.base import (
    BaseInterface,
    BaseInterfaceInputSpec,
    Undefined,
    isdefined,
    traits,
)
from nipype.interfaces.base.traits_extension import BasePath
from pydantic import ConfigDict, TypeAdapter, ValidationError
from traits.api import TraitError, TraitListObject, TraitType

from fusiglm.engine import digests
from fusiglm.engine.versions import versions
from fusiglm.io.bids_names import companions, own_sidecar, split_extension
from fusiglm.specs.base import Spec, plain

SpecType = TypeVar("SpecType", bound=Spec)


class InputPath(BasePath):
    """An existing file or Zarr folder, made absolute without following links."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, content=True, **metadata)

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        if not isinstance(value, str | os.PathLike) or not os.path.exists(value):
            self.error(objekt, name, value)
        return os.path.abspath(value)


def input_paths(**metadata: Any) -> Any:
    return traits.List(InputPath(), content=True, **metadata)


def optional_paths(**metadata: Any) -> Any:
    """Return the trait of a list of files in which None stands for one that is absent."""
    return traits.List(traits.Union(None, InputPath()), content=True, **metadata)


def thread_trait() -> Any:
    return traits.Int(1, usedefault=True, nohash=True, desc="Threads to use; results are the same.")


@cache
def _adapter(spec: type[Spec], name: str) -> TypeAdapter[Any]:
    field = spec.model_fields[name]
    kind: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation  # type: ignore[valid-type]
    return TypeAdapter(kind, config=ConfigDict(strict=True, allow_inf_nan=False))


class Setting(TraitType):  # type: ignore[type-arg]
    """A field of a spec, validated by that spec when it is set."""

    def __init__(self, spec: type[Spec], name: str) -> None:
        self._spec, self._field = spec, name
        field = spec.model_fields[name]
        super().__init__(field.default, usedefault=True, desc=field.description)

    def info(self) -> str:
        return "a setting"

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        field = self._spec.model_fields[self._field]
        if not isdefined(value):
            return copy.copy(field.default)
        if callable(value):
            raise TraitError(f"{name} of a node cannot be a function. Give a name and parameters.")
        try:
            return _adapter(self._spec, self._field).validate_python(plain(value))
        except ValidationError as error:
            cause = error.errors()[0].get("ctx", {}).get("error", field.description)
            raise TraitError(f"{name} cannot be {value!r}. {cause}") from None


def settings_of(*specs: type[Spec]) -> Any:
    """Return a base for an input spec, with one trait for each field of the given specs."""
    fields = {name: Setting(spec, name) for spec in specs for name in spec.model_fields}
    return types.new_class("Settings", (StepInputs,), exec_body=lambda body: body.update(fields))


@cache
def _roles(kind: Any) -> tuple[list[str], list[str]]:
    """Return the names of an input spec's files, and of its other inputs that affect results."""
    found = {
        n: t for n, t in sorted(kind.class_traits().items()) if t.type != "event" and not t.nohash
    }
    return [n for n, t in found.items() if t.content], [
        n for n, t in found.items() if not t.content
    ]


def _flatten(value: Any) -> list[str]:
    if isinstance(value, list):
        return [path for item in value for path in _flatten(item)]
    return [] if value is None else [value]


class StepInputs(BaseInterfaceInputSpec):
    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # Nipype copies every node several times, and its own copy validates each value thrice.
        if any(trait.type == "trait" for trait in self._instance_traits().values()):
            return super().__deepcopy__(memo)
        twin = type(self)()
        for name, value in self.__dict__.items():
            if isinstance(value, TraitListObject):
                setattr(twin, name, list(value))
            elif name in self.__class_traits__:
                twin.__dict__[name] = copy.deepcopy(value, memo)
        return twin

    @property
    def _kind(self) -> Any:
        return type(self)

    def files(self, skip: Collection[str] = ()) -> dict[str, list[str]]:
        values = {name: getattr(self, name) for name in _roles(self._kind)[0] if name not in skip}
        return {name: _flatten(value) for name, value in values.items() if isdefined(value)}

    def settings(self, skip: Collection[str] = ()) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _roles(self._kind)[1] if name not in skip}
        settings = {name: plain(value) for name, value in values.items() if isdefined(value)}
        for name in _roles(self._kind)[0]:
            paths = getattr(self, name)
            if name not in skip and isinstance(paths, list) and None in paths:
                settings[f"{name} given"] = [path is not None for path in paths]
        return settings

    def has_sidecar(self, name: str) -> bool:
        """Say whether the step also reads the JSON file beside an input that is no image."""
        return False

    def contents(
        self, known: Mapping[str, str], skip: Collection[str] = ()
    ) -> dict[str, list[dict[str, str]]]:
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

    def key(self, contents: Mapping[str, list[dict[str, str]]]) -> str:
        return digests.of_json([type(self).__name__, versions(), self.settings(), bare(contents)])

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Give plain Nipype nodes a key of contents, whatever their `hash_method`."""
        contents = self.contents({})
        return [*self.settings().items(), *contents.items()], self.key(contents)[:32]


def bare(contents: Mapping[str, list[dict[str, str]]]) -> dict[str, list[list[str]]]:
    """Drop the paths from described files, keeping the extension that decides how each is read."""
    return {
        name: [[split_extension(os.path.basename(e["path"]))[1], e["sha256"]] for e in entries]
        for name, entries in contents.items()
    }


class Step(BaseInterface):
    """An interface that reads files, calls the layers below, and writes files."""

    # Whether the step is too quick to be worth a job on a cluster.
    light: ClassVar[bool] = True

    def run_step(self, folder: Path) -> dict[str, Path]:
        """Write the outputs into `folder`, and return them by name."""
        raise TypeError(f"{type(self).__name__} must define run_step.")

    def memory_gb(self) -> float:
        return 0.5

    def given(self, name: str) -> Any:
        value = getattr(self.inputs, name)
        return None if value is Undefined else value

    def spec(self, kind: type[SpecType]) -> SpecType:
        return kind.taken_from(self.inputs)

    def execute(self, folder: Path) -> dict[str, Path]:
        """Run in a scratch folder, then move the outputs to names that nothing else has."""
        from fusiglm.core.numerics.threads import single_blas

        self._check_mandatory_inputs()
        with (
            tempfile.TemporaryDirectory(
                prefix=".partial-", dir=folder, ignore_cleanup_errors=True
            ) as scratch,
            single_blas(),
        ):
            made = self.run_step(Path(scratch))
            for number in itertools.count(1):
                tag = "" if number == 1 else f"_{number}"
                names = {n: tag.join(split_extension(path.name)) for n, path in made.items()}
                if not any(os.path.lexists(folder / name) for name in names.values()):
                    break
            return {name: path.rename(folder / names[name]) for name, path in made.items()}

    def _pre_run_hook(self, runtime: Any) -> Any:
        # Nipype would store the whole environment, secrets included, beside the results.
        runtime.environ = {}
        return runtime

    def _run_interface(self, runtime: Any) -> Any:
        self._made = {name: str(path) for name, path in self.execute(Path.cwd()).items()}
        return runtime

    def _list_outputs(self) -> dict[str, str]:
        return self._made
