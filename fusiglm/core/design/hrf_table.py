"""A response given as values over time: one that a user measured, or one that was learned."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats
from fusiglm.core.design.hrf import sample_times
from fusiglm.core.errors import InputError, warn

_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3}
_LONGEST, _LATEST_PEAK = 300.0, 12.0
# The share of its peak that a response may have before the stimulus, and at its end.
_MOST_OFFSET = 0.05
# With a net area below this share of its gross area, a response's scale is poorly defined.
_LEAST_NET_AREA = 0.1


@dataclass(frozen=True)
class Kernel:
    """An HRF as a design is convolved with it: sampled from zero on, with a sum of one."""

    values: Floats
    spacing: float  # in seconds

    @property
    def time_to_peak(self) -> float:
        return float(np.argmax(self.values) * self.spacing)


@dataclass(frozen=True)
class HrfTable:
    """The response to an impulse at zero, linear between its samples and zero outside them."""

    times: Floats
    values: Floats

    @classmethod
    def checked(cls, times: ArrayLike, values: ArrayLike) -> "HrfTable":
        try:
            table = cls(np.array(times, dtype=np.float64), np.array(values, dtype=np.float64))
        except (TypeError, ValueError):
            raise InputError("an HRF's times and values must be numbers.") from None
        times, values = table.times, table.values
        if times.ndim != 1 or times.shape != values.shape or np.sum(times >= 0) < 2:
            raise InputError(
                "an HRF needs one value for each of two or more times from zero on. "
                "Give a single curve, in seconds from the stimulus."
            )
        if not (np.isfinite(times).all() and np.isfinite(values).all()):
            raise InputError("the HRF has a time or value that is missing. Fill it in.")
        if not (np.diff(times) > 0).all():
            raise InputError("the HRF's times must increase. Sort them, and give each once.")
        if times[-1] > _LONGEST:
            raise InputError(
                f"the HRF lasts until {times[-1]:g} s. Are its times in milliseconds, or on a "
                "recording's clock? Give seconds from the stimulus."
            )
        if not np.trapezoid(values[times >= 0], times[times >= 0]) > 0:
            raise InputError(
                "the HRF has no positive area, so it cannot be scaled to an area of one. "
                "Check its sign and its baseline."
            )
        return table

    def kernel(self, dt: float, oversampling: int) -> Floats:
        """Return the kernel that a preset would: sampled from zero on, with a sum of one."""
        spacing = dt / oversampling
        count = sample_times(dt, oversampling, float(self.times[-1]), 0.0).size + 1
        kernel = np.interp(np.arange(count) * spacing, self.times, self.values, left=0, right=0)
        if not kernel.sum() > 0:
            raise InputError("the HRF is too brief for these frames. Raise oversampling.")
        return kernel / kernel.sum()

    def warn_if_odd(self) -> None:
        """Warn of what a curve that was cut from a recording often still has."""
        after = self.times >= 0
        times, values, peak = self.times[after], self.values[after], self.values[after].max()
        ending = values[times >= times[0] + 0.9 * np.ptp(times)]
        offsets = [abs(part.mean()) for part in (self.values[~after], ending) if part.size]
        if max(offsets) > _MOST_OFFSET * peak:
            warn(
                f"the HRF rests at {max(offsets) / peak:.0%} of its peak, and not at zero, so the "
                "size of effects may be far off. Subtract its baseline, and let it run to its end."
            )
        elif np.trapezoid(values, times) < _LEAST_NET_AREA * np.trapezoid(np.abs(values), times):
            warn(
                "the HRF's negative part nearly cancels its positive part, so the size of effects "
                "is poorly defined. Check its baseline, or cut it off after the response."
            )
        if (seconds := times[np.argmax(values)]) > _LATEST_PEAK:
            warn(
                f"the HRF peaks after {seconds:g} s, far later than is usual. Check that its times "
                "are seconds from the stimulus."
            )

    def as_setting(self) -> dict[str, list[float]]:
        return {"time": self.times.tolist(), "response": self.values.tolist()}


def as_hrf_table(model: Any) -> HrfTable | None:
    """Read a DataArray over `time`, its `to_dict()`, or what `HrfTable.as_setting` gives."""
    model = model.to_dict() if hasattr(model, "dims") else model
    if not isinstance(model, Mapping):
        return None
    if model.keys() == {"time", "response"}:
        return HrfTable.checked(model["time"], model["response"])
    if not {"dims", "coords"} <= model.keys():
        return None
    if list(model["dims"]) != ["time"] or "time" not in model["coords"] or "data" not in model:
        raise InputError("an HRF as a DataArray has one dimension, `time`, with its coordinate.")
    coordinate = model["coords"]["time"]
    if hasattr(next(iter(coordinate["data"]), None), "total_seconds"):
        return HrfTable.checked([t.total_seconds() for t in coordinate["data"]], model["data"])
    unit = coordinate["attrs"].get("units", "s")
    if unit not in _SECONDS or not all(isinstance(t, int | float) for t in coordinate["data"]):
        raise InputError("the HRF's times are not in seconds. Convert them.")
    return HrfTable.checked(np.array(coordinate["data"]) * _SECONDS[unit], model["data"])
