"""Compilation of the kernels: on first use, with fixed signatures, cached on disk."""

import sys
import threading
from collections.abc import Callable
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


class Kernel:
    """A function that numba compiles, or loads from its cache, when it is first called."""

    def __init__(self, function: Callable[..., Any], signatures: tuple[str, ...]) -> None:
        self.function, self.signatures = function, signatures
        self.compiled: Callable[..., Any] | None = None
        _REGISTRY.append(self)

    def __call__(self, *arguments: Any) -> Any:
        return (self.compiled or self.load())(*arguments)

    def load(self) -> Callable[..., Any]:
        with _LOCK:
            if self.compiled is None:
                self.compiled = self._compile()
            return self.compiled

    def _compile(self) -> Any:
        import numba
        from numba.core import event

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
        with event.install_listener("numba:compile", Announcer()):
            for signature in self.signatures:
                dispatcher.compile(tuple(_array(spec) for spec in signature.split()))
        dispatcher.disable_compile()
        return dispatcher


def kernel(*signatures: str) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, signatures)


def load_kernels() -> None:
    """Compile or load every kernel of the modules imported so far."""
    for each in list(_REGISTRY):
        each.load()
