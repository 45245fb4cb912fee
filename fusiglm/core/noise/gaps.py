"""Censored frames bridged so that a model of evenly sampled noise still applies.

Filling the gaps with their conditional mean, in the data and in the design alike, and then
weighting as if no frame were missing, is the same as GLS on the remaining frames.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.noise.passband import log_bands, pooled_level
from fusiglm.core.numerics.series import columns_of

_MOST_GROUPS = 6
_DYNAMIC_RANGE = 1e6
# Up to this many missing frames, a product with the others is quicker than two more transforms.
_FEW_MISSING = 160


def to_cosines(values: Floats, *, overwrite: bool = False) -> Floats:
    if not values.size:
        return values
    return np.asarray(fft.dct(values, axis=0, norm="ortho", overwrite_x=overwrite))


def zero_filled_cosines(values: Floats, slots: Indices, n_slots: int) -> Floats:
    whole = np.zeros((n_slots, values.shape[1]))
    whole[slots] = values
    return to_cosines(whole, overwrite=True)


def smoothness(residuals: Floats, slots: Indices) -> Floats:
    """Return the log of each voxel's variance over that of its steps between adjacent frames."""
    steps = np.diff(residuals, axis=0)
    rough = np.einsum("tv,tv,t->v", steps, steps, (np.diff(slots) == 1).astype(np.float64))
    ratio = np.einsum("tv,tv->v", residuals, residuals) / np.maximum(rough, 1e-300)
    return np.log(np.clip(ratio, 0.25, 1e4))


def _precision(weights: Floats, rows: Indices, columns: Indices) -> Floats:
    """Return a part of the matrix that cosines diagonalise: a Toeplitz plus a Hankel one."""
    taps = np.fft.irfft(np.append(weights, 0.0))
    return np.asarray(taps[np.abs(rows[:, None] - columns)] + taps[rows[:, None] + columns + 1])


@dataclass(frozen=True)
class Bridge:
    """The conditional mean of the missing frames under one working spectrum."""

    slots: Indices
    missing: Indices
    weights: Floats  # (n_slots,): the inverse of the spectrum
    covariance: Floats  # (missing, missing), given the other frames

    @classmethod
    def build(cls, slots: Indices, weights: Floats) -> "Bridge":
        missing = np.setdiff1d(np.arange(weights.size), slots)
        covariance = np.linalg.inv(_precision(weights, missing, missing))
        return cls(slots, missing, weights, np.asarray(covariance, np.float64))

    @cached_property
    def _to_pull(self) -> Floats:
        return _precision(self.weights, self.missing, self.slots)

    def cosines(self, values: Floats) -> Floats:
        """Return the cosine transform of `(kept frames, voxels)` values, with the gaps filled."""
        if not values.size:
            return np.empty((self.weights.size, 0))
        if not self.missing.size:
            return to_cosines(values)
        whole = np.empty((self.weights.size, values.shape[1]))
        whole[self.slots], whole[self.missing] = values, 0.0
        if self.missing.size <= _FEW_MISSING:
            pull = self._to_pull @ values
        else:
            pull = to_cosines(whole)
            pull *= self.weights[:, None]
            pull = fft.idct(pull, axis=0, norm="ortho", overwrite_x=True)[self.missing]
        whole[self.missing] = -self.covariance @ pull
        return to_cosines(whole, overwrite=True)

    def observed(self) -> Floats:
        """Return the share of each cosine's variance that survives the gaps."""
        n, missing, values = self.weights.size, self.missing, self.covariance.ravel()
        folded = np.bincount(np.abs(missing[:, None] - missing).ravel(), values, 2 * n)
        folded = folded + np.bincount((missing[:, None] + missing + 1).ravel(), values, 2 * n)
        lost = np.fft.rfft(folded).real[:n] / n
        lost[0] /= 2
        return np.clip(1 - lost * self.weights, 1e-3, 1.0)


def _fit_bridge(residuals: Floats, slots: Indices, n_slots: int, n_drift: int) -> Bridge:
    orders = np.arange(n_slots)
    rho = max(1 - np.exp(-np.median(smoothness(residuals, slots))) / 2, 0.0)
    bridge = Bridge.build(slots, 1 + rho**2 - 2 * rho * np.cos(np.pi * orders / n_slots))
    edges = log_bands(n_drift, n_slots, max(4, 40 // residuals.shape[1]), 1.2)
    centres = np.log((edges[:-1] + edges[1:]) / 2)
    for _ in range(3):
        level = pooled_level(bridge.cosines(residuals) / np.sqrt(bridge.observed())[:, None], edges)
        level = np.maximum(level - level.max(), -np.log(_DYNAMIC_RANGE))
        bridge = Bridge.build(slots, np.exp(-np.interp(np.log(orders + 0.5), centres, level)))
    return bridge


@dataclass(frozen=True)
class Bridges:
    """One bridge for each group of voxels whose noise is about equally smooth."""

    centres: Floats
    members: list[Bridge]

    @classmethod
    def fit(
        cls, residuals: Floats, slots: Indices, n_slots: int, n_drift: int, *, single: bool
    ) -> "Bridges":
        if slots.size == n_slots:
            return cls(np.zeros(1), [Bridge.build(slots, np.ones(n_slots))])
        if single:
            return cls(np.zeros(1), [_fit_bridge(residuals, slots, n_slots, n_drift)])
        values = smoothness(residuals, slots)
        width = max(0.7, np.ptp(values) / (_MOST_GROUPS - 1))
        rungs = np.rint((values - np.median(values)) / width)
        groups = [np.flatnonzero(rungs == rung) for rung in np.unique(rungs)]
        return cls(
            np.array([np.median(values[group]) for group in groups]),
            [_fit_bridge(residuals[:, group], slots, n_slots, n_drift) for group in groups],
        )

    def groups(self, residuals: Floats) -> Indices:
        """Return which bridge each voxel takes."""
        if len(self.members) == 1:
            return np.zeros(residuals.shape[1], dtype=np.intp)
        distance = np.abs(smoothness(residuals, self.members[0].slots) - self.centres[:, None])
        return np.argmin(np.nan_to_num(distance), axis=0)

    def cosines(self, residuals: Floats) -> tuple[Floats, Indices]:
        """Return the transform of each voxel under its own bridge, and which bridge that is."""
        first, groups = self.members[0], self.groups(residuals)
        if len(self.members) == 1:
            return first.cosines(residuals), groups
        cosines = np.empty((first.weights.size, groups.size))
        for group in np.unique(groups):
            which = np.flatnonzero(groups == group)
            cosines[:, which] = self.members[group].cosines(columns_of(residuals, which))
        return cosines, groups
