"""Fisher scoring for the ReML estimate of each voxel's inverse spectrum, from sums over bands.

The whole iteration is compiled, since threads would otherwise queue for the interpreter between its
many small steps. Arrays have the voxels last, and symmetric matrices are packed.
"""

import numpy as np
import scipy.linalg  # noqa: F401  The kernels call its BLAS, so it must be loaded to be limited.

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.numerics.jit import kernel
from fusiglm.core.numerics.packed import add_outer, backward, cholesky, forward, invert_into

_TOLERANCE, _MOST_ITERATIONS = 2e-3, 40
# No weight may fall by more than this share at once, which keeps all of them positive.
_LARGEST_FALL = 0.6


@kernel("f8[2] f8[3]")
def weighted_scores(weights: Floats, cross: Floats) -> Floats:
    """Return X'We, the right-hand side for the step from least squares to GLS."""
    n_bands, rank, width = cross.shape
    scores = np.zeros((rank, width))
    for band in range(n_bands):
        for j in range(rank):
            for v in range(width):
                scores[j, v] += weights[band, v] * cross[band, j, v]
    return scores


@kernel("f8[2] f8[1] f8[2] f8[2]")
def spare_counts(weights: Floats, counts: Floats, doubled: Floats, inverse: Floats) -> Floats:
    """Return the counts less the design's leverage: ReML's correction for the fit."""
    spare = np.dot(doubled, inverse)
    for band in range(counts.size):
        least = 1e-3 * counts[band]
        for v in range(weights.shape[1]):
            left = counts[band] - weights[band, v] * spare[band, v]
            spare[band, v] = least if left < least else left
    return spare


@kernel("f8[2] f8[2] f8[3] f8[1] f8[2] f8[2]")
def after_gls(
    weights: Floats, before: Floats, cross: Floats, counts: Floats, grams: Floats, doubled: Floats
) -> tuple[Floats, Floats]:
    """Return each band's residual power, and its spare count, after the GLS fit.

    `grams` are `(packed, bands)`, and `doubled` is their transpose, weighted for a trace.
    """
    n_bands, rank, width = cross.shape
    factor = np.dot(grams, weights)
    cholesky(factor, rank)
    step, matrices = weighted_scores(weights, cross), np.zeros(factor.shape)
    forward(factor, step)
    backward(factor, step)
    add_outer(matrices, step, 1.0)
    power = np.dot(doubled, matrices)
    for band in range(n_bands):
        for v in range(width):
            power[band, v] += before[band, v]
        for j in range(rank):
            for v in range(width):
                power[band, v] -= 2 * step[j, v] * cross[band, j, v]
    invert_into(factor, matrices, rank)
    return power, spare_counts(weights, counts, doubled, matrices)


@kernel("f8[2] f8[2] f8[2] f8[2] f8[2]")
def _scored(weights: Floats, power: Floats, spare: Floats, basis: Floats, pairs: Floats) -> Floats:
    """Return the coefficients after one step. `basis` has a shape in each row."""
    targets, curvatures = np.empty(weights.shape), np.empty(weights.shape)
    for band in range(weights.shape[0]):
        for v in range(weights.shape[1]):
            variance = 1 / weights[band, v]
            expected = spare[band, v] * variance
            targets[band, v] = 2 * expected - power[band, v]
            curvatures[band, v] = expected * variance
    information, coefficients = np.dot(pairs, curvatures), np.dot(basis, targets)
    cholesky(information, len(basis))
    forward(information, coefficients)
    backward(information, coefficients)
    return coefficients


@kernel("f8[2]! f8[1] f8[2] f8[2] f8[2]")
def first_guess(
    smooth: Floats, counts: Floats, shapes: Floats, basis: Floats, pairs: Floats
) -> Floats:
    """Return coefficients near the inverse of a `smooth` spectrum, whose weights are positive."""
    n_bands, width = smooth.shape
    highest, shortfall = np.zeros(width), np.zeros(width)
    for band in range(n_bands):
        for v in range(width):
            highest[v] = max(highest[v], smooth[band, v])
    weights, spare = np.empty(smooth.shape), np.empty(smooth.shape)
    for band in range(n_bands):
        for v in range(width):
            variance = smooth[band, v] + 1e-6 * highest[v]
            weights[band, v], spare[band, v] = 1 / variance, counts[band]
            smooth[band, v] = counts[band] * variance
    coefficients = _scored(weights, smooth, spare, basis, pairs)
    fitted = np.dot(shapes, coefficients)
    # The first shape is positive, so raising its coefficient raises all the weights.
    for band in range(n_bands):
        scale = 1 / shapes[band, 0]
        for v in range(width):
            shortfall[v] = max(shortfall[v], (0.2 * weights[band, v] - fitted[band, v]) * scale)
    for v in range(width):
        coefficients[0, v] += shortfall[v]
    return coefficients


@kernel("f8[2] i8[1]")
def _columns(values: Floats, which: Indices) -> Floats:
    taken = np.empty((len(values), which.size))
    for row in range(len(values)):
        for v in range(which.size):
            taken[row, v] = values[row, which[v]]
    return taken


@kernel("f8[2] f8[2]")
def _largest_changes(old: Floats, new: Floats) -> tuple[Floats, Floats]:
    """Return each voxel's largest relative fall of a weight, and its largest change either way."""
    fall, size = np.zeros(old.shape[1]), np.zeros(old.shape[1])
    for band in range(old.shape[0]):
        for v in range(old.shape[1]):
            change = new[band, v] / old[band, v] - 1
            fall[v], size[v] = max(fall[v], -change), max(size[v], abs(change))
    return fall, size


@kernel("f8[2]! f8[2]! f8[3]! f8[1] f8[2] f8[2] f8[2] f8[2] f8[2]")
def iterate(
    coefficients: Floats,
    power: Floats,
    cross: Floats,
    counts: Floats,
    grams: Floats,
    doubled: Floats,
    shapes: Floats,
    basis: Floats,
    pairs: Floats,
) -> None:
    """Improve the coefficients until each voxel's weights settle."""
    n_bands, rank, width = cross.shape
    active, moving = np.arange(width), np.ones(width, np.bool_)
    for _ in range(_MOST_ITERATIONS):
        weights = np.dot(shapes, _columns(coefficients, active))
        left, spare = after_gls(weights, power, cross, counts, grams, doubled)
        proposed = _scored(weights, left, spare, basis, pairs)
        fall, size = _largest_changes(weights, np.dot(shapes, proposed))
        still, count = np.empty(active.size, np.intp), 0
        for v in range(active.size):
            moving[v] &= np.isfinite(size[v] + proposed[0, v])
            if moving[v]:
                share = _LARGEST_FALL / max(fall[v], _LARGEST_FALL)
                for j in range(len(basis)):
                    coefficients[j, active[v]] += share * (
                        proposed[j, v] - coefficients[j, active[v]]
                    )
                moving[v] = size[v] > _TOLERANCE
            if moving[v]:
                still[count], count = v, count + 1
        if not count:
            return
        if count < 0.6 * active.size:
            still, flat = still[:count], cross.reshape(n_bands * rank, active.size)
            power, cross = (
                _columns(power, still),
                _columns(flat, still).reshape(n_bands, rank, count),
            )
            for v in range(count):
                active[v], moving[v] = active[still[v]], True
            active = active[:count]
