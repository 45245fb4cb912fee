"""A stream made ready for any noise model, and for the tests of its response."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.design.flexible import FlexibleColumns, Responses, find_responses
from fusiglm.core.design.stream import Stream
from fusiglm.core.noise.passband import Passband
from fusiglm.core.numerics.basis import Basis, orthonormal_mix, orthonormalise
from fusiglm.core.numerics.series import Series

_SAMPLE = 64
# A quiet voxel's misfit is less than this many times its noise, in sums of squares.
_QUIET = 0.6


@dataclass(frozen=True)
class FrameWeights:
    """Weights for the kept frames, and the orthonormal columns that are spared them.

    A weighted constant takes on the task's shape, so that the slowest noise then counts against
    the effect. That is right only if this noise also follows the task.
    """

    values: Floats
    spared: Floats
    rough: bool  # whether the slow noise follows the task far more than the fast

    def __call__(self, columns: Floats) -> Floats:
        steady = self.spared @ (self.spared.T @ columns)
        return steady + self.values[:, None] * (columns - steady)


@dataclass(frozen=True)
class Problem:
    stream: Stream
    series: Series
    basis: Basis
    responses: Responses
    flexible: FlexibleColumns
    passband: Passband = "auto"
    weights: FrameWeights | None = None
    joins: tuple[int, ...] = ()  # the frames from which further columns give new baselines
    n_jumps_left: int = 0  # the jumps that could not have one

    @classmethod
    def of(
        cls,
        data: Array,
        stream: Stream,
        names: Sequence[str],
        *,
        conditions: Collection[str],
        nuisance: Collection[str],
        ranking: Indices | None,
        passband: Passband,
    ) -> "Problem":
        """`conditions` and `nuisance` name the design's columns whose roles are known."""
        series = Series(data, np.flatnonzero(stream.kept), stream.voxels, ranking)
        responses = find_responses(names, stream.design, conditions, nuisance)
        flexible = FlexibleColumns.of(stream.design, responses, stream.clock, stream.kept)
        basis = orthonormalise(stream.design[stream.kept])
        return cls(stream, series, basis, responses, flexible, passband)

    @property
    def starts(self) -> Indices:
        """The first frame of each trial but the first."""
        return np.union1d(self.stream.clock.breaks, self.joins).astype(np.intp)

    def take(self, places: Indices) -> "Problem":
        series = self.series.take(places)
        return replace(self, stream=replace(self.stream, voxels=series.voxels), series=series)

    def widened(self, columns: Floats) -> "Problem":
        """Return the problem with more nuisance columns, after the others."""
        stream = replace(self.stream, design=np.c_[self.stream.design, columns])
        return replace(self, stream=stream, basis=orthonormalise(stream.design[stream.kept]))

    @np.errstate(all="ignore")
    def sample(self) -> Floats:
        """Return the values of a few voxels that hold noise, less their first."""
        for count in (_SAMPLE, 16 * _SAMPLE):
            some = self.series.take(self.series.sample(count))
            values = some.read(some.first())
            left = values - self.basis.vectors @ (self.basis.vectors.T @ values)
            noisy = np.flatnonzero(np.sum(left**2, axis=0) > 1e-13 * np.sum(values**2, axis=0))
            if 2 * noisy.size >= min(_SAMPLE, self.series.voxels.size):
                break
        return values[:, noisy[some.take(noisy).sample(_SAMPLE)]]

    @cached_property
    def _span(self) -> Floats:
        columns = np.hstack([self.basis.vectors, self.flexible.common])
        return columns @ orthonormal_mix(columns)

    def beyond_responses(self, values: Floats) -> Floats:
        """Return what neither the design nor the flexible columns fit, by least squares."""
        return values - self._span @ (self._span.T @ values)

    def quiet_sample(self) -> Floats:
        """Return the sample without the voxels that have a large misfit.

        The flexible columns leave a little of it, which would pass for a disturbance. If conditions
        share those columns they leave more, and then any strong response counts.
        """
        sample, vectors = self.sample(), self.basis.vectors
        gamma, left = vectors.T @ sample, np.sum(self.beyond_responses(sample) ** 2, axis=0)
        doubtful = np.sum((sample - vectors @ gamma) ** 2, axis=0) - left
        if self.flexible.shared and self.responses.main.size > 1:
            responses = np.linalg.qr(self.basis.columns.to_theta[self.responses.whole].T)[0]
            doubtful += np.sum((responses.T @ gamma) ** 2, axis=0)
        return sample[:, doubtful < _QUIET * left]
