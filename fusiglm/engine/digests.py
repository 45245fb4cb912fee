"""SHA-256 of files and folders, computed once for each state of a large file."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from fusiglm.io.stamps import is_settled, stamp
from fusiglm.io.text import PathLike, write_atomically

# Smaller files, the kind that people edit, are read every time.
_REMEMBER_FROM = 2**16
# What file managers leave in any folder that is opened.
_LITTER = re.compile(r"\.DS_Store$|\._|Thumbs\.db$|desktop\.ini$")
_known: dict[str, list[Any]] = {}


def of_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def of_json(value: Any) -> str:
    return of_bytes(json.dumps(value, sort_keys=True).encode())


def _read(path: str) -> str:
    with open(path, "rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size < _REMEMBER_FROM:
            return of_bytes(file.readall())
        return hashlib.file_digest(file, "sha256").hexdigest()


def of_path(path: PathLike, *, afresh: bool = False) -> str:
    """Return the digest of a file, or of the names and contents of a folder's files."""
    name = os.fspath(path)
    if os.path.isdir(name):
        walk = os.walk(name, followlinks=True)
        files = (
            Path(folder, file)
            for folder, _, names in walk
            for file in names
            if not _LITTER.match(file)
        )
        return of_json({f.relative_to(name).as_posix(): of_path(f, afresh=afresh) for f in files})
    before = stamp(name)
    if not afresh and _known.get(name, [None])[0] == before:
        return str(_known[name][1])
    trusted, digest = is_settled(before), _read(name)
    if before[0] >= _REMEMBER_FROM and trusted and stamp(name) == before:
        _known[name] = [before, digest]
    return digest


def current(path: PathLike, *, afresh: bool = False) -> str | None:
    """Return a digest, or None if the file cannot be read."""
    try:
        return of_path(path, afresh=afresh)
    except OSError:
        return None


def prefetch(paths: Iterable[PathLike], threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(current, paths))


def recall(store: Path) -> None:
    """Load what earlier runs remembered. A damaged store only costs time."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        stored = json.loads(store.read_bytes())
        if stored["check"] == of_json(stored["files"]):
            _known.update(stored["files"] | _known)


def remember(store: Path, only: Collection[str] | None = None) -> None:
    recall(store)
    names = sorted(_known if only is None else _known.keys() & only)
    files = {name: _known[name] for name in names if os.path.exists(name)}
    with suppress(OSError):
        write_atomically(store, json.dumps({"check": of_json(files), "files": files}).encode())
