"""The form of the noise model that all voxels of a run share, chosen from a sample of them."""

from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.noise.spectrum import BandModel, BandSums
from fusiglm.core.numerics import packed

# With fewer voxels than this a lower order cannot be shown to fit, and the highest is kept.
FEWEST_TO_POOL = 48
_ORDERS = (0, 1, 2, 3, 4, 6, 8, 11)


@dataclass(frozen=True)
class _Outcome:
    """Some voxels after a ReML fit, as `(bands, voxels)` arrays."""

    weights: Floats
    power: Floats
    spare: Floats


def _fit(model: BandModel, sums: BandSums, shapes: Floats) -> _Outcome:
    model = replace(model, shapes=shapes)
    weights = shapes @ model.estimate(sums)
    return _Outcome(weights, *model.solve(weights, sums)[1:])


def redundancy(cosines: Floats, edges: Indices) -> Floats:
    """Return the voxels' mean squared correlation in each band: one over their effective number.

    Noise that voxels share makes neighbouring cosines' spatial patterns alike.
    """
    patterns = cosines[edges[0] : edges[-1]] / np.linalg.norm(cosines, axis=0)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    alike = np.mean([np.sum(patterns * np.roll(patterns, k, 0), 1) ** 2 for k in (1, 2, 3)], 0)
    alike = np.convolve(np.pad(alike, 8, mode="reflect"), np.full(17, 1 / 17), mode="valid")
    return np.add.reduceat(alike, edges[:-1] - edges[0]) / np.diff(edges)


def _shared_misfit(outcomes: list[_Outcome], overlap: Floats) -> Floats:
    """Return the ratio of observed to modelled power, where it is clearly not one."""
    spare = np.hstack([outcome.spare for outcome in outcomes])
    whitened = np.hstack([outcome.power * outcome.weights for outcome in outcomes])
    excess = np.log(np.nanmean(whitened, axis=1) / np.nanmean(spare, axis=1))
    chance = 2 * overlap / np.nanmean(spare, axis=1)
    trust = np.where(chance < 0.05, np.maximum(1 - 6 * chance / excess**2, 0.0), 0.0)
    return np.exp(np.nan_to_num(trust * excess))


def _scores(model: BandModel, outcome: _Outcome, shapes: Floats, order: int) -> Floats:
    """Return the standardised scores of the shapes that `order` leaves out."""
    score = shapes.T @ (outcome.spare / outcome.weights - outcome.power)
    factor = replace(model, shapes=shapes).information(outcome.spare, 1 / outcome.weights)
    return packed.half_solve(factor, score)[order + 1 :] / np.sqrt(2)


def choose_shapes(sample: list[tuple[BandModel, BandSums]], overlap: Floats) -> Floats:
    """Return the shapes of the lowest order that fits as well as the highest.

    Narrow peaks that many independent voxels show, such as aliased breathing, would bend a
    smooth spectrum everywhere else. They are divided out of the shapes first.
    """
    shapes = sample[0][0].shapes
    highest, n = shapes.shape[1] - 1, sum(sums.power.shape[1] for _, sums in sample)
    if n < FEWEST_TO_POOL:
        return shapes
    for _ in range(4):
        misfit = _shared_misfit([_fit(*part, shapes) for part in sample], overlap)
        if np.abs(np.log(misfit)).max() < 0.15:
            break
        shapes = shapes / misfit[:, None]
    for order in (order for order in _ORDERS if order < highest):
        fewer, extra = shapes[:, : order + 1], highest - order
        scores = np.hstack([_scores(m, _fit(m, sums, fewer), shapes, order) for m, sums in sample])
        # The first catches a slight misfit that voxels share, the second any in a minority.
        shared = np.sum(np.nanmean(scores, axis=1) ** 2)
        own = np.nanmean(np.sum(scores**2, axis=0))
        if shared < 0.02 + 1.5 * extra / n and own < extra + 3 * np.sqrt(2 * extra / n):
            return fewer.copy()
    return shapes
