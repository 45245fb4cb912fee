"""What tells, without reading a file, that it is as it was."""

import os
import time

from fusiglm.io.text import PathLike


def stamp(path: PathLike) -> list[int]:
    """Return what changes when a file does. Unlike mtime, ctime cannot be set back."""
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def is_settled(found: list[int]) -> bool:
    """Say whether a further change would get another stamp, given the clock's granularity."""
    changed_ns = found[2]
    return time.time_ns() - changed_ns > (2e9 if changed_ns % 10**7 == 0 else 2e7)
