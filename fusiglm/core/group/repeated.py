"""Several effects per animal, tested together with no assumption about their covariance.

The test is Wilks's lambda, by Rao's F. That is exact if either the animals' contrast or the group's
has at most two rows, and it is Hotelling's T² if the group's has one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.fixed_effects import inverse
from fusiglm.core.design.expression import Weights, contrast_matrix
from fusiglm.core.errors import InputError
from fusiglm.core.group.design import group_basis
from fusiglm.core.group.variances import GroupedNoise, VarianceRatios
from fusiglm.core.group.weighted import Regression, WeightedNoise
from fusiglm.core.numerics.basis import Basis, independent_rows
from fusiglm.core.numerics.threads import block_size, map_blocks

# The smallest eigenvalue of the effects' correlations that is not rounding.
_SINGULAR = 1e-11


def check_size(design: Floats, n_effects: int) -> None:
    rank = group_basis(design).rank
    if len(design) - rank < n_effects:
        raise InputError(
            f"an F contrast of {n_effects} rows needs {rank + n_effects} subjects under this "
            f"design, and there are {len(design)}. Test fewer rows at once, or each on its own."
        )


def rao_dof(dof: Floats, q: int, r: int) -> tuple[Floats, float]:
    """Return the denominator's dof for q effects and r group rows, and lambda's root."""
    root = np.sqrt((q**2 * r**2 - 4) / (q**2 + r**2 - 5)) if q**2 + r**2 > 5 else 1.0
    # Approximate dof, of variance groups, may fall below what the formula allows.
    return (np.maximum(dof, q - 0.5) - (q - r + 1) / 2) * root - (q * r - 2) / 2, root


def regular(covariance: Floats) -> Floats:
    """Return `(voxels, q, q)` covariances, NaN where an effect follows from the others."""
    deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlations = covariance / deviations[:, :, None] / deviations[:, None, :]
    least = np.linalg.eigvalsh(np.nan_to_num(correlations, posinf=0.0, neginf=0.0))[:, 0]
    return np.where(least[:, None, None] > _SINGULAR, covariance, np.nan)


@dataclass(frozen=True)
class RepeatedFit:
    """All that a later contrast needs: the effects themselves, since they are few."""

    names: tuple[str, ...]
    design: Floats
    effects: Floats  # (animals, rows, voxels), NaN where an animal does not count
    priors: Sequence[VarianceRatios] = ()  # by zone, if the groups have their own variances
    zones: Indices | None = None  # each voxel's, if there are several

    @property
    def n_voxels(self) -> int:
        return self.effects.shape[2]

    @np.errstate(all="ignore")
    def _block(
        self, basis: Basis, rows: Floats, voxels: Indices, zone: int, baseline: float
    ) -> Estimate:
        vectors, effects = basis.vectors, self.effects[:, :, voxels]
        present = np.asarray(np.isfinite(effects).all(axis=1), np.float64)
        if self.priors:
            noise = GroupedNoise.fixed(vectors, present, self.priors[zone])
            shares = noise.shares(rows, slice(None))
            weights, between, dof = noise.weights, shares.covariance, shares.dof
            error_weights = weights * shares.error_weights[noise.groups] * shares.inflation
        else:
            between, dof = WeightedNoise(present, vectors).covariance(rows, slice(None))
            weights, error_weights = present, present / dof
        each = [Regression(vectors, row, weights) for row in np.nan_to_num(effects).swapaxes(0, 1)]
        residuals = np.array([solved.residuals for solved in each])
        within = regular(np.einsum("inv,jnv->vij", residuals * error_weights, residuals))
        effect = np.stack([rows @ solved.gamma for solved in each], axis=1)
        (r, q, _), distance = effect.shape, effect.transpose(2, 0, 1) - baseline
        ratio = inverse(within) @ distance.transpose(0, 2, 1) @ inverse(between) @ distance
        log_lambda = -np.linalg.slogdet(np.eye(q) + np.nan_to_num(ratio) / dof[:, None, None])[1]
        denominator, root = rao_dof(dof, q, r)
        # The covariance is scaled so that its Wald statistic is Rao's F.
        wald, rao = np.trace(ratio, axis1=1, axis2=2), np.expm1(-log_lambda / root) * denominator
        scale = np.where(rao > 0, wald / rao, 1.0)
        covariance = np.einsum("v,vab,vij->vaibj", scale, between, within).reshape(-1, r * q, r * q)
        usable = each[0].full_rank & (present.sum(axis=0) - basis.rank >= q) & np.isfinite(wald)
        return Estimate(
            np.where(usable, effect.reshape(r * q, -1), np.nan),
            np.where(usable[:, None, None], covariance, np.nan),
            np.where(usable, np.trace(within, axis1=1, axis2=2) / q, np.nan),
            denominator,
        )

    def estimate(
        self,
        rows: Sequence[Weights],
        stat_type: str | None = None,
        baseline: float = 0.0,
        n_jobs: int | None = None,
    ) -> Estimate:
        """Test a group contrast on all the animals' effects at once. That is always an F test."""
        if stat_type == "t":
            raise InputError(
                "each animal has several effects, so the test is F. Use stat_type='F'."
            )
        basis, matrix = group_basis(self.design), contrast_matrix(rows, self.names)
        tested = basis.columns.rows(matrix[independent_rows(matrix, baseline)], self.names)
        size = len(tested) * self.effects.shape[1]
        whole = Estimate(
            np.empty((size, self.n_voxels)),
            np.empty((self.n_voxels, size, size)),
            np.empty(self.n_voxels),
            np.empty(self.n_voxels),
            satterthwaite=True,
            stat_type="F",
            baseline=float(baseline),
        )

        def work(voxels: slice) -> None:
            places = np.arange(voxels.start, voxels.stop)
            zones = np.zeros_like(places) if self.zones is None else self.zones[voxels]
            for zone in np.unique(zones).tolist():
                own = places[zones == zone]
                whole.fill(own, self._block(basis, tested, own, zone, baseline))

        per_voxel = 8 * size * (size + 4 * len(self.design))
        map_blocks(work, self.n_voxels, block_size(per_voxel, 2**24, most=4096), n_jobs)
        if not whole.present.any():
            raise InputError(
                "in no voxel do the animals' effects vary independently of each other. Check that "
                "no row of the F contrast follows from the others."
            )
        return whole
