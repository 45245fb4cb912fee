"""Voxels projected on any columns, under one noise spectrum that each voxel only rescales."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.noise.bands import Bands
from fusiglm.core.noise.guard import level_weights
from fusiglm.core.noise.problem import Problem
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.numerics.series import Series

N_NULL_DIRECTIONS = 48


@dataclass(frozen=True)
class Probed:
    """Some voxels as `(cosines, voxels)` whitened arrays."""

    data: Floats  # all but the drifts
    noise: Floats  # what the design and the flexible columns leave
    misfit: Floats  # (voxels,): the sum of squares that the flexible columns explain


class Probe:
    """The whitened space of a stream, from which its drifts and confounds are taken out."""

    def __init__(self, problem: Problem) -> None:
        stream, responses = problem.stream, problem.responses
        self.bands = Bands(problem, one_bridge=True)
        self.guard, self.bridge = self.bands.guards[0], self.bands.bridges.members[0]
        self.gain, self.kept = self.guard.gain, stream.kept
        self.nuisance = np.empty((len(self.gain), 0))
        self.nuisance = self.directions(np.delete(stream.design, responses.whole, axis=1))

    def whiten(self, columns: Floats) -> Floats:
        """Take `(frames, columns)` regressors to this space."""
        white = self.gain * self.bridge.cosines(self.bands.prepare(columns[self.kept]))
        return white - self.nuisance @ (self.nuisance.T @ white)

    def directions(self, columns: Floats) -> Floats:
        """Return orthonormal vectors that span what is left of some regressors."""
        white = self.whiten(columns)
        sizes = np.linalg.norm(columns[self.kept], axis=0) * self.gain.mean()
        return white @ orthonormal_mix(white, sizes)

    def read(self, series: Series) -> Probed:
        bands, guard = self.bands, self.guard
        offset = series.first() if bands.basis.columns.has_constant else None
        gamma, residuals = bands.least_squares(series.read(offset))
        transformed, gamma = self.bridge.cosines(residuals), gamma[bands.n_drift :]
        left, misfit = guard.only_noise(transformed, gamma)
        left *= self.gain
        transformed += bands.designs[0] @ gamma
        transformed *= self.gain
        return Probed(transformed, left, misfit)

    def level_weights(self, directions: Floats) -> tuple[Floats, float]:
        """Return weights on squared noise that give its variance along some directions, and dof."""
        return level_weights(np.sum(directions**2, axis=1), self.guard.free)

    def null_directions(self, directions: Floats) -> Floats:
        """Return orthonormal directions that hold only noise, at the frequencies of others."""
        nearness = self.level_weights(directions)[0] * self.guard.free
        count = min(N_NULL_DIRECTIONS, int(self.guard.free.sum()) // 2)
        picks = np.zeros((nearness.size, count))
        picks[np.argsort(-nearness, kind="stable")[:count], np.arange(count)] = 1
        taken = self.gain * np.c_[self.guard.fitted, self.guard.vectors]
        picks -= taken @ (taken.T @ picks)
        return np.linalg.qr(picks)[0]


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
