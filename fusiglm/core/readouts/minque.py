"""The variance of weighted sums of frames, from each voxel's own residuals, with no noise model.

The noise's spectrum is taken to be flat within narrow bands of cosines. Fitting a design, and
censoring, move power between bands in a known way, so undoing that gives an unbiased spectrum: it
is Rao's MINQUE, with a variance component for each band.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.noise.cosines import zero_filled_cosines

# A band has at least this many residual degrees of freedom.
_FEWEST_FREE = 4.0
# Beyond that it ends at this width relative to its place, or this share of the weights' power. The
# second resolves a narrow peak, such as breathing, that a seed shares with the voxels.
_RELATIVE_WIDTH, _LARGEST_SHARE = 0.15, 0.02
# Cosines outside a filter's band that have less than this left are too few for a band of their own.
_LEAST_OUTSIDE = 0.2
# Undoing the mixing of bands never lowers a variance below this share.
LEAST_SHARE = 0.1


def _band_edges(free: Floats, power: Floats) -> Indices:
    """Cut cosines into bands, given the share of each that is left in residuals."""
    total, edges = np.append(0.0, np.cumsum(free)), [0]
    shares = np.append(0.0, np.cumsum(power)) / (power.sum() or 1.0)
    while True:
        enough = int(np.searchsorted(total, total[edges[-1]] + _FEWEST_FREE))
        full = int(np.searchsorted(shares, shares[edges[-1]] + _LARGEST_SHARE))
        stop = max(enough, min(full, int(edges[-1] * (1 + _RELATIVE_WIDTH))))
        if stop >= free.size or total[-1] - total[stop] < _FEWEST_FREE:
            return np.array([*edges, free.size])
        edges.append(stop)


def _passband_edges(free: Floats, power: Floats, passed: slice) -> Indices:
    """Cut the cosines that a filter passes. The others make one band on either side."""
    start = passed.start if free[: passed.start].sum() > _LEAST_OUTSIDE else 0
    stop = passed.stop if free[passed.stop :].sum() > _LEAST_OUTSIDE else free.size
    inside = _band_edges(free[:stop] * (np.arange(stop) >= passed.start), power[:stop])
    return np.union1d(inside, [start, free.size])


@dataclass(frozen=True)
class Variances:
    values: Floats  # (sums, voxels)
    dof: Floats
    spectra: Floats  # (bands, voxels)


class BandSpectra:
    """The spectrum behind residuals at `slots`, after a design's orthonormal `vectors` were fitted.

    The bands are narrow where `power`, which has a value for each cosine, is large, and end where
    the `passed` cosines of a filter do. A band of up to `n_probes` cosines is traced exactly; in a
    wider one they share probes.
    """

    def __init__(
        self,
        power: Floats,
        vectors: Floats,
        slots: Indices,
        n_slots: int,
        passed: slice | None,
        n_probes: int = 16,
    ) -> None:
        self.slots, self.n_slots = slots, n_slots
        free = np.maximum(slots.size / n_slots - np.sum(self.cosines(vectors) ** 2, axis=1), 0)
        self.edges = _passband_edges(free, power, passed) if passed else _band_edges(free, power)
        self.counts = np.add.reduceat(free, self.edges[:-1])[:, None]
        # What is left of noise that is one in a single band, and zero in the others.
        probes, self.first_probes = self._probes(n_probes)
        self.probes = probes - vectors @ (vectors.T @ probes)
        self.mixing = self.mixing_of(self.probes)

    @cached_property
    def to_spectra(self) -> Floats:
        return np.asarray(np.linalg.pinv(self.mixing), np.float64)

    def mixing_of(self, probes: Floats) -> Floats:
        """Return the power that each band's noise has in each, from what is left of the probes."""
        return self.by_source(self.power(self.cosines(probes)))

    def _probes(self, n_probes: int) -> tuple[Floats, Indices]:
        widths = np.diff(self.edges)
        counts = np.minimum(widths, n_probes)
        starts, orders = np.cumsum(counts) - counts, np.arange(self.n_slots)
        band = np.repeat(np.arange(widths.size), widths)
        # Signs that follow no pattern keep the cosines of one probe from adding up anywhere.
        signs = np.where(orders**2 * np.sqrt(0.5) % 1 < 0.5, 1.0, -1.0)
        spectra = np.zeros((self.n_slots, counts.sum()))
        spectra[orders, starts[band] + (orders - self.edges[band]) % n_probes] = signs
        probes = np.asarray(fft.idct(spectra, axis=0, norm="ortho", overwrite_x=True))
        return probes if self.slots.size == self.n_slots else probes[self.slots], starts

    def by_source(self, squares: Floats) -> Floats:
        """Turn `(rows, probes)` squares of the probes into their expectation for each band."""
        return np.add.reduceat(squares, self.first_probes, axis=1)

    def cosines(self, values: Floats) -> Floats:
        return zero_filled_cosines(values, self.slots, self.n_slots)

    def power(self, cosines: Floats) -> Floats:
        bands = map(slice, self.edges[:-1], self.edges[1:])
        return np.array([np.einsum("kv,kv->v", cosines[band], cosines[band]) for band in bands])


class Minque(BandSpectra):
    """The variances of `(sums, frames)` weights on the frames."""

    def __init__(
        self,
        weights: Floats,
        vectors: Floats,
        slots: Indices,
        n_slots: int,
        passed: slice | None = None,
    ) -> None:
        of_weights = zero_filled_cosines(weights.T, slots, n_slots)
        super().__init__(np.sum(of_weights**2, axis=1), vectors, slots, n_slots, passed)
        self.loadings = self.power(of_weights).T  # how much of each band's noise a sum takes up

    def variances(self, residual_cosines: Floats) -> Variances:
        power, loadings = self.power(residual_cosines), self.loadings
        spectra, rough = self.to_spectra @ power, power / self.counts
        plain = loadings @ rough
        values = np.maximum(loadings @ spectra, LEAST_SHARE * plain)
        # Welch's (1947) form of Satterthwaite's count, which allows for the bands being estimates.
        dof = plain**2 / (loadings**2 @ (rough**2 / (self.counts + 2))) - 2
        return Variances(values, np.clip(dof, 1, self.counts.sum()), spectra)
