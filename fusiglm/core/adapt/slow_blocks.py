"""Conditions so slow that their effect is a mean, and that one run cannot test."""

from itertools import combinations

import numpy as np
from numpy.polynomial import legendre

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep, Switches
from fusiglm.core.noise.cosines import zero_filled_cosines
from fusiglm.core.numerics.spans import flagged_spans
from fusiglm.core.preparation.slice_group import SliceGroup

STEP = AdaptiveStep(
    "slow_blocks",
    measure="the least share of a condition's weights that lies below 1/250 Hz",
    methods="the conditions lasted minutes, so their effects were means over the blocks, and "
    "polynomials within each block were kept out of the noise",
)
# A condition is slow if most of what it is estimated from is below this frequency, in hertz. No
# noise model has a memory that reaches so far.
_SLOW, SLOW_SHARE = 1 / 250, 0.5
_MOST_PAIRED = 12
_SHAPES, _HIGHEST_DEGREE, _FRAMES_PER_SHAPE = 18, 6, 20


def slow_shares(group: SliceGroup) -> Floats:
    """Return the slow share of each condition's weights, or of its difference from another."""
    clock, basis = group.clock, group.basis
    own = group.responses.contrasts(group.design.shape[1])
    involved = np.eye(len(own))
    if 1 < len(own) <= _MOST_PAIRED:
        involved = np.vstack([involved, *(a - b for a, b in combinations(involved, 2))])
    weights = basis.vectors @ (own @ basis.columns.to_theta).T
    cosines = zero_filled_cosines(weights, group.slots, clock.n_slots)
    power = (cosines @ involved.T) ** 2
    count = int(2 * clock.n_slots * clock.step * _SLOW)
    shares = power[1 : count + 1].sum(axis=0) / np.maximum(power.sum(axis=0), 1e-300)
    shares[basis.columns.non_estimable(involved @ own).any(axis=1)] = 0
    return np.asarray((np.abs(involved) * shares[:, None]).max(axis=0, initial=0))


def _are_blocks(group: SliceGroup) -> bool:
    """Say whether the conditions are nearly always on or off, unlike a continuous signal."""
    columns = group.design[:, group.responses.main]
    if not columns.size or not group.responses.shaped:
        return False
    levels = (columns - columns.min(axis=0)) / np.ptp(columns, axis=0)
    return bool((np.mean(np.abs(levels - 0.5) < 0.25, axis=0) < 0.1).all())


def _shape_columns(group: SliceGroup) -> Floats:
    """Return polynomials within each condition, which keep its rise and fall out of the noise."""
    design, kept, main = group.design, group.kept, group.responses.main
    columns = [np.empty((len(design), 0))]
    for column in design[:, main].T:
        inside = column > (column.min() + column.max()) / 2
        position = np.zeros(column.size)
        for stretch in flagged_spans(inside):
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


def plan_block_means(plan: FitPlan, switches: Switches, *, of_phases: bool) -> FitPlan:
    """Give phases, and under "auto" blocks that last minutes, the effects of least squares.

    Those are means whatever the response's shape. A noise model would weight the edges of a long
    block most, where a slow rise has hardly begun.
    """
    group = plan.group
    if of_phases:
        return plan.after(block_shapes=_shape_columns(group))
    if plan.noise_model != "auto":
        return plan
    shares = slow_shares(group)
    least = shares.min() if shares.size else 0.0
    indicated = least > SLOW_SHARE and _are_blocks(group)
    decision = STEP.decide(switches, least, SLOW_SHARE, indicated=indicated)
    return plan.after(decision, block_shapes=_shape_columns(group) if decision.fired else None)
