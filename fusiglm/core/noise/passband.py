"""The band of frequencies that is left in data that were filtered in time.

A low-pass filter shows as a fall that is both steep and deep, from a level that is broad: a peak of
vasomotion is narrow, and falls only to the floor of the other noise. A high-pass filter shows as
any clear fall towards the slowest frequencies, where haemodynamic noise is strongest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import fft
from scipy.special import digamma

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.errors import InputError

# "auto", "full", or the lowest and highest frequency in hertz.
Passband: TypeAlias = str | Sequence[float]

_DECIBELS = 10 / np.log(10)
# A low-pass filter's fall in decibels: within about an octave, at the band's edge, and in all.
_CLIFF, _EDGE, _DEPTH = 15.0, 9.0, 35.0
# A shallower one goes on falling by this much, or has a null this deep, as a moving average does.
_BELOW_FLOOR, _NULL = 6.0, 8.0
# A high-pass filter's fall: at the slowest cosines, and at the band's edge.
_LOW_FALL, _LOW_EDGE = 12.0, 3.0
# A peak of fewer octaves than this is no passband.
_BROAD = 1.5
# The share of the run that is tapered at each end.
_TAPERED = 0.3
_NEAR_THE_DRIFTS = 1.2
# Residuals with this many times the data's own power in a stopband have it from the design.
_LEAKED = 2.0
# Below this, what is left in a stopband comes from the run's ends, and is not steady noise.
_LEAST_LEVEL = 1e-2
_FEWEST_COSINES = 16


def log_bands(first: int, stop: int, narrowest: int, ratio: float) -> Indices:
    """Return the edges of bands that widen by `ratio`, none of them below `narrowest`."""
    edges = [first]
    while (edge := max(edges[-1] + narrowest, int(edges[-1] * ratio))) <= stop - narrowest:
        edges.append(edge)
    return np.array([*edges, stop])


def pooled_level(cosines: Floats, edges: Indices) -> Floats:
    """Return each band's typical log power, over voxels of any amplitude."""
    counts = np.diff(edges)
    power = np.add.reduceat(cosines[: edges[-1]] ** 2, edges[:-1], axis=0)
    power /= power.sum(axis=0)
    return np.log(np.maximum(power, 1e-30)).mean(axis=1) - digamma(counts / 2)


def _log_shares(part: Floats, whole: Floats, edges: Indices) -> Floats:
    """Return the typical log, over voxels, of the share of each band's power that `part` has."""
    own, total = (
        np.add.reduceat(each[: edges[-1]] ** 2, edges[:-1]) + 1e-30 for each in (part, whole)
    )
    return np.asarray(np.log(own / total).mean(axis=1))


def stopband_levels(cosines: Floats, high: int) -> Floats:
    """Return the power of each cosine from `high` up, over that of those just below."""
    if high == len(cosines):
        return np.empty(0)
    edges = np.r_[high - max(high // 16, 4), log_bands(high, len(cosines), 4, 1.03)]
    level = pooled_level(cosines, edges)
    return np.repeat(np.exp(level[1:] - level[0]), np.diff(edges[1:])).clip(_LEAST_LEVEL, None)


@dataclass(frozen=True)
class _Spectrum:
    edges: Indices
    level: Floats  # decibels

    @classmethod
    def of(cls, cosines: Floats, first: int, narrowest: int) -> "_Spectrum":
        edges = log_bands(first, len(cosines), narrowest, 2 ** (1 / 10))
        return cls(edges, pooled_level(cosines, edges) * _DECIBELS)

    @property
    def octave(self) -> Floats:
        return np.log2((self.edges[:-1] + self.edges[1:]) / 2)

    def without_peaks(self) -> Floats:
        """Return the highest level that is held over a broad range around each band."""
        near = np.abs(self.octave[:, None] - self.octave) <= _BROAD / 2
        held = np.where(near, self.level, np.inf).min(axis=1)
        return np.asarray(np.where(near, held, -np.inf).max(axis=1))


def _tapered(cosines: Floats, starts: Indices) -> Floats:
    """Take away the ends of a run, or of each trial, whose distortion fills a stopband."""
    stretches = np.split(fft.idct(cosines.astype(np.float32), axis=0, norm="ortho"), starts)
    for series in filter(len, stretches):
        place = (np.arange(len(series)) + 0.5) / len(series)
        series -= series.mean(axis=0)
        ramp = np.minimum(np.minimum(place, 1 - place) / _TAPERED, 1)
        series *= np.sin(np.pi / 2 * ramp)[:, None] ** 2
    return np.asarray(fft.dct(np.concatenate(stretches), axis=0, norm="ortho"))


def _is_a_floor(spectrum: _Spectrum, band: int, reference: float) -> bool:
    """Say whether what follows a fall is ordinary noise: flat, not far down, and without nulls."""
    level, octave = spectrum.level, spectrum.octave
    floor = np.median(level[octave >= octave[-1] - 1])
    if floor < reference - _DEPTH or level[band:].min() < floor - _BELOW_FLOOR:
        return False
    apart = octave - octave[band:, None]
    sides = [np.where(abs(apart + shift) <= 0.2, level, -np.inf).max(1) for shift in (0.2, -0.2)]
    return not (np.minimum(*sides) - level[band:] > _NULL).any()


def _upper_edges(tapered: Floats, first: int) -> Iterator[int]:
    """Yield, from the lowest up, the cosines at which a low-pass filter seems to start."""
    spectrum = _Spectrum.of(tapered, first, max(2, _FEWEST_COSINES // tapered.shape[1]))
    level, octave, broad = spectrum.level, spectrum.octave, spectrum.without_peaks()
    for band in np.flatnonzero(np.maximum.accumulate(broad) - level > _CLIFF):
        behind = octave[band] - octave[:band]
        before = np.flatnonzero((behind >= 0.4) & (behind <= 1.4))
        if not before.size:
            continue
        reference = float(np.median(broad[before]))
        fall = reference - level
        if fall[band] > _CLIFF and np.median(fall[band:]) > _EDGE:
            edge = int(np.flatnonzero(fall[:band] <= _EDGE)[-1]) + 1
            if not _is_a_floor(spectrum, edge, reference):
                yield int(spectrum.edges[edge])


@dataclass(frozen=True)
class BandEvidence:
    """The cosines of a sample of voxels, and what else bears on their band."""

    data: Floats
    residuals: Floats
    noise: Floats  # those without any misfit, which is smooth enough to pass for a filter
    starts: Indices  # where each trial but the first begins
    slowest: int  # the first cosine that the drifts leave
    typical: int  # half of the responses' power is below this cosine

    @cached_property
    def _tapered_data(self) -> Floats:
        return _tapered(self.data, self.starts)

    def _upper_edge(self, tapered: Floats) -> int | None:
        edges = list(_upper_edges(tapered, self.slowest))
        # Nobody filters the responses away. A fall below them is more likely that of jumps.
        return next((edge for edge in edges if edge > self.typical), edges[0] if edges else None)

    def upper_edge(self) -> int:
        if edge := self._upper_edge(_tapered(self.noise, self.starts)):
            return edge
        # Columns that were not filtered, such as those of FIR, leak into the residuals' stopband.
        if edge := self._upper_edge(self._tapered_data):
            data = self._tapered_data[edge:] ** 2
            left = _tapered(self.residuals, self.starts)[edge:] ** 2
            if np.median(left.mean(axis=1) / data.mean(axis=1)) > _LEAKED:
                return edge
        return len(self.data)

    def lower_edge(self) -> int:
        narrowest = max(3, _FEWEST_COSINES // 2 // self.data.shape[1])
        whole = _tapered(self.data, self.starts[:0]) if self.starts.size else self._tapered_data
        spectrum = _Spectrum.of(whole, 2, narrowest)
        passed = spectrum.without_peaks().max()
        if spectrum.level[0] > passed - _LOW_FALL:
            return 0
        # A strong response in most voxels also rises far above the slowest cosines.
        residuals = _tapered(self.residuals, self.starts[:0])
        shares = _log_shares(residuals, whole, spectrum.edges) * _DECIBELS
        noise = _Spectrum(spectrum.edges, spectrum.level + np.minimum(shares, 0))
        if spectrum.level[0] > noise.without_peaks().max() - _LOW_FALL:
            return 0
        edge = int(spectrum.edges[np.argmax(spectrum.level > passed - _LOW_EDGE)])
        # Drifts that nearly reach a filter's edge do as well as leaving its stopband out.
        return edge if edge > _NEAR_THE_DRIFTS * self.slowest + 1 else 0

    def band(self) -> tuple[int, int]:
        """Return the range of cosines that filters have spared."""
        low, high = self.lower_edge(), self.upper_edge()
        enough = high - max(low, self.slowest) >= _FEWEST_COSINES
        return (low, high) if enough else (0, len(self.data))


def given_band(passband: Passband, n_slots: int, step: float) -> tuple[int, int]:
    """Return the range of cosines that a setting other than "auto" names."""
    if isinstance(passband, str):
        return 0, n_slots
    low, high = (min(round(2 * n_slots * step * edge), n_slots) for edge in passband)
    if high - low < _FEWEST_COSINES:
        raise InputError(
            f"passband {list(passband)} leaves too little of a run of {n_slots * step:g} s at "
            f"{1 / step:.3g} Hz. Give a wider band in hertz, below half that rate."
        )
    return low, high
