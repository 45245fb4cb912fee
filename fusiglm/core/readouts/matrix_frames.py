"""The frames and the design of one matrix: all regions on one clock, in a run or in one phase."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.baselines import HIGHEST_AUTO_CUTOFF
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.drift import cosines, count_cosines
from fusiglm.core.design.phases import BASELINE, bin_weights
from fusiglm.core.design.roles import find_responses
from fusiglm.core.errors import NotEstimableError, suggest
from fusiglm.core.numerics.series import Series
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.band import require_values


@np.errstate(all="ignore")
def on_one_clock(groups: Sequence[SliceGroup], n_regions: int) -> SliceGroup:
    """Join regions that were recorded at different moments of a sweep.

    Each is rid of its own design, and interpolated to the times of the middle one.
    """
    if len(groups) == 1:
        return groups[0]
    from scipy.interpolate import make_interp_spline

    middle = sorted(groups, key=lambda group: group.clock.times.mean())[len(groups) // 2]
    kept = np.all([group.kept for group in groups], axis=0)
    values = np.zeros((kept.size, n_regions))
    for group in groups:
        own, vectors = group.series.read(group.series.first()), group.basis.vectors
        own -= vectors @ (vectors.T @ own)
        spline = make_interp_spline(group.clock.times[group.kept], own, check_finite=False)
        values[np.ix_(kept, group.voxels)] = spline(middle.clock.times[kept])
    series = Series(values, np.flatnonzero(kept), np.arange(n_regions))
    return SliceGroup.of(middle.number, series, middle.clock, middle.design, middle.responses)


def phases_of(run: PreparedRun) -> dict[str, Flags]:
    """Return the frames of the baseline, and of each phase and each of its bins."""
    assert run.notes
    columns = dict(zip(run.names, run.groups[0].design.T > 0, strict=True))
    phases: dict[str, Flags] = {}
    for name in run.notes.events:
        if bins := {own: columns[own] for own in bin_weights(name, run.names)}:
            phases |= {name: np.any([*bins.values()], axis=0), **bins}
        elif name in columns:
            phases[name] = columns[name]
    elsewhere = np.any([*phases.values()], axis=0) | columns.get("outside_phases", False)
    return {BASELINE: ~elsewhere, **phases}


def _trends(clock: Clock, band: Sequence[float] | None) -> Floats:
    """Return a parabola for each stretch of a phase, and without a band, the usual drifts."""
    trends = []
    for frames, own in clock.segments():
        trends.append(np.zeros((clock.times.size, 3)))
        trends[-1][frames] = np.vander(np.linspace(-1, 1, own.times.size), 3)
    count = 0 if band else count_cosines(clock, HIGHEST_AUTO_CUTOFF)
    return np.hstack([*trends, cosines(clock.slots, clock.n_slots, np.arange(1, count + 1))])


def in_phase(
    group: SliceGroup, phases: dict[str, Flags], name: str, band: Sequence[float] | None
) -> SliceGroup:
    """Return a phase as a run of its own.

    A drug's response rises and falls in many regions together, and would pass for a correlation
    between them. So the phase gets trends and drifts of its own.
    """
    if name not in phases:
        raise NotEstimableError(f"the run has no phase {name!r}. {suggest(name, phases)}")
    inside = phases[name]
    require_values(int(np.sum(group.kept & inside)), None)
    clock = Clock.from_times(group.clock.times[inside])
    design = np.c_[group.design[inside], _trends(clock, band)]
    data, frames = group.series.data[inside], np.flatnonzero(group.kept[inside])
    series = replace(group.series, data=data, frames=frames)
    return SliceGroup.of(group.number, series, clock, design, find_responses([], design, (), ()))
