"""Censored frames imputed, so that a model of evenly sampled noise still applies.

Filling the gaps with their conditional mean, in the data and in the design alike, and then
weighting as if no frame were missing, is the same as GLS on the remaining frames. The baselines of
many segments are unknowns of the same kind, and are taken out under the same working spectrum.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.noise.cosines import log_bands, pooled_level, to_cosines, to_frames
from fusiglm.core.numerics.blocks import less, product
from fusiglm.core.numerics.series import columns_of

_DYNAMIC_RANGE = 1e6
# Up to this many missing frames, a product with the others is quicker than two more transforms.
_FEW_MISSING = 160


def smoothness(residuals: Array, slots: Indices) -> Floats:
    """Return the log of each voxel's variance over that of its steps between adjacent frames."""
    steps = np.diff(residuals, axis=0)
    steps[np.diff(slots) > 1] = 0
    rough = np.einsum("tv,tv->v", steps, steps).astype(np.float64)
    ratio = np.einsum("tv,tv->v", residuals, residuals) / np.maximum(rough, 1e-300)
    return np.log(np.clip(ratio, 0.25, 1e4))


def _precision(weights: Floats, rows: Indices, columns: Indices) -> Floats:
    """Return a part of the matrix that cosines diagonalise: a Toeplitz plus a Hankel one."""
    taps = np.fft.irfft(np.append(weights, 0.0))
    return np.asarray(taps[np.abs(rows[:, None] - columns)] + taps[rows[:, None] + columns + 1])


@dataclass(frozen=True)
class GapImputer:
    """The conditional mean of the missing frames under one working spectrum."""

    slots: Indices
    missing: Indices
    weights: Floats  # (n_slots,): the inverse of the spectrum
    covariance: Floats  # (missing, missing), given the other frames
    baselines: Floats | None = None  # their cosines, orthonormal under the weights

    @classmethod
    def build(
        cls, slots: Indices, weights: Floats, baselines: Floats | None = None
    ) -> "GapImputer":
        """`baselines` are independent columns over the kept frames."""
        missing = np.setdiff1d(np.arange(weights.size), slots)
        covariance = np.linalg.inv(_precision(weights, missing, missing))
        imputer = cls(slots, missing, weights, np.asarray(covariance, np.float64))
        if baselines is None:
            return imputer
        columns = imputer.cosines(baselines)
        white = np.sqrt(weights)[:, None] * columns
        mix = np.linalg.inv(np.linalg.cholesky(white.T @ white)).T
        return replace(imputer, baselines=columns @ mix)

    @classmethod
    def fit(
        cls, residuals: Array, slots: Indices, n_slots: int, slowest: int, baselines: Floats | None
    ) -> "GapImputer":
        """Start from AR(1), and take the voxels' mean spectrum three times over."""
        orders = np.arange(n_slots)
        rho = max(1 - np.exp(-np.median(smoothness(residuals, slots))) / 2, 0.0)
        weights = 1 + rho**2 - 2 * rho * np.cos(np.pi * orders / n_slots)
        edges = log_bands(slowest, n_slots, max(4, 40 // residuals.shape[1]), 1.2)
        centres = np.log((edges[:-1] + edges[1:]) / 2)
        for _ in range(3):
            imputer = cls.build(slots, weights, baselines)
            cosines = imputer.cosines(residuals)
            cosines /= np.sqrt(imputer.observed).astype(cosines.dtype)[:, None]
            level = pooled_level(cosines, edges)
            level = np.maximum(level - level.max(), -np.log(_DYNAMIC_RANGE))
            weights = np.exp(-np.interp(np.log(orders + 0.5), centres, level))
        return cls.build(slots, weights, baselines)

    @cached_property
    def _to_pull(self) -> Floats:
        return _precision(self.weights, self.missing, self.slots)

    @cached_property
    def _to_baselines(self) -> Floats:
        assert self.baselines is not None
        return self.baselines.T * self.weights

    def _filled(self, values: Array) -> Array:
        whole = np.empty((self.weights.size, values.shape[1]), values.dtype)
        whole[self.slots], whole[self.missing] = values, 0.0
        if self.missing.size <= _FEW_MISSING:
            pull = product(self._to_pull, values)
        else:
            pull = to_cosines(whole)
            pull *= self.weights.astype(pull.dtype)[:, None]
            pull = fft.idct(pull, axis=0, norm="ortho", overwrite_x=True)[self.missing]
        whole[self.missing] = -self.covariance @ pull
        return whole

    def cosines(self, values: Array, *, overwrite: bool = False) -> Array:
        """Return the cosine transform of `(kept frames, voxels)` values, with the gaps filled."""
        if not values.size:
            return np.empty((self.weights.size, 0))
        if self.missing.size:
            values, overwrite = self._filled(values), True
        cosines = to_cosines(values, overwrite=overwrite)
        if self.baselines is not None:
            cosines = less(
                cosines, self.baselines, product(self._to_baselines, cosines), overwrite=True
            )
        return cosines

    @cached_property
    def observed(self) -> Floats:
        """The share of each cosine's variance that survives the gaps and the baselines."""
        n, missing, values = self.weights.size, self.missing, self.covariance.ravel()
        folded = np.bincount(np.abs(missing[:, None] - missing).ravel(), values, 2 * n)
        folded = folded + np.bincount((missing[:, None] + missing + 1).ravel(), values, 2 * n)
        lost = np.fft.rfft(folded).real[:n] / n
        lost[0] /= 2
        if self.baselines is not None:
            lost += np.einsum("kb,kb->k", self.baselines, self.baselines)
        return np.clip(1 - lost * self.weights, 1e-3, 1.0)


@dataclass(frozen=True)
class GapClasses:
    """One imputer for each class of voxels whose noise is about equally smooth."""

    centres: Floats
    imputers: tuple[GapImputer, ...]

    @property
    def changes_nothing(self) -> bool:
        return not self.imputers[0].missing.size and self.imputers[0].baselines is None

    def filled(self, residuals: Array) -> Array:
        """Return each voxel's series on the clock's whole grid."""
        return residuals if self.changes_nothing else to_frames(self.cosines(residuals))

    def classes(self, residuals: Array) -> Indices:
        """Return the class of each voxel."""
        if len(self.imputers) == 1:
            return np.zeros(residuals.shape[1], dtype=np.intp)
        distance = np.abs(smoothness(residuals, self.imputers[0].slots) - self.centres[:, None])
        return np.argmin(np.nan_to_num(distance), axis=0)

    def cosines(self, residuals: Array) -> Array:
        """Return the transform of each voxel under the imputer of its own class."""
        first, classes = self.imputers[0], self.classes(residuals)
        if len(self.imputers) == 1:
            return first.cosines(residuals)
        cosines = np.empty((first.weights.size, classes.size), residuals.dtype)
        for number in np.unique(classes):
            which = np.flatnonzero(classes == number)
            cosines[:, which] = self.imputers[number].cosines(columns_of(residuals, which))
        return cosines
