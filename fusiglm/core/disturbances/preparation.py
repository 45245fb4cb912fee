"""What is settled before the "auto" noise model is fitted: joins, and the frames' weights."""

from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design.absorption import HIGH_COST, baselines_absorb
from fusiglm.core.design.drift import step_columns
from fusiglm.core.disturbances.joins import find_joins
from fusiglm.core.disturbances.unsteady import steadied
from fusiglm.core.noise.problem import Problem
from fusiglm.core.numerics.basis import compressed


def _with_joins(problem: Problem, sample: Floats) -> Problem:
    """Give each stretch between jumps its own baseline, unless that would absorb a condition."""
    stream, frames = problem.stream, problem.series.frames
    residuals = problem.beyond_responses(sample)
    rows = find_joins(residuals, stream.clock.slots[frames], stream.clock.step)
    joins = np.setdiff1d(frames[rows], stream.clock.breaks)
    if not joins.size:
        return problem
    wider = problem.widened(np.column_stack(step_columns(joins, stream.kept.size)))
    design = compressed(wider.stream.design[stream.kept])
    contrasts = problem.responses.contrasts(design.shape[1])
    if baselines_absorb(design, contrasts, joins.size, HIGH_COST):
        return replace(problem, n_jumps_left=joins.size)
    return replace(wider, n_joins=joins.size)


def prepared(problem: Problem, n_jobs: int | None) -> list[Problem]:
    """Return the problem in parts whose noise is steady and unbroken."""
    sample = problem.quiet_sample()
    if not sample.size:
        return [problem]
    return steadied(_with_joins(problem, sample), sample, n_jobs)
