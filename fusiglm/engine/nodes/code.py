"""A digest of the code behind a user's interface, which needs no source file."""

import dis
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from nipype.interfaces.utility import Function

from fusiglm.engine import digests
from fusiglm.engine.nodes.values import fingerprint

# What Nipype keeps on an interface besides the arguments of its constructor.
_STATE = {"inputs", "_results", "_out", "_made", "resource_monitor", "write_cmdline"}


@cache
def _is_installed(file: str) -> bool:
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    roots.append(str(Path(__file__).parents[2]))
    return any(Path(file).is_relative_to(root) for root in roots)


def is_users(module_name: str | None) -> bool:
    """Say whether a module is a script, a notebook, or a file outside the installed packages."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return bool(file) and not _is_installed(str(file))


def _module_digest(name: str) -> Any:
    """Return the digests of a user's module or package, or the name of an installed one."""
    package = name.partition(".")[0]
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(package)
        if spec and spec.has_location and not _is_installed(str(spec.origin)):
            file = Path(str(spec.origin))
            files = sorted(file.parent.rglob("*.py")) if spec.submodule_search_locations else [file]
            return [digests.current(each) for each in files]
    return name


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names(code: CodeType, operation: str) -> list[str]:
    instructions = (one for each in _nested(code) for one in dis.get_instructions(each))
    return [one.argval for one in instructions if one.opname == operation]


def _imported(code: CodeType) -> list[Any]:
    return [_module_digest(name) for name in _names(code, "IMPORT_NAME")]


class _Walk:
    """Describes an object, with the user's own functions, classes and values that it uses."""

    def __init__(self) -> None:
        self.seen: set[int] = set()

    def function(self, function: FunctionType) -> Any:
        scope = function.__globals__
        used = [scope[name] for name in _names(function.__code__, "LOAD_GLOBAL") if name in scope]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                used.append(cell.cell_contents)
        bodies = [
            [
                code.co_code.hex(),
                code.co_names,
                [fingerprint(each) for each in code.co_consts if not isinstance(each, CodeType)],
            ]
            for code in _nested(function.__code__)
        ]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [bodies, _imported(function.__code__), self.of(defaults), self.of(used)]

    def members(self, kind: type) -> Any:
        # Python and traits keep their own state under such names.
        own = {
            name: member
            for name, member in vars(kind).items()
            if not name.startswith(("__", "_abc")) or isinstance(member, FunctionType)
        }
        return [self.of(kind.__bases__), self.of(own)]

    def of(self, value: Any) -> Any:
        if isinstance(value, staticmethod | classmethod) or inspect.ismethod(value):
            return self.of(value.__func__)
        if isinstance(value, property):
            return self.of(value.fget)
        if isinstance(value, partial):
            return self.of([value.func, value.args, value.keywords])
        if isinstance(value, list | tuple):
            return [self.of(item) for item in value]
        if isinstance(value, dict):
            return [[fingerprint(key), self.of(item)] for key, item in value.items()]
        if isinstance(value, ModuleType):
            return _module_digest(value.__name__)
        if not isinstance(value, type) and hasattr(value, "__wrapped__"):
            wrapper = self.function(value) if self.enters(value, FunctionType) else None
            return [wrapper, self.of(value.__wrapped__)]
        if self.enters(value, FunctionType):
            return self.function(value)
        if self.enters(value, type):
            return self.members(value)
        if isinstance(value, FunctionType | type):
            package = sys.modules.get(str(value.__module__).partition(".")[0])
            return [value.__qualname__, str(getattr(package, "__version__", ""))]
        if self.enters(value, object) and hasattr(value, "__dict__"):
            return self.of([type(value), vars(value)])
        return fingerprint(value)

    def enters(self, value: Any, kind: type) -> bool:
        """Say whether a value is of a kind, is the user's own, and is met for the first time."""
        if not isinstance(value, kind) or id(value) in self.seen:
            return False
        owner = type(value) if kind is object else value
        if not is_users(getattr(owner, "__module__", None)):
            return False
        self.seen.add(id(value))
        return True


def code_digest(interface: Any) -> str:
    """Digest an interface's class, the user's code that it calls, and how it was constructed."""
    constructed = {name: value for name, value in vars(interface).items() if name not in _STATE}
    parts = _Walk().of([type(interface), dict(sorted(constructed.items()))])
    if isinstance(interface, Function):
        # The function's own text is one of its inputs.
        with suppress(SyntaxError, TypeError):
            source = "\n".join([*(interface.imports or ()), interface.inputs.function_str])
            parts.append(_imported(compile(source, "function", "exec")))
    return digests.of_json(parts)
