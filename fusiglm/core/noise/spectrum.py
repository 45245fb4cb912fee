"""Autoregressive noise of long memory, written as a spectrum over bands of cosines.

The discrete cosine transform makes stationary noise nearly independent, with a variance that
follows the spectrum. The inverse of an AR(p) spectrum is a sum of p + 1 cosines of frequency.
Here each unit delay of that model is replaced by an all-pass delay of up to a few seconds, so a
dozen coefficients reach many seconds back at any rate, and resolve the spectrum most finely at the
low frequencies where responses lie. The inverse spectrum stays linear in the coefficients, which
makes ReML a few Newton steps on sums over bands.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.numerics import packed

# The delays in seconds that successive orders add; zero stands for one frame.
_DELAYS = (0, 2.0, 0, 0.7, 3.0, 1.4, 0.3, 2.0, 1.0, 4.0, 0.5, 3.0, 0, 2.0, 6.0, 4.0)
# The memory is at most this share of the run, which leaves about as many degrees of freedom.
_LENGTH_PER_MEMORY = 16
# A short run's delays, as shares of that memory. It takes two long ones to describe an oscillation.
_SHORT_DELAYS = (0, 0.5, 0.5, 0.2)
# Kenward and Roger's allowance is true to first order. This factor of the next term was set by
# simulating null data.
_SECOND_ORDER = 4
_TOLERANCE = 2e-3
_MOST_ITERATIONS = 40


def delays(step: float, n_coefficients: float) -> Floats:
    """Return the delays, in frames, of the highest order that the data can support."""
    frames = np.maximum(np.array(_DELAYS) / step, 1.0)
    affordable = np.cumsum(frames) <= n_coefficients / _LENGTH_PER_MEMORY
    if affordable.sum() > len(_SHORT_DELAYS):
        return frames[affordable]
    shares = np.array(_SHORT_DELAYS[: max(int(n_coefficients // 12), 0)])
    return np.maximum(shares * n_coefficients / _LENGTH_PER_MEMORY, 1.0)


def phases(frequencies: Floats, delay_frames: Floats) -> Floats:
    """Return the phase of each chain of delays at frequencies in radians per frame."""
    each = 2 * np.arctan(np.outer(np.tan(frequencies / 2), delay_frames))
    return np.cumsum(np.c_[np.zeros(frequencies.size), each], axis=1)


def band_edges(first: int, stop: int, delay_frames: Floats) -> Indices:
    """Cut cosines `first` to `stop` into bands over which the model's spectrum is flat."""
    orders = np.arange(first, stop)
    place = phases(np.pi * orders / stop, delay_frames)[:, -1] * 4 / np.pi + 10 * np.log1p(orders)
    starts = np.flatnonzero(np.diff(np.floor(place - place[0]), prepend=-1))
    return np.append(orders[starts], stop)


@dataclass(frozen=True)
class BandSums:
    """Least-squares residuals of some voxels, summed within bands."""

    power: Floats  # (bands, voxels)
    cross: Floats  # (bands, rank, voxels): products with the basis

    def take(self, voxels: Indices) -> "BandSums":
        return BandSums(self.power.take(voxels, axis=1), self.cross.take(voxels, axis=2))


@dataclass(frozen=True)
class BandModel:
    """The shapes whose weighted sum is the inverse spectrum, and the design within each band."""

    shapes: Floats  # (bands, order + 1)
    counts: Floats  # (bands,): how many independent values each band holds
    grams: Floats  # (bands, packed)

    @cached_property
    def _doubled_grams(self) -> Floats:
        return packed.doubled(self.grams)

    @cached_property
    def _shape_products(self) -> Floats:
        return packed.outer(self.shapes.T)

    @cached_property
    def _gram_slopes(self) -> Floats:
        """How the normal equations change with each coefficient, one matrix below the other."""
        slopes = packed.unpack(self.shapes.T @ self.grams)
        return slopes.reshape(-1, slopes.shape[-1])

    def factor(self, weights: Floats) -> Floats:
        return packed.factorise(self.grams.T @ weights)

    def spare(self, weights: Floats, inverse: Floats) -> Floats:
        """Return the counts less the design's leverage: ReML's correction for the fit."""
        counts = self.counts[:, None]
        return np.maximum(counts - weights * (self._doubled_grams @ inverse), 1e-3 * counts)

    def information(self, spare: Floats, variances: Floats) -> Floats:
        """Return the factor of twice the Fisher information of the coefficients."""
        return packed.factorise(self._shape_products @ (spare * variances**2))

    def solve(self, weights: Floats, sums: BandSums) -> tuple[Floats, Floats, Floats]:
        """Return the GLS step from least squares, and each band's power and count after it."""
        factor = self.factor(weights)
        step = packed.solve(factor, np.einsum("bv,brv->rv", weights, sums.cross))
        power = sums.power + self._doubled_grams @ packed.outer(step)
        power -= 2 * np.einsum("rv,brv->bv", step, sums.cross)
        return step, power, self.spare(weights, packed.invert(factor))

    def _newton(self, variances: Floats, power: Floats, spare: Floats) -> Floats:
        target = self.shapes.T @ (2 * spare * variances - power)
        return packed.solve(self.information(spare, variances), target)

    def _start(self, sums: BandSums) -> Floats:
        position = np.arange(self.counts.size)
        nearby = np.exp(-0.5 * ((position[:, None] - position) / 2.5) ** 2)
        smooth = nearby @ sums.power / (nearby @ self.counts)[:, None]
        smooth += 1e-6 * smooth.max(axis=0)
        counts = self.counts[:, None]
        coefficients = self._newton(smooth, counts * smooth, counts)
        # The first shape is positive, so raising its coefficient makes the weights positive.
        shortfall = np.maximum(0.2 / smooth - self.shapes @ coefficients, 0)
        coefficients[0] += (shortfall / self.shapes[:, :1]).max(axis=0)
        return coefficients

    def estimate(self, sums: BandSums) -> Floats:
        """Return the ReML coefficients, `(order + 1, voxels)`."""
        coefficients = self._start(sums)
        active = np.arange(coefficients.shape[1])
        moving = np.ones(active.size, dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            current = coefficients[:, active]
            weights = self.shapes @ current
            _, power, spare = self.solve(weights, sums)
            step = self._newton(1 / weights, power, spare) - current
            change = self.shapes @ step / weights
            # No weight may fall by more than 60% at once, which keeps all of them positive.
            step *= 0.6 / np.maximum(-change.min(axis=0), 0.6)
            size = np.abs(change).max(axis=0)
            moving &= np.isfinite(size)
            coefficients[:, active[moving]] += step[:, moving]
            moving &= size > _TOLERANCE
            if not moving.any():
                break
            if moving.mean() < 0.6:
                keep = np.flatnonzero(moving)
                active, sums, moving = active[keep], sums.take(keep), moving[keep]
        return coefficients

    def uncertainty(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the packed covariances of the GLS fit, and of the noise's coefficients."""
        inverse = packed.invert(self.factor(weights))
        return inverse, 2 * packed.invert(
            self.information(self.spare(weights, inverse), 1 / weights)
        )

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


@dataclass(frozen=True)
class SpectralNoise:
    """Each voxel's noise spectrum. The first `n_drift` basis vectors are slow cosines."""

    coefficients: Floats  # (order + 1, voxels)
    group: Indices  # (voxels,): which of the counts and grams a voxel uses
    shapes: Floats  # (bands, order + 1)
    counts: Floats  # (groups, bands)
    grams: Floats  # (groups, bands, packed)
    n_drift: int
    memory: float  # seconds
    passband: Floats  # hertz
    # The voxels of an odd group are those of the group before it that have a clear misfit. They
    # were fitted under the run's common weights, and with each condition's leak taken off.
    common_weights: Floats | None = None  # (bands,)
    corrected_grams: Floats | None = None  # (groups / 2, bands, packed): of the design less leaks

    @cached_property
    def _models(self) -> list[BandModel]:
        return [BandModel(self.shapes, *own) for own in zip(self.counts, self.grams, strict=True)]

    def _under_common_weights(
        self, group: int, coefficients: Floats, rows: Floats
    ) -> tuple[Floats, Floats] | None:
        """For an odd group, return `(voxels, bands)` weights on `(bands, q, q)` covariances."""
        weights = self.common_weights
        if weights is None or self.corrected_grams is None or group % 2 == 0:
            return None
        gain = np.linalg.solve(packed.unpack(weights @ self.grams[group - 1]), rows.T)
        by_band = gain.T @ packed.unpack(self.corrected_grams[group // 2]) @ gain
        return weights**2 / (self.shapes @ coefficients).T, by_band

    def _of_group(self, group: int, coefficients: Floats, rows: Floats) -> tuple[Floats, Floats]:
        own, dof = self._models[group].covariance(coefficients, rows)
        if not (common := self._under_common_weights(group, coefficients, rows)):
            return own, dof
        sandwich = np.tensordot(*common, 1)
        # The common weights are estimated too, which matters where they are near a voxel's own.
        # Only `own` allows for that, so the larger of the two is taken.
        larger = np.trace(np.linalg.solve(own, sandwich), axis1=1, axis2=2) > len(rows)
        return np.where(larger[:, None, None], sandwich, own), dof

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats]:
        coefficients, groups = self.coefficients[:, voxels], self.group[voxels]
        slow, rest = rows[:, : self.n_drift], rows[:, self.n_drift :]
        # Drifts absorb the noise at their own frequencies, so the nearest band stands in for it.
        covariance = (slow @ slow.T) / (self.shapes[0] @ coefficients)[:, None, None]
        dof = np.full(groups.size, self.counts[0].sum() / self.shapes.shape[1])
        left, singular, right = np.linalg.svd(rest, full_matrices=False)
        real = singular > 1e-10 * np.abs(rows).max()
        mixing = left[:, real] * singular[real]
        fitted = np.isfinite(coefficients[0])
        for group in np.unique(groups[fitted]) if real.any() else ():
            which = fitted & (groups == group)
            part, dof[which] = self._of_group(group, coefficients[:, which], right[real])
            covariance[which] += mixing @ part @ mixing.T
        return covariance, dof

    def variances(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats]:
        """Return `(voxels, rows)` variances and dof, of rows that involve more than drifts."""
        coefficients, groups = self.coefficients[:, voxels], self.group[voxels]
        slow, rest = rows[:, : self.n_drift], rows[:, self.n_drift :]
        variances = np.sum(slow**2, axis=1) / (self.shapes[0] @ coefficients)[:, None]
        dof, fitted = np.full(variances.shape, np.nan), np.isfinite(coefficients[0])
        for group in np.unique(groups[fitted]):
            which = fitted & (groups == group)
            own, dof[which] = self._models[group].variances(coefficients[:, which], rest)
            if common := self._under_common_weights(group, coefficients[:, which], rest):
                own = np.maximum(own, common[0] @ np.diagonal(common[1], axis1=1, axis2=2))
            variances[which] += own
        return variances, dof
