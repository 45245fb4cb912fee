"""ReML of each voxel's spectrum from sums over bands, and Kenward and Roger's (1997) variances.

The inverse spectrum is linear in the coefficients, so Fisher scoring needs only small matrices.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.noise import scoring
from fusiglm.core.numerics import packed

# Kenward and Roger's allowance is true to first order. This factor of the next term was set by
# simulating null data.
_SECOND_ORDER = 4


@dataclass(frozen=True)
class BandSums:
    """Least-squares residuals of some voxels, summed within bands."""

    power: Floats  # (bands, voxels)
    cross: Floats  # (bands, rank, voxels): products with the basis

    def take(self, voxels: Indices) -> "BandSums":
        if voxels.size == self.power.shape[1]:
            return self
        return BandSums(self.power.take(voxels, axis=1), self.cross.take(voxels, axis=2))


@dataclass(frozen=True)
class BandModel:
    """The shapes whose weighted sum is the inverse spectrum, and the design within each band."""

    shapes: Floats  # (bands, order + 1)
    counts: Floats  # (bands,): how many independent values each band holds
    grams: Floats  # (bands, packed)

    @cached_property
    def _doubled_grams(self) -> Floats:
        return np.ascontiguousarray(packed.doubled(self.grams))

    @cached_property
    def _shape_products(self) -> Floats:
        return packed.outer(self.shapes.T)

    @cached_property
    def _gram_slopes(self) -> Floats:
        """How the normal equations change with each coefficient, one matrix below the other."""
        slopes = packed.unpack(self.shapes.T @ self.grams)
        return slopes.reshape(-1, slopes.shape[-1])

    @cached_property
    def _gram_columns(self) -> Floats:
        return np.ascontiguousarray(self.grams.T)

    @cached_property
    def _shape_forms(self) -> tuple[Floats, Floats, Floats]:
        shapes, basis = np.ascontiguousarray(self.shapes), np.ascontiguousarray(self.shapes.T)
        return shapes, basis, self._shape_products

    @cached_property
    def _smoothing(self) -> Floats:
        """What takes the bands' sums of squares to a variance that is smooth across them."""
        position = np.arange(self.counts.size)
        distance = np.abs(position[:, None] - position)
        # Far weights are cut to zero, since subnormal numbers make a product very slow.
        nearby = np.exp(-0.5 * (np.minimum(distance, 60) / 2.5) ** 2) * (distance < 60)
        return nearby / (nearby @ self.counts)[:, None]

    def factor(self, weights: Floats) -> Floats:
        return packed.factorise(self._gram_columns @ weights)

    def information(self, spare: Floats, variances: Floats) -> Floats:
        """Return the factor of twice the Fisher information of the coefficients."""
        return packed.factorise(self._shape_products @ (spare * variances**2))

    def solve(self, weights: Floats, sums: BandSums) -> tuple[Floats, Floats]:
        """Return each band's power and count after the GLS fit."""
        design = self.counts, self._gram_columns, self._doubled_grams
        return scoring.after_gls(weights, sums.power, sums.cross, *design)

    def estimate(self, sums: BandSums) -> Floats:
        """Return the ReML coefficients, `(order + 1, voxels)`."""
        design, shapes = (self.counts, self._gram_columns, self._doubled_grams), self._shape_forms
        coefficients = scoring.first_guess(self._smoothing @ sums.power, self.counts, *shapes)
        scoring.iterate(coefficients, sums.power, sums.cross, *design, *shapes)
        return coefficients

    def uncertainty(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the packed covariances of the GLS fit, and of the noise's coefficients."""
        inverse = packed.invert(self.factor(weights))
        weights = np.ascontiguousarray(weights)
        spare = scoring.spare_counts(weights, self.counts, self._doubled_grams, inverse)
        return inverse, 2 * packed.invert(self.information(spare, 1 / weights))

    def _sensitivity(self, coefficients: Floats, rows: Floats) -> "_Sensitivity":
        weights = self.shapes @ coefficients
        inverse, uncertainty = self.uncertainty(weights)
        weight_variance = packed.doubled(self._shape_products.T) @ uncertainty
        noisy = packed.unpack((weight_variance / weights).T @ self.grams)
        inverse, uncertainty = packed.unpack(inverse.T), packed.unpack(uncertainty.T)
        n_voxels, rank, q = len(inverse), rows.shape[1], len(rows)
        gain = (inverse.reshape(-1, rank) @ rows.T).reshape(n_voxels, rank, q)
        slopes = self._gram_slopes @ gain
        mixed = uncertainty @ slopes.reshape(n_voxels, -1, rank * q)
        shape = (n_voxels, -1, rank, q)
        return _Sensitivity(gain, slopes.reshape(shape), mixed.reshape(shape), inverse, noisy)

    def covariance(self, coefficients: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return a contrast's covariance and degrees of freedom, after Kenward and Roger."""
        if len(rows) == 1:
            variances, dof = self.variances(coefficients, rows)
            return variances[:, :, None], dof[:, 0]
        gain, slopes, mixed, inverse, noisy = self._sensitivity(coefficients, rows)
        plain = rows @ gain
        # Weights that are estimated both add variance and hide some, in equal measure.
        added = gain.mT @ noisy @ gain - np.sum(slopes.mT @ (inverse[:, None] @ mixed), axis=1)
        relative = np.linalg.solve(plain, gain.mT)[:, None]
        dof, scale = match_f(relative @ slopes, relative @ mixed)
        share = np.trace(np.linalg.solve(plain, added), axis1=1, axis2=2) / len(rows)
        covariance = plain + 2 * added * (1 + _SECOND_ORDER * share)[:, None, None]
        return covariance * scale[:, None, None], np.minimum(dof, self.counts.sum())

    def variances(self, coefficients: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return the same for each row as a contrast of its own, as `(voxels, rows)` arrays."""
        gain, slopes, mixed, inverse, noisy = self._sensitivity(coefficients, rows)
        plain = np.einsum("qr,vrq->vq", rows, gain)
        added = np.einsum("vrq,vrq->vq", gain, noisy @ gain)
        added -= np.einsum("vjrq,vjrq->vq", slopes, inverse[:, None] @ mixed)
        left, right = (np.einsum("vrq,vjrq->vjq", gain, own) for own in (slopes, mixed))
        dof = 2 * plain**2 / np.sum(left * right, axis=1)
        variances = plain + 2 * added * (1 + _SECOND_ORDER * added / plain)
        return variances, np.clip(dof, 1.0, self.counts.sum())


class _Sensitivity(NamedTuple):
    """How the GLS estimates of some rows move with the coefficients of the noise."""

    gain: Floats  # (voxels, rank, rows): the fit's covariance times the rows
    slopes: Floats  # (voxels, order + 1, rank, rows): of the normal equations, by each coefficient
    mixed: Floats  # those, times the coefficients' own covariance
    inverse: Floats  # (voxels, rank, rank): the fit's covariance
    noisy: Floats  # (voxels, rank, rank): the grams, weighted by the weights' relative variance


def match_f(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Return the dof and covariance scale that give Wald's statistic the moments of an F.

    `left` is the `(voxels, coefficients, q, q)` relative change of a covariance with each of the
    noise's coefficients, and `right` is that times their own covariance.

    To first order its mean is 1 + A2 / q and its variance is (2 / q)(1 + (A1 + 6 A2) / 2q),
    where A1 is `common` and A2 is `separate`. One row gives Satterthwaite's 2 / A1, unscaled.
    """
    q = left.shape[-1]
    common = np.einsum("vjaa,vjbb->v", left, right)
    separate = np.einsum("vjab,vjba->v", left, right)
    dof = 2 * q * (q + 6) / (common + 6 * separate)
    return np.maximum(dof, 1.0), 1 + np.maximum(separate / q - 2 / dof, 0.0)
