"""What is settled before the "auto" noise model is fitted: joins, and the frames' weights."""

from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.absorption import HIGH_COST, baselines_absorb
from fusiglm.core.design.drift import step_columns
from fusiglm.core.disturbances.joins import find_joins
from fusiglm.core.disturbances.unsteady import steadied
from fusiglm.core.noise.problem import Problem
from fusiglm.core.numerics.basis import compressed


def _jumps(problem: Problem, sample: Floats) -> Indices:
    clock, frames = problem.stream.clock, problem.series.frames
    rows = find_joins(sample, problem.beyond_responses(sample), clock.slots[frames], clock.step)
    return np.setdiff1d(frames[rows], frames[np.searchsorted(frames[:-1], clock.breaks)])


def count_jumps_within_phases(problem: Problem) -> int:
    """Count the jumps that are not at a phase's edge. No baseline can mend these."""
    if not (sample := problem.sample()).size:
        return 0
    frames = problem.series.frames
    steps = np.abs(np.diff(problem.stream.design[frames], axis=0))
    edges = frames[1:][(steps > np.ptp(problem.stream.design, axis=0) / 4).any(axis=1)]
    return np.setdiff1d(_jumps(problem, sample), edges).size


def _with_joins(problem: Problem, sample: Floats) -> Problem:
    """Give each stretch between jumps its own baseline, unless that would absorb a condition."""
    stream, joins = problem.stream, _jumps(problem, sample)
    if not joins.size:
        return problem
    wider = problem.widened(np.column_stack(step_columns(joins, stream.kept.size)))
    design = compressed(wider.stream.design[stream.kept])
    contrasts = problem.responses.contrasts(design.shape[1])
    if baselines_absorb(design, contrasts, joins.size, HIGH_COST):
        return replace(problem, n_jumps_left=joins.size)
    return replace(wider, joins=tuple(joins.tolist()))


def prepared(problem: Problem, n_jobs: int | None) -> list[Problem]:
    """Return the problem in parts whose noise is steady and unbroken."""
    sample = problem.quiet_sample()
    if not sample.size:
        return [problem]
    return steadied(_with_joins(problem, sample), sample, n_jobs)
