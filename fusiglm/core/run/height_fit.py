"""The normal equations of the heights, under each voxel's own noise."""

from collections.abc import Callable

import numpy as np

from fusiglm.core.adapt.plan import SpectralPlan
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.noise.scoring import weighted_scores
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.numerics.threads import block_size, map_blocks
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.response.heights import HeightEstimator

_FEWEST_DOF = 10


class SpectralHeights:
    """Under "auto" they come from a few more sums over bands, within the fit's own pass."""

    def __init__(self, estimator: HeightEstimator, plan: SpectralPlan, kept: Indices) -> None:
        self.estimator, self.bands, design = estimator, plan.bands, plan.design
        self.forward, back = estimator.coordinates(
            design.basis.columns.to_theta[:, design.n_drift :]
        )
        deviations = design.without_drifts(
            design.weighted(estimator.stretches.flat_deviations[kept])
        )
        self.columns = [
            np.c_[projector.design @ back, imputer.cosines(deviations)]
            for projector, imputer in zip(plan.projectors, plan.gaps.imputers, strict=True)
        ]
        grams = [plan.bands.grams(columns) for columns in self.columns]
        self.grams = [np.ascontiguousarray(packed.pack(own).T) for own in grams]
        self.with_design = [own[:, :, : len(back)] @ self.forward for own in grams]

    def crosses(self, gap_class: int, residuals: Array, gamma: Floats) -> Floats:
        """Return the data's products with the columns in each band, from a least-squares fit."""
        cross = self.bands.sums(residuals, self.columns[gap_class]).cross
        fitted = self.with_design[gap_class]
        cross += (fitted.reshape(-1, len(gamma)) @ gamma).reshape(cross.shape)
        return cross

    def record(
        self, gap_class: int, cross: Floats, weights: Floats, dispersion: Floats, places: Indices
    ) -> None:
        normal = self.grams[gap_class] @ weights
        self.estimator.record(places, normal, weighted_scores(weights, cross), dispersion)


def fit_heights_anew(
    estimator: HeightEstimator,
    group: SliceGroup,
    fit: Fit,
    refit: Callable[[SliceGroup], Fit],
    n_jobs: int | None,
) -> None:
    """Under the other noise models, fit the design once more with what the deviations add to it."""
    deviations, basis = estimator.stretches.flat_deviations[group.kept], group.basis
    inside = basis.vectors.T @ deviations
    beyond = deviations - basis.vectors @ inside
    added = np.zeros((group.kept.size, beyond.shape[1]))
    added[group.kept] = beyond
    added = added @ orthonormal_mix(beyond, np.linalg.norm(deviations, axis=0))
    if fit.dof - added.shape[1] < _FEWEST_DOF:
        return
    wider, own, scales = refit(group.widened(added)), estimator.own_columns, estimator.own_scales
    estimated = np.r_[own, group.design.shape[1] + np.arange(added.shape[1])]
    # The expectation of those coefficients, per unit of each unknown.
    by_own = np.eye(estimated.size, own.size) / scales
    by_deviations = np.vstack([basis.columns.to_theta[own] @ inside, added[group.kept].T @ beyond])
    expected = np.c_[by_own, by_deviations]
    rows, n_heights = wider.columns.to_theta[estimated], estimator.stretches.scales.size
    plain_rows = fit.columns.to_theta[own[:n_heights]] * scales[:n_heights, None]

    @np.errstate(all="ignore")
    def work(voxels: slice) -> None:
        covariance = wider.noise.covariance(rows, voxels)[0]
        factor = packed.factorise(packed.pack(covariance).T)
        weighted = expected.T @ packed.unpack(packed.invert(factor).T)
        # The noise is that of the wider fit, in which a response's own timing is no part of it.
        ratio = fit.dispersion[voxels] / wider.dispersion[voxels]
        normal = np.ascontiguousarray(packed.pack(weighted @ expected).T * ratio)
        scores = (weighted @ wider.theta[estimated, voxels].T[:, :, None])[:, :, 0].T * ratio
        estimator.record(voxels, normal, scores, fit.dispersion[voxels])
        plain = fit.noise.covariance(plain_rows, voxels)[0]
        estimator.found.plain_covariance[:, voxels] = packed.pack(plain).T

    size = block_size(8 * len(rows) * rows.shape[1], 2**23, most=1024)
    map_blocks(work, fit.dispersion.size, size, n_jobs)
