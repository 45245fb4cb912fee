"""The "auto" fit of every voxel under a plan: one cosine transform, then ReML on sums over bands.

The noise is what a response of any shape leaves. The user's own design is then fitted under it.
"""

from dataclasses import replace

import numpy as np

from fusiglm.core.adapt.plan import SpectralPlan
from fusiglm.core.adapt.single_precision import needs_double
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.contrasts.correlation import Correlations
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.noise.lack_of_fit import LackOfFitScores
from fusiglm.core.noise.sandwich import SandwichNoise
from fusiglm.core.noise.scoring import weighted_scores
from fusiglm.core.noise.spectrum import SpectralNoise, noise_group
from fusiglm.core.noise.whiteness import Whitened
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.blocks import sum_and_squares
from fusiglm.core.numerics.series import Series, columns_of, set_columns
from fusiglm.core.numerics.threads import block_size, map_blocks
from fusiglm.core.response.heights import HeightEstimator
from fusiglm.core.run.height_fit import SpectralHeights


def _empty_noise(plan: SpectralPlan, n_voxels: int) -> SpectralNoise:
    bands, counts, grams = plan.bands, [], []
    for gap_class, projector in enumerate(plan.projectors):
        shrinkage, own = projector.shrinkage, plan.grams[gap_class]
        counts += [plan.counts(gap_class, mismatched) for mismatched in (False, True)]
        grams += [packed.pack(own), packed.pack(shrinkage.T @ own @ shrinkage)]
    corrected = [bands.grams(projector.corrected_design) for projector in plan.projectors]
    noise = SpectralNoise(
        coefficients=np.full((plan.order + 1, n_voxels), np.nan),
        group=np.zeros(n_voxels, dtype=np.intp),
        shapes=plan.shapes,
        counts=np.array(counts),
        grams=np.array(grams),
        n_drift=plan.design.n_drift,
        memory=bands.memory(plan.order),
        passband=bands.passband.hertz,
        common_weights=plan.common_weights,
        corrected_grams=packed.pack(np.array(corrected)),
    )
    if plan.least_squares_grams is None:
        return noise
    return SandwichNoise(**vars(noise), spread=plan.least_squares_grams)


class _Fitter:
    """Fills in a fit, block by block."""

    def __init__(
        self,
        series: Series,
        plan: SpectralPlan,
        lack_of_fit: LackOfFitScores,
        heights: HeightEstimator | None,
    ) -> None:
        self.series, self.plan, self.lack_of_fit = series, plan, lack_of_fit
        self.heights = heights and SpectralHeights(heights, plan, series.frames)
        basis, n_voxels = plan.design.basis, series.voxels.size
        self.noise = _empty_noise(plan, n_voxels)
        self.fit = Fit.empty(basis.columns, n_voxels, series.frames.size - basis.rank, self.noise)
        self.correlations = Correlations.empty(basis.columns.to_theta, n_voxels)
        self.models = {
            (gap_class, mismatched): plan.model(gap_class, mismatched)
            for gap_class in range(len(plan.projectors))
            for mismatched in (False, True)
        }
        self.main_crosses = [plan.bands.sums(own.main, own.design).cross for own in plan.projectors]

    def _fit_noise(
        self, gap_class: int, residuals: Array, gamma: Floats, dispersion: Floats, places: Indices
    ) -> Floats:
        """Fit the noise of some voxels, and return the step from least squares to their GLS fit."""
        plan, projector = self.plan, self.plan.projectors[gap_class]
        cosines = plan.gaps.imputers[gap_class].cosines(residuals, overwrite=True)
        if self.heights:
            stretched = self.heights.crosses(gap_class, cosines, gamma)
        cleaned = projector.remove(cosines, gamma, overwrite=True)
        self.lack_of_fit.record(places, cleaned.amounts)
        sums, steps = plan.bands.sums(cleaned.noise, projector.design), np.empty_like(gamma)
        for mismatched in np.unique(cleaned.mismatched).tolist():
            which = np.flatnonzero(cleaned.mismatched == mismatched)
            model = self.models[gap_class, mismatched]
            own, variance = sums.take(which), dispersion[which]
            # The estimate does not depend on the data's scale, except by this factor.
            coefficients = model.estimate(own) * variance
            self.noise.coefficients[:, places[which]] = coefficients
            self.noise.group[places[which]] = noise_group(gap_class, mismatched)
            if mismatched:
                # The effect then depends on the weights, and those of one voxel are noisy.
                weights = np.outer(plan.common_weights, np.ones(which.size))
                score = weighted_scores(weights, own.cross)
            else:
                # The main flexible columns are no noise, but they stay in the data that are fitted.
                weights, main = plan.shapes @ coefficients, self.main_crosses[gap_class]
                score = weighted_scores(weights, own.cross)
                score += np.sum(np.tensordot(main, weights, (0, 0)) * cleaned.amounts[:, which], 1)
            steps[:, which] = packed.solve(model.factor(weights), score)
        if self.heights:
            weights = plan.shapes @ self.noise.coefficients[:, places]
            self.heights.record(gap_class, stretched, weights, dispersion, places)
        return steps

    @np.errstate(all="ignore")
    def fill(self, places: Indices, dtype: type) -> None:
        plan, fit, block = self.plan, self.fit, self.series.take(places)
        n_frames, n_drift = block.frames.size, plan.design.n_drift
        # Power Doppler sits far from zero; centring first keeps the digits that vary.
        offset = block.first() * fit.columns.has_constant
        values = block.read(offset, dtype)
        mean, power = sum_and_squares(values) / n_frames
        varies = power > 0 if fit.columns.has_constant else (values != values[0]).any(axis=0)
        gamma, residuals = plan.design.least_squares(values)
        squares = sum_and_squares(residuals)[1]
        self.correlations.record(places, gamma, squares)
        dispersion, usable = squares / fit.dof, varies & np.isfinite(squares) & (squares > 0)
        classes = plan.gaps.classes(residuals)
        for gap_class in np.unique(classes[usable]).tolist():
            which = np.flatnonzero(usable & (classes == gap_class))
            own = columns_of(residuals, which), gamma[n_drift:, which], dispersion[which]
            step = self._fit_noise(gap_class, *own, places[which])
            if plan.least_squares_grams is None:
                gamma[n_drift:, which] += step
        fit.theta[:, places] = fit.columns.to_theta @ gamma
        if fit.columns.has_constant:
            fit.shift(places, offset)
        variance = power - mean**2
        fit.dispersion[places], fit.mean[places] = dispersion, mean + offset
        fit.spread[places] = np.sqrt(variance)
        fit.r_squared[places] = np.where(usable, 1 - squares / n_frames / variance, np.nan)
        if dtype is np.float32:
            weights = plan.shapes @ self.noise.coefficients[:, places]
            again = varies & np.isfinite(power) & needs_double(power, dispersion, weights)
            if again.any():
                self.fill(places[again], np.float64)


@np.errstate(all="ignore")
def fit_spectral(
    series: Series,
    plan: SpectralPlan,
    lack_of_fit: LackOfFitScores,
    heights: HeightEstimator | None,
    n_jobs: int | None,
) -> Fit:
    fitter, places = _Fitter(series, plan, lack_of_fit, heights), np.arange(series.voxels.size)
    rank = fitter.heights.columns[0].shape[1] if fitter.heights else plan.grams.shape[-1]
    size = block_size(8 * (plan.design.n_slots + 2 * rank**2), 2**23, most=768)
    map_blocks(lambda part: fitter.fill(places[part], plan.dtype), places.size, size, n_jobs)
    return replace(fitter.fit, correlations=fitter.correlations)


def whitened_cosines(plan: SpectralPlan, fit: Fit, residuals: Floats, voxels: Indices) -> Whitened:
    """Return the noise of some fitted voxels, before and after whitening by their own spectra."""
    assert isinstance(fit.noise, SpectralNoise)
    design, bands = plan.design, plan.bands
    residuals = design.without_drifts(design.weighted(residuals))
    raw, classes = plan.gaps.cosines(residuals), plan.gaps.classes(residuals)
    gamma = np.linalg.lstsq(fit.columns.to_theta, fit.theta[:, voxels])[0][design.n_drift :]
    for gap_class in np.unique(classes):
        which, projector = np.flatnonzero(classes == gap_class), plan.projectors[gap_class]
        noise = projector.only_noise(columns_of(raw, which), gamma[:, which])[0]
        set_columns(raw, which, noise / np.sqrt(projector.observed)[:, None])
    white = raw * np.sqrt(bands.by_cosine(plan.shapes @ fit.noise.coefficients[:, voxels]))
    first = plan.projectors[0]
    free = 1 - np.sum(first.design**2, axis=1) - first.leverages[1]
    if (baselines := plan.gaps.imputers[0].baselines) is not None:
        free -= plan.gaps.imputers[0].weights * np.sum(baselines**2, axis=1)
    return Whitened(raw, white, free, np.arange(bands.passband.low, bands.passband.high))
