"""Voxels projected on any columns, under one noise spectrum that each voxel only rescales."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.adapt.planner import Planner
from fusiglm.core.adapt.projector import level_weights
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.numerics.blocks import product, sum_and_squares
from fusiglm.core.numerics.series import Series

N_NULL_DIRECTIONS = 48


@dataclass(frozen=True)
class NullDirections:
    """Orthonormal directions that hold only noise: single cosines, less what the design fits.

    The noise has none of that part, so its products with them need those cosines alone.
    """

    cosines: Indices
    mix: Floats  # (directions, cosines)


@dataclass(frozen=True)
class Probed:
    """Some voxels in cosines. They are whitened only by the columns that they are read along."""

    probe: "Probe"
    power: Floats  # (voxels,): the mean square of the centred frames
    gamma: Floats  # the least-squares coefficients of the regressors
    residuals: Array
    noise: Array  # what the flexible columns, and GLS, leave of those
    misfit: Floats  # (voxels,): the sum of squares that the flexible columns explain

    def along(self, directions: Floats) -> Floats:
        """Return the whitened data's products with some `(cosines, n)` whitened columns."""
        rows = (self.probe.gain * directions).T
        return product(rows, self.residuals) + rows @ self.probe.projector.design @ self.gamma

    def null_scores(self, directions: NullDirections) -> Floats:
        return directions.mix @ self.noise[directions.cosines]

    def levels(self, weights: Floats) -> Floats:
        """Return weighted sums of the squared whitened noise."""
        return product(weights * self.probe.gain[:, 0] ** 2, np.square(self.noise))


class Probe:
    """The whitened space of a slice group, from which its drifts and confounds are taken out."""

    def __init__(self, plan: FitPlan, planner: Planner) -> None:
        self.group, spectral = plan.group, planner.plan_common_spectrum(plan)
        self.design, self.dtype = spectral.design, spectral.dtype
        self.projector, self.imputer = spectral.projectors[0], spectral.gaps.imputers[0]
        self.gain = self.projector.gain
        self.nuisance = np.empty((len(self.gain), 0))
        # The drifts and absorbed baselines are gone before the transform.
        others = np.delete(self.group.design, self.group.responses.whole, axis=1)
        left = np.linalg.norm(
            self.design.regressors.T @ self.design.weighted(others[self.group.kept]), axis=0
        )
        self.nuisance = self.directions(others[:, left > 1e-9 * np.linalg.norm(others, axis=0)])

    def whiten(self, columns: Floats) -> Floats:
        """Take `(frames, columns)` regressors to this space."""
        steady = self.design.without_drifts(self.design.weighted(columns[self.group.kept]))
        white = self.gain * self.imputer.cosines(steady)
        return white - self.nuisance @ (self.nuisance.T @ white)

    def directions(self, columns: Floats) -> Floats:
        """Return orthonormal vectors that span what is left of some regressors."""
        white = self.whiten(columns)
        sizes = np.linalg.norm(columns[self.group.kept], axis=0) * self.gain.mean()
        return white @ orthonormal_mix(white, sizes)

    def read(self, series: Series, dtype: type = np.float64) -> Probed:
        offset = series.first() * self.design.basis.columns.has_constant
        values = series.read(offset, dtype)
        power = sum_and_squares(values)[1] / len(values)
        gamma, residuals = self.design.least_squares(values)
        residuals, gamma = (
            self.imputer.cosines(residuals, overwrite=True),
            gamma[self.design.n_drift :],
        )
        return Probed(self, power, gamma, residuals, *self.projector.only_noise(residuals, gamma))

    def level_weights(self, directions: Floats) -> tuple[Floats, float]:
        """Return weights on squared noise that give its variance along some directions, and dof."""
        return level_weights(np.sum(directions**2, axis=1), self.projector.free)

    def null_directions(self, directions: Floats) -> NullDirections:
        """Return those at the frequencies of some other directions."""
        free = self.projector.free
        nearness, count = self.level_weights(directions)[0] * free, int(free.sum()) // 2
        picked = np.argsort(-nearness, kind="stable")[: min(N_NULL_DIRECTIONS, count)]
        taken = self.gain * np.c_[self.projector.fitted, self.projector.vectors]
        picks = taken @ -taken[picked].T
        picks[picked, np.arange(picked.size)] += 1
        mix = np.linalg.pinv(np.asarray(np.linalg.qr(picks, mode="r")).T, 1e-6)
        return NullDirections(picked, mix * self.gain[picked, 0])


def effective_count(null_scores: Floats) -> float:
    """Return how many independent voxels some are worth, from `(null_scores, voxels)` noise values.

    This is the trace of their correlation matrix, squared, over the trace of its square.
    """
    n_directions, n_voxels = null_scores.shape
    if n_voxels == 1 or n_directions < 2:
        return 1.0
    products = null_scores.astype(np.float64) @ null_scores.T
    own = np.diag(products)
    across = (np.sum(products**2) - own @ own) / (n_directions * (n_directions - 1))
    return float(np.clip(own.mean() ** 2 / max(across, np.finfo(float).tiny), 1, n_voxels))
