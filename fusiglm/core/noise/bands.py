"""A run's residuals taken to sums over bands of cosines, in a form chosen from a sample."""

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.drift import cosines
from fusiglm.core.design.flexible import FlexibleColumns
from fusiglm.core.errors import InputError
from fusiglm.core.noise.autoregression import fit_autoregressive
from fusiglm.core.noise.gaps import Bridges, to_cosines, zero_filled_cosines
from fusiglm.core.noise.guard import Guard, level_weights
from fusiglm.core.noise.order import FEWEST_TO_POOL, choose_shapes, redundancy
from fusiglm.core.noise.passband import BandEvidence, given_band, stopband_levels
from fusiglm.core.noise.problem import Problem
from fusiglm.core.noise.spectrum import BandModel, BandSums, band_edges, delays, phases
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import Basis, orthonormal_mix
from fusiglm.core.numerics.jit import kernel
from fusiglm.core.numerics.series import Series, columns_of

_SAMPLE = 512
# A voxel has a misfit if the flexible columns take this many times what noise would give them.
_CLEAR_MISFIT = 6.0
# If the typical voxel is over this lower ratio, the form of the noise is chosen without any of it.
_SHARED_MISFIT = 1.15
# More than this share of the sample would not seem to have one by chance.
_MANY_MISFITS = 0.03
# A cosine tells something of the noise if the design leaves this share of it.
_LEAST_FREE = 0.3
# A design outruns a band if one mix of its responses has this much less inside it than another.
_LEAST_INSIDE = 0.1
# It does so too if this share of what is known about them is in the band's upper half.
_MOST_NEAR_EDGE = 0.3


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


def _varying_sample(series: Series, basis: Basis) -> Floats:
    """Return standardised series of up to `_SAMPLE` voxels that hold noise."""
    most = int(np.clip(2**22 // series.frames.size, 2 * FEWEST_TO_POOL, _SAMPLE))
    for count in (most, 16 * most, series.voxels.size):
        candidates = series.take(series.sample(count))
        ols = fit_autoregressive(candidates, basis, 0, n_jobs=1)
        noisy = ols.noisy
        if 2 * noisy.size >= min(most, series.voxels.size):
            break
    if not noisy.size:
        raise InputError(
            "no voxel holds any noise to model: all are constant, not finite, or fitted exactly. "
            "Check the recording and its mask, or use noise_model='ols' for noise-free data."
        )
    chosen = noisy[candidates.take(noisy).sample(most)]
    return candidates.take(chosen).read() / np.sqrt(ols.dispersion[chosen])


def _standardised(columns: Floats) -> Floats:
    return columns / np.maximum(columns.std(axis=0), np.finfo(float).tiny)


def _without_misfit(
    residuals: Floats, gamma: Floats, basis: Basis, flexible: FlexibleColumns
) -> Floats:
    """Return the voxels that have no clear misfit or, if few are left, all with theirs taken out.

    That is the last resort, since it leaves holes in the spectrum.
    """
    if not flexible.values.size:
        return residuals
    ones, to_theta = np.ones(len(residuals)), basis.columns.to_theta
    guard = Guard(to_cosines(basis.vectors), flexible.mapped(to_cosines), to_theta, ones, ones)
    left, explained = guard.remove_all(to_cosines(residuals), gamma)
    by_chance = guard.vectors.shape[1] * level_weights(guard.leverages[1], guard.free)[0] @ left**2
    clear = explained > _CLEAR_MISFIT * by_chance
    if not clear.any():
        return residuals
    if clear.mean() <= 0.5:
        return residuals[:, ~clear]
    return np.where(clear, fft.idct(left, axis=0, norm="ortho"), residuals)


class Bands:
    """Takes voxels from frames to sums over frequency bands, without any misfit of a response."""

    def __init__(self, problem: Problem, *, one_bridge: bool = False) -> None:
        series, basis, flexible = problem.series, problem.basis, problem.flexible
        clock = problem.stream.clock
        slots, n_slots = clock.slots[problem.stream.kept], clock.n_slots
        sample, self.frame_weights = _varying_sample(series, basis), problem.weights
        if self.frame_weights is not None:
            basis, flexible = basis.mapped(self._weighted), flexible.mapped(self._weighted)
        self.basis, first, self.n_drift = _drifts_first(basis, slots, n_slots)
        if self.n_drift == self.basis.rank:
            raise InputError(
                "the design has nothing but drifts, so there is no effect to estimate. Add events "
                "or regressors."
            )
        centred = sample - sample.mean(axis=0)
        self.sample_gamma, residuals = self.least_squares(sample)
        noise = _without_misfit(residuals, self.sample_gamma, self.basis, flexible)
        self.plain_basis = zero_filled_cosines(self.basis.vectors, slots, n_slots)
        free = 1 - np.sum(self.plain_basis**2, axis=1) * n_slots / slots.size
        # Polynomials, weighted drifts and the baselines of segments also take the slowest cosines.
        slowest = max(first, int(np.argmax(free > _LEAST_FREE)))
        self.bridges = Bridges.fit(noise, slots, n_slots, slowest, single=one_bridge)
        self.sample, self.sample_groups = self.bridges.cosines(residuals)
        self.usual = int(np.argmax(np.bincount(self.sample_groups)))
        spectra = self.sample if noise is residuals else self.bridges.cosines(noise)[0]
        # The cosines of what the responses add to the other columns, orthonormal.
        to_responses = self.basis.columns.to_theta[problem.responses.whole]
        self.responses = self.plain_basis @ to_responses.T @ orthonormal_mix(to_responses.T)
        self.response_power = np.sum(self.responses**2, axis=1)
        self.data = self.bridges.cosines(centred)[0]
        low, high = self._choose_band(problem, spectra, slowest)
        low = max(low, first)
        self.filtered = (low > slowest, high < n_slots)
        self.passband = np.array([low, high]) / (2 * n_slots * clock.step)
        # A band-limited signal is modelled at the rate that just holds its band.
        self.step = clock.step * n_slots / high
        rest = self.basis.vectors[:, self.n_drift :]
        self.designs = [np.ascontiguousarray(b.cosines(rest)) for b in self.bridges.members]
        self.observed = np.array([bridge.observed() for bridge in self.bridges.members])
        # Under weighted drifts an effect depends on noise that they hide. It is taken to be flat.
        self._cut(low, high, flat_below=slowest if self.frame_weights else low)
        self._set_guards(flexible, spectra, np.zeros(n_slots))
        cleaned, kinds = self.noise(self.sample, self.sample_groups, self.sample_gamma)
        if (share := np.mean(kinds % 2)) > _MANY_MISFITS:
            # The weights decide the effects of these voxels, so no misfit may be left in them.
            taken = np.array([1 - share, share]) @ self.guards[self.usual].leverages
            for group, guard in enumerate(self.guards):
                which = self.sample_groups == group
                cleaned[:, which] = guard.beyond_design(cleaned[:, which])
            self._set_guards(flexible, cleaned, taken)
        # A voxel's kind is its way of bridging gaps, and whether it has a clear misfit.
        pairs = zip(self.observed, self.guards, strict=True)
        left = np.vstack([observed - guard.leverages for observed, guard in pairs])
        self.counts = self._by_band(np.maximum(left, 1e-3).T).T
        grams = self.grams_of(self.designs)
        self.grams = packed.pack(grams)
        shrinkages = np.array([guard.shrinkage for guard in self.guards])[:, None]
        shrunk = shrinkages.mT @ grams @ shrinkages
        by_kind = np.stack([grams, shrunk], axis=1).reshape(-1, *grams.shape[1:])
        self.grams_for_variance = packed.pack(by_kind)
        self.main_crosses = [self.sums(g.main, group).cross for group, g in enumerate(self.guards)]

    def _choose_band(self, problem: Problem, noise: Floats, slowest: int) -> tuple[int, int]:
        """Return the cosines to fit. Filters are looked for even if the band is given."""
        clock, power = problem.stream.clock, self.response_power
        low, high = BandEvidence(
            data=self.data,
            residuals=self.sample,
            noise=noise,
            starts=clock.slots[problem.starts],
            slowest=slowest,
            typical=int(np.searchsorted(power.cumsum(), power.sum() / 2)),
        ).band()
        self.detected = problem.passband == "auto"
        self.found_edge = high / (2 * clock.n_slots * clock.step) if high < clock.n_slots else None
        return (
            (low, high)
            if self.detected
            else given_band(problem.passband, clock.n_slots, clock.step)
        )

    def share_inside(self) -> float:
        """Return the share of the responses' power that lies in the band."""
        power = self.response_power
        return float(power[self.edges[0] : self.edges[-1]].sum() / power.sum())

    def _cut(self, low: int, high: int, flat_below: int) -> None:
        """Choose the delays of the highest order, and the bands that they need."""
        rank = self.designs[0].shape[1]
        left = self.observed[:, low:high].sum(axis=1).min() - rank
        if left < 4:
            raise InputError(
                f"only {max(left, 0):.0f} degrees of freedom are left to estimate the noise. "
                "Use fewer regressors or a longer run, or noise_model='ols'."
            )
        # Memory is learnt at low frequencies, so what the design takes up there does not count.
        lowest = self.designs[0][low : low + max(20, (high - low) // 8)]
        self.delays = delays(self.step, (left + low) * (1 - np.sum(lowest**2) / len(lowest)))
        self.edges = band_edges(low, high, self.delays)
        centres = np.pi * np.maximum((self.edges[:-1] + self.edges[1:] - 1) / 2, flat_below) / high
        self.shapes = np.cos(phases(centres, self.delays))
        if self.filtered[0]:
            # Without the slow cosines the shapes are nearly alike. The first stays a constant.
            shapes = np.linalg.qr(self.shapes)[0]
            self.shapes = shapes / shapes[0, 0]

    def grams_of(self, designs: list[Floats]) -> Floats:
        """Return each design's products with itself in each band."""
        bands = [slice(*pair) for pair in zip(self.edges[:-1], self.edges[1:], strict=True)]
        grams = np.array([[x[band].T @ x[band] for band in bands] for x in designs])
        # A regressor with nothing inside the band gets a vast variance, not a singular matrix.
        return grams + 1e-13 * np.eye(grams.shape[-1])

    def _by_band(self, values: Floats) -> Floats:
        return np.add.reduceat(values[: self.edges[-1]], self.edges[:-1], axis=0)

    def by_cosine(self, values: Floats) -> Floats:
        """Repeat each band's value for its cosines. Those outside the passband get zero."""
        outside = [(self.edges[0], self.observed.shape[1] - self.edges[-1])]
        repeated = np.repeat(values, np.diff(self.edges), axis=0)
        return np.pad(repeated, outside + [(0, 0)] * (values.ndim - 1))

    def _set_guards(self, flexible: FlexibleColumns, spectra: Floats, taken: Floats) -> None:
        """Weight them by the mean spectrum of a sample, which lacks the share `taken` of each."""
        taken = taken + np.sum(self.designs[self.usual] ** 2, axis=1)
        free = np.maximum(self.observed[self.usual] - taken, 0.05)
        power = self._by_band(np.mean(_standardised(spectra) ** 2, axis=1, keepdims=True))
        model = BandModel(self.shapes, self._by_band(free), np.empty((len(power), 0)))
        coefficients = model.estimate(BandSums(power, np.empty((len(power), 0, 1))))
        self.common_weights = self.shapes @ coefficients[:, 0]
        self.weights = self.by_cosine(self.common_weights)
        self.guards = [self._guard(flexible, group) for group in range(len(self.designs))]

    def _weighted(self, columns: Floats) -> Floats:
        return columns if self.frame_weights is None else self.frame_weights(columns)

    def _without_drifts(self, columns: Floats) -> Floats:
        slow = self.basis.vectors[:, : self.n_drift]
        return columns - slow @ (slow.T @ columns)

    def prepare(self, columns: Floats) -> Floats:
        """Weight `(frames, columns)` values, and take their drifts out."""
        return self._without_drifts(self._weighted(columns))

    def design_outruns_band(self) -> bool:
        """Say whether GLS would rest on detail that a low-pass filter has weakened or taken."""
        if not self.filtered[1] or not self.responses.size:
            return False
        high = self.edges[-1]
        inside = np.linalg.svd(self.responses[:high], compute_uv=False) ** 2
        information = self.weights * self.response_power
        near_edge = information[high // 2 :].sum() / information.sum()
        return bool(inside[-1] < _LEAST_INSIDE * inside[0] or near_edge > _MOST_NEAR_EDGE)

    def spread_of_basis(self) -> Floats:
        """Return the packed products of the whole basis in each band, for least squares."""
        low, high = self.edges[0], self.edges[-1]
        basis = self.plain_basis.copy()
        basis[high:] *= np.sqrt(stopband_levels(self.data, high))[:, None]
        grams = self.grams_of([basis])[0]
        grams[0] += basis[:low].T @ basis[:low]
        grams[-1] += basis[high:].T @ basis[high:]
        return packed.pack(grams)

    def _guard(self, flexible: FlexibleColumns, group: int) -> Guard:
        bridge = self.bridges.members[group]
        return Guard(
            self.designs[group],
            flexible.mapped(lambda columns: bridge.cosines(self._without_drifts(columns))),
            self.basis.columns.to_theta[:, self.n_drift :],
            self.weights,
            self.observed[group],
        )

    def least_squares(self, values: Floats) -> tuple[Floats, Floats]:
        """Return coefficients and residuals; the residuals may take the memory of `values`."""
        values = self._weighted(values)
        gamma = self.basis.vectors.T @ values
        values -= self.basis.vectors @ gamma
        return gamma, values

    def noise(
        self, transformed: Floats, groups: Indices, gamma: Floats, *, everywhere: bool = False
    ) -> tuple[Floats, Indices]:
        """Return the cosines of residuals without any misfit, and the kind of each voxel."""
        gamma = gamma[self.n_drift :]
        noise, kinds = np.empty_like(transformed), 2 * groups
        for group in np.unique(groups):
            which = np.flatnonzero(groups == group)
            cleaned = self.guards[group].remove(
                columns_of(transformed, which), gamma[:, which], everywhere=everywhere
            )
            noise[:, which] = cleaned.noise
            kinds[which] += cleaned.clear
        return noise, kinds

    def sums(self, transformed: Floats, group: int) -> BandSums:
        design, width = self.designs[group], transformed.shape[1]
        n_bands = self.edges.size - 1
        sums = BandSums(np.zeros((n_bands, width)), np.zeros((n_bands, design.shape[1], width)))
        _sum_bands(np.ascontiguousarray(transformed), design, self.edges, sums.power, sums.cross)
        return sums

    def model(self, kind: int) -> BandModel:
        return BandModel(self.shapes, self.counts[kind], self.grams[kind // 2])

    def _shares_a_misfit(self) -> bool:
        """Say whether many voxels have a slight one, which would pass for peaks in the noise."""
        ratios = self.guards[self.usual].ratios(self.sample[:, self.sample_groups == self.usual])[1]
        return bool(np.median(ratios[1]) > _SHARED_MISFIT)

    def choose_shapes(self) -> Floats:
        noise, kinds = self.noise(
            self.sample, self.sample_groups, self.sample_gamma, everywhere=self._shares_a_misfit()
        )
        noise = _standardised(noise)
        sample = [
            (self.model(kind), self.sums(noise[:, kinds == kind], kind // 2))
            for kind in np.unique(kinds)
        ]
        return choose_shapes(sample, redundancy(noise, self.edges))
