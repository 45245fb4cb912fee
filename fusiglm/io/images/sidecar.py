"""Frame and slice times from fUSI-BIDS sidecars and the NIfTI header."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.intake.labels import likeness, nearest
from fusiglm.core.intake.units import SLOWEST_STEP
from fusiglm.io.bids_names import entities_in, is_from_raw, sidecars, split_extension
from fusiglm.io.images.frames import Timing
from fusiglm.io.images.grid import Grid
from fusiglm.io.text import read_json

_SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}
_KEYS = (
    "RepetitionTime",
    "VolumeTiming",
    "DelayAfterTrigger",
    "SliceTiming",
    "SliceTimingCorrected",
    "SliceEncodingDirection",
    "StartTime",
)
_OTHER_WORDS = ("tr", "framerate", "samplingrate", "samplingfrequency", "frameinterval", "fs")


@dataclass(frozen=True)
class HeaderTiming:
    step: float
    unit: str
    slice_axis: str
    offset: float = 0.0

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
        self.recording = recording
        self.entries: dict[str, tuple[Any, Path]] = {}
        for path in sidecars(recording):
            content = {key: (v, path) for key, v in read_json(path).items() if v is not None}
            if "RepetitionTime" in content and "VolumeTiming" not in content:
                self.entries.pop("VolumeTiming", None)
            self._warn_of_rivals(content, path)
            self.entries |= content

    def _warn_of_rivals(self, content: dict[str, tuple[Any, Path]], path: Path) -> None:
        for key in content.keys() & self.entries.keys() & set(_KEYS):
            value, other = self.entries[key]
            if other.parent == path.parent and value != content[key][0]:
                warn(
                    f"{other.name} and {path.name} both apply to a run, and differ in {key}. The "
                    "second was used; BIDS allows one in a folder."
                )

    def misspelt(self) -> list[str]:
        """Describe each key that is not read, but looks meant for one that is."""
        lines, timed = [], self.entries.keys() & {"RepetitionTime", "VolumeTiming"}
        for key, (_, path) in self.entries.items():
            meant = "RepetitionTime" if likeness(key) in _OTHER_WORDS and not timed else None
            if key not in _KEYS and (meant := meant or nearest(key, _KEYS, 0.9)):
                lines.append(f"{path}: the key {key!r} is not read. Did you mean {meant}?")
        return lines

    def fits(self, key: str, count: int) -> bool:
        """Say whether a key is there, unless it is the raw data's and no longer applies."""
        if key not in self.entries:
            return False
        path, is_resampled = self.entries[key][1], "space" in entities_in(self.recording.name)
        suits = self.numbers(key, 1).size == count and not (is_resampled and key == "SliceTiming")
        if suits or not is_from_raw(path, self.recording):
            return True
        warn(
            f"the raw data's {key}, in {path.name}, was not used: preprocessing has changed the "
            "frames or slices. Check the timing, and state it in the derivative's own sidecar."
        )
        return False

    def name(self, key: str) -> str:
        return f"{key} in {self.entries[key][1].name}"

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


def _likely_unit(stated: float, step: float) -> str:
    """Name the unit in which `stated` would agree with a `step` in seconds."""
    units = {"milliseconds": 1000 * step, "minutes": step / 60, "frames per second": 1 / step}
    return next((unit for unit, value in units.items() if abs(value / stated - 1) < 0.02), "")


def _repetition_time(path: Path, sidecar: _Sidecar, header: HeaderTiming) -> float:
    # A step of 1 is what many tools leave in a header that they rewrite.
    step, has_unit = header.seconds, header.unit != "unknown" and header.step != 1
    stated = float(sidecar.numbers("RepetitionTime", 0)[0])
    if stated <= 0:
        raise sidecar.error("RepetitionTime", "must be positive. Correct it.")
    if not step or abs(step - stated) <= 1e-3 * stated:
        return stated
    if is_from_raw(source := sidecar.entries["RepetitionTime"][1], path) and has_unit:
        warn(
            f"{path.name}: its header's {step:g} s per frame was used, not the raw data's "
            f"RepetitionTime of {stated:g} s in {source.name}. State it in its own sidecar."
        )
        return step
    unit = _likely_unit(stated, step)
    if unit == "milliseconds" and stated >= SLOWEST_STEP:
        raise sidecar.error(
            "RepetitionTime",
            f"is {stated:g}, but {path.name} has {step:g} s per frame. Is it in milliseconds? "
            "Give it in seconds.",
        )
    warn(
        f"{path.name}: the header gives {step:g} s per frame but the sidecar's RepetitionTime is "
        f"{stated:g} s. The sidecar was used.{f' Is it in {unit}?' if unit else ''}"
    )
    return stated


def _delay(path: Path, sidecar: _Sidecar) -> float:
    delay = float(sidecar.numbers("DelayAfterTrigger", 0)[0])
    if delay and split_extension(path.name)[0].endswith("_bold"):
        notify(
            "DelayAfterTrigger is not used: for _bold, BIDS counts onsets from the first volume."
        )
        return 0.0
    return delay


def _frame_times(path: Path, sidecar: _Sidecar, header: HeaderTiming, n: int) -> Timing | None:
    if sidecar.fits("VolumeTiming", n):
        times = sidecar.numbers("VolumeTiming", 1)
        if times.size != n:
            raise sidecar.error(
                "VolumeTiming",
                f"lists {times.size} times but {path.name} has {n} frames. Give one per frame.",
            )
        return Timing(times[None], source=sidecar.name("VolumeTiming"), has_unit=False)
    step, source = header.seconds, "the header's time step"
    if "RepetitionTime" in sidecar.entries:
        step, source = _repetition_time(path, sidecar, header), sidecar.name("RepetitionTime")
    elif step and header.unit == "unknown":
        warn(
            f"{path.name}: the header's time step of {step:g} has no unit, and was read as seconds."
        )
    if step is None:
        return None
    return Timing(_delay(path, sidecar) + step * np.arange(n)[None], source=source)


def _with_slices(path: Path, sidecar: _Sidecar, timing: Timing, axis: str, grid: Grid) -> Timing:
    if sidecar.get("SliceTimingCorrected") is True:
        return replace(timing, times=timing.times + sidecar.numbers("StartTime", 0))
    if "SliceTiming" not in sidecar.entries or len(timing.times) > 1:
        return timing
    direction, times = sidecar.get("SliceEncodingDirection", axis), timing.times[0]
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise sidecar.error("SliceEncodingDirection", "must be i, j or k, or i-, j- or k-.")
    dim = grid.image_dims["kji".index(direction[0])]
    if not sidecar.fits("SliceTiming", grid.length(dim)):
        return timing
    offsets = sidecar.numbers("SliceTiming", 1)
    if offsets.size != grid.length(dim):
        raise sidecar.error(
            "SliceTiming",
            f"lists {offsets.size} times but {path.name} has {grid.length(dim)} slices along "
            f"{direction[0]}. Correct it, or set SliceEncodingDirection.",
        )
    if times.size > 1 and np.abs(offsets).max() > 1.5 * abs(np.median(np.diff(times))):
        raise sidecar.error("SliceTiming", "goes beyond one frame. Give it in seconds.")
    offsets = offsets[::-1] if direction.endswith("-") else offsets
    sliced = Timing.along(times[:, None] + offsets, (dim or "",), grid)
    return replace(sliced, source=timing.source)


def _finished(
    path: Path, sidecar: _Sidecar, timing: Timing | None, axis: str, grid: Grid
) -> Timing | None:
    misspelt = sidecar.misspelt()
    if timing is None and misspelt:
        raise InputError(f"{misspelt[0]} Without it, the frame times of {path.name} are unknown.")
    for line in misspelt:
        warn(line)
    return timing and _with_slices(path, sidecar, timing, axis, grid)


def read_timing(path: Path, header: HeaderTiming, n_frames: int, grid: Grid) -> Timing | None:
    sidecar = _Sidecar(path)
    timing = _frame_times(path, sidecar, header, n_frames)
    if header.offset and not sidecar.entries.keys() & {"VolumeTiming", "DelayAfterTrigger"}:
        notify(
            f"the header's toffset of {header.offset:g} is not used, so the first frame is at 0 s. "
            "If the onsets count from earlier, give VolumeTiming in a sidecar."
        )
    return _finished(path, sidecar, timing, header.slice_axis, grid)


def timing_of_store(path: Path, own: Timing | None, n_frames: int, grid: Grid) -> Timing | None:
    """Weigh the sidecars of a Zarr or NetCDF file against its own time coordinate.

    The coordinate is used, unless it is missing or only counts the frames.
    """
    sidecar, timing = _Sidecar(path), own
    is_timed = own is not None and not own.may_count
    try:
        stated = _frame_times(path, sidecar, HeaderTiming(0.0, "sec", "k"), n_frames)
    except InputError as error:
        if not is_timed:
            raise
        warn(f"{error} The time coordinate was used.")
        return own
    if stated and own and is_timed:
        step = np.median(np.diff(stated.times[0]))
        has_start = sidecar.entries.keys() & {"VolumeTiming", "DelayAfterTrigger"}
        errors = own.times.min(axis=0) - stated.times[0]
        differs = abs(np.median(np.diff(errors))) > 0.01 * step
        is_delayed = not differs and has_start == {"DelayAfterTrigger"}
        cause = sidecar.name("DelayAfterTrigger") if is_delayed else stated.source
        if differs or (has_start and abs(errors[0]) > 0.5 * step):
            warn(
                f"{path.name}: its time coordinate disagrees with {cause}. The coordinate "
                "was used; remove whichever is wrong."
            )
    elif stated:
        timing = stated
        if own and not np.allclose(own.times, stated.times):
            notify(f"a time coordinate that only counts frames gave way to {stated.source}.")
    return _finished(path, sidecar, timing, "k", grid)


def sidecar_affines(path: Path) -> dict[str, Any]:
    """Return the named affines that confusius keeps beside an image."""
    each = (read_json(sidecar).get("ConfUSIusAffines") for sidecar in sidecars(path))
    return {name: own for named in each if isinstance(named, dict) for name, own in named.items()}
