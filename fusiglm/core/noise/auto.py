"""The "auto" noise model: band and order from a sample of voxels, then ReML in each voxel.

The noise is what a response of any shape leaves. The user's own design is then fitted under it.
"""

from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.correlation import Correlations
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.noise.bands import Bands
from fusiglm.core.noise.sandwich import SandwichNoise
from fusiglm.core.noise.screen import Screen
from fusiglm.core.noise.spectrum import BandModel, BandSums, SpectralNoise
from fusiglm.core.noise.whiteness import Whitened, Whitener
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.series import Series, columns_of
from fusiglm.core.numerics.threads import block_size, map_blocks


def _whitener(bands: Bands, noise: SpectralNoise) -> Whitener:
    def whitener(residuals: Floats, theta: Floats, voxels: Indices) -> Whitened:
        raw, groups = bands.bridges.cosines(bands.prepare(residuals))
        gamma = np.asarray(np.linalg.lstsq(bands.basis.columns.to_theta, theta)[0], np.float64)
        for group in np.unique(groups):
            which, guard = groups == group, bands.guards[group]
            raw[:, which] = guard.only_noise(raw[:, which], gamma[bands.n_drift :, which])[0]
        raw /= np.sqrt(bands.observed[groups].T)
        white = raw * np.sqrt(bands.by_cosine(noise.shapes @ noise.coefficients[:, voxels]))
        free = 1 - np.sum(bands.designs[0] ** 2, axis=1) - bands.guards[0].leverages[1]
        return Whitened(raw, white, free, np.arange(bands.edges[0], bands.edges[-1]))

    return whitener


def _fit_kind(
    bands: Bands, model: BandModel, kind: int, sums: BandSums, amounts: Floats, dispersion: Floats
) -> tuple[Floats, Floats]:
    """Return some voxels' noise coefficients, and the step from least squares to their GLS fit.

    `sums` are of their noise, which lacks `amounts` of the main flexible columns.
    """
    scaled = BandSums(sums.power / dispersion, sums.cross / np.sqrt(dispersion))
    coefficients = model.estimate(scaled)
    if kind % 2:
        # With a clear misfit the effect depends on the weights, and those of one voxel are noisy.
        weights = np.outer(bands.common_weights, np.ones_like(dispersion))
        cross = sums.cross
    else:
        weights = model.shapes @ coefficients
        cross = sums.cross + bands.main_crosses[kind // 2] @ amounts
    score = np.einsum("bv,brv->rv", weights, cross)
    return coefficients, packed.solve(model.factor(weights), score)


@np.errstate(all="ignore")
def fit_auto(
    series: Series, bands: Bands, screen: Screen, n_jobs: int | None, *, means: bool
) -> tuple[Fit, Whitener]:
    """Fit the design of `bands`. The function returned with the fit whitens its residuals.

    The effects are those of least squares if `means` asks for that, or if the design has detail
    that a filter has taken out of the data.
    """
    shapes, n_drift = bands.choose_shapes(), bands.n_drift
    order = shapes.shape[1] - 1
    n_frames, n_voxels, columns = series.frames.size, series.voxels.size, bands.basis.columns
    noise = SpectralNoise(
        np.full((order + 1, n_voxels), np.nan),
        np.zeros(n_voxels, dtype=np.intp),
        shapes,
        bands.counts,
        bands.grams_for_variance,
        n_drift,
        float(bands.delays[:order].sum() * bands.step),
        bands.passband,
        bands.common_weights,
        packed.pack(bands.grams_of([guard.corrected_design for guard in bands.guards])),
    )
    unweighted = means or bands.design_outruns_band()
    if unweighted:
        noise = SandwichNoise(**vars(noise), spread=bands.spread_of_basis())
    fit = Fit.empty(columns, n_voxels, n_frames - bands.basis.rank, noise)
    models = [replace(bands.model(kind), shapes=shapes) for kind in range(len(bands.counts))]
    correlations = Correlations.empty(columns.to_theta, n_voxels)

    @np.errstate(all="ignore")
    def work(voxels: slice) -> None:
        block = series.take(voxels)
        first = block.first()
        offset = first if columns.has_constant else np.zeros_like(first)
        values = block.read(offset)
        mean, total = values.mean(axis=0), np.einsum("tv,tv->v", values, values)
        varies = total > 0 if columns.has_constant else (values != values[0]).any(axis=0)
        total -= n_frames * mean**2
        gamma, residuals = bands.least_squares(values)
        screen.record(voxels, screen.vectors.T @ residuals)
        squares = np.einsum("tv,tv->v", residuals, residuals)
        correlations.record(voxels, gamma, squares)
        dispersion = squares / fit.dof
        usable = varies & np.isfinite(squares) & (squares > 0)
        groups = bands.bridges.groups(residuals)
        for group in np.unique(groups[usable]):
            inside = np.flatnonzero(usable & (groups == group))
            transformed = bands.bridges.members[group].cosines(columns_of(residuals, inside))
            guard = bands.guards[group]
            cleaned = guard.remove(transformed, gamma[n_drift:, inside], everywhere=False)
            sums, kinds = bands.sums(cleaned.noise, group), 2 * group + cleaned.clear
            for kind in np.unique(kinds):
                which = np.flatnonzero(kinds == kind)
                places, amounts = inside[which], cleaned.amounts[:, which]
                coefficients, step = _fit_kind(
                    bands, models[kind], kind, sums.take(which), amounts, dispersion[places]
                )
                gamma[n_drift:, places] += 0 if unweighted else step
                noise.coefficients[:, voxels.start + places] = coefficients
                noise.group[voxels.start + places] = kind
        fit.theta[:, voxels] = columns.to_theta @ gamma
        if columns.has_constant:
            fit.shift(voxels, offset)
        fit.dispersion[voxels], fit.mean[voxels] = dispersion, mean + offset
        fit.spread[voxels] = np.sqrt(total / n_frames)
        fit.r_squared[voxels] = np.where(usable, 1 - squares / total, np.nan)

    per_voxel = 8 * (bands.weights.size + bands.grams.shape[2] * 4)
    map_blocks(work, n_voxels, block_size(per_voxel, 2**23, most=768), n_jobs)
    return replace(fit, correlations=correlations), _whitener(bands, noise)
