"""Any Python value that passes between nodes: the files in it, and a form that JSON can hold."""

import itertools
import math
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
from nipype.interfaces.base import Bunch, isdefined

from fusiglm.engine import digests
from fusiglm.io.stamps import stamp

MARK = ".fusiglm-node"  # in the folder of each node that runs an interface of the user's
_SHOWN = 200
_MOST_LISTED = 100_000


def _paths_in(value: Any) -> list[str]:
    if isinstance(value, Mapping | Bunch):
        value = [item for _, item in value.items()]
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [path for item in value for path in _paths_in(item)]
    is_path = isinstance(value, str | os.PathLike) and os.path.isabs(value)
    return [os.path.normpath(value)] if is_path else []


def is_made(path: str) -> bool:
    """Say whether a path is below the folder of a node that has run, or is running."""
    return any((folder / MARK).exists() for folder in Path(path).parents)


def _is_read_whole(path: str) -> bool:
    return os.path.isdir(path) and (path.lower().endswith(".zarr") or is_made(path))


def files_in(value: Any) -> list[str]:
    """Return the absolute paths in a value of files, Zarr stores, and folders that nodes made."""
    return [path for path in _paths_in(value) if os.path.isfile(path) or _is_read_whole(path)]


def _listing(root: str) -> Iterator[list[Any]]:
    for folder, names, files in os.walk(root):
        # The output and work folders, which change with every run, often lie among the data.
        ours = [name for name in names if os.path.isdir(os.path.join(folder, name, ".fusiglm"))]
        names[:] = sorted(name for name in names if name not in ours and name[0] != ".")
        for path in (os.path.join(folder, name) for name in sorted(files) if name[0] != "."):
            with suppress(OSError):
                yield [path, *stamp(path)[:3]]


def folder_states(value: Any) -> list[str]:
    """Digest the names, sizes and dates in each other folder, which may be too large to read."""
    states = []
    for path in _paths_in(value):
        if os.path.isdir(path) and not _is_read_whole(path):
            files = list(itertools.islice(_listing(path), _MOST_LISTED))
            states.append(digests.of_json(files) if len(files) < _MOST_LISTED else uuid.uuid4().hex)
    return states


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
