"""What a response of any shape explains, taken out of residuals before they count as noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.flexible import FlexibleColumns
from fusiglm.core.noise.leaks import MOST_INSIDE, inside_others
from fusiglm.core.noise.mixture import Misfits, Mixture
from fusiglm.core.numerics.basis import orthonormal_mix

# A noise level is an average over this many neighbouring cosines, twice over.
_WINDOW = 31
# The share of voxels without a misfit that each of two tests takes for having one, at most.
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


@dataclass(frozen=True)
class _Test:
    """Whether some of a guard's vectors explain more than noise would."""

    which: slice
    level: Floats  # takes squared noise to its variance along them
    limit: float  # of the F ratio


@dataclass(frozen=True)
class Cleaned:
    """Residuals without the main columns or, where it is clear, without their whole misfit."""

    noise: Floats  # (cosines, voxels)
    clear: Flags  # (voxels,)
    amounts: Floats  # (main columns, voxels): what the residuals had of each


class Guard:
    """Flexible columns made orthogonal to a design, under one weight per cosine for all voxels.

    The main columns are taken out of every voxel. The others cost more degrees of freedom than
    they are worth, except in the voxels that clearly have a misfit. There, what the misfit of each
    condition adds to the effects of the others is taken out too.

    With many conditions the columns are those of their sum. A voxel that responds strongly uses
    its own mix of the conditions instead, which takes about as many degrees of freedom.
    """

    def __init__(
        self,
        design: Floats,
        flexible: FlexibleColumns,
        to_theta: Floats,
        weights: Floats,
        observed: Floats,
    ) -> None:
        """`to_theta` takes coefficients of `design` to those of the user's columns."""
        self.weights, self.gain = weights[:, None], np.sqrt(weights)[:, None]
        responses, mix = flexible.responses, orthonormal_mix(self.gain * design)
        self.fitted, self.to_effects = design @ mix, to_theta[responses.main]
        self.main = self._orthonormal(flexible.main, self.fitted)
        further = self._orthonormal(flexible.common, np.c_[self.fitted, self.main])
        self.vectors = np.c_[self.main, further]
        # Of the main columns, and of all.
        self.leverages = np.array([self._leverage(self.main), self._leverage(self.vectors)])
        self.free = np.clip(observed - self._leverage(self.fitted) - self.leverages[1], 0, 1)
        self.free *= weights > 0
        n_main = self.main.shape[1]
        self.tests = [self._test(slice(0, n_main)), self._test(slice(n_main, None))]
        self.probes = self.vectors.T * weights
        coordinates = np.tensordot(self.fitted.T * weights, flexible.values, 1)
        inside = inside_others(coordinates, responses, to_theta[responses.whole] @ mix)
        self.leaks = self._leaks(flexible, inside)
        # Products with this equal those of the design with data that lack their misfit.
        to_fitted = self.fitted.T * weights @ design
        self.corrected_design = design - self.vectors @ self.leaks.T @ to_fitted
        # Taking leaks off adds variance, as if the design had been shrunk by this matrix.
        left, sizes, _ = np.linalg.svd(self.leaks, full_matrices=False)
        change = left * ((1 + sizes**2) ** -0.5 - 1) @ left.T
        self.shrinkage = np.eye(len(mix)) + mix @ change @ to_fitted
        self.mixture = None
        if flexible.shared and flexible.values.shape[1] > 1 and self.vectors.size:
            self.mixture = Mixture(
                flexible.values, inside, self.fitted, self.weights, self.to_effects @ mix
            )

    def _beyond(self, columns: Floats, others: Floats) -> Floats:
        return columns - others @ (others.T @ (self.weights * columns))

    def _orthonormal(self, columns: Floats, others: Floats) -> Floats:
        sizes = np.linalg.norm(self.gain * columns, axis=0)
        columns = self._beyond(columns, others)
        return self._beyond(columns @ orthonormal_mix(self.gain * columns, sizes), others)

    def _leverage(self, vectors: Floats) -> Floats:
        return np.sum(self.weights * vectors**2, axis=1)

    def _test(self, which: slice) -> _Test:
        vectors = self.vectors[:, which]
        near, dof = level_weights(self._leverage(vectors), self.free)
        level, count = near * self.weights[:, 0], vectors.shape[1]
        limit = special.fdtri(count, dof, 1 - _LEVEL) if count else np.inf
        # Where the columns crowd the lowest cosines, as in a short run, the level is too low for
        # slow noise, since it comes from faster cosines. Only a larger misfit counts there.
        lowest = np.flatnonzero(self.weights)[:_WINDOW]
        limit /= max(self.free[lowest].mean(), 0.3) ** 2
        return _Test(which, level, float(limit))

    def _leaks(self, flexible: FlexibleColumns, inside: Floats) -> Floats:
        """Return the coordinates that other conditions take up, per unit of each vector.

        In a periodic design, enough filters turn one condition into another. So this uses as many
        of the first filters as can still be told from the other conditions.
        """
        for count in range(inside.shape[2] if inside.any() else 0, 0, -1):
            columns = flexible.merged(flexible.values[:, :, :count])
            taken = flexible.merged(inside[:, :, :count])
            amounts = self.vectors.T @ (self.weights * columns)
            sizes = np.linalg.norm(self.gain * columns, axis=0)
            mix = orthonormal_mix(np.vstack([amounts, taken]), sizes)
            if mix.size and np.linalg.norm(taken @ mix, 2) ** 2 <= MOST_INSIDE:
                return taken @ mix @ np.linalg.pinv(amounts @ mix)
        return np.zeros((self.fitted.shape[1], self.vectors.shape[1]))

    def beyond_design(self, values: Floats) -> Floats:
        return self._beyond(values, self.fitted)

    def _own_misfits(self, residuals: Floats, coefficients: Floats) -> Misfits | None:
        if self.mixture is None:
            return None
        return self.mixture.fit(residuals, self.to_effects @ coefficients, self.tests[1].level)

    def remove_all(self, residuals: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Take all the columns out of the residuals of a fit of the design with `coefficients`.

        Also return the weighted sum of squares that this explains.
        """
        amounts = self.probes @ residuals
        left, explained = _less(residuals, self.vectors, amounts), np.sum(amounts**2, axis=0)
        if own := self._own_misfits(residuals, coefficients):
            left[:, own.voxels] = residuals[:, own.voxels] - own.outside
            explained[own.voxels] = np.sum(self.weights * own.outside**2, axis=0)
        return left, explained

    def only_noise(self, residuals: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Do the same, and also take out what the weighted design still fits."""
        if self.mixture is not None:
            left, explained = self.remove_all(residuals, coefficients)
            return self.beyond_design(left), explained
        # The columns are orthogonal to the design, so both go at once.
        amounts = self._probes_of_both @ residuals
        explained = np.sum(amounts[: self.vectors.shape[1]] ** 2, axis=0)
        return _less(residuals, self._both, amounts), explained

    @cached_property
    def _both(self) -> Floats:
        return np.hstack([self.vectors, self.fitted])

    @cached_property
    def _probes_of_both(self) -> Floats:
        return (self.weights * self._both).T

    @np.errstate(all="ignore")
    def ratios(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Return the amounts of all columns, and the F ratios of the main ones and of the rest."""
        amounts = self.probes @ residuals
        left = _less(residuals, self.vectors, amounts)
        levels = np.array([test.level for test in self.tests]) @ np.square(left, out=left)
        parts = [amounts[test.which] for test in self.tests]
        return amounts, np.array([np.sum(part**2, axis=0) / len(part) for part in parts]) / levels

    def remove(self, residuals: Floats, coefficients: Floats, *, everywhere: bool) -> Cleaned:
        amounts, ratios = self.ratios(residuals)
        over = ratios > [[test.limit] for test in self.tests]
        clear = over[0] | over[1] | everywhere
        n_main, which = self.main.shape[1], np.flatnonzero(clear)
        noise = _less(residuals, self.main, amounts[:n_main])
        whole = self.vectors + self.fitted @ self.leaks
        noise[:, which] = _less(residuals[:, which], whole, amounts[:, which])
        if own := self._own_misfits(residuals, coefficients):
            left, rest = residuals[:, own.voxels] - own.outside, self.tests[1]
            ratio = np.sum(self.weights * own.outside**2, axis=0) / (rest.level @ left**2)
            better = clear[own.voxels] | (ratio > rest.limit * len(amounts))
            left -= self.fitted @ own.leaked
            noise[:, own.voxels[better]], clear[own.voxels[better]] = left[:, better], True
        return Cleaned(noise, clear, amounts[:n_main])
