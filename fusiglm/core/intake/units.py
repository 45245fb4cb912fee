"""Events and frame times that are not in seconds, told by how they fit each other."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, warn

# Hardly any recording has frames this many seconds apart, or this few.
SLOWEST_STEP, FASTEST_STEP = 20.0, 0.05


@dataclass(frozen=True)
class Frames:
    times: Floats
    step: float
    source: str = "the frame times"  # what gave them, for a message
    may_count: bool = False  # whether they are 0, 1, 2 and so on, and have no stated unit
    may_be_rate: bool = False  # whether their step was typed, and may be frames per second

    @property
    def start(self) -> float:
        return float(self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1] + self.step)

    @property
    def span(self) -> float:
        return self.end - self.start

    def too_slow(self) -> InputError:
        return InputError(
            f"{self.source} would put frames {self.step:g} s apart, and make the run last "
            f"{self.span / 3600:.3g} hours. Is that in milliseconds? Give it in seconds."
        )


def _are_whole(values: Floats) -> bool:
    return bool((values == np.rint(values)).all())


def _other_cause(onset: Floats, frames: Frames) -> str:
    """Say what else could put events after the end: frame times that are too close together."""
    if frames.step < FASTEST_STEP and onset.max() - frames.start < 60 * frames.span:
        return f" Or is {frames.source} in minutes? Frames are only {frames.step:.3g} s apart."
    if frames.may_count:
        return f" Or does {frames.source} count frames? Give it in seconds."
    if _are_whole(onset) and onset.max() <= frames.times.size:
        return " These onsets are whole numbers, and look like frames."
    return ""


def check_late(onset: Floats, frames: Frames) -> None:
    late, other = onset > frames.end, _other_cause(onset, frames)
    if late.mean() >= 0.5 and onset.max() - frames.start > 10 * frames.span:
        raise InputError(
            f"the last onset ({onset.max():g}) is far beyond the recording's end ({frames.end:g} "
            f"s). Are the onsets in milliseconds? Convert them to seconds.{other}"
        )
    count = f"{late.sum()} of {late.size} events start after the recording's end ({frames.end:g} s)"
    if late.mean() > 0.5:
        raise InputError(
            f"{count}. Give onsets in seconds, not milliseconds or frames, and check the frame "
            f"rate; if the run was cut short, remove those events.{other}"
        )
    if late.any():
        warn(
            f"{count} and have no effect. Check that onsets are in seconds, not frames, and the "
            f"frame rate.{other}"
        )


def check_early(onset: Floats, duration: Floats, frames: Frames) -> None:
    """Question events that fill only the very start of a recording."""
    reach = float((onset + duration).max() - frames.start)
    last = float(onset.max() - frames.start)
    if frames.step >= SLOWEST_STEP and 0 < reach < frames.span / 100:
        raise frames.too_slow()
    if last <= 0:
        return
    counted = last / frames.times.size  # how far into the run they would reach, as frames
    within = f"all events start within the first {last:.3g} s of {frames.span:.4g} s."
    if last < frames.span / 50 and (onset.size > 1 or reach < frames.span / 50):
        cause = f", or {frames.source} in milliseconds" if frames.step >= SLOWEST_STEP else ""
        warn(f"{within} Are the onsets and durations in minutes{cause}? Give them in seconds.")
    elif onset.size > 2 and frames.may_count and reach < 0.55 * frames.span:
        warn(f"{within} Does {frames.source} count frames? Give it in seconds.")
    elif onset.size > 2 and frames.step >= 1.5 and _are_whole(onset) and 0.6 < counted <= 1:
        warn(f"{within} Are the onsets in frames? Give them in seconds.")
    elif (
        onset.size > 2
        and frames.may_be_rate
        and 0.5 < reach * frames.step / frames.times.size < 1.1
    ):
        warn(f"{within} Is {frames.source} in frames per second? Give the seconds per frame.")


def check_durations(name: str, onset: Floats, duration: Floats, frames: Frames) -> None:
    """Question a condition, in order of onset, whose events are too long to be in seconds."""
    usual, gaps = float(np.median(duration)), np.diff(onset)
    overlaps = (duration[:-1] > gaps + frames.step)[gaps > 0]
    crowded = bool(overlaps.size) and overlaps.mean() > 0.5
    if crowded and usual > frames.span and usual >= 100:
        raise InputError(
            f"the events of {name!r} last {usual:g} s each, in a recording of {frames.span:.4g} s. "
            "Are the durations in milliseconds? Convert them to seconds."
        )
    if crowded or usual > 5 * frames.span:
        unit = "milliseconds" if usual >= 100 else "frames"
        fault = "most run into the next" if crowded else "outlast the recording"
        ends = ", or are they the times at which events end" if (duration > onset).all() else ""
        warn(
            f"the events of {name!r} last {usual:g} s, and {fault}. Are the durations in "
            f"{unit}{ends}? Give them in seconds."
        )
