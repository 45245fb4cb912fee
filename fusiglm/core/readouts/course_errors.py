"""The variance of each point of a time course.

It comes from the residuals' spectrum, which takes the noise to be the same at all times. Where the
trials differ clearly more than that explains, as when responses vary in size, their scatter counts.
"""

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.readouts.deconvolution import Deconvolution
from fusiglm.core.readouts.minque import Minque

# The chance that steady noise alone passes for trials that differ.
_LEVEL = 0.1
_FEWEST_DOF = 1.5
# Where more trials than this are, neighbours are taken together.
_MOST_TRIALS = 48


class _Trials:
    """One condition's `(delays, frames)` weights, cut into a stretch of frames for each trial."""

    @np.errstate(invalid="ignore")
    def __init__(self, weights: Floats, starts: Indices, minque: Minque) -> None:
        starts = starts[:: -(-starts.size // _MOST_TRIALS)]
        self.weights = weights
        self.stretches = list(map(slice, starts, [*starts[1:], weights.shape[1]]))
        shares = np.add.reduceat(weights**2, starts, axis=1)
        dof = np.nan_to_num(shares.sum(axis=1) ** 2 / np.sum(shares**2, axis=1) - 1)[:, None]
        self.dof = np.maximum(dof, 1.0)
        self.limit = np.where(
            dof < _FEWEST_DOF, np.inf, special.chdtri(self.dof, _LEVEL) / self.dof
        )
        self.expected = minque.by_source(self.scatter(minque.probes))

    def scatter(self, residuals: Floats) -> Floats:
        total = np.zeros((len(self.weights), residuals.shape[1]))
        for frames in self.stretches:
            total += np.square(self.weights[:, frames] @ residuals[frames])
        return total


class CourseErrors:
    def __init__(self, model: Deconvolution, slots: Indices, n_slots: int) -> None:
        weights = np.nan_to_num(model.rows) @ model.basis.vectors.T
        self.minque = Minque(np.vstack(list(weights)), model.basis.vectors, slots, n_slots)
        pairs = zip(weights, model.trials, strict=True)
        self.trials = [_Trials(own, starts, self.minque) for own, starts in pairs]

    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Return `(conditions, delays, voxels)` variances, and their degrees of freedom."""
        steady = self.minque.variances(self.minque.cosines(residuals))
        shape = (len(self.trials), -1, residuals.shape[1])
        variances, dofs = steady.values.reshape(shape), steady.dof.reshape(shape)
        for variance, dof, trials in zip(variances, dofs, self.trials, strict=True):
            excess = trials.scatter(residuals) / (trials.expected @ np.maximum(steady.spectra, 0))
            is_clear = excess > trials.limit
            variance *= np.where(is_clear, excess, 1.0)
            np.minimum(dof, trials.dof, out=dof, where=is_clear)
        return variances, dofs
