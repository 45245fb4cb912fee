"""What a response of any shape explains, projected out of residuals before they count as noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from fusiglm.core.adapt.crosstalk import MOST_INSIDE, inside_others
from fusiglm.core.adapt.shared_shape import Mismatches, SharedShape
from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.design.flexible import FlexibleColumns
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.numerics.blocks import less, product, weighted_squares

# A noise level is an average over this many neighbouring cosines, twice over.
_WINDOW = 31
# The share of voxels without a mismatch that each of two F tests takes for having one, at most.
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


@dataclass(frozen=True)
class Cleaned:
    """Residuals without the main columns or, where it is clear, without their whole mismatch."""

    noise: Array  # (cosines, voxels)
    mismatched: Flags  # (voxels,)
    amounts: Floats  # (main columns, voxels): what the residuals had of each
    further_ratios: Floats  # (voxels,): the F ratio of the other columns


class HrfMismatchProjector:
    """Flexible columns made orthogonal to a design, under one weight per cosine for all voxels.

    The main columns are taken out of every voxel. The further ones cost more degrees of freedom
    than they are worth, except in the voxels that clearly have a mismatch. There, the crosstalk
    between conditions is taken out too.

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
        *,
        crosstalk: bool,
    ) -> None:
        """`to_theta` takes coefficients of `design` to those of the user's columns."""
        self.design, self.observed = design, observed
        self.weights, self.gain = weights[:, None], np.sqrt(weights)[:, None]
        responses, self._mix = flexible.responses, orthonormal_mix(self.gain * design)
        self.fitted, self.to_effects = design @ self._mix, to_theta[responses.main]
        self.main = self._orthonormal(flexible.main, self.fitted)
        further = self._orthonormal(flexible.common, np.c_[self.fitted, self.main])
        self.vectors = np.c_[self.main, further]
        # Of the main columns, and of all.
        self.leverages = np.array([self._leverage(self.main), self._leverage(self.vectors)])
        self.free = np.clip(observed - self._leverage(self.fitted) - self.leverages[1], 0, 1)
        self.free *= weights > 0
        # The F tests of the main columns, and of the further ones.
        self._levels, self._limits = map(
            np.array, zip(self._test(self.main), self._test(further), strict=True)
        )
        inside = np.zeros((self.fitted.shape[1], *flexible.values.shape[1:]))
        if responses.main.size > 1:
            coordinates = np.tensordot(self.fitted.T * weights, flexible.values, 1)
            inside = inside_others(coordinates, responses, to_theta[responses.whole] @ self._mix)
        # Per unit of each vector, the coordinates that other conditions take up.
        self.possible_crosstalk = self._crosstalk(flexible, inside)
        self.crosstalk = self.possible_crosstalk * crosstalk
        self.shared_shape = None
        if flexible.shared and flexible.values.shape[1] > 1 and self.vectors.size:
            to_effects = self.to_effects @ self._mix
            self.shared_shape = SharedShape(
                flexible.values, inside * crosstalk, self.fitted, self.weights, to_effects
            )

    def _beyond(self, columns: Floats, others: Floats) -> Floats:
        return columns - others @ (others.T @ (self.weights * columns))

    def _orthonormal(self, columns: Floats, others: Floats) -> Floats:
        sizes = np.linalg.norm(self.gain * columns, axis=0)
        columns = self._beyond(columns, others)
        return self._beyond(columns @ orthonormal_mix(self.gain * columns, sizes), others)

    def _leverage(self, vectors: Floats) -> Floats:
        return self.weights[:, 0] * np.einsum("kj,kj->k", vectors, vectors)

    def _test(self, vectors: Floats) -> tuple[Floats, float]:
        """Return what takes squared noise to its variance along some vectors, and F's limit."""
        near, dof = level_weights(self._leverage(vectors), self.free)
        limit = special.fdtri(vectors.shape[1], dof, 1 - _LEVEL) if vectors.size else np.inf
        # Where the columns crowd the lowest cosines, as in a short run, the level is too low for
        # slow noise, since it comes from faster cosines. Only a larger mismatch counts there.
        lowest = np.flatnonzero(self.weights)[:_WINDOW]
        return near * self.weights[:, 0], limit / max(self.free[lowest].mean(), 0.3) ** 2

    def _crosstalk(self, flexible: FlexibleColumns, inside: Floats) -> Floats:
        """Use as many of the first filters as can still be told from the other conditions.

        In a periodic design, enough filters turn one condition into another.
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

    @cached_property
    def _to_amounts(self) -> Floats:
        return (self.weights * self.vectors).T

    @cached_property
    def _with_design(self) -> tuple[Floats, Floats]:
        both = np.c_[self.vectors, self.fitted]
        return both, (self.weights * both).T

    @cached_property
    def _with_crosstalk(self) -> Floats:
        return self.vectors + self.fitted @ self.crosstalk

    @cached_property
    def _to_fitted(self) -> Floats:
        return (self.weights * self.fitted).T

    @property
    def corrected_design(self) -> Floats:
        """Products with this equal those of the design with data that lack their crosstalk."""
        return self.design - self.vectors @ self.crosstalk.T @ (self._to_fitted @ self.design)

    @property
    def shrinkage(self) -> Floats:
        """Taking crosstalk off adds variance, as if the design had been shrunk by this matrix."""
        left, sizes, _ = np.linalg.svd(self.crosstalk, full_matrices=False)
        change = left * ((1 + sizes**2) ** -0.5 - 1) @ left.T
        return np.eye(len(self._mix)) + self._mix @ change @ (self._to_fitted @ self.design)

    def beyond_design(self, values: Array) -> Array:
        return less(values, self.fitted, product(self._to_fitted, values))

    def _own_mismatches(self, residuals: Array, coefficients: Floats) -> Mismatches | None:
        if self.shared_shape is None:
            return None
        return self.shared_shape.fit(residuals, self.to_effects @ coefficients, self._levels[1])

    def remove_all(self, residuals: Array, coefficients: Floats) -> tuple[Array, Floats]:
        """Take all the columns out of the residuals of a fit of the design with `coefficients`.

        Also return the weighted sum of squares that this explains.
        """
        amounts = product(self._to_amounts, residuals)
        left, explained = less(residuals, self.vectors, amounts), np.sum(amounts**2, axis=0)
        if own := self._own_mismatches(residuals, coefficients):
            left[:, own.voxels] = residuals[:, own.voxels] - own.outside
            explained[own.voxels] = self.weights[:, 0] @ own.outside**2
        return left, explained

    def only_noise(self, residuals: Array, coefficients: Floats) -> tuple[Array, Floats]:
        """Do the same, and also take out what the weighted design still fits."""
        if self.shared_shape is not None:
            left, explained = self.remove_all(residuals, coefficients)
            return self.beyond_design(left), explained
        # The columns are orthogonal to the design, so both go at once.
        both, to_both = self._with_design
        amounts = product(to_both, residuals)
        explained = np.sum(amounts[: self.vectors.shape[1]] ** 2, axis=0)
        return less(residuals, both, amounts), explained

    @np.errstate(all="ignore")
    def remove(
        self,
        residuals: Array,
        coefficients: Floats,
        *,
        everywhere: bool = False,
        overwrite: bool = False,
    ) -> Cleaned:
        """Test each voxel for a mismatch, unless it is to be taken out `everywhere`."""
        amounts, n_main = product(self._to_amounts, residuals), self.main.shape[1]
        levels = weighted_squares(residuals, self.vectors, amounts, self._levels)
        parts = amounts[:n_main], amounts[n_main:]
        ratios = np.array([np.sum(part**2, axis=0) / len(part) for part in parts]) / levels
        mismatched = np.asarray((ratios > self._limits[:, None]).any(axis=0) | everywhere)
        which, own = np.flatnonzero(mismatched), self._own_mismatches(residuals, coefficients)
        whole = less(residuals.take(which, axis=1), self._with_crosstalk, amounts[:, which])
        noise = less(residuals, self.main, amounts[:n_main], overwrite=overwrite and not own)
        noise[:, which] = whole
        if own:
            left = residuals[:, own.voxels] - own.outside
            ratio = (self.weights[:, 0] @ own.outside**2) / (self._levels[1] @ left**2)
            better = mismatched[own.voxels] | (ratio > self._limits[1] * len(amounts))
            left -= self.fitted @ own.crosstalk
            noise[:, own.voxels[better]], mismatched[own.voxels[better]] = left[:, better], True
        return Cleaned(noise, mismatched, amounts[:n_main], ratios[1])
