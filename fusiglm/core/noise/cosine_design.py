"""A design as the "auto" noise model takes it: weighted by frame, and with its drifts first."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.design.drift import cosines
from fusiglm.core.errors import InputError
from fusiglm.core.noise.cosines import zero_filled_cosines
from fusiglm.core.numerics.basis import Basis
from fusiglm.core.numerics.blocks import less, product

# A cosine tells something of the noise if the design leaves this share of it.
_LEAST_FREE = 0.3


@dataclass(frozen=True)
class FrameWeights:
    """Weights for the kept frames, and the orthonormal columns that are spared them.

    A weighted constant takes on the task's shape, so that the slowest noise then counts against
    the effect. That is right only if this noise also follows the task.
    """

    values: Floats
    spared: Floats

    def __call__(self, columns: Array) -> Array:
        amounts = product(self.spared.T, columns)
        weighted = less(columns, self.spared, amounts)
        weighted *= self.values.astype(columns.dtype)[:, None]
        return less(weighted, self.spared, -amounts, overwrite=True)


@dataclass(frozen=True)
class CosineDesign:
    """The first `n_drift` vectors of the basis stay out of each voxel's own GLS fit.

    They span the `n_cosines` slowest cosines, which lie below the fitted band, and any baselines
    that are absorbed.
    """

    basis: Basis
    n_drift: int
    n_cosines: int
    weights: FrameWeights | None
    slots: Indices
    n_slots: int

    @classmethod
    def of(
        cls,
        basis: Basis,
        slots: Indices,
        n_slots: int,
        weights: FrameWeights | None,
        absorbed: Floats,
    ) -> "CosineDesign":
        """`absorbed` are columns of the design in the kept frames."""
        if weights:
            basis, absorbed = basis.mapped(weights), weights(absorbed)
        # Weighted baselines and a boxcar can add up to a constant. Were that a drift beside the
        # baselines, the boxcar would be one too.
        has_cosines = not (absorbed.size and weights and not weights.spared.size)
        count = 0
        # The cosines are tried a few at a time, since a design of many columns may hold few.
        while has_cosines and count < basis.rank:
            slow = cosines(slots, n_slots, np.arange(count, min(2 * count + 8, basis.rank)))
            outside = np.linalg.norm(slow - basis.vectors @ (basis.vectors.T @ slow), axis=0) > 1e-5
            count += int(np.argmax(np.append(outside, True)))
            if outside.any():
                break
        drifts = np.c_[cosines(slots, n_slots, np.arange(count)), absorbed]
        n_drift = 0
        if drifts.size:
            rotation, singular, _ = np.linalg.svd(basis.vectors.T @ drifts)
            basis, n_drift = basis.rotated(rotation), int(np.sum(singular > 1e-9))
        if n_drift == basis.rank:
            raise InputError(
                "the design has nothing but drifts, so there is no effect to estimate. Add events "
                "or regressors, or censor fewer frames if that has taken them all."
            )
        return cls(basis, n_drift, count, weights, slots, n_slots)

    @property
    def drifts(self) -> Floats:
        return self.basis.vectors[:, : self.n_drift]

    @property
    def regressors(self) -> Floats:
        """The other vectors of the basis."""
        return self.basis.vectors[:, self.n_drift :]

    @cached_property
    def cosines(self) -> Floats:
        """The transform of the whole basis, with zeros in the censored frames."""
        return zero_filled_cosines(self.basis.vectors, self.slots, self.n_slots)

    @cached_property
    def slowest(self) -> int:
        """The first cosine that is left in residuals. Polynomials and baselines also take some."""
        leverage = (
            np.einsum("kr,kr->k", self.cosines, self.cosines) * self.n_slots / self.slots.size
        )
        return max(self.n_cosines, int(np.argmax(1 - leverage > _LEAST_FREE)))

    def weighted(self, columns: Array) -> Array:
        return self.weights(columns) if self.weights else columns

    def without_drifts(self, columns: Floats) -> Floats:
        return columns - self.drifts @ (self.drifts.T @ columns)

    def least_squares(self, values: Array) -> tuple[Floats, Array]:
        """Return coefficients and weighted residuals, which may take the memory of `values`."""
        values = self.weighted(values)
        gamma = product(self.basis.vectors.T, values)
        return gamma, less(values, self.basis.vectors, gamma, overwrite=True)
