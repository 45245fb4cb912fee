"""The compiled kernels, built by one process while the others wait."""

import getpass
import tempfile
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

from filelock import FileLock

from fusiglm.core.numerics.jit import load_kernels


@cache
def prepare_kernels(module: str) -> None:
    """Load the kernels that `fusiglm.core.<module>` uses, compiling any that are not cached."""
    import_module(f"fusiglm.core.{module}")
    import_module("numba")
    with ExitStack() as stack:
        # Without the lock the work is only repeated.
        with suppress(OSError, KeyError, ImportError):
            name = f"fusiglm-kernels-{getpass.getuser()}.lock"
            stack.enter_context(FileLock(Path(tempfile.gettempdir()) / name, timeout=120))
        load_kernels()
