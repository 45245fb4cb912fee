"""The kinds of input that our interfaces have: files, lists, and validated settings."""

import copy
import os
import types
from functools import cache
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from nipype.interfaces.base import isdefined, traits
from nipype.interfaces.base.traits_extension import BasePath
from pydantic import ConfigDict, TypeAdapter, ValidationError
from traits.api import TraitError, TraitType

from fusiglm.specs.base import Spec, plain

_KINDS = {
    bool: "a boolean",
    int: "an integer",
    float: "a number",
    str: "a string",
    type(None): "None",
}


def _unwrapped(value: Any) -> Any:
    """Take a list of one for its item, since Nipype's nodes give either."""
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


class InputPath(BasePath):
    """An existing file or Zarr folder, made absolute without following links."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, content=True, **metadata)

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        path = _unwrapped(value)
        if not isinstance(path, str | os.PathLike) or not os.path.exists(path):
            self.error(objekt, name, value)
        return os.path.abspath(path)


class InputPaths(InputPath):
    """One such path, or a list of several that belong together."""

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        if isinstance(value, list | tuple) and len(value) > 1:
            return [InputPath.validate(self, objekt, name, item) for item in value]
        return super().validate(objekt, name, value)


class OneOrMore(traits.List):
    """A list, which may also be given as a tuple or as its only item."""

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            value = [value]
        return super().validate(objekt, name, list(value) if isinstance(value, tuple) else value)


def input_paths(**metadata: Any) -> Any:
    return OneOrMore(InputPath(), content=True, **metadata)


def optional_paths(kind: type[InputPath] = InputPath, **metadata: Any) -> Any:
    """Return the trait of a list of files in which None stands for one that is absent."""
    return OneOrMore(traits.Union(None, kind()), content=True, **metadata)


def thread_trait() -> Any:
    return traits.Int(1, usedefault=True, nohash=True, desc="Threads to use; results are the same.")


@cache
def _adapter(spec: type[Spec], name: str) -> TypeAdapter[Any]:
    field = spec.model_fields[name]
    kind: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation  # type: ignore[valid-type]
    return TypeAdapter(kind, config=ConfigDict(strict=True, allow_inf_nan=False))


def _in_words(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _in_words(parts[0])
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin in (Union, types.UnionType):
        return " or ".join(map(_in_words, parts))
    if origin is list:
        return f"a list whose items are {_in_words(parts[0])}"
    if origin is dict:
        return f"a dictionary whose values are {_in_words(parts[1])}"
    return _KINDS.get(kind, "a string or a dictionary or None")


class Setting(TraitType):  # type: ignore[type-arg]
    """A field of a spec, validated by that spec when it is set."""

    def __init__(self, spec: type[Spec], name: str) -> None:
        self._spec, self._field = spec, name
        field = spec.model_fields[name]
        super().__init__(field.default, usedefault=True, desc=field.description)

    @property
    def home(self) -> type[Spec]:
        """The spec that first declares the field, and that others inherit it from."""
        declaring = [spec for spec in self._spec.__mro__ if issubclass(spec, Spec)]
        return [spec for spec in declaring if self._field in spec.model_fields][-1]

    def info(self) -> str:
        return _in_words(self._spec.model_fields[self._field].annotation)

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
