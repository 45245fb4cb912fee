"""The result of fitting one design to many voxels, and contrasts of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.contrasts.correlation import Correlations
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.heights import Heights
from fusiglm.core.numerics.basis import ColumnMap
from fusiglm.core.numerics.threads import block_size, map_blocks


class Noise(Protocol):
    """What a fit keeps of its noise model: enough to rebuild any contrast's covariance."""

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, Floats | None]:
        """Return `(voxels, q, q)` covariances per unit dispersion, and dof if they vary."""


@dataclass(frozen=True)
class WhiteNoise:
    """Errors that are independent, or have been made so."""

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, None]:
        return (rows @ rows.T)[None], None


@dataclass(frozen=True)
class Fit:
    """Coefficients and noise of every voxel under one design."""

    columns: ColumnMap
    theta: Floats  # (columns, voxels)
    dispersion: Floats
    mean: Floats
    spread: Floats  # the standard deviation of the data
    r_squared: Floats  # NaN where the voxel is constant or not finite
    dof: float
    noise: Noise = field(default_factory=WhiteNoise)
    correlations: Correlations | None = None  # of a run
    heights: Heights | None = None  # if they are what the effects of a run's conditions measure

    @classmethod
    def empty(cls, columns: ColumnMap, n_voxels: int, dof: float, noise: Noise) -> "Fit":
        """Return a fit of NaN, for blocks of voxels to fill in."""
        theta = np.full((len(columns.to_theta), n_voxels), np.nan)
        dispersion, mean, spread, r_squared = np.full((4, n_voxels), np.nan)
        return cls(columns, theta, dispersion, mean, spread, r_squared, dof, noise)

    @property
    def usable(self) -> Flags:
        return np.isfinite(self.r_squared)

    @property
    def noisy(self) -> Indices:
        """The usable voxels that the design does not fit exactly."""
        return np.flatnonzero(self.r_squared < 1 - 1e-13)

    def with_map(self, to_theta: Floats) -> "Fit":
        return replace(self, columns=replace(self.columns, to_theta=to_theta))

    def unit_covariance(self) -> Floats:
        """Return the covariance of theta per unit dispersion: one matrix, or one per voxel."""
        with np.errstate(all="ignore"):
            covariance = self.noise.covariance(self.columns.to_theta, slice(None))[0]
        return covariance[0] if isinstance(self.noise, WhiteNoise) else covariance

    def blank(self, voxels: Array) -> None:
        self.theta[:, voxels] = self.dispersion[voxels] = self.r_squared[voxels] = np.nan
        if self.heights:
            self.heights.effects[:, voxels] = np.nan

    def shift(self, voxels: slice | Indices, amount: Floats) -> None:
        """Turn this into the fit of data that are higher by `amount`. It needs a constant."""
        for index in np.flatnonzero(self.columns.constant):
            self.theta[index, voxels] += self.columns.constant[index] * amount

    def rescale(self, origin: Floats, gain: Floats) -> None:
        """Turn this into the fit of `(data - origin) * gain`."""
        self.shift(slice(None), -origin)
        self.theta[...] *= gain
        self.dispersion[...] *= np.square(gain)
        if self.heights:
            self.heights.effects[...] *= gain

    def on_columns(self, contrast: Floats) -> Floats:
        """Return the weights on the design's coefficients that are nearest to a contrast."""
        return self.heights.on_plateaus(contrast) if self.heights else contrast

    def effect(self, contrast: Floats, voxels: slice = slice(None)) -> Floats:
        if self.heights:
            return self.heights.effect(contrast, self.theta, voxels)
        return contrast @ self.theta[:, voxels]

    def fisher(self, weights: Floats) -> Floats | None:
        """Return Fisher's z of a t contrast, unless it tests the level of the signal itself."""
        level = np.nan_to_num(self.columns.constant)
        if self.correlations is None or abs(weights @ level) > 1e-9 * (abs(weights) @ abs(level)):
            return None
        return np.where(self.usable, self.correlations.fisher(weights), np.nan)

    def estimate(
        self, contrast: Floats, names: Sequence[str] | None = None, n_jobs: int | None = None
    ) -> Estimate:
        """Return the effect and covariance of a `(q, columns)` contrast."""
        on_columns = self.on_columns(contrast)
        rows = self.columns.rows(on_columns, names)
        q, n_voxels = len(rows), self.dispersion.size
        estimate = Estimate(
            np.empty((q, n_voxels)),
            np.empty((n_voxels, q, q)),
            self.dispersion,
            np.full(n_voxels, float(self.dof)),
            fisher=self.fisher(on_columns[0]) if q == 1 else None,
        )

        def work(voxels: slice) -> bool:
            with np.errstate(all="ignore"):
                covariance, dof = self.noise.covariance(rows, voxels)
                if self.heights:
                    covariance = self.heights.adjusted(covariance, contrast, voxels)
                estimate.effect[:, voxels] = self.effect(contrast, voxels)
                estimate.covariance[voxels] = covariance * self.dispersion[voxels, None, None]
            if dof is not None:
                estimate.dof[voxels] = dof
            return dof is not None

        rank = rows.shape[1]
        size = block_size(8 * rank * (rank + 4 * q), 2**24, most=4096)
        return replace(estimate, satterthwaite=any(map_blocks(work, n_voxels, size, n_jobs)))

    def estimate_each(self, contrast: Floats, n_jobs: int | None) -> list[Estimate]:
        """Return each row of a run's contrast as one of its own, for little more than one costs."""
        rows, own_variances = self.columns.rows(contrast), getattr(self.noise, "variances", None)
        variances, dof = np.full((2, len(rows), self.dispersion.size), float(self.dof))

        @np.errstate(all="ignore")
        def work(voxels: slice) -> None:
            if own_variances:
                found, dof.T[voxels] = own_variances(rows, voxels)
            else:
                found = np.diagonal(self.noise.covariance(rows, voxels)[0], axis1=1, axis2=2)
            variances.T[voxels] = found * self.dispersion[voxels, None]

        size = block_size(8 * rows.shape[1] * (rows.shape[1] + 16 * len(rows)), 2**24)
        map_blocks(work, self.dispersion.size, size, n_jobs)
        return [
            Estimate(
                effect[None], variance[:, None, None], self.dispersion, own, bool(own_variances)
            )
            for effect, variance, own in zip(contrast @ self.theta, variances, dof, strict=True)
        ]
