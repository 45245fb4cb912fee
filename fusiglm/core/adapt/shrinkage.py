"""Shrinkage of a correlation matrix that is to be inverted, if its regions are many for its frames.

The amount is Ledoit and Wolf's (2004). It biases partial correlations, so it sets in only
gradually as the regions approach the number of independent values.
"""

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches

STEP = AdaptiveStep(
    "shrinkage",
    measure="regions per independent value",
    methods="the regions were many for the frames, so their correlations were shrunk by Ledoit and "
    "Wolf's method before the partial ones were taken",
    harm="the regions are many for the frames, so their partial correlations are very noisy",
)
# From this many regions per independent value there is some shrinkage, and from this many all.
_SOME, _ALL = 0.2, 0.4
# Shrunk all the way, nothing would be left to test.
_MOST = 1 - 1e-9


def _ledoit_wolf(residuals: Floats, correlations: Floats) -> float:
    """Return the amount for `(frames, regions)` residuals of unit length."""
    squares = np.vdot(correlations, correlations)
    distance = squares - len(correlations)
    error = np.sum(np.einsum("tr,tr->t", residuals, residuals) ** 2) - squares / len(residuals)
    return float(error / distance) if distance > 0 else 1.0


def choose_shrinkage(
    residuals: Floats, correlations: Floats, n_values: float, band_share: float, switches: Switches
) -> tuple[float, Decision]:
    """`n_values` counts the independent values. A band has `band_share` of all frequencies."""
    crowding = len(correlations) / n_values
    weight = np.clip((crowding - _SOME) / (_ALL - _SOME), 0, 1) * STEP.is_on(switches)
    amount = float(weight * min(_ledoit_wolf(residuals, correlations) / band_share, _MOST))
    return amount, STEP.decide(switches, crowding, _SOME, Amount=amount)
