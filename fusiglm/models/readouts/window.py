"""The window that the time courses of several runs share."""

from collections.abc import Mapping, Sequence

from fusiglm.core.arrays import Floats
from fusiglm.core.readouts.window import Window, report_durations
from fusiglm.specs.settings import CourseSpec


def common_window(spec: CourseSpec, durations: Sequence[Mapping[str, Floats]]) -> CourseSpec:
    """Return the settings with one window for all runs, given the durations of their events."""
    report_durations(durations)
    if spec.window or not any(durations):
        return spec
    longest = max(own.max() for run in durations for own in run.values())
    chosen = Window.for_events(longest, spec.step)
    window = [float(chosen.start), float(chosen.stop)]
    return spec.model_copy(update={"window": window, "step": chosen.step})
