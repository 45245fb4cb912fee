"""All that one run says about the response: each voxel's products with the spline regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.adapt.planner import Planner
from fusiglm.core.adapt.single_precision import needs_double
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.events import Stimulus, convolve
from fusiglm.core.errors import InputError
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import block_size, map_blocks
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.response.family import SPACING, Shape, peak_grid, splines
from fusiglm.core.response.probe import N_NULL_DIRECTIONS, Probe

# The noise level is measured for responses with these peaks, and interpolated for the others.
LEVEL_PEAKS = peak_grid(5)
MOST_CONDITIONS = 32


@dataclass(frozen=True)
class Scores:
    """The voxels of one clock of one run, each in units of its own noise."""

    voxels: Indices
    gram: Floats  # (conditions, splines, conditions, splines)
    products: Array  # (conditions, splines, voxels)
    levels: Array  # (LEVEL_PEAKS, voxels): the noise variance, near one
    dof: Floats  # (LEVEL_PEAKS,): of those levels
    null_scores: Array  # (N_NULL_DIRECTIONS, voxels)


def in_order(stimuli: Mapping[str, Stimulus], conditions: Sequence[str]) -> list[Stimulus | None]:
    """Return a run's stimulus for each condition, or one for all of them if they are many."""
    if len(conditions) <= MOST_CONDITIONS:
        return [stimuli.get(name) for name in conditions]
    if not stimuli:
        return [None]
    parts = zip(*((s.onset, s.duration, s.height) for s in stimuli.values()), strict=True)
    return [Stimulus(*map(np.concatenate, parts))]


def _spline_columns(stimuli: Sequence[Stimulus | None], clock: Clock) -> Floats:
    columns = np.zeros((len(stimuli), len(splines()), clock.times.size))
    for own, stimulus in zip(columns, stimuli, strict=True):
        if stimulus is not None:
            own[:] = [convolve(stimulus, clock, spline, SPACING) for spline in splines()]
    return columns.reshape(-1, clock.times.size).T


def score_voxels(
    series: Series,
    probe: Probe,
    stimuli: Sequence[Stimulus | None],
    n_jobs: int | None,
) -> Scores:
    """Score the voxels that hold noise. A condition that the run lacks has None as its stimulus."""
    shape = (len(stimuli), len(splines()))
    columns = probe.whiten(_spline_columns(stimuli, probe.group.clock))

    def directions(response: Shape) -> Floats:
        regressors = columns.reshape(-1, *shape) @ response.coefficients()
        return regressors @ orthonormal_mix(regressors)

    profiles = [probe.level_weights(directions(s)) for s in Shape().at_peaks(LEVEL_PEAKS)]
    weights, dof = (np.array(part) for part in zip(*profiles, strict=True))
    null_directions, n_voxels = probe.null_directions(directions(Shape())), series.voxels.size
    products = np.empty((columns.shape[1], n_voxels), np.float32)
    levels = np.empty((LEVEL_PEAKS.size, n_voxels), np.float32)
    null_scores = np.zeros((N_NULL_DIRECTIONS, n_voxels), np.float32)

    @np.errstate(all="ignore")
    def fill(places: Indices, dtype: type) -> None:
        probed = probe.read(series.take(places), dtype)
        own, along = probed.levels(weights), probed.along(columns)
        level = own.mean(axis=0)
        # What rounding leaves of a constant voxel, or of one that is fitted exactly, is no noise.
        scale = np.where(level > 1e-20 * probed.power, np.sqrt(level), np.nan)
        products[:, places], levels[:, places] = along / scale, own / scale**2
        null_scores[: len(null_directions.mix), places] = (
            probed.null_scores(null_directions) / scale
        )
        if dtype is np.float32:
            again = (probed.power > 0) & needs_double(probed.power, level, probe.gain**2)
            if again.any():
                fill(places[again], np.float64)

    everywhere, size = np.arange(n_voxels), block_size(8 * len(columns), 2**23, most=768)
    map_blocks(lambda part: fill(everywhere[part], probe.dtype), n_voxels, size, n_jobs)
    usable = np.flatnonzero((levels > 0).all(axis=0))
    return Scores(
        voxels=series.voxels[usable],
        gram=(columns.T @ columns).reshape(*shape, *shape),
        products=products[:, usable].reshape(*shape, usable.size),
        levels=levels[:, usable],
        dof=dof,
        null_scores=null_scores[:, usable],
    )


def score_run(
    run: PreparedRun, stimuli: Sequence[Sequence[Stimulus | None]], planner: Planner
) -> list[Scores]:
    """Score each clock of a run with its own `stimuli`. The designs may have any one HRF."""
    scores, failures = [], []
    for group in run.groups:
        for plan in planner.plan_frames(FitPlan(group, "auto")):
            try:
                probe = Probe(plan, planner)
            except InputError as error:  # One blank slice need not stop the others.
                failures.append(str(error).split(". ")[0])
                continue
            scores.append(
                score_voxels(plan.group.series, probe, stimuli[group.number], planner.n_jobs)
            )
    if not scores:
        cause = failures[0] if failures else "the mask holds no voxel"
        raise InputError(
            f"no response can be learned: {cause}. Check the data and mask, or name an HRF."
        )
    return scores
