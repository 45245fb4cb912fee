"""What a run is asked to cover, and the resources that it may use."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype.utils.profiler import get_system_total_memory_gb

from fusiglm.core.errors import InputError
from fusiglm.core.numerics.threads import available_cores
from fusiglm.engine.forecast import Forecast
from fusiglm.io.text import PathLike

# Three of the largest recordings that are read into memory.
_HELD_GB = 0.75


@dataclass(frozen=True)
class Scope:
    """The part of a graph to run: the nodes of some subjects or all, and the others or not."""

    subjects: Collection[str] | None = None
    group: bool = True

    def holds(self, subject: str | None) -> bool:
        return self.group if subject is None else self.subjects is None or subject in self.subjects


@dataclass(frozen=True)
class Resources:
    plugin: str = "MultiProc"
    plugin_args: dict[str, Any] = field(default_factory=dict)
    nprocs: int | None = None
    mem_gb: float | None = None

    def __post_init__(self) -> None:
        for name, value in {"nprocs": self.cores, "mem_gb": self.memory}.items():
            if not isinstance(value, int | float) or not value > 0:
                raise InputError(f"{name} is {value!r}. Give a positive number.")

    @property
    def cores(self) -> int:
        stated = self.plugin_args.get("n_procs") if self.nprocs is None else self.nprocs
        return available_cores() if stated is None else stated

    @property
    def memory(self) -> float:
        stated = self.plugin_args.get("memory_gb") if self.mem_gb is None else self.mem_gb
        if stated is None:
            with suppress(Exception):  # Nipype cannot measure it on Windows.
                return float(0.9 * get_system_total_memory_gb())
        return 8.0 if stated is None else stated

    @property
    def held_gb(self) -> float:
        """What each process may hold of frames between steps: nothing where memory is short."""
        return _HELD_GB if self.memory / self.cores >= 4 * _HELD_GB else 0.0


@dataclass(frozen=True)
class Request:
    """Where and how to run a graph. Without `out_dir`, nothing is published."""

    out_dir: PathLike | None
    work_dir: PathLike | None
    resources: Resources
    scope: Scope = Scope()
    dry_run: bool = False
    progress: Callable[[int, int], None] | None = None
    repeats: Path | None = None  # the output folder of the analysis that this run repeats
    forecast: Forecast = field(default_factory=Forecast)
