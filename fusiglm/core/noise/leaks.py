"""What one condition's misfit adds to the effects of the others, so that it can be taken off.

A misfit that is not modelled biases every regressor that happens to correlate with it. Its part
outside the design is seen in the residuals, and tells how large the part inside is.
"""

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design.flexible import Responses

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


def usable_leaks(leaks: Floats) -> Floats:
    """Drop from `(..., rank, directions)` leaks per unit of misfit those that are too large."""
    if not leaks.size:
        return leaks
    left, sizes, right = np.linalg.svd(leaks, full_matrices=False)
    return (
        left * np.where(sizes**2 / (1 + sizes**2) <= MOST_INSIDE, sizes, 0)[..., None, :]
    ) @ right
