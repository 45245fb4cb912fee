"""The "auto" noise model: band and order from a sample of voxels, then ReML in each voxel."""

from collections.abc import Callable

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.design.drift import cosines
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.noise.autoregression import fit_autoregressive
from fusiglm.core.noise.gaps import Bridges
from fusiglm.core.noise.order import FEWEST_TO_POOL, choose_shapes, redundancy
from fusiglm.core.noise.passband import find_passband
from fusiglm.core.noise.spectrum import (
    BandModel,
    BandSums,
    SpectralNoise,
    band_edges,
    delays,
    phases,
)
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import Basis
from fusiglm.core.numerics.jit import kernel
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import block_size, map_blocks

_SAMPLE = 512


@kernel("f8[2] f8[2] i8[1] f8[2]! f8[3]!")
def _sum_bands(values: Floats, basis: Floats, edges: Indices, power: Floats, cross: Floats) -> None:
    width = values.shape[1]
    for band in range(edges.size - 1):
        for k in range(edges[band], edges[band + 1]):
            row, total = values[k], power[band]
            for v in range(width):
                total[v] += row[v] * row[v]
            for j in range(basis.shape[1]):
                weight, total = basis[k, j], cross[band, j]
                for v in range(width):
                    total[v] += weight * row[v]


def _drifts_first(basis: Basis, slots: Indices, n_slots: int) -> tuple[Basis, int, int]:
    """Rotate the basis so that it starts with the slow cosines that the design contains.

    Returns the basis, how many cosines those are, and how many basis vectors they take.
    """
    slow = cosines(slots, n_slots, np.arange(basis.rank))
    inside = basis.vectors.T @ slow
    contained = np.linalg.norm(slow - basis.vectors @ inside, axis=0) < 1e-5
    count = int(np.argmin(np.append(contained, False)))
    if not count:
        return basis, 0, 0
    rotation, singular, _ = np.linalg.svd(inside[:, :count])
    return basis.rotated(rotation), count, int(np.sum(singular > 1e-9))


class _Transform:
    """Takes voxels from frames to sums over frequency bands."""

    def __init__(self, series: Series, basis: Basis, slots: Indices, n_slots: int, step: float):
        self.basis, first, self.n_drift = _drifts_first(basis, slots, n_slots)
        sample = self.least_squares(_varying_sample(series, basis))[1]
        self.bridges = Bridges.fit(sample, slots, n_slots, first)
        self.sample, self.sample_groups = self.bridges.cosines(sample)
        low, high = find_passband(self.sample, first)
        self.filtered = (low > first, high < n_slots)
        self.passband = np.array([low, high]) / (2 * n_slots * step)
        # A band-limited signal is modelled at the rate that just holds its band.
        self.step = step * n_slots / high
        rest = self.basis.vectors[:, self.n_drift :]
        self.designs = [np.ascontiguousarray(b.cosines(rest)) for b in self.bridges.members]
        observed = np.array([bridge.observed()[:high] for bridge in self.bridges.members])
        left = observed[:, low:].sum(axis=1).min() - rest.shape[1]
        if left < 4:
            raise InputError(
                f"only {max(left, 0):.0f} degrees of freedom are left to estimate the noise. "
                "Use fewer regressors or a longer run, or noise_model='ols'."
            )
        # Memory is learnt at low frequencies, so what the design takes up there does not count.
        lowest = self.designs[0][low : low + max(20, (high - low) // 8)]
        self.delays = delays(self.step, (left + low) * (1 - np.sum(lowest**2) / len(lowest)))
        self.edges = band_edges(low, high, self.delays)
        centres = np.pi * (self.edges[:-1] + self.edges[1:] - 1) / (2 * high)
        self.shapes = np.cos(phases(centres, self.delays))
        self.counts = np.add.reduceat(observed, self.edges[:-1], axis=1)
        bands = [slice(*pair) for pair in zip(self.edges[:-1], self.edges[1:], strict=True)]
        grams = np.array([[x[band].T @ x[band] for band in bands] for x in self.designs])
        # A regressor with nothing inside the band gets a vast variance, not a singular matrix.
        self.grams = packed.pack(grams + 1e-13 * np.eye(rest.shape[1]))

    def least_squares(self, values: Floats) -> tuple[Floats, Floats]:
        """Return coefficients and residuals; the residuals take the memory of `values`."""
        gamma = self.basis.vectors.T @ values
        values -= self.basis.vectors @ gamma
        return gamma, values

    def sums(self, transformed: Floats, group: int) -> BandSums:
        design, width = self.designs[group], transformed.shape[1]
        n_bands = self.edges.size - 1
        sums = BandSums(np.zeros((n_bands, width)), np.zeros((n_bands, design.shape[1], width)))
        _sum_bands(np.ascontiguousarray(transformed), design, self.edges, sums.power, sums.cross)
        return sums

    def choose_shapes(self) -> Floats:
        sample = [
            (
                BandModel(self.shapes, self.counts[group], self.grams[group]),
                self.sums(self.sample[:, self.sample_groups == group], group),
            )
            for group in np.unique(self.sample_groups)
        ]
        return choose_shapes(sample, redundancy(self.sample, self.edges))


def _varying_sample(series: Series, basis: Basis) -> Floats:
    """Return standardised series of up to `_SAMPLE` voxels that hold noise."""
    most = int(np.clip(2**22 // series.frames.size, 2 * FEWEST_TO_POOL, _SAMPLE))
    for count in (most, 16 * most, series.voxels.size):
        candidates = series.take(series.sample(count))
        ols = fit_autoregressive(candidates, basis, 0, n_jobs=1)
        noisy = np.flatnonzero(ols.r_squared < 1 - 1e-13)
        if 2 * noisy.size >= min(most, series.voxels.size):
            break
    if not noisy.size:
        raise InputError(
            "no voxel holds any noise to model: all are constant, not finite, or fitted exactly. "
            "Check the recording and its mask, or use noise_model='ols' for noise-free data."
        )
    chosen = noisy[candidates.take(noisy).sample(most)]
    return candidates.take(chosen).read() / np.sqrt(ols.dispersion[chosen])


def _report_filter(transform: _Transform) -> None:
    low, high = transform.passband
    if transform.filtered[0]:
        warn(
            f"the data look high-pass filtered, so frequencies below {low:.2g} Hz were left out. "
            "Such filters distort a run's ends and can make p-values too small: prefer unfiltered "
            "data, with low_cutoff set to the filter's frequency."
        )
    if transform.filtered[1]:
        notify(
            "the data look low-pass filtered or smoothed in time, so they were fitted up to "
            f"{high:.2g} Hz only. Unfiltered data give truer effect sizes."
        )


@np.errstate(all="ignore")
def fit_auto(
    series: Series, basis: Basis, slots: Indices, n_slots: int, step: float, n_jobs: int | None
) -> tuple[Fit, Callable[[Floats, Indices], tuple[Floats, Floats, Floats, Indices]]]:
    """Fit frames that lie at `slots` of a grid with a spacing of `step` seconds.

    The function returned with the fit whitens residuals, for diagnostics.
    """
    transform = _Transform(series, basis, slots, n_slots, step)
    _report_filter(transform)
    shapes, n_drift = transform.choose_shapes(), transform.n_drift
    order = shapes.shape[1] - 1
    n_frames, n_voxels, columns = slots.size, series.voxels.size, transform.basis.columns
    noise = SpectralNoise(
        np.full((order + 1, n_voxels), np.nan),
        np.zeros(n_voxels, dtype=np.intp),
        shapes,
        transform.counts,
        transform.grams,
        n_drift,
        float(transform.delays[:order].sum() * transform.step),
        transform.passband,
    )
    fit = Fit.empty(columns, n_voxels, n_frames - basis.rank, noise)
    ones = transform.basis.vectors.sum(axis=0)

    @np.errstate(all="ignore")
    def work(voxels: slice) -> None:
        block = series.take(voxels)
        first = block.first()
        offset = first if columns.has_constant else np.zeros_like(first)
        values = block.read(offset)
        varies = (values != values[0]).any(axis=0)
        mean = values.mean(axis=0)
        gamma, residuals = transform.least_squares(values)
        squares = np.einsum("tv,tv->v", residuals, residuals)
        centred = gamma - np.outer(ones, mean)
        total = squares + np.sum(centred**2, axis=0) + mean**2 * (ones @ ones - n_frames)
        dispersion = squares / fit.dof
        transformed, groups = transform.bridges.cosines(residuals)
        usable = varies & np.isfinite(squares) & (squares > 0)
        for group in np.unique(groups[usable]):
            which = np.flatnonzero(usable & (groups == group))
            chosen = transformed if which.size == groups.size else transformed[:, which]
            sums, scale = transform.sums(chosen, group), np.sqrt(dispersion[which])
            sums = BandSums(sums.power / scale**2, sums.cross / scale)
            model = noise.model(group)
            coefficients = model.estimate(sums)
            gamma[n_drift:, which] += model.solve(noise.shapes @ coefficients, sums)[0] * scale
            noise.coefficients[:, voxels.start + which] = coefficients
        noise.group[voxels] = groups
        fit.theta[:, voxels] = columns.to_theta @ gamma
        if columns.has_constant:
            fit.shift(voxels, offset)
        fit.dispersion[voxels], fit.mean[voxels] = dispersion, mean + offset
        fit.spread[voxels] = np.sqrt(total / n_frames)
        fit.r_squared[voxels] = np.where(usable, 1 - squares / total, np.nan)

    per_voxel = 8 * (n_slots + transform.grams.shape[2] * 4)
    map_blocks(work, n_voxels, block_size(per_voxel, 2**23, most=768), n_jobs)

    def whitener(residuals: Floats, voxels: Indices) -> tuple[Floats, Floats, Floats, Indices]:
        slow, edges = transform.basis.vectors[:, :n_drift], transform.edges
        raw, groups = transform.bridges.cosines(residuals - slow @ (slow.T @ residuals))
        observed = np.array([bridge.observed() for bridge in transform.bridges.members])
        raw /= np.sqrt(observed[groups].T)
        orders, white = np.arange(edges[0], edges[-1]), np.zeros_like(raw)
        weights = np.repeat(shapes @ noise.coefficients[:, voxels], np.diff(edges), axis=0)
        white[orders] = raw[orders] * np.sqrt(weights)
        return raw, white, 1 - np.sum(transform.designs[0] ** 2, axis=1), orders

    return fit, whitener
