"""Frames that a process holds from one step of an animal to the next.

Confounds, the HRF, the fit and the time courses each read the same recording. Inflating and
smoothing it costs as much as any of them, so the result is held where the engine allows that.

If the animals wait for each other, as for a shared HRF, each comes round a second time, and perhaps
to another process. Its frames then wait in files, which are several times quicker to read.
"""

import hashlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.io.text import replacing


@dataclass(frozen=True)
class FrameFiles:
    """A folder of arrays that serves one run of a workflow, and holds at most so many bytes."""

    folder: Path
    most_bytes: int

    def _path(self, key: Hashable) -> Path:
        return self.folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npy"

    def save(self, key: Hashable, data: Array) -> None:
        # Without the file, the frames are only made again.
        with suppress(OSError):
            used = sum(path.stat().st_size for path in self.folder.iterdir())
            if used + data.nbytes <= self.most_bytes:
                with replacing(self._path(key)) as partial, partial.open("wb") as file:
                    np.save(file, data)

    def load(self, key: Hashable) -> Array | None:
        with suppress(OSError, ValueError, EOFError):
            return np.load(self._path(key), mmap_mode="r")
        return None


class FrameCache:
    def __init__(self) -> None:
        self.allow(0)

    def allow(self, most_bytes: int, files: FrameFiles | None = None) -> None:
        """Let go of everything, and hold at most this much from now on."""
        self.most_bytes, self.files = most_bytes, files
        self.subject: str | None = None
        self.arrays: dict[Hashable, Array] = {}
        self._returns = False

    def turn_to(self, subject: str | None, returns: bool = False) -> None:
        """Let go of another subject's frames. A step of no subject changes nothing.

        `returns` says whether this subject's frames will be needed after those of the others.
        """
        if subject is None:
            return
        if subject != self.subject:
            for key, data in self.arrays.items():
                if self.files and self._returns and not isinstance(data, np.memmap):
                    self.files.save(key, data)
            self.subject, self.arrays, self._returns = subject, {}, False
        self._returns |= returns

    def take(self, key: Hashable) -> Array | None:
        return self.arrays.pop(key, None)

    def fetch(self, key: Hashable, n_bytes: int, make: Callable[[], Array]) -> Array:
        """Return the array that is held under a key, or make it. It must not be written to."""
        if n_bytes > self.most_bytes:
            return make()
        if (found := self.arrays.get(key)) is not None:
            return found
        # Steps go through an animal's runs in turn, so dropping the oldest would drop each run
        # just before it is wanted.
        while sum(each.nbytes for each in self.arrays.values()) + n_bytes > self.most_bytes:
            self.arrays.popitem()
        data = self.files.load(key) if self.files else None
        data = make() if data is None else data
        data.flags.writeable = False
        self.arrays[key] = data
        return data


FRAME_CACHE = FrameCache()
