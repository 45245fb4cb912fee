"""The voxels of a run that share a clock, and so a design."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.flexible import FlexibleColumns
from fusiglm.core.design.roles import Responses
from fusiglm.core.numerics.basis import Basis, orthonormalise
from fusiglm.core.numerics.blocks import SAMPLE_BLOCK, less, sum_and_squares
from fusiglm.core.numerics.series import Series, columns_of
from fusiglm.core.numerics.threads import map_blocks

# The tests that go frame by frame use this many of the sample's voxels.
_SMALL_SAMPLE = 64
# A voxel is well fitted if its HRF mismatch is less than this share of its noise, in squares.
_SMALL_MISMATCH = 0.6
# With less than this share of its sum of squares left, a voxel is fitted exactly.
_EXACT = 1e-13


@dataclass(frozen=True)
class SliceGroup:
    number: int  # of its clock in the recording
    series: Series  # its voxels, in the kept frames
    clock: Clock
    kept: Flags
    design: Floats  # (frames, columns), censored frames included
    responses: Responses
    basis: Basis  # of the design in the kept frames
    flexible: FlexibleColumns

    @classmethod
    def of(
        cls, number: int, series: Series, clock: Clock, design: Floats, responses: Responses
    ) -> "SliceGroup":
        kept = np.isin(np.arange(len(design)), series.frames)
        flexible = FlexibleColumns.of(design, responses, clock, kept)
        return cls(
            number, series, clock, kept, design, responses, orthonormalise(design[kept]), flexible
        )

    @property
    def voxels(self) -> Indices:
        return self.series.voxels

    @property
    def slots(self) -> Indices:
        """The places of the kept frames on the clock's regular grid."""
        return self.clock.slots[self.kept]

    @property
    def seconds(self) -> float:
        """The length of the kept frames together."""
        return self.series.frames.size * self.clock.step

    def take(self, places: Indices) -> "SliceGroup":
        return replace(self, series=self.series.take(places))

    def with_design(self, design: Floats) -> "SliceGroup":
        """Return the group with other nuisance columns. Its responses keep their places."""
        return replace(self, design=design, basis=orthonormalise(design[self.kept]))

    def widened(self, columns: Floats) -> "SliceGroup":
        """Return the group with more nuisance columns, after the others."""
        return self.with_design(np.c_[self.design, columns])

    def without_flexible(self) -> "SliceGroup":
        return replace(self, flexible=FlexibleColumns.none(self.responses, self.series.frames.size))

    @np.errstate(all="ignore")
    def _read(self, series: Series, dtype: type) -> tuple[Array, Flags]:
        """Return some voxels' values, and flag those that the design does not fit exactly."""
        first, vectors = series.first(), self.basis.vectors
        values = series.read(first)
        varying = sum_and_squares(values)[1]
        if not self.basis.columns.has_constant:
            values += first
        kept: Array = values.astype(dtype)
        left = sum_and_squares(less(values, vectors, vectors.T @ values, overwrite=True))[1]
        return kept, (varying > 0) & (left > _EXACT * varying)

    def sample(self, most: int, dtype: type = np.float64, n_jobs: int | None = 1) -> Array:
        """Return the series of up to `most` voxels that hold noise, spread over the image.

        The voxels of a smaller sample are the first of a larger one. Each series is less its first
        value if the design has a constant.
        """
        some = self.series.take(self.series.sample(most))
        parts = map_blocks(
            lambda v: self._read(some.take(v), dtype), some.voxels.size, SAMPLE_BLOCK, n_jobs
        )
        values, noisy = (np.hstack(each) for each in zip(*parts, strict=True))
        if 2 * noisy.sum() >= noisy.size:
            return columns_of(values, np.flatnonzero(noisy))
        # Most of the image is background, so look further before choosing.
        for count in (16 * most, self.voxels.size):
            some = self.series.take(self.series.sample(count))
            starts = range(0, some.voxels.size, SAMPLE_BLOCK)
            blocks = (some.take(slice(start, start + SAMPLE_BLOCK)) for start in starts)
            some = some.take(np.concatenate([self._read(part, dtype)[1] for part in blocks]))
            if 2 * some.voxels.size >= noisy.size:
                break
        return self._read(some.take(some.sample(most)), dtype)[0]

    @cached_property
    def small_sample(self) -> Floats:
        return self.sample(_SMALL_SAMPLE)

    @cached_property
    def flexible_vectors(self) -> Floats:
        """Orthonormal vectors for what the flexible columns add to the design."""
        return self.basis.added_by(self.flexible.common)

    def beyond_responses(self, values: Floats) -> Floats:
        """Return what neither the design nor the flexible columns fit, by least squares."""
        for vectors in (self.basis.vectors, self.flexible_vectors):
            values = values - vectors @ (vectors.T @ values)
        return values

    def well_fitted_sample(self) -> Floats:
        """Return the small sample without the voxels that have a large HRF mismatch.

        The flexible columns leave a little of it, which would pass for a disturbance. If conditions
        share those columns they leave more, and then any strong response counts.
        """
        sample, vectors = self.small_sample, self.basis.vectors
        gamma, noise = vectors.T @ sample, np.sum(self.beyond_responses(sample) ** 2, axis=0)
        doubtful = np.sum((sample - vectors @ gamma) ** 2, axis=0) - noise
        if self.flexible.shared and self.responses.main.size > 1:
            responses = np.linalg.qr(self.basis.columns.to_theta[self.responses.whole].T)[0]
            doubtful += np.sum((responses.T @ gamma) ** 2, axis=0)
        return columns_of(sample, np.flatnonzero(doubtful < _SMALL_MISMATCH * noise))
