"""The effect of a contrast with its uncertainty, and the test of it."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.contrasts.scale import EffectScale
from fusiglm.core.contrasts.selection import Search
from fusiglm.core.errors import InputError
from fusiglm.core.numerics.tails import f_tails, t_tails
from fusiglm.core.numerics.threads import map_blocks

StatType: TypeAlias = Literal["t", "F"]
OUTPUT_TYPES = ("zscore", "statistic", "pvalue", "effect", "variance")
DOF_MAX = 1e10


def choose_stat_type(n_rows: int, stat_type: str | None) -> StatType:
    if stat_type not in (None, "t", "F"):
        raise InputError(f"stat_type is {stat_type!r}. Use 't', 'F' or None.")
    if stat_type == "t" and n_rows > 1:
        raise InputError(
            f"a t contrast has a single row, but this has {n_rows}. Use stat_type='F'."
        )
    return "F" if n_rows > 1 or stat_type == "F" else "t"


@dataclass(frozen=True)
class Estimate:
    """A q-row contrast in every voxel, NaN where there is none."""

    effect: Floats  # (q, voxels)
    covariance: Floats  # (voxels, q, q)
    dispersion: Floats  # the noise variance that an F contrast's effects are scaled to
    dof: Floats
    satterthwaite: bool = False  # whether dof are approximated, and so do not simply add
    stat_type: StatType = "t"
    baseline: float = 0.0
    search: Search | None = None  # if the response was learned from the same data
    design_variance: float | None = None  # under white noise, from a first-level design alone
    fisher: Floats | None = None  # Fisher's z of a run's partial correlation, or the runs' mean
    scale: EffectScale | None = None  # if it is of conditions that were convolved with an HRF

    @classmethod
    def of_map(cls, effect: Floats, variance: Floats, dof: Floats) -> "Estimate":
        return cls(effect[None], variance[:, None, None], variance, dof)

    @property
    def variance(self) -> Floats:
        """The variance of the first row, the only one of a t contrast."""
        return self.covariance[:, 0, 0]

    @property
    def present(self) -> Flags:
        return np.asarray(np.isfinite(self.effect).all(axis=0))

    @property
    def correlation(self) -> Floats | None:
        if self.fisher is None or self.stat_type != "t" or self.baseline:
            return None
        return np.where(self.present, np.tanh(self.fisher), np.nan)

    def take(self, voxels: Indices) -> "Estimate":
        return replace(
            self,
            effect=self.effect.take(voxels, axis=1),
            covariance=self.covariance.take(voxels, axis=0),
            dispersion=self.dispersion[voxels],
            dof=self.dof[voxels],
            fisher=None if self.fisher is None else self.fisher[voxels],
        )

    def scattered(self, voxels: Indices, n_voxels: int) -> "Estimate":
        """Return this estimate at the given places of a larger, otherwise empty, grid."""
        q = len(self.effect)
        whole = replace(
            self,
            effect=np.full((q, n_voxels), np.nan),
            covariance=np.full((n_voxels, q, q), np.nan),
            dispersion=np.full(n_voxels, np.nan),
            dof=np.full(n_voxels, np.nan),
            fisher=None if self.fisher is None else np.full(n_voxels, np.nan),
        )
        whole.fill(voxels, self)
        return whole

    def fill(self, voxels: Indices, part: "Estimate") -> None:
        self.effect[:, voxels], self.covariance[voxels] = part.effect, part.covariance
        self.dispersion[voxels] = part.dispersion
        self.dof[voxels] = np.where(part.present, part.dof, np.nan)
        if self.fisher is not None:
            self.fisher[voxels] = np.nan if part.fisher is None else part.fisher

    @np.errstate(all="ignore")
    def standardised(self) -> Floats:
        """Return the effects' distance from the baseline, as q independent unit variables."""
        distance = self.effect - self.baseline
        if len(distance) == 1:
            return distance / np.sqrt(self.variance)
        good = np.isfinite(self.covariance).all(axis=(1, 2)) & (self.variance > 0)
        factor = np.linalg.cholesky(np.linalg.inv(self.covariance[good]))
        standard = np.full_like(distance, np.nan)
        standard[:, good] = np.einsum("vji,jv->iv", factor, distance[:, good])
        return standard

    def reported(self) -> tuple[Floats, Floats]:
        """Return the effect and variance as maps give them.

        An F contrast's effects are decorrelated and scaled so that F is
        `sum((effect - baseline)**2) / q / variance`.
        """
        if self.stat_type == "t":
            return self.effect[0], self.variance
        return self.standardised() * np.sqrt(self.dispersion) + self.baseline, self.dispersion

    @np.errstate(all="ignore")
    def maps(self, n_jobs: int | None = None) -> dict[str, Floats]:
        """Return the five output types. The p-value is the upper tail."""
        effect, variance = self.reported()
        standard = np.atleast_2d(effect - self.baseline) / np.sqrt(variance)
        statistic = standard[0] if self.stat_type == "t" else np.mean(standard**2, axis=0)
        pvalue, zscore = np.empty((2, statistic.size))

        def work(voxels: slice) -> None:
            pvalue[voxels], _, zscore[voxels] = tails(
                statistic[voxels], self.stat_type, len(standard), self.dof[voxels], self.search
            )

        map_blocks(work, statistic.size, 8192, n_jobs)
        return dict(zip(OUTPUT_TYPES, (zscore, statistic, pvalue, effect, variance), strict=True))

    def interval(self) -> tuple[Floats, Floats]:
        """Return the 95% confidence limits of a t contrast."""
        margin = special.stdtrit(self.dof, 0.975) * np.sqrt(self.variance)
        return self.effect[0] - margin, self.effect[0] + margin


def tails(
    statistic: Floats, stat_type: str, dim: int, dof: Floats | float, search: Search | None = None
) -> tuple[Floats, Floats, Floats]:
    """Return the upper tail, the lower tail and the z-score."""
    capped = np.broadcast_to(np.minimum(dof, DOF_MAX), statistic.shape)
    plain = t_tails(statistic, capped) if stat_type == "t" else f_tails(statistic, dim, capped)
    if search is None:
        return plain
    zscore = search.corrected(plain[2], stat_type, dim)
    return special.ndtr(-zscore), special.ndtr(zscore), zscore


def two_sided_pvalue(zscore: Floats) -> Floats:
    """Return the two-sided p-value of the z-score of a t contrast."""
    return 2 * special.ndtr(-np.abs(zscore))
