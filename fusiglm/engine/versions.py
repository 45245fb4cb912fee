"""The versions of the code that results depend on."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path

import fusiglm
from fusiglm.engine import digests

_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "llvmlite",
    "pandas",
    "xarray",
    "nibabel",
    "nipype",
    "h5py",
    "isal",
    "zarr",
    "formulaic",
    "pillow",
    "pydantic",
)


@cache
def versions() -> dict[str, str]:
    package = Path(fusiglm.__file__).parent
    sources = {
        path.relative_to(package).as_posix(): digests.of_path(path)
        for path in package.rglob("*.py")
    }
    return {
        "fusiglm": fusiglm.__version__,
        "fusiglm_source": digests.of_json(sources),
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _LIBRARIES},
    }


def changed_since(recorded: Mapping[str, str]) -> list[str]:
    """Return the names whose version is no longer the recorded one."""
    return [name for name, version in versions().items() if recorded.get(name) != version]
