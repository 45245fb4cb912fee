"""Least squares with white or AR(p) errors, from lagged cross-products.

With the filter a = (1, -rho) and samples before the first taken as zero, the precision of the
errors is the Toeplitz matrix of a's autocorrelation, less the p filter outputs that would fall
past the last frame. Both parts are small sums of the moments, so nothing is ever whitened.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.correlation import Correlations
from fusiglm.core.contrasts.fit import Fit, WhiteNoise
from fusiglm.core.noise.lack_of_fit import LackOfFitScores
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import Basis, compressed
from fusiglm.core.numerics.series import Moments, Probes, Series, moments
from fusiglm.core.numerics.threads import block_size, map_blocks

# Below this share of unexplained variance, a difference of sums of squares has lost digits.
_CANCELLATION = 1e-4
# A vector that is non-zero in less than this share of the frames is kept that way.
_LOCAL_SHARE = 0.05


def ar_order(noise_model: str) -> int:
    """Return N for "arN", and zero for any other model."""
    return int(noise_model[2:]) if re.fullmatch(r"ar\d+", noise_model) else 0


def whiten(values: Floats, rho: Floats) -> Floats:
    """Filter along the first axis. Each `rho[lag]` must broadcast against a row."""
    white = np.array(values, dtype=np.float64)
    for lag, coefficient in enumerate(rho, start=1):
        white[lag:] -= coefficient * values[:-lag]
    return white


def _filter_autocorrelation(rho: Floats) -> Floats:
    taps = np.concatenate([np.ones((1, rho.shape[1])), -rho])
    return np.array([np.sum(taps[lag:] * taps[: len(taps) - lag], 0) for lag in range(len(taps))])


def yule_walker(autocovariance: Floats) -> Floats:
    """Return AR coefficients from `(order + 1, voxels)` autocovariances, by Levinson-Durbin."""
    rho = np.zeros_like(autocovariance[1:])
    error = autocovariance[0].copy()
    for k in range(len(rho)):
        unexplained = autocovariance[k + 1] - np.sum(rho[:k] * autocovariance[k:0:-1], axis=0)
        reflection = np.where(error > 0, unexplained / error, 0.0)
        rho[:k] -= reflection * rho[:k][::-1]
        rho[k] = reflection
        error *= 1 - reflection**2
    return rho


@dataclass(frozen=True)
class ArNoise:
    """Each voxel's AR coefficients, with the design's lagged cross-products.

    The basis is rotated so that the product at lag one is diagonal.
    """

    rho: Floats  # (order, voxels)
    grams: Floats  # (order + 1, packed): the identity, then Q'(S + S')Q for each shift S
    last_rows: Floats  # (order, rank): the end of the basis

    def overhang(self, rho: Floats) -> list[Floats]:
        """Return the filtered basis at each of the p frames past the end, up to sign."""
        backwards = self.last_rows[::-1].T
        return [backwards[:, : len(rho) - j] @ rho[j:] for j in range(len(rho))]

    def solve(self, rho: Floats, vectors: Floats) -> Floats:
        """Solve the normal equations for `(n, rank, voxels)` right-hand sides."""
        if len(rho) == 1:
            # The matrix is diagonal less one outer product, which Sherman and Morrison invert.
            last, rho = self.last_rows[0], rho[0]
            inverse = 1 / (1 + rho**2 - np.outer(packed.diagonal(self.grams[1]), rho))
            pull = rho**2 * (last @ (vectors * inverse)) / (1 - rho**2 * (last**2 @ inverse))
            return (vectors + last[:, None] * pull[:, None]) * inverse
        information = self.grams.T @ _filter_autocorrelation(rho)
        for row in self.overhang(rho):
            packed.add_outer(information, row, -1.0)
        factor = packed.factorise(information)
        return np.array([packed.solve(factor, each) for each in vectors])

    def covariance(self, rows: Floats, voxels: slice) -> tuple[Floats, None]:
        solved = self.solve(self.rho[:, voxels], rows[:, :, None])
        return np.moveaxis(rows @ solved, 2, 0), None


@dataclass(frozen=True)
class _Residuals:
    """Least-squares coefficients, and the moments of what they leave."""

    gamma: Floats  # (rank, voxels)
    lagged: Floats  # (order, rank, voxels): Q'(S + S')e
    autocovariance: Floats  # (order + 1, voxels), not divided by the length
    tail: Floats  # (order, voxels)


class _LaggedDesign:
    """The vectors whose products with the data give every moment of the residuals.

    Results are in a rotated basis, which `ArNoise` needs. The data meet the basis as it was given,
    since there the baseline of a segment is zero in most frames.
    """

    def __init__(self, basis: Basis, order: int, n_voxels: int, more: Floats | None) -> None:
        """`more` are further vectors, whose products with the data come last."""
        vectors = basis.vectors
        self.vectors, self.order = vectors, order
        n_frames, rank = vectors.shape
        by_lag = np.zeros((n_frames, order, rank))
        for lag in range(1, order + 1):
            by_lag[lag:, lag - 1] += vectors[:-lag]
            by_lag[:-lag, lag - 1] += vectors[lag:]
        shifted = by_lag.reshape(n_frames, -1)
        self.inside = shifted.T @ vectors
        self.rotation = np.linalg.eigh(self.inside[:rank])[1] if order else np.eye(rank)
        lagged_grams = self.rotation.T @ self.inside.reshape(order, rank, rank) @ self.rotation
        self.grams = np.concatenate([np.eye(rank)[None], lagged_grams])
        self.last_rows = vectors[n_frames - order :] @ self.rotation

        is_local = np.count_nonzero(shifted, axis=0) < n_frames * _LOCAL_SHARE
        beyond = shifted[:, ~is_local] - vectors @ self.inside[~is_local].T
        self.inside[~is_local] = 0
        mixing = np.eye(beyond.shape[1])
        if beyond.size and n_voxels > 16 * beyond.shape[1]:
            # A shifted cosine is the same cosine except at the ends, so most of these vectors
            # are redundant, and dropping them shortens the product with the data.
            _, singular, right = np.linalg.svd(compressed(beyond), full_matrices=False)
            mixing = right[singular > 1e-12].T
        places = np.eye(order * rank)
        self.to_lagged = np.c_[places[:, ~is_local] @ mixing, places[:, is_local]]
        probes = [np.ones((n_frames, 1)), vectors, beyond @ mixing, shifted[:, is_local]]
        self.n_probes = sum(own.shape[1] for own in probes)
        self.probes = Probes(np.hstack(probes if more is None else [*probes, more]))

    def residuals(self, found: Moments) -> _Residuals:
        rank = len(self.rotation)
        gamma, lagged = found.products[1 : rank + 1], found.products[rank + 1 : self.n_probes]
        lagged = (self.to_lagged @ lagged - self.inside @ gamma).reshape(self.order, *gamma.shape)
        gamma, lagged = self.rotation.T @ gamma, self.rotation.T @ lagged
        autocovariance = found.lag_sums.copy()
        autocovariance[0] -= np.einsum("rv,rv->v", gamma, gamma)
        autocovariance[1:] -= np.einsum("lrv,rv->lv", lagged + self.grams[1:] / 2 @ gamma, gamma)
        return _Residuals(gamma, lagged, autocovariance, found.tail - self.last_rows @ gamma)

    def recompute(self, values: Floats) -> tuple[_Residuals, Floats]:
        """Form the residuals outright. Also return their autocovariances about their mean."""
        gamma = self.vectors.T @ values
        errors = Series.of(values - self.vectors @ gamma)
        found = self.residuals(moments(errors, np.zeros(len(gamma.T)), self.probes, self.order))
        found.gamma[...] += self.rotation.T @ gamma
        ones = Probes(np.ones((len(values), 1)))
        return found, moments(errors, errors.data.mean(axis=0), ones, self.order).lag_sums


def _generalise(noise: ArNoise, rho: Floats, ols: _Residuals) -> tuple[Floats, Floats]:
    """Return the GLS coefficients and the whitened residual sum of squares."""
    toeplitz, overhang = _filter_autocorrelation(rho), noise.overhang(rho)
    score = np.einsum("lv,lrv->rv", toeplitz[1:], ols.lagged)
    squares = 2 * np.sum(toeplitz * ols.autocovariance, 0) - toeplitz[0] * ols.autocovariance[0]
    for j, row in enumerate(overhang):
        past_end = np.sum(rho[j:] * ols.tail[::-1][: len(rho) - j], axis=0)
        score -= row * past_end
        squares -= past_end**2
    step = noise.solve(rho, score[None])[0]
    return ols.gamma + step, squares - np.einsum("rv,rv->v", step, score)


def fit_autoregressive(
    series: Series,
    basis: Basis,
    order: int,
    rho: Floats | None = None,
    n_jobs: int | None = None,
    lack_of_fit: LackOfFitScores | None = None,
) -> Fit:
    """Fit with AR(`order`) errors; order 0 is OLS. Without `rho`, use Yule-Walker per voxel."""
    n_frames, n_voxels = series.frames.size, series.voxels.size
    design = _LaggedDesign(basis, order, n_voxels, lack_of_fit.vectors if lack_of_fit else None)
    columns = replace(basis.columns, to_theta=basis.columns.to_theta @ design.rotation)
    coefficients = np.zeros((order, n_voxels)) + (0.0 if rho is None else rho)
    noise = ArNoise(coefficients, packed.pack(design.grams), design.last_rows)
    fit = Fit.empty(columns, n_voxels, n_frames - basis.rank, noise if order else WhiteNoise())
    correlations = Correlations.empty(columns.to_theta, n_voxels)

    @np.errstate(all="ignore")
    def work(voxels: slice) -> None:
        block = series.take(voxels)
        # Power Doppler sits far from zero; centring keeps the sums of squares from cancelling.
        first = block.first()
        found = moments(block, first, design.probes, order)
        if lack_of_fit:
            lack_of_fit.record(voxels, found.products[design.n_probes :])
        total = found.lag_sums[0] - found.products[0] ** 2 / n_frames
        ols = design.residuals(found)
        centred = ols.autocovariance.copy()
        redo = centred[0] < _CANCELLATION * found.lag_sums[0]
        if not columns.has_constant:
            redo[:] = True
        hard = np.flatnonzero(redo)
        for some in np.array_split(hard, -(-hard.size * n_frames // 2**20)) if hard.size else ():
            offset = first[some] if columns.has_constant else None
            again, centred[:, some] = design.recompute(block.take(some).read(offset))
            for name, values in vars(again).items():
                getattr(ols, name)[..., some] = values
        gamma, squares = ols.gamma, ols.autocovariance[0]
        correlations.record(voxels, gamma, squares)
        fit.r_squared[voxels] = np.where(total > 0, 1 - squares / total, np.nan)
        fit.mean[voxels] = first + found.products[0] / n_frames
        fit.spread[voxels] = np.sqrt(total / n_frames)
        if order:
            if rho is None:
                coefficients[:, voxels] = yule_walker(centred)
            gamma, squares = _generalise(noise, coefficients[:, voxels], ols)
        fit.dispersion[voxels] = np.maximum(squares, 0) / (fit.dof or np.nan)
        fit.theta[:, voxels] = columns.to_theta @ gamma
        if columns.has_constant:
            fit.shift(voxels, first)

    widest = int(np.clip(n_voxels // 16, 512, 2048))
    map_blocks(work, n_voxels, block_size(4 * basis.rank**2 * (order > 1), 2**24, widest), n_jobs)
    return replace(fit, correlations=correlations)
