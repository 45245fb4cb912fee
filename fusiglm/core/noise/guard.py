"""What a response of any shape explains, taken out of residuals before they count as noise."""

import numpy as np
from scipy import ndimage, special

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.design.flexible import FlexibleColumns
from fusiglm.core.noise.mixture import Mixture
from fusiglm.core.numerics.basis import orthonormal_mix

# A noise level is an average over this many neighbouring cosines, twice over.
_WINDOW = 31
# The share of voxels without a misfit that get all the columns by chance, at most.
_LEVEL = 0.01


def level_weights(profile: Floats, free: Floats) -> tuple[Floats, float]:
    """Return weights on squared residual cosines that give the noise level near a profile.

    `free` is the share of each cosine that is left in the residuals. The number returned is the
    level's degrees of freedom.
    """
    for _ in range(2):
        profile = ndimage.uniform_filter1d(profile, _WINDOW, mode="reflect")
    if not profile @ free > 0:
        return np.zeros_like(free), 1.0
    weights = np.maximum(profile, 0) / (profile @ free)
    return weights, float(1 / (weights**2 @ free))


def _less(values: Floats, vectors: Floats, amounts: Floats) -> Floats:
    left = vectors @ -amounts
    left += values
    return left


class Guard:
    """Flexible columns made orthogonal to a design, under one weight per cosine for all voxels.

    The main columns are taken out of every voxel. The others cost more degrees of freedom than
    they are worth, except in the voxels where they explain clearly more than noise would.

    With many conditions the columns are those of their sum. A voxel that responds strongly uses
    its own mix of the conditions instead, which takes about as many degrees of freedom.
    """

    def __init__(
        self,
        design: Floats,
        flexible: FlexibleColumns,
        to_effects: Floats,
        weights: Floats,
        observed: Floats,
    ) -> None:
        """`to_effects` takes coefficients of `design` to the effects of the conditions."""
        self.weights, self.gain = weights[:, None], np.sqrt(weights)[:, None]
        self.to_effects, mix = to_effects, orthonormal_mix(self.gain * design)
        self.fitted = design @ mix
        self.main = self._orthonormal(flexible.main, self.fitted)
        self.further = self._orthonormal(flexible.common, np.c_[self.fitted, self.main])
        self.vectors = np.c_[self.main, self.further]
        self.is_main = (np.arange(self.vectors.shape[1]) < self.main.shape[1])[:, None]
        # Of the main columns, and of all.
        self.leverages = np.array([self._leverage(self.main), self._leverage(self.vectors)])
        self.free = np.clip(observed - self._leverage(self.fitted) - self.leverages[1], 0, 1)
        self.free *= weights > 0
        near, dof = level_weights(self._leverage(self.further), self.free)
        self.level = near * weights
        self.level_gram = self.vectors.T * self.level @ self.vectors
        self.probes = np.vstack([self.vectors.T * weights, self.vectors.T * self.level])
        count = self.further.shape[1]
        self.limit = special.fdtri(count, dof, 1 - _LEVEL) if count else np.inf
        # Where the columns crowd the lowest cosines, as in a short run, the level is too low for
        # slow noise, since it comes from faster cosines. Only a larger misfit counts there.
        lowest = np.flatnonzero(weights > 0)[:_WINDOW]
        self.limit /= max(self.free[lowest].mean(), 0.3) ** 2
        self.mixture = None
        if flexible.apart is not None and self.vectors.size:
            self.mixture = Mixture(flexible.apart, self.fitted, self.weights, to_effects @ mix)

    def _beyond(self, columns: Floats, others: Floats) -> Floats:
        return columns - others @ (others.T @ (self.weights * columns))

    def _orthonormal(self, columns: Floats, others: Floats) -> Floats:
        sizes = np.linalg.norm(self.gain * columns, axis=0)
        columns = self._beyond(columns, others)
        return self._beyond(columns @ orthonormal_mix(self.gain * columns, sizes), others)

    def _leverage(self, vectors: Floats) -> Floats:
        return np.sum(self.weights * vectors**2, axis=1)

    def _own_misfits(self, residuals: Floats, coefficients: Floats) -> tuple[Indices, Floats]:
        """Return the voxels that take their own mix of the conditions, and what that explains."""
        if self.mixture is None:
            return np.empty(0, np.intp), residuals[:, :0]
        return self.mixture.fit(residuals, self.to_effects @ coefficients, self.level)

    def remove_all(self, residuals: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Take all the columns out of the residuals of a fit of the design with `coefficients`.

        Also return the weighted sum of squares that this explains.
        """
        amounts = self.probes[: self.vectors.shape[1]] @ residuals
        left, explained = _less(residuals, self.vectors, amounts), np.sum(amounts**2, axis=0)
        strong, misfits = self._own_misfits(residuals, coefficients)
        left[:, strong] = residuals[:, strong] - misfits
        explained[strong] = np.sum(self.weights * misfits**2, axis=0)
        return left, explained

    @np.errstate(all="ignore")
    def further_ratios(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Return the amounts of all columns, and the F ratio of those beyond the main ones."""
        amounts, at_level = np.split(self.probes @ residuals, 2)
        # The noise level that all the columns would leave, without forming what they leave.
        level = np.einsum("t,tv,tv->v", self.level, residuals, residuals)
        level += np.sum(amounts * (self.level_gram @ amounts - 2 * at_level), axis=0)
        further = np.sum(amounts[self.main.shape[1] :] ** 2, axis=0)
        return amounts, further / level / self.further.shape[1]

    def remove(
        self, residuals: Floats, coefficients: Floats, *, everywhere: bool
    ) -> tuple[Floats, Flags]:
        """Take out the main columns, or all where they are needed. Also return where that is."""
        amounts, ratios = self.further_ratios(residuals)
        needed = (ratios > self.limit) | everywhere
        noise = _less(residuals, self.vectors, amounts * (needed | self.is_main))
        strong, misfits = self._own_misfits(residuals, coefficients)
        if strong.size:
            left = residuals[:, strong] - misfits
            gain = np.sum(self.weights * misfits**2, axis=0)
            gain -= np.sum(amounts[: self.main.shape[1], strong] ** 2, axis=0)
            better = gain > self.limit * max(self.further.shape[1], 1) * (self.level @ left**2)
            noise[:, strong[better]], needed[strong[better]] = left[:, better], True
        return noise, needed
