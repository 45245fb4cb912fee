"""A run's time courses, of its voxels or of clusters: the calls that estimator and node share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.design.stream import Stream
from fusiglm.core.errors import FusiglmWarning, InputError, naming
from fusiglm.core.numerics.series import Series, mean_and_variance
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.readouts.courses import Plan, estimate_courses, plan_courses
from fusiglm.core.readouts.curves import Curves
from fusiglm.core.run.scaling import baseline_mean, find_centred
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.grid import Grid
from fusiglm.io.stored.courses import StoredCourses
from fusiglm.models.fitting import FitRequest, open_streams
from fusiglm.specs.settings import CourseSpec, FitSpec

# The clusters of a map that get time courses, from the highest peak down.
MOST_CLUSTERS = 10


@dataclass(frozen=True)
class CourseRequest:
    recording: Recording
    fit: FitRequest
    frames: FitSpec
    window: CourseSpec

    def plan(self) -> Plan:
        """Give the warnings and errors that need no frame to be read."""
        notes, names = self.fit.notes, self.fit.names
        if notes is None:
            raise InputError(
                f"{self.recording.source}: time courses need the events behind the design, which "
                "a ready-made one lacks. Build it from events, or give BuildDesign's notes_file."
            )
        clocks = self.recording.clocks()
        with naming(self.recording.source), single_blas():
            return plan_courses(names, clocks, notes, self.window.window, self.window.step)


@np.errstate(all="ignore")
def _gains(data: Array, streams: Sequence[Stream], request: CourseRequest) -> Floats:
    """Return what takes each voxel to the units of the fit, or NaN if it has none."""
    means, spreads = np.full((2, data.shape[1]), np.nan)
    notes = request.fit.notes
    window = request.frames.baseline_window or (notes and notes.baseline)
    for stream in streams:
        if not stream.voxels.size:
            continue
        series = Series(data, np.flatnonzero(stream.kept), stream.voxels)
        means[stream.voxels], variances = mean_and_variance(series, request.fit.n_jobs)
        spreads[stream.voxels] = np.sqrt(variances)
        if window:
            means[stream.voxels] = baseline_mean(series, stream.clock, window)
    usable = spreads > 0
    if request.frames.signal_scaling != "percent":
        return np.where(usable, 1.0, np.nan)
    return np.where(usable & ~find_centred(means, spreads, usable), 100 / means, np.nan)


def _open(request: CourseRequest) -> tuple[Array, list[Stream]]:
    # The fit has given these warnings.
    with warnings.catch_warnings(action="ignore", category=FusiglmWarning):
        return open_streams(request.recording, request.frames, request.fit)


def voxel_courses(
    request: CourseRequest, opened: tuple[Array, Sequence[Stream]] | None = None
) -> StoredCourses:
    """`opened` are the run's frames and streams, if they have just been fitted."""
    plan = request.plan()
    data, streams = opened or _open(request)
    with naming(request.recording.source), single_blas():
        gains = _gains(data, streams, request)
        curves = estimate_courses(data, streams, plan, gains, request.fit.n_jobs)
    return StoredCourses(curves, request.recording.grid, {"units": request.frames.units})


def _of_sets(request: CourseRequest, plan: Plan, sets: Sequence[Indices]) -> Curves:
    """Return the course of each set's mean, after each voxel is scaled as the maps are."""
    owners = np.repeat(np.arange(len(sets)), [voxels.size for voxels in sets])
    members, mask = np.concatenate(sets), np.zeros(request.recording.grid.size, dtype=bool)
    mask[members] = True
    if request.fit.mask is not None:
        mask &= request.fit.mask
    # A cluster's mean is of its own voxels, which smoothing would mix with those of the others.
    frames = request.frames.model_copy(update={"smoothing_fwhm": None})
    request = replace(request, fit=replace(request.fit, mask=mask), frames=frames)
    data, streams = _open(request)
    gains = _gains(data, streams, request)
    usable = np.isfinite(gains[members])
    owners, members = owners[usable], members[usable]
    shares = gains[members] / np.bincount(owners)[owners]
    weights = sparse.csc_array((shares, (owners, members)), (len(sets), mask.size))
    parts, has_share = [], []
    for stream in streams:
        if not stream.voxels.size:
            continue
        own = stream.voxels[np.isfinite(gains[stream.voxels])]
        traces = np.zeros((len(data), len(sets)))
        for some in np.array_split(own, own.size // 512 + 1):
            traces += (weights[:, some] @ data[:, some].T).T
        has_share.append(np.isin(np.arange(len(sets)), owners[np.isin(members, own)]))
        whole = replace(stream, voxels=np.arange(len(sets)))
        parts.append(estimate_courses(traces, [whole], plan, np.ones(len(sets)), 1))
    if not parts:
        return Curves.empty(plan.axes, len(sets))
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
    request: CourseRequest, maps: Mapping[str, Floats], counts: Sequence[int]
) -> StoredCourses:
    """`maps` number their clusters on the recording's grid, and `counts` say how many each has."""
    clusters = {
        f"{name} cluster {number}": [name, number]
        for name, count in zip(maps, counts, strict=True)
        for number in range(1, min(count, MOST_CLUSTERS) + 1)
    }
    sets = [np.flatnonzero(maps[str(name)] == number) for name, number in clusters.values()]
    # The courses of the voxels have given these warnings.
    with warnings.catch_warnings(action="ignore", category=FusiglmWarning):
        plan = request.plan()
        with naming(request.recording.source), single_blas():
            is_empty = not any(voxels.size for voxels in sets)
            curves = (
                Curves.empty(plan.axes, len(sets)) if is_empty else _of_sets(request, plan, sets)
            )
    info = {"units": request.frames.units, "clusters": clusters}
    return StoredCourses(curves, Grid.of_regions(list(clusters)), info)
