"""Frame and slice times from fUSI-BIDS sidecars and the NIfTI header."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, warn
from fusiglm.io.bids_names import sidecars
from fusiglm.io.images.frames import Timing
from fusiglm.io.images.grid import Grid
from fusiglm.io.text import read_json

_SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}


@dataclass(frozen=True)
class HeaderTiming:
    step: float
    unit: str
    slice_axis: str

    @property
    def seconds(self) -> float | None:
        # A step of 1 with no unit is what libraries write when they were told nothing.
        placeholder = self.unit == "unknown" and self.step == 1
        if self.unit not in _SECONDS_PER_UNIT or placeholder or not 0 < self.step < np.inf:
            return None
        return self.step * _SECONDS_PER_UNIT[self.unit]


class _Sidecar:
    """Inherited metadata that remembers which file gave each key."""

    def __init__(self, recording: Path) -> None:
        self.entries: dict[str, tuple[Any, Path]] = {}
        for path in sidecars(recording):
            content = {key: (v, path) for key, v in read_json(path).items() if v is not None}
            if "RepetitionTime" in content and "VolumeTiming" not in content:
                self.entries.pop("VolumeTiming", None)
            self.entries |= content

    def get(self, key: str, default: Any = None) -> Any:
        return self.entries[key][0] if key in self.entries else default

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.entries[key][1]}: {key} {message}")

    def numbers(self, key: str, ndim: int) -> Floats:
        value = self.get(key, 0.0)
        items = value if isinstance(value, list) else [value]
        if not all(type(item) in (int, float) and abs(item) < 1e15 for item in items) or (
            ndim == 0 and len(items) != 1
        ):
            kind = "a list of numbers" if ndim else "a number"
            raise self.error(key, f"must be {kind} in seconds, without quotes. Correct it.")
        return np.array(items, dtype=np.float64)


def _frame_times(path: Path, sidecar: _Sidecar, header: HeaderTiming, n: int) -> Floats | None:
    if "VolumeTiming" in sidecar.entries:
        times = sidecar.numbers("VolumeTiming", 1)
        if times.size != n:
            raise sidecar.error(
                "VolumeTiming",
                f"lists {times.size} times but {path.name} has {n} frames. Give one per frame.",
            )
        return times
    step = header.seconds
    if "RepetitionTime" in sidecar.entries:
        stated = float(sidecar.numbers("RepetitionTime", 0)[0])
        if stated <= 0:
            raise sidecar.error("RepetitionTime", "must be positive. Correct it.")
        if step and abs(step - stated) > 1e-3 * stated:
            warn(
                f"{path.name}: the header gives {step:g} s per frame but the sidecar's "
                f"RepetitionTime is {stated:g} s. The sidecar was used."
            )
        step = stated
    elif step and header.unit == "unknown":
        warn(
            f"{path.name}: the header's time step of {step:g} has no unit, and was read as seconds."
        )
    return None if step is None else sidecar.numbers("DelayAfterTrigger", 0) + step * np.arange(n)


def read_timing(path: Path, header: HeaderTiming, n_frames: int, grid: Grid) -> Timing | None:
    sidecar = _Sidecar(path)
    times = _frame_times(path, sidecar, header, n_frames)
    if times is None:
        return None
    if sidecar.get("SliceTimingCorrected") is True:
        return Timing(times[None] + sidecar.numbers("StartTime", 0))
    if "SliceTiming" not in sidecar.entries:
        return Timing(times[None])
    direction = sidecar.get("SliceEncodingDirection", header.slice_axis)
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise sidecar.error("SliceEncodingDirection", "must be i, j or k, or i-, j- or k-.")
    axis, offsets = direction[0], sidecar.numbers("SliceTiming", 1)
    if offsets.size != grid.length(axis):
        raise sidecar.error(
            "SliceTiming",
            f"lists {offsets.size} times but {path.name} has {grid.length(axis)} slices along "
            f"{axis}. Correct it, or set SliceEncodingDirection.",
        )
    if n_frames > 1 and np.abs(offsets).max() > 1.5 * abs(np.median(np.diff(times))):
        raise sidecar.error("SliceTiming", "goes beyond one frame. Give it in seconds.")
    offsets = offsets[::-1] if direction.endswith("-") else offsets
    return Timing.along(times[:, None] + offsets, (axis,), grid)
