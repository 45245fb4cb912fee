"""Arithmetic on `(frames, voxels)` blocks, in the block's own precision: float32 or float64.

Whatever is reduced over frames comes back as float64.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg  # noqa: F401  The kernels call its BLAS, so it must be loaded to be limited.

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.numerics.jit import kernel
from fusiglm.core.numerics.threads import map_blocks

# The voxels of a sample that are worked on together.
SAMPLE_BLOCK = 136
# A product of so many rows stays in the cache while it is used.
_ROWS = 128


def product(matrix: Floats, block: Array) -> Floats:
    return (matrix.astype(block.dtype, copy=False) @ block).astype(np.float64, copy=False)


def _like(block: Array, *matrices: Floats) -> list[Array]:
    return [np.ascontiguousarray(matrix, block.dtype) for matrix in matrices]


@kernel("f4[2]! f4[2] f4[2]", "f8[2]! f8[2] f8[2]")
def _subtract(block: Array, columns: Array, amounts: Array) -> None:
    for start in range(0, len(block), _ROWS):
        fitted = np.dot(columns[start : start + _ROWS], amounts)
        for t in range(len(fitted)):
            row = block[start + t]
            for v in range(row.size):
                row[v] -= fitted[t, v]


def less(block: Array, columns: Floats, amounts: Floats, *, overwrite: bool = False) -> Array:
    """Return `block - columns @ amounts`."""
    block = np.ascontiguousarray(block) if overwrite else block.copy()
    _subtract(block, *_like(block, columns, amounts))
    return block


@kernel("f4[2] f8[2]!", "f8[2] f8[2]!")
def _add_powers(block: Array, sums: Floats) -> None:
    for t in range(block.shape[0]):
        for v in range(block.shape[1]):
            value = np.float64(block[t, v])
            sums[0, v] += value
            sums[1, v] += value * value


def sum_and_squares(block: Array) -> Floats:
    """Return each voxel's sum and sum of squares, as `(2, voxels)`."""
    sums = np.zeros((2, block.shape[1]))
    _add_powers(np.ascontiguousarray(block), sums)
    return sums


@kernel("f4[2] f4[2] f4[2] f8[2] f8[2]!", "f8[2] f8[2] f8[2] f8[2] f8[2]!")
def _add_weighted_squares(
    block: Array, columns: Array, amounts: Array, weights: Floats, sums: Floats
) -> None:
    for start in range(0, len(block), _ROWS):
        fitted = np.dot(columns[start : start + _ROWS], amounts)
        for t in range(len(fitted)):
            row, first, second = block[start + t], weights[0, start + t], weights[1, start + t]
            for v in range(row.size):
                left = np.float64(row[v] - fitted[t, v])
                sums[0, v] += first * left * left
                sums[1, v] += second * left * left


def weighted_squares(block: Array, columns: Floats, amounts: Floats, weights: Floats) -> Floats:
    """Return two sums of the squares of `block - columns @ amounts`, for `(2, frames)` weights."""
    sums = np.zeros((2, block.shape[1]))
    _add_weighted_squares(*_like(block, block, columns, amounts), weights, sums)
    return sums


def by_voxels(function: Callable[[Array], Array], values: Array, n_jobs: int | None) -> Array:
    """Apply a function of each voxel's own series to a sample of voxels, on threads."""
    parts = map_blocks(lambda v: function(values[:, v]), values.shape[1], SAMPLE_BLOCK, n_jobs)
    return np.hstack(parts) if parts else function(values)
