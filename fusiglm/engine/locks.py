"""Claims on a folder, so that two runs never work on the same subject or group at once."""

import json
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from fusiglm.core.errors import InputError


def _is_held(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True


def _discard(claim: Path) -> None:
    with suppress(OSError):
        claim.unlink()
        claim.with_suffix(".lock").unlink()


def _conflicts(claim: Path, subjects: Collection[str] | None) -> bool:
    if not _is_held(claim.with_suffix(".lock")):
        _discard(claim)
        return False
    with suppress(OSError, ValueError):
        theirs = json.loads(claim.read_text())
        return theirs is None or subjects is None or bool(set(theirs) & set(subjects))
    return True


@contextmanager
def claiming(folder: Path, subjects: Collection[str] | None) -> Iterator[None]:
    """Hold some subjects of a folder, or with None all of it. A killed run's claim lapses."""
    claims = folder / ".fusiglm" / "locks"
    claims.mkdir(parents=True, exist_ok=True)
    claim = claims / f"{uuid.uuid4().hex}.json"
    held = FileLock(claim.with_suffix(".lock"))
    try:
        with FileLock(claims / "gate"):
            if any(_conflicts(other, subjects) for other in list(claims.glob("*.json"))):
                raise InputError(
                    f"{folder}: the folder is locked: another fusiglm run is already using it. "
                    "Wait for that run to end, or choose another folder."
                )
            held.acquire()
            claim.write_text(json.dumps(None if subjects is None else sorted(subjects)))
        yield
    finally:
        held.release()
        _discard(claim)


def publishing(folder: Path) -> FileLock:
    return FileLock(folder / ".fusiglm" / "locks" / "publish")


def one_at_a_time(folder: Path) -> FileLock:
    """Return the lock of a node's folder, for a node that several subjects' jobs need."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(folder.with_name(f".{folder.name}.lock"))
