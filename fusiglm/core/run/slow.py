"""Conditions so slow that their effect is a mean, and that one run cannot test."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.noise.autoregression import fit_autoregressive
from fusiglm.core.noise.gaps import zero_filled_cosines
from fusiglm.core.noise.problem import Problem

# A condition is slow if most of what it is estimated from is below this frequency, in hertz. No
# noise model has a memory that reaches so far.
_SLOW = 1 / 250
_MOST_PAIRED = 12
_SHAPES, _HIGHEST_DEGREE, _FRAMES_PER_SHAPE = 18, 6, 20


def slow_conditions(problem: Problem) -> Flags:
    """Flag the conditions that are slow, alone or in their difference from another."""
    clock, basis = problem.stream.clock, problem.basis
    own = problem.responses.contrasts(problem.stream.design.shape[1])
    involved = np.eye(len(own))
    if 1 < len(own) <= _MOST_PAIRED:
        involved = np.vstack([involved, *(a - b for a, b in combinations(involved, 2))])
    weights = basis.vectors @ (own @ basis.columns.to_theta).T
    cosines = zero_filled_cosines(weights, clock.slots[problem.stream.kept], clock.n_slots)
    power = (cosines @ involved.T) ** 2
    count = int(2 * clock.n_slots * clock.step * _SLOW)
    slow = power[1 : count + 1].sum(axis=0) > power.sum(axis=0) / 2
    slow &= ~basis.columns.non_estimable(involved @ own).any(axis=1)
    return np.asarray(involved[slow].any(axis=0))


def are_blocks(problem: Problem) -> bool:
    """Say whether the conditions are nearly always on or off, unlike a continuous signal."""
    columns = problem.stream.design[:, problem.responses.main]
    if not columns.size or not problem.responses.shaped:
        return False
    levels = (columns - columns.min(axis=0)) / np.ptp(columns, axis=0)
    return bool((np.mean(np.abs(levels - 0.5) < 0.25, axis=0) < 0.1).all())


def shape_columns(problem: Problem) -> Floats:
    """Return polynomials within each condition, which keep its rise and fall out of the noise."""
    design, kept, main = problem.stream.design, problem.stream.kept, problem.responses.main
    columns = [np.empty((len(design), 0))]
    for column in design[:, main].T:
        inside = column > (column.min() + column.max()) / 2
        position = np.zeros(column.size)
        for (stretch,) in ndimage.find_objects(ndimage.label(inside)[0]):
            position[stretch] = np.linspace(-1, 1, stretch.stop - stretch.start)
        degree = min(
            max(_SHAPES // main.size, 1),
            _HIGHEST_DEGREE,
            np.sum(inside & kept) // _FRAMES_PER_SHAPE,
        )
        shapes = legendre.legvander(position, degree)[:, 1:]
        if degree:
            columns.append((shapes - shapes[inside & kept].mean(axis=0)) * inside[:, None])
    return np.hstack(columns)


def with_means(fit: Fit, problem: Problem, n_jobs: int | None) -> Fit:
    """Give a fit the effects of least squares, which are means whatever the response's shape.

    A noise model weights the edges of a long block most, where a slow rise has hardly begun.
    """
    plain = fit_autoregressive(problem.series, problem.basis, 0, n_jobs=n_jobs)
    r_squared = np.where(fit.usable, plain.r_squared, np.nan)
    theta = np.where(fit.usable, plain.theta, np.nan)
    return replace(fit, theta=theta, r_squared=r_squared, correlations=plain.correlations)
