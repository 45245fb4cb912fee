"""Compilation of the kernels: on first use, with fixed signatures, cached on disk."""

import glob
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_LOCK = threading.RLock()
_REGISTRY: list["Kernel"] = []
_announced = False


def _array(spec: str) -> Any:
    """Turn "f8[2]" into a C-contiguous array type, "f8[2]!" into a writable one."""
    from numba import types

    name, _, rest = spec.partition("[")
    scalar = getattr(types, name)
    return types.Array(scalar, int(rest[0]), "C", readonly="!" not in rest) if rest else scalar


def _announce() -> None:
    global _announced
    if not _announced:
        _announced = True
        print("fusiglm: compiling its kernels, once on this machine...", file=sys.stderr)


class _CacheFiles:
    """A kernel's files in numba's cache, which numba would run without any check of them."""

    def __init__(self, folder: str | None, function: Callable[..., Any]) -> None:
        module = function.__module__.rpartition(".")[2]
        python = f"py{sys.version_info.major}{sys.version_info.minor}"
        start = folder and os.path.join(folder, f"{module}.{function.__qualname__}")
        self.pattern = start and f"{glob.escape(start)}-*.{python}*.nb[ic]"
        self.seal = f"{start}.{python}.sha256"

    def _paths(self) -> list[str]:
        return sorted(glob.glob(self.pattern)) if self.pattern else []

    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for path in self._paths():
            with open(path, "rb") as file:
                digest.update(file.read())
        return digest.hexdigest().encode()

    def discard_if_damaged(self) -> None:
        with suppress(OSError), open(self.seal, "rb") as seal:
            if seal.read() == self._digest():
                return
        for path in self._paths():
            with suppress(OSError):
                os.remove(path)

    def vouch(self) -> None:
        if self.pattern:
            with suppress(OSError), open(self.seal, "wb") as seal:
                seal.write(self._digest())


class Kernel:
    """A function that numba compiles, or loads from its cache, when it is first called."""

    def __init__(self, function: Callable[..., Any], signatures: tuple[str, ...]) -> None:
        self.function, self.signatures = function, signatures
        self.compiled: Callable[..., Any] | None = None
        _REGISTRY.append(self)

    def __call__(self, *arguments: Any) -> Any:
        return (self.compiled or self.load())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """Let one kernel call another."""
        import numba

        return numba.typeof(self.load())

    def load(self) -> Callable[..., Any]:
        with _LOCK:
            if self.compiled is None:
                self.compiled = self._compile()
            return self.compiled

    def _compile(self) -> Any:
        import numba
        from numba.core import event

        if numba.config.DISABLE_JIT:
            return self.function

        class Announcer(event.Listener):
            def on_start(self, _: Any) -> None:
                _announce()

            def on_end(self, _: Any) -> None:
                pass

        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        try:
            dispatcher = numba.njit(cache=True, **options)(self.function)
        except RuntimeError:  # Neither the package nor the home folder is writable.
            dispatcher = numba.njit(**options)(self.function)
        files = _CacheFiles(dispatcher.stats.cache_path, self.function)
        files.discard_if_damaged()
        with event.install_listener("numba:compile", Announcer()):
            for signature in self.signatures:
                dispatcher.compile(tuple(_array(spec) for spec in signature.split()))
        if dispatcher.stats.cache_misses:
            files.vouch()
        dispatcher.disable_compile()
        return dispatcher


def kernel(*signatures: str) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, signatures)


def load_kernels() -> None:
    """Compile or load every kernel of the modules imported so far."""
    for each in list(_REGISTRY):
        each.load()
