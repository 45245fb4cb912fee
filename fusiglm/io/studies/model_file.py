"""Reading and writing the TOML model file."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from fusiglm.core.errors import InputError
from fusiglm.io.text import PathLike, absolute, normalised, read_text
from fusiglm.specs.model import PATHS, ModelSpec

ModelLike: TypeAlias = ModelSpec | Mapping[str, Any] | PathLike


def _parse(path: Path) -> dict[str, Any]:
    # A table of maps needs no setting at all, so its model file may be empty.
    text = "" if path.is_file() and not path.stat().st_size else read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        hint = "Put text in straight quotes, and write decimals with a point."
        if re.search(r'"[^"\n]*\\', text):
            hint = "Write paths with / or in 'single quotes'."
        raise InputError(f"{path}: this is not valid TOML ({error}). {hint}") from None


def _as_stored(path: Path) -> Path:
    """Find a file whose name has its accents decomposed, as macOS writes them."""
    if str(path).isascii() or os.path.lexists(path) or path.parent == path:
        return path
    parent = _as_stored(path.parent)
    with suppress(OSError, ValueError):
        for name in sorted(os.listdir(parent)):
            if normalised(name) == normalised(path.name):
                return parent / name
    return parent / path.name


def resolve(folder: Path, text: str) -> Path:
    """Return a path typed in a table or model file, which may use either kind of slash."""
    return _as_stored(absolute(folder / os.path.expanduser(text.replace("\\", "/"))))


def load_model(model: ModelLike) -> ModelSpec:
    """Validate a model file, or a mapping of the same form, and make its paths absolute."""
    if isinstance(model, ModelSpec):
        return model
    if isinstance(model, Mapping):
        spec, folder = ModelSpec.check(model), Path.cwd()
    else:
        path = absolute(model)
        spec, folder = ModelSpec.check(_parse(path), path), path.parent
    return with_paths(spec, lambda text: resolve(folder, text))


def with_paths(model: ModelSpec, locate: Callable[[str], Path]) -> ModelSpec:
    """Return the model with each of its paths replaced by where `locate` says that file is."""
    given = {name: getattr(model.inputs, name) for name in PATHS}
    paths: dict[str, Any] = {
        name: str(locate(text))
        for name, text in given.items()
        if text and not (text == "auto" and name in ("mask", "template"))
    }
    if model.inputs.transform:
        paths["transform"] = [t if t == "auto" else str(locate(t)) for t in model.inputs.transform]
    moved: dict[str, Any] = {"inputs": model.inputs.model_copy(update=paths)}
    if model.first_level and model.hrf_file:
        hrf = {"file": str(locate(model.hrf_file))}
        moved["first_level"] = model.first_level.model_copy(update={"hrf_model": hrf})
    return model.model_copy(update=moved)


def model_values(model: ModelSpec) -> dict[str, Any]:
    """Return every setting that has a value, as TOML and JSON can hold them."""
    values = model.model_dump(exclude_none=True)
    if model.first_level:
        for name in ("hrf_model", "drift_model", "signal_scaling"):
            values["first_level"].setdefault(name, "none")
    return values


def model_text(values: Mapping[str, Any]) -> str:
    import tomli_w

    # That section asks for time courses even if it is empty.
    return tomli_w.dumps({k: v for k, v in values.items() if v != {} or k == "time_courses"})
