"""Tests that allow for a response having been chosen on the data that they test.

A test whose own statistic chose the response took the best of many, and the volume of the tube
around the path of its regressors says how many (Hotelling 1939; Davies 1987). The more that other
voxels and conditions pinned the response down, the less the statistic could gain. If its square
is c, out of a total evidence E, Laplace's method gives a factor of E / (E - c) per parameter. The
p-value is multiplied by the smaller of the two factors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats

# The path that a change of width or of undershoot takes, over its whole range, in radians.
_FURTHER_LENGTH = 1.0


def tube_factor(squares: Floats, length: float) -> Floats:
    """Return how much likelier a chi-squared value is somewhere along a path than at one point."""
    # This bound on the normal density over its tail is tight from z = 1 on.
    hazard = (np.sqrt(squares) + np.sqrt(squares + 4)) / 2
    return 1 + length * hazard / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Search:
    """How freely a response was chosen, and how firmly the data chose it."""

    length: float  # of the path over all times to peak, in radians
    n_parameters: int
    evidence: float  # in units of one independent voxel's squared z-score

    @np.errstate(all="ignore")
    def factor(self, squares: Floats) -> Floats:
        tube = tube_factor(squares, self.length)
        tube *= tube_factor(squares, _FURTHER_LENGTH) ** (self.n_parameters - 1)
        # Near E that factor would outgrow the tail itself, and put larger statistics below smaller
        # ones. So its log goes on in a straight line from where its slope is a quarter.
        knee = np.minimum(squares, max(self.evidence - 4 * self.n_parameters, 0))
        pinned = (self.evidence / (self.evidence - knee)) ** self.n_parameters
        pinned *= np.exp((squares - knee) / 4)
        return np.fmin(tube, pinned)

    @np.errstate(all="ignore")
    def corrected(self, zscore: Floats, stat_type: str, n_rows: int) -> Floats:
        """Return z-scores that allow for the search. None changes its sign or grows."""
        if stat_type == "t":
            log_tail = special.log_ndtr(-np.abs(zscore)) + np.log(self.factor(zscore**2))
            return np.copysign(special.ndtri_exp(np.minimum(log_tail, np.log(0.5))), zscore)
        # Wilson and Hilferty's chi-squared with the same tail, less the mean of all rows but one.
        spread = 2 / (9 * n_rows)
        squares = n_rows * (1 - spread + zscore * np.sqrt(spread)) ** 3 - (n_rows - 1)
        log_tail = special.log_ndtr(-zscore) + np.log(self.factor(np.maximum(squares, 0)))
        lowered = -special.ndtri_exp(np.minimum(log_tail, np.log(0.5)))
        return np.where(zscore > 0, lowered, zscore)


@dataclass(frozen=True)
class Selection:
    """All that the contrasts of a run need to know about its learned response."""

    search: Search
    conditions: tuple[str, ...]
    # (parameters, conditions, conditions): how far one standard error of the response's shape
    # moves the effect of each condition, per unit of each true effect.
    slopes: Floats

    def to_json(self) -> dict[str, Any]:
        conditions, slopes = list(self.conditions), self.slopes.tolist()
        return {"search": asdict(self.search), "conditions": conditions, "slopes": slopes}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Selection":
        conditions = tuple(stored["conditions"])
        shape = (len(stored["slopes"]), len(conditions), len(conditions))
        return cls(Search(**stored["search"]), conditions, np.reshape(stored["slopes"], shape))

    def leaked(self, contrast: Floats, names: Sequence[str], theta: Floats) -> Floats:
        """Return the `(voxels, q, q)` covariance that other responses leak into a contrast.

        The effects are first moved to where the contrast is zero, as the null hypothesis has it.
        """
        known = [index for index, name in enumerate(self.conditions) if name in names]
        columns = [names.index(self.conditions[index]) for index in known]
        rows, effects = contrast[:, columns], theta[columns]
        effects = effects - np.linalg.pinv(rows) @ (rows @ effects)
        shifts = rows @ self.slopes[:, known][:, :, known] @ effects
        return np.einsum("piv,pjv->vij", shifts, shifts)
