"""Any Python value that passes between nodes: the files in it, and a form that JSON can hold."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cloudpickle
from nipype.interfaces.base import Bunch, isdefined

from fusiglm.engine import digests

_SHOWN = 200


def files_in(value: Any) -> list[str]:
    """Return the absolute paths, of existing files and Zarr stores, that a value holds."""
    if isinstance(value, Mapping | Bunch):
        value = [item for _, item in value.items()]
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [path for item in value for path in files_in(item)]
    if not isinstance(value, str | os.PathLike) or not os.path.isabs(value):
        return []
    path = os.path.normpath(value)
    is_store = path.lower().endswith(".zarr") and os.path.isdir(path)
    return [path] if is_store or os.path.isfile(path) else []


def fingerprint(value: Any) -> Any:
    """Return a form for JSON that differs whenever the values do."""
    if not isdefined(value):
        return "<undefined>"
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else f"<{value}>"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping | Bunch):
        return {k if isinstance(k, str) else repr(k): fingerprint(v) for k, v in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    # The text of a large array or table leaves its middle out.
    with suppress(Exception):
        text = "" if " at 0x" in repr(value) else repr(value)[:_SHOWN]
        return f"{text} <{digests.of_bytes(cloudpickle.dumps(value))[:16]}>".strip()
    return f"<{type(value).__qualname__}>"
