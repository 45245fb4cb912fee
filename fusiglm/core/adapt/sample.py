"""The sample of voxels from which the form of the "auto" noise model is chosen."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.errors import InputError
from fusiglm.core.noise.cosine_design import CosineDesign
from fusiglm.core.numerics.blocks import sum_and_squares
from fusiglm.core.preparation.slice_group import SliceGroup

# With fewer voxels than this a lower order cannot be shown to fit, and the highest is kept.
FEWEST_TO_POOL = 48
_MOST_VOXELS, _MOST_VALUES = 512, 2**22


def standardised(columns: Array) -> Array:
    """Return columns with a standard deviation of one."""
    mean, square = sum_and_squares(columns) / len(columns)
    return columns / np.sqrt(np.maximum(square - mean**2, 1e-60)).astype(columns.dtype)


@dataclass(frozen=True)
class VoxelSample:
    """Series over the kept frames, scaled so that least squares leaves each a variance of one."""

    values: Array
    gamma: Floats  # (rank, voxels): their coefficients, after any weighting of frames
    residuals: Array

    @classmethod
    def draw(
        cls, group: SliceGroup, design: CosineDesign, dtype: type, n_jobs: int | None
    ) -> "VoxelSample":
        n_frames, vectors = group.series.frames.size, group.basis.vectors
        most = int(np.clip(_MOST_VALUES // n_frames, 2 * FEWEST_TO_POOL, _MOST_VOXELS))
        values = group.sample(most, dtype, n_jobs)
        if not values.size:
            raise InputError(
                "no voxel holds any noise to model: all are constant, not finite, or fitted "
                "exactly. Check the recording and its mask, or use noise_model='ols' for "
                "noise-free data."
            )
        gamma, residuals = design.least_squares(values.copy())
        plain = values - vectors @ (vectors.T @ values) if design.weights else residuals
        scale = np.sqrt((n_frames - group.basis.rank) / sum_and_squares(plain)[1])
        for array in (values, gamma, residuals):
            array *= scale.astype(array.dtype)
        return cls(values, gamma, residuals)


@dataclass(frozen=True)
class SampleSpectra:
    """The sample as `(cosines, voxels)`."""

    residuals: Array
    gap_class: Indices
    gamma: Floats  # of the regressors alone, without the drifts


@dataclass(frozen=True)
class SampleNoise:
    """Those residuals without their HRF mismatch."""

    cosines: Array
    gap_class: Indices
    mismatched: Flags
    further_ratios: Floats
