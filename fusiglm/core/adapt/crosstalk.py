"""The omitted-variable bias that one condition's HRF mismatch gives the effects of the others.

A response that is not modelled biases every regressor that happens to correlate with it. Its part
outside the design is seen in the residuals, and tells how large the part inside is.
"""

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep
from fusiglm.core.design.roles import Responses

STEP = AdaptiveStep(
    "crosstalk",
    measure="the largest bias of other conditions, per unit of mismatch in the residuals",
    methods="the bias that a clear mismatch in one condition gave the others was subtracted",
)
# Where a larger share of a shape lies in other conditions' columns, as in a periodic design, the
# data cannot tell the two apart, and the design is taken at its word.
MOST_INSIDE = 0.5


def inside_others(coordinates: Floats, responses: Responses, to_effects: Floats) -> Floats:
    """Keep the part of each condition's columns that only the other conditions can fit.

    `coordinates` are `(rank, conditions, filters)`, in an orthonormal basis of the design.
    `to_effects` takes such coordinates to the coefficients of `responses.whole`.
    """
    inside = np.zeros_like(coordinates)
    if coordinates.shape[1] < max(responses.main.size, 2):
        return inside
    for condition in range(coordinates.shape[1]):
        others = to_effects[responses.owners != condition]
        inside[:, condition] = np.linalg.pinv(others, 1e-6) @ others @ coordinates[:, condition]
    return inside


def identifiable(crosstalk: Floats) -> Floats:
    """Drop from `(..., rank, directions)` biases per unit of mismatch those that are too large."""
    if not crosstalk.size:
        return crosstalk
    left, sizes, right = np.linalg.svd(crosstalk, full_matrices=False)
    return (
        left * np.where(sizes**2 / (1 + sizes**2) <= MOST_INSIDE, sizes, 0)[..., None, :]
    ) @ right
