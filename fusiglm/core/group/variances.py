"""A variance for each group of animals, whose ratios are borrowed across voxels.

In a voxel, group g has the variance (SS_g + d0 * s² * r_g) / (d_g + d0): its own sum of squares on
d_g degrees of freedom, and d0 more at the image's ratio r_g of the voxel's pooled variance s². d0
is large if many independent voxels agree on the ratios, which gives weighted least squares. It is
zero for a single voxel, which gives Welch's statistic. The idea is that of Smyth's (2004)
moderated t, applied to the ratios alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.fixed_effects import inverse
from fusiglm.core.group.weighted import Regression, covariance_by_group

_ROUNDS = 5
_LEAST_PRIOR_DOF, _MOST_PRIOR_DOF = 1e-6, 1e6
# A group with less freedom than this in a voxel says nothing about its variance.
_LEAST_FREEDOM = 0.4
# The ratios and their scatter are both estimates. In simulations of few or correlated voxels,
# twice the ratios' own variance allowed for that.
_DOUBT = 2.0


def membership(groups: Indices) -> Floats:
    return np.asarray(groups == np.arange(groups.max() + 1)[:, None], dtype=np.float64)


@dataclass(frozen=True)
class VarianceRatios:
    """What the image as a whole says about the groups' variances."""

    groups: Indices  # each animal's, counted from zero
    ratios: Floats  # by group
    errors: Floats  # the standard errors of their logarithms
    prior_dof: float  # how much they count beside a voxel's own residuals

    @property
    def members(self) -> Floats:
        return membership(self.groups)

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "VarianceRatios":
        arrays = {name: np.array(stored[name]) for name in ("groups", "ratios", "errors")}
        return cls(**arrays, prior_dof=stored["prior_dof"])

    @property
    def by_animal(self) -> Floats:
        return self.ratios[self.groups]


def side_by_side(effects: Floats) -> Floats:
    """Return the rows of `(animals, rows, voxels)` effects as so many more voxels."""
    return effects.reshape(len(effects), -1)


def independent_voxels(residuals: Floats, dof: float) -> float:
    """Return how many independent voxels `(animals, voxels)` residuals of one variance are worth.

    That is one over the mean squared correlation between voxels, beyond what chance gives.
    """
    gram = residuals @ residuals.T
    mean_square = np.sum(gram**2) / np.trace(gram) ** 2
    beyond_chance = (mean_square - 1 / dof) / max(1 - 1 / dof, 1e-9)
    return float(1 / np.clip(beyond_chance, 1 / residuals.shape[1], 1))


def _dof_of_log_variance(variance: float) -> float:
    """Return the degrees of freedom at which the log of a chi-square has this variance."""
    dofs = np.geomspace(_MOST_PRIOR_DOF, _LEAST_PRIOR_DOF, 600)
    return float(np.interp(variance, special.polygamma(1, dofs / 2), dofs))


@np.errstate(all="ignore")
def estimate_ratios(
    vectors: Floats, effects: Floats, weights: Floats, groups: Indices
) -> VarianceRatios:
    """Pool `(animals, voxels)` effects. Their `weights` are zero where they are missing."""
    members = membership(groups)
    ratios, unknown = np.ones(len(members)), np.full(len(members), 1e9)
    effects = np.where(weights > 0, effects, 0.0)
    for _ in range(_ROUNDS):
        solved = Regression(vectors, effects, weights / ratios[groups, None])
        squares, dof = members @ solved.squares, members @ solved.freedom()
        rounding = 1e-24 * np.sum(solved.weights * effects**2, axis=0)
        telling = solved.full_rank & ((dof > _LEAST_FREEDOM) & (squares > rounding)).all(axis=0)
        if not telling.any():
            return VarianceRatios(groups, ratios, unknown, _LEAST_PRIOR_DOF)
        squares, dof = squares[:, telling], dof[:, telling]
        logs = np.log(squares / 2) - special.digamma(dof / 2)
        logs -= logs.mean(axis=0)
        ratios = ratios * np.exp(logs.mean(axis=1))
    white = (np.sqrt(solved.weights) * solved.residuals)[:, telling] / np.sqrt(squares.sum(axis=0))
    count = independent_voxels(white, float(np.median(dof.sum(axis=0))))
    by_chance = special.polygamma(1, dof / 2).mean(axis=1)
    scatter = logs.var(axis=1).sum() / (len(members) - 1) * count / max(count - 1, 1e-9)
    between_voxels = max(scatter - by_chance.mean(), 0.0)
    doubt = _DOUBT * by_chance.mean() / max(count - 1, 1e-12)
    errors = np.sqrt((by_chance + between_voxels) / count)
    return VarianceRatios(groups, ratios, errors, _dof_of_log_variance(between_voxels + doubt))


def fit_moderated(
    vectors: Floats, effects: Floats, weights: Floats, prior: VarianceRatios
) -> tuple[Regression, Floats, Floats]:
    """Fit a block of voxels, with `weights` divided by each group's relative variance there.

    Also return the pooled variance, in units of the weights, and the `(groups, voxels)` dof.
    """
    members, weights = prior.members, weights / prior.by_animal[:, None]
    solved = Regression(vectors, effects, weights)
    for _ in range(_ROUNDS):
        squares, dof = members @ (weights * solved.residuals**2), members @ solved.freedom()
        scale = squares.sum(axis=0) / dof.sum(axis=0)
        relative = (squares / scale + prior.prior_dof) / (dof + prior.prior_dof)
        solved = Regression(vectors, effects, weights / relative[prior.groups])
    return solved, scale, dof


def _uncertainty(group_dof: Floats, prior_dof: float) -> Floats:
    """Return the covariance of the logs of the groups' variances, as `(voxels, groups, groups)`."""
    identity = np.eye(len(group_dof))
    own = np.nan_to_num(group_dof.T, nan=1.0, posinf=1.0)[:, :, None] * identity
    return 2 * np.linalg.inv(own + prior_dof * (identity - 1 / len(identity)) + 1e-9 * identity)


class ContrastShares:
    """How a contrast's covariance depends on each group's estimated variance.

    `inflation` and `dof` give F the right mean and variance, to the second order. Without a prior
    they are Welch's (1951), and with a certain one they are 1 and n - rank.
    """

    def __init__(self, parts: Floats, group_dof: Floats, prior_dof: float) -> None:
        self.covariance, q = parts.sum(axis=0), parts.shape[-1]
        shares, uncertainty = inverse(self.covariance) @ parts, _uncertainty(group_dof, prior_dof)
        traces = np.trace(shares, axis1=2, axis2=3)
        # A1 and A2 of Kenward and Roger (1997).
        first = np.einsum("vgh,gv,hv->v", uncertainty, traces, traces)
        second = np.einsum("vgh,gvij,hvji->v", uncertainty, shares, shares)
        self.dof = 2 * q * (q + 2) / (first + 2 * second)
        self.inflation = 1 + second / q - 2 / self.dof
        own = traces / q / (group_dof + prior_dof)
        # The contrast's variance, as a sum over the groups' weighted squares of residuals.
        self.error_weights = own + prior_dof * own.sum(axis=0) / group_dof.sum(axis=0)


@dataclass(frozen=True)
class GroupedNoise:
    """Weights that hold an estimated variance for each group."""

    weights: Floats  # (animals, voxels)
    vectors: Floats  # (animals, rank)
    groups: Indices
    group_dof: Floats  # (groups, voxels)
    prior_dof: float

    def shares(self, rows: Floats, voxels: slice) -> ContrastShares:
        members = membership(self.groups)
        parts = covariance_by_group(self.vectors, self.weights[:, voxels], rows, members)
        return ContrastShares(parts, self.group_dof[:, voxels], self.prior_dof)

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats]:
        shares = self.shares(rows, voxels)
        return shares.covariance * shares.inflation[:, None, None], shares.dof

    @classmethod
    def fixed(cls, vectors: Floats, present: Floats, prior: VarianceRatios) -> "GroupedNoise":
        """Return the weights of the image's ratios alone. `present` has ones and zeros."""
        weights = present / prior.by_animal[:, None]
        dof = prior.members @ Regression(vectors, present, weights).freedom()
        return cls(weights, vectors, prior.groups, dof, prior.prior_dof)
