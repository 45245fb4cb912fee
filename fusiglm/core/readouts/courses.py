"""A run's time courses: each condition's response against the seconds from its onset."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design.events import Stimulus
from fusiglm.core.design.phases import Phases
from fusiglm.core.design.roles import condition_of
from fusiglm.core.errors import InputError, listing, notify, warn
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import block_size, map_blocks
from fusiglm.core.preparation.notes import DesignNotes
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.course_errors import CourseErrors
from fusiglm.core.readouts.curves import Axes, Curves
from fusiglm.core.readouts.deconvolution import choose_spline, deconvolve
from fusiglm.core.readouts.injection import bin_weights_of
from fusiglm.core.readouts.spline import Spline
from fusiglm.core.readouts.window import Window, report_durations

# Takes `(kept frames, voxels)` values, which it may overwrite, to effects, variances and dof.
Reader: TypeAlias = Callable[[Floats], tuple[Floats, Floats | float, Floats | float]]

_FEWEST_DOF, _FAR_LONGER = 8, 5
# The share of the window that may be lost without a warning.
_LITTLE_LOST = 0.1
_STILL_RESPONDING = 5.0  # seconds after a stimulus


def _report_reach(spline: Spline, window: Window, longest: float) -> None:
    reach = spline.knots[-1]
    if reach < window.stop - 2 * spline.spacing:
        (warn if reach < (1 - _LITTLE_LOST) * window.stop else notify)(
            f"the events follow each other too regularly to tell a response beyond {reach:.3g} s "
            "from the next, so the time courses end there, and count from whatever level precedes "
            "an event. Shorten the window; or of conditions that always come together, model one."
        )
    elif reach < longest + _STILL_RESPONDING:
        notify("events follow so closely that the last response may still be in a curve's zero.")
    if spline.spacing > 2 * window.step:
        notify(
            f"this run resolves time courses only to {spline.spacing:.3g} s, so they are smoother "
            f"than their step of {window.step:g} s."
        )


@dataclass(frozen=True)
class _OfEvents:
    stimuli: Mapping[str, Stimulus]
    spline: Spline
    axes: Axes
    replaced: list[int]  # the columns of the design that the splines take the place of

    def reader(self, group: SliceGroup) -> Reader:
        clock, kept = group.clock, group.kept
        others = np.delete(group.design[kept], self.replaced, axis=1)
        others = np.c_[others[:, np.ptp(others, axis=0) > 0], np.ones(len(others))]
        model = deconvolve(self.spline, self.stimuli, group, others, self.axes.delays)
        vectors = model.basis.vectors
        if len(vectors) - model.basis.rank < _FEWEST_DOF:
            raise InputError(
                f"{len(vectors)} frames are too few for time courses with {model.basis.rank} "
                "unknowns. Shorten the window, or raise its step."
            )
        errors = CourseErrors(model, group.slots, clock.n_slots)

        def read(values: Floats) -> tuple[Floats, Floats, Floats]:
            coefficients = vectors.T @ values
            values -= vectors @ coefficients
            return model.rows @ coefficients, *errors(values)

        return read


def _of_events(
    names: Sequence[str],
    groups: Sequence[SliceGroup],
    notes: DesignNotes,
    window: Sequence[float] | None,
    step: float | None,
) -> _OfEvents:
    stimuli = {name: own for name, own in notes.events.items() if own.onset.size}
    longest = max(own.duration.max() for own in stimuli.values())
    chosen = Window.given(window, step) if window else Window.for_events(longest, step)
    if window and chosen.stop - chosen.start > _FAR_LONGER * np.ptp(groups[0].clock.times):
        raise InputError(
            f"the window from {chosen.start:g} to {chosen.stop:g} s is far longer than the run. "
            "Give it in seconds from an event's onset."
        )
    spline = choose_spline(stimuli, groups, chosen)
    _report_reach(spline, chosen, longest)
    report_durations([{name: own.duration for name, own in stimuli.items()}])
    replaced = [
        index
        for index, name in enumerate(names)
        if name not in notes.nuisance and {name, condition_of(name)} & notes.events.keys()
    ]
    return _OfEvents(stimuli, spline, Axes(tuple(stimuli), chosen.points), replaced)


@dataclass(frozen=True)
class _OfPhases:
    phases: Phases
    onsets: list[float]
    window: Window
    axes: Axes
    confounds: list[int]

    def reader(self, group: SliceGroup) -> Reader:
        clock, kept, baseline = group.clock, group.kept, self.phases.baseline
        confounds = group.design[kept][:, self.confounds]
        weights = np.array(
            [bin_weights_of(t, clock, kept, baseline, confounds, self.window) for t in self.onsets]
        )
        # One run cannot tell such a course from noise that is as slow, so it has no variance.
        return lambda values: (weights @ values, np.nan, np.nan)


def _of_phases(
    names: Sequence[str],
    groups: Sequence[SliceGroup],
    notes: DesignNotes,
    window: Sequence[float] | None,
    step: float | None,
) -> _OfPhases:
    phases, times = Phases.of(notes.events, groups[0].clock), groups[0].clock.times
    onsets = [float(notes.events[name].onset.min()) for name in phases.elapsed]
    if window:
        chosen = Window.given(window, step)
    else:
        chosen = Window.for_phases(times[0] - max(onsets), times[-1] - min(onsets), step)
    trends = [name for name in notes.nuisance if re.fullmatch(r"poly_\d+", name)]
    if trends:
        notify("the time course of a phase is not detrended, though its effect is.")
    wanted = {*notes.nuisance, *notes.signals} - {*trends, "outside_phases"}
    confounds = [index for index, name in enumerate(names) if name in wanted]
    return _OfPhases(phases, onsets, chosen, Axes(tuple(phases.elapsed), chosen.middles), confounds)


CourseModel: TypeAlias = _OfEvents | _OfPhases


def model_courses(
    names: Sequence[str],
    groups: Sequence[SliceGroup],
    notes: DesignNotes,
    window: Sequence[float] | None,
    step: float | None,
) -> CourseModel:
    """Settle what follows from the design alone, and give its warnings."""
    if not any(stimulus.onset.size for stimulus in notes.events.values()):
        raise InputError("time courses are locked to events, and this run has none. Add them.")
    if notes.baseline is None:
        return _of_events(names, groups, notes, window, step)
    return _of_phases(names, groups, notes, window, step)


def _fill(curves: Curves, series: Series, read: Reader, gains: Floats, n_jobs: int | None) -> None:
    @np.errstate(all="ignore")
    def work(part: slice) -> None:
        block = series.take(part)
        values = block.read(block.first())
        values *= gains[block.voxels]
        usable = np.isfinite(values).all(axis=0) & values.any(axis=0)
        found = read(values)
        known = usable & np.isfinite(found[0])
        for target, own in zip(curves.arrays, found, strict=True):
            target[:, :, block.voxels] = np.where(known, own, np.nan)

    map_blocks(work, series.voxels.size, block_size(8 * series.frames.size, 2**23), n_jobs)


def estimate_courses(
    groups: Sequence[SliceGroup], model: CourseModel, gains: Floats, n_jobs: int | None
) -> Curves:
    """Return the courses of some groups' voxels, in the data's units times each voxel's gain."""
    curves = Curves.empty(model.axes, gains.size)
    for group in groups:
        _fill(curves, group.series, model.reader(group), gains, n_jobs)
    pairs = zip(model.axes.conditions, curves.effect, strict=True)
    if lost := [name for name, effect in pairs if np.isnan(effect).all()]:
        warn(
            f"{listing(lost, 4)} has no time course in this run: no frames are kept before its "
            "events, or they coincide with another condition's or a confound. Check the events "
            "and the censoring."
        )
    return curves
