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
    # Other responses that fit nearly as well with quite other effects, as when a late response to
    # one condition looks like an early one to the next: the matrices that give those effects, and
    # how much worse each fits, as a chi-squared.
    rivals: Floats
    delta_chi2: Floats

    def to_json(self) -> dict[str, Any]:
        return {
            "search": asdict(self.search),
            "conditions": list(self.conditions),
            "slopes": self.slopes.tolist(),
            "rivals": self.rivals.tolist(),
            "handicaps": self.delta_chi2.tolist(),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Selection":
        n = len(stored["conditions"])
        return cls(
            search=Search(**stored["search"]),
            conditions=tuple(stored["conditions"]),
            slopes=np.reshape(stored["slopes"], (len(stored["slopes"]), n, n)),
            rivals=np.reshape(stored["rivals"], (len(stored["rivals"]), n, n)),
            delta_chi2=np.array(stored["handicaps"], np.float64),
        )

    @np.errstate(all="ignore")
    def widened(
        self, covariance: Floats, contrast: Floats, names: Sequence[str], theta: Floats
    ) -> Floats:
        """Return a contrast's `(voxels, q, q)` covariance, given that the response may be off."""
        known = [index for index, name in enumerate(self.conditions) if name in names]
        columns = [names.index(self.conditions[index]) for index in known]
        rows, effects = contrast[:, columns], theta[columns]
        # What other effects leak into the contrast, where it is zero as the null hypothesis has it.
        under_null = effects - np.linalg.pinv(rows) @ (rows @ effects)
        shifts = rows @ self.slopes[:, known][:, :, known] @ under_null
        covariance = covariance + np.einsum("piv,pjv->vij", shifts, shifts)
        if not self.delta_chi2.size or not rows.any():
            return covariance
        # As in a profile likelihood, no statistic exceeds a rival's plus its delta chi-squared.
        variances, tested = np.diagonal(covariance, axis1=1, axis2=2).T, contrast @ theta
        moved = tested + rows @ (self.rivals[:, known][:, :, known] @ effects - effects)
        limit = np.min(np.sum(moved**2 / variances, axis=1) + self.delta_chi2[:, None], axis=0)
        return covariance * np.fmax(np.sum(tested**2 / variances, axis=0) / limit, 1)[:, None, None]
