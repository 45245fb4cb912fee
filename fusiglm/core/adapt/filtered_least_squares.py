"""Least squares instead of GLS, which would rest on detail that a low-pass filter has weakened."""

import numpy as np

from fusiglm.core.adapt.plan import SpectralPlan
from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.design.roles import Responses
from fusiglm.core.noise.cosine_design import CosineDesign
from fusiglm.core.noise.cosines import log_bands, pooled_level
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import orthonormal_mix

STEP = AdaptiveStep(
    "filtered_least_squares",
    measure="the share of the information on the responses in the upper half of a low-passed band",
    methods="the design had detail that a low-pass filter had weakened, so GLS was not used",
    harm="the design has detail that a low-pass filter has weakened, so effects may be too small",
)
# Use least squares above this share of the information, or if some combination of the responses
# keeps under a tenth as much power in the passband as the best one.
_MOST_NEAR_EDGE, _LEAST_INSIDE = 0.3, 0.1
# Below this, what is left in a stopband comes from the run's ends, and is not steady noise.
_LEAST_LEVEL = 1e-2


def _response_cosines(design: CosineDesign, responses: Responses) -> Floats:
    """Return the cosines of what the responses add to the other columns, orthonormal."""
    to_responses = design.basis.columns.to_theta[responses.whole].T
    return design.cosines @ (to_responses @ orthonormal_mix(to_responses))


def response_power(design: CosineDesign, responses: Responses) -> Floats:
    return np.sum(_response_cosines(design, responses) ** 2, axis=1)


def decide(plan: SpectralPlan, responses: Responses, switches: Switches) -> Decision:
    high = plan.bands.passband.high
    if not plan.bands.passband.low_passed or not responses.whole.size:
        return STEP.decide(switches, 0, _MOST_NEAR_EDGE)
    cosines = _response_cosines(plan.design, responses)
    inside = np.linalg.svd(cosines[:high], compute_uv=False) ** 2
    information = plan.bands.by_cosine(plan.common_weights) * np.sum(cosines**2, axis=1)
    near_edge, least = information[high // 2 :].sum() / information.sum(), inside[-1] / inside[0]
    indicated = near_edge > _MOST_NEAR_EDGE or least < _LEAST_INSIDE
    return STEP.decide(
        switches, near_edge, _MOST_NEAR_EDGE, indicated=indicated, LeastInPassband=float(least)
    )


def _stopband_levels(cosines: Floats, high: int) -> Floats:
    """Return the power of each cosine from `high` up, over that of those just below."""
    if high == len(cosines):
        return np.empty(0)
    edges = np.r_[high - max(high // 16, 4), log_bands(high, len(cosines), 4, 1.03)]
    level = pooled_level(cosines, edges)
    return np.repeat(np.exp(level[1:] - level[0]), np.diff(edges[1:])).clip(_LEAST_LEVEL, None)


def least_squares_grams(plan: SpectralPlan, data: Floats) -> Floats:
    """Return the packed products of the basis in each band, for the sandwich covariance.

    The outer bands also hold what lies beyond them, at the level of a sample's `data` there.
    """
    low, high = plan.bands.passband.low, plan.bands.passband.high
    basis = plan.design.cosines.copy()
    basis[high:] *= np.sqrt(_stopband_levels(data, high))[:, None]
    grams = plan.bands.grams(basis)
    grams[0] += basis[:low].T @ basis[:low]
    grams[-1] += basis[high:].T @ basis[high:]
    return packed.pack(grams)
