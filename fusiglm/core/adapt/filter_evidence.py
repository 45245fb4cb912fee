"""The mean spectrum of a sample of voxels, in which a filter over time would show."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.noise.cosines import log_bands, pooled_level, to_cosines
from fusiglm.core.numerics.blocks import by_voxels

DECIBELS = 10 / np.log(10)
FEWEST_COSINES = 16
# A peak of fewer octaves than this is no passband.
_BROAD = 1.5
# The share of the run that is tapered at each end, and the share of steady power that this leaves.
_TAPERED = 0.3
TAPER_POWER = 1 - 2 * _TAPERED * 5 / 8


@dataclass(frozen=True)
class Spectrum:
    edges: Indices
    level: Floats  # decibels

    @classmethod
    def of(cls, cosines: Array, first: int, narrowest: int) -> "Spectrum":
        edges = log_bands(first, len(cosines), narrowest, 2 ** (1 / 10))
        return cls(edges, pooled_level(cosines, edges) * DECIBELS)

    @property
    def octave(self) -> Floats:
        return np.log2((self.edges[:-1] + self.edges[1:]) / 2)

    def without_peaks(self) -> Floats:
        """Return the highest level that is held over a broad range around each band."""
        near = np.abs(self.octave[:, None] - self.octave) <= _BROAD / 2
        held = np.where(near, self.level, np.inf).min(axis=1)
        return np.asarray(np.where(near, held, -np.inf).max(axis=1))


def _tapered_cosines(values: Array, starts: Indices) -> Array:
    frames = values.astype(np.float32)
    for series in filter(len, np.split(frames, starts)):
        place = (np.arange(len(series)) + 0.5) / len(series)
        series -= series.mean(axis=0)
        ramp = np.minimum(np.minimum(place, 1 - place) / _TAPERED, 1)
        series *= np.sin(np.pi / 2 * ramp).astype(np.float32)[:, None] ** 2
    return to_cosines(frames, overwrite=True)


@dataclass(frozen=True)
class FilterEvidence:
    """A sample's series with their gaps filled, and what else bears on their band."""

    values: Array  # as they were recorded, in the kept frames
    data: Array
    residuals: Array
    noise: Array  # those without any HRF mismatch, which is smooth enough to pass for a filter
    starts: Indices  # where each trial but the first begins
    slowest: int  # the first cosine that the drifts leave
    response_power: Floats  # in each cosine
    n_jobs: int | None

    def tapered(self, series: Array, *, by_trial: bool = True) -> Array:
        """Return cosines without the ends of the run, or of each trial, which fill a stopband."""
        starts = self.starts if by_trial else self.starts[:0]
        return by_voxels(partial(_tapered_cosines, starts=starts), series, self.n_jobs)

    @cached_property
    def tapered_data(self) -> Array:
        return self.tapered(self.data)
