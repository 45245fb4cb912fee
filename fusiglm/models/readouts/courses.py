"""A run's time courses, of its voxels or of clusters: the calls that estimator and node share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from fusiglm.core.adapt import baseline_steps
from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.errors import FusiglmWarning, InputError, naming
from fusiglm.core.numerics.series import Series, mean_and_variance
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.courses import CourseModel, estimate_courses, model_courses
from fusiglm.core.readouts.curves import Curves
from fusiglm.core.run.first_level import RunFit, plan_baselines
from fusiglm.io.images.grid import Grid
from fusiglm.io.stored.courses import StoredCourses
from fusiglm.models.designs import Designs
from fusiglm.models.preparation import RunInputs, prepare_run
from fusiglm.specs.settings import CourseSpec, EffectUnitsSpec

# The clusters of a map that get time courses, from the highest peak down.
MOST_CLUSTERS = 10

# The frames from which a fit gave a new baseline, by the number of their clock.
BaselineSteps: TypeAlias = Mapping[int, Indices]


def course_model(run: PreparedRun, window: CourseSpec) -> CourseModel:
    """Give the warnings and errors that need no frame to be read."""
    if run.notes is None:
        raise InputError(
            "time courses need the events behind the design, which a ready-made one lacks. Build "
            "it from events, or give BuildDesign's notes_file."
        )
    return model_courses(run.names, run.groups, run.notes, window.window, window.step)


def courses_of_fit(fit: RunFit, window: CourseSpec, n_jobs: int | None) -> Curves:
    with single_blas():
        model, groups = course_model(fit.run, window), [plan.readout_group for plan in fit.plans]
        return estimate_courses(groups, model, fit.fitted_gain, n_jobs)


def _reopen(
    inputs: RunInputs, designs: Designs, spec: EffectUnitsSpec, steps: BaselineSteps | None
) -> tuple[PreparedRun, list[SliceGroup], Floats]:
    """Return a run as it was fitted: its groups with their baselines, and each voxel's gain.

    Without the `steps` of a fit, jumps are looked for anew.
    """
    # The fit has given these warnings.
    with warnings.catch_warnings(action="ignore", category=FusiglmWarning):
        run = prepare_run(inputs, designs, spec)
    if not baseline_steps.STEP.is_on(spec.switches):
        steps = {}
    plans = plan_baselines(run, spec.switches, search=steps is None)
    baseline_steps.report([decision for plan in plans for decision in plan.decisions])
    means, spreads = np.full((2, run.data.shape[1]), np.nan)
    groups, none = [], np.empty(0, np.intp)
    for plan in plans:
        group = plan.with_baselines((steps or {}).get(plan.group.number, none)).readout_group
        means[group.voxels], variances = mean_and_variance(group.series, inputs.n_jobs)
        spreads[group.voxels] = np.sqrt(variances)
        groups.append(group)
    _, gain, centred = run.units(means, spreads)
    return run, groups, np.where((spreads > 0) & ~centred, gain, np.nan)


def voxel_courses(
    inputs: RunInputs,
    designs: Designs,
    spec: EffectUnitsSpec,
    window: CourseSpec,
    steps: BaselineSteps | None,
) -> StoredCourses:
    with naming(inputs.recording.source), single_blas():
        run, groups, gains = _reopen(inputs, designs, spec, steps)
        curves = estimate_courses(groups, course_model(run, window), gains, inputs.n_jobs)
    return StoredCourses(curves, inputs.recording.grid, {"units": spec.units})


def _of_sets(
    groups: Sequence[SliceGroup], model: CourseModel, gains: Floats, sets: Sequence[Indices]
) -> Curves:
    """Return the course of each set's mean, after each voxel is scaled as the maps are."""
    owners = np.repeat(np.arange(len(sets)), [voxels.size for voxels in sets])
    members = np.concatenate(sets)
    usable = np.isfinite(gains[members])
    owners, members = owners[usable], members[usable]
    shares = gains[members] / np.bincount(owners)[owners]
    weights = sparse.csc_array((shares, (owners, members)), (len(sets), gains.size))
    parts, has_share = [], []
    for group in groups:
        own, data = group.voxels[np.isfinite(gains[group.voxels])], group.series.data
        traces = np.zeros((len(data), len(sets)))
        for some in np.array_split(own, own.size // 512 + 1):
            traces += (weights[:, some] @ data[:, some].T).T
        has_share.append(np.isin(np.arange(len(sets)), owners[np.isin(members, own)]))
        means = replace(group, series=Series(traces, group.series.frames, np.arange(len(sets))))
        parts.append(estimate_courses([means], model, np.ones(len(sets)), 1))
    return _added(parts, np.array(has_share)[:, None, None])


def _added(parts: Sequence[Curves], has_share: Flags) -> Curves:
    """Add up the clocks' shares of some means, as if all shared their noise."""

    def total(each: list[Array]) -> Array:
        # A point that one of the clocks lacks would come out too small, so it stays NaN.
        return np.where(has_share.any(axis=0), np.where(has_share, each, 0).sum(axis=0), np.nan)

    errors = total([np.sqrt(part.variance) for part in parts])
    dof = np.fmin.reduce([part.dof for part in parts])
    return Curves(parts[0].axes, total([part.effect for part in parts]), errors**2, dof)


def cluster_courses(
    inputs: RunInputs,
    designs: Designs,
    spec: EffectUnitsSpec,
    window: CourseSpec,
    steps: BaselineSteps | None,
    maps: Mapping[str, Floats],
    counts: Sequence[int],
) -> StoredCourses:
    """`maps` number their clusters on the recording's grid, and `counts` say how many each has."""
    clusters = {
        f"{name} cluster {number}": [name, number]
        for name, count in zip(maps, counts, strict=True)
        for number in range(1, min(count, MOST_CLUSTERS) + 1)
    }
    sets = [np.flatnonzero(maps[str(name)] == number) for name, number in clusters.values()]
    mask = np.isin(np.arange(inputs.recording.grid.size), np.concatenate([[], *sets]))
    mask &= True if inputs.mask is None else inputs.mask
    # A cluster's mean is of its own voxels, which smoothing would mix with those of the others.
    unsmoothed = spec.model_copy(update={"smoothing_fwhm": None})
    # The courses of the voxels have given these warnings.
    with (
        warnings.catch_warnings(action="ignore", category=FusiglmWarning),
        naming(inputs.recording.source),
        single_blas(),
    ):
        inputs = replace(inputs, mask=mask, dry=not mask.any())
        run, groups, gains = _reopen(inputs, designs, unsmoothed, steps)
        model = course_model(run, window)
        curves = Curves.empty(model.axes, len(sets))
        if not inputs.dry:
            curves = _of_sets(groups, model, gains, sets)
    info = {"units": spec.units, "clusters": clusters}
    return StoredCourses(curves, Grid.of_regions(list(clusters)), info)
