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

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.noise.reml import BandModel
from fusiglm.core.numerics import packed

# The delays in seconds that successive orders add; zero stands for one frame.
_DELAYS = (0, 2.0, 0, 0.7, 3.0, 1.4, 0.3, 2.0, 1.0, 4.0, 0.5, 3.0, 0, 2.0, 6.0, 4.0)
# The memory is at most this share of the run, which leaves about as many degrees of freedom.
_LENGTH_PER_MEMORY = 16
# A short run's delays, as shares of that memory. It takes two long ones to describe an oscillation.
_SHORT_DELAYS = (0, 0.5, 0.5, 0.2)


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


def noise_group(gap_class: int, mismatched: bool) -> int:
    """Return the one number that stored fits hold for both facts about a voxel."""
    return 2 * gap_class + mismatched


@dataclass(frozen=True)
class SpectralNoise:
    """Each voxel's noise spectrum. The first `n_drift` basis vectors are slow cosines."""

    coefficients: Floats  # (order + 1, voxels)
    group: Indices  # (voxels,): each one's `noise_group`, which picks its counts and grams
    shapes: Floats  # (bands, order + 1)
    counts: Floats  # (groups, bands)
    grams: Floats  # (groups, bands, packed)
    n_drift: int
    memory: float  # seconds
    passband: Floats  # hertz
    # Voxels with a clear HRF mismatch were fitted under these, with the crosstalk taken off.
    common_weights: Floats | None = None  # (bands,)
    corrected_grams: Floats | None = None  # (gap classes, bands, packed): less the crosstalk

    @cached_property
    def _models(self) -> list[BandModel]:
        return [BandModel(self.shapes, *own) for own in zip(self.counts, self.grams, strict=True)]

    def _under_common_weights(
        self, group: int, coefficients: Floats, rows: Floats
    ) -> tuple[Floats, Floats] | None:
        """For a mismatch, return `(voxels, bands)` weights on `(bands, q, q)` covariances."""
        weights, (gap_class, mismatched) = self.common_weights, divmod(group, 2)
        if weights is None or self.corrected_grams is None or not mismatched:
            return None
        grams = self.grams[noise_group(gap_class, mismatched=False)]
        gain = np.linalg.solve(packed.unpack(weights @ grams), rows.T)
        by_band = gain.T @ packed.unpack(self.corrected_grams[gap_class]) @ gain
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
