"""Frames that a process holds from one step of an animal to the next.

Confounds, the HRF, the fit and the time courses each read the same recording. Inflating and
smoothing it costs as much as any of them, so the result is held where the engine allows that.
"""

from collections.abc import Callable, Hashable

from fusiglm.core.arrays import Array


class FrameCache:
    def __init__(self) -> None:
        self.most_bytes = 0
        self.subject: str | None = None
        self.arrays: dict[Hashable, Array] = {}

    def allow(self, most_bytes: int) -> None:
        """Let go of everything, and hold at most this much from now on."""
        self.most_bytes, self.subject, self.arrays = most_bytes, None, {}

    def turn_to(self, subject: str | None) -> None:
        """Let go of another subject's frames. A step of no subject changes nothing."""
        if subject is not None and subject != self.subject:
            self.subject, self.arrays = subject, {}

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
        data = make()
        data.flags.writeable = False
        self.arrays[key] = data
        return data


FRAME_CACHE = FrameCache()
