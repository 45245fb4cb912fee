"""Linear algebra on one small symmetric matrix per voxel.

A stack of matrices is stored as `(n (n + 1) / 2, voxels)`: lower triangles row by row, with the
voxels last so that every inner loop runs across them and vectorises.
"""

from functools import cache

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.numerics.jit import kernel


@cache
def _triangle(n: int) -> tuple[Indices, Indices]:
    return np.tril_indices(n)


def side(length: int) -> int:
    return int((np.sqrt(8 * length + 1) - 1) / 2 + 0.5)


def pack(matrices: Floats) -> Floats:
    """Return the lower triangles of `(..., n, n)` matrices as `(..., n (n + 1) / 2)`."""
    rows, columns = _triangle(matrices.shape[-1])
    return np.ascontiguousarray(matrices[..., rows, columns])


@cache
def _places(n: int) -> Indices:
    """Return where each entry of a matrix lies in its packed triangle."""
    rows, columns = _triangle(n)
    places = np.empty((n, n), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    return places


def unpack(triangles: Floats) -> Floats:
    """Undo `pack`."""
    return triangles.take(_places(side(triangles.shape[-1])), axis=-1)


def outer(vectors: Floats) -> Floats:
    """Return the packed outer product of each column of `(n, voxels)` with itself."""
    count, width = vectors.shape
    stack = np.zeros((count * (count + 1) // 2, width))
    add_outer(stack, np.ascontiguousarray(vectors, np.float64), 1.0)
    return stack


def doubled(triangles: Floats) -> Floats:
    """Weight `(..., packed)` matrices A so that `doubled(A) @ B` is the trace of A B."""
    rows, columns = _triangle(side(triangles.shape[-1]))
    return triangles * np.where(rows == columns, 1.0, 2.0)


def diagonal(stack: Floats) -> Floats:
    rows, columns = _triangle(side(len(stack)))
    return stack[rows == columns]


@kernel("f8[2]! i8")
def cholesky(stack: Floats, n: int) -> None:
    """Overwrite each matrix with its Cholesky factor, whose diagonal is stored inverted."""
    width = stack.shape[1]
    entry = np.empty(width)
    for i in range(n):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other, fours = j * (j + 1) // 2, j - j % 4
            for v in range(width):
                entry[v] = stack[row + j, v]
            for k in range(0, fours, 4):
                a, b = row + k, other + k
                for v in range(width):
                    first = stack[a, v] * stack[b, v] + stack[a + 1, v] * stack[b + 1, v]
                    second = stack[a + 2, v] * stack[b + 2, v] + stack[a + 3, v] * stack[b + 3, v]
                    entry[v] -= first + second
            for k in range(fours, j):
                for v in range(width):
                    entry[v] -= stack[row + k, v] * stack[other + k, v]
            if j < i:
                for v in range(width):
                    stack[row + j, v] = entry[v] * stack[other + j, v]
            else:
                for v in range(width):
                    stack[row + j, v] = 1.0 / np.sqrt(entry[v])


@kernel("f8[2] f8[2]!")
def forward(factor: Floats, vectors: Floats) -> None:
    """Overwrite `(n, voxels)` vectors b with the solution of L x = b."""
    n, width = vectors.shape
    for i in range(n):
        row, x = i * (i + 1) // 2, vectors[i]
        for k in range(i):
            a, b = factor[row + k], vectors[k]
            for v in range(width):
                x[v] -= a[v] * b[v]
        a = factor[row + i]
        for v in range(width):
            x[v] *= a[v]


@kernel("f8[2] f8[2]!")
def backward(factor: Floats, vectors: Floats) -> None:
    """Overwrite `(n, voxels)` vectors b with the solution of L' x = b."""
    n, width = vectors.shape
    for i in range(n - 1, -1, -1):
        row, x = i * (i + 1) // 2, vectors[i]
        a = factor[row + i]
        for v in range(width):
            x[v] *= a[v]
        for k in range(i):
            a, b = factor[row + k], vectors[k]
            for v in range(width):
                b[v] -= a[v] * x[v]


@kernel("f8[2]! f8[2] f8")
def add_outer(stack: Floats, vectors: Floats, weight: float) -> None:
    """Add `weight` times the outer product of each voxel's vector."""
    n, width = vectors.shape
    for i in range(n):
        a = vectors[i]
        for j in range(i + 1):
            entry, b = stack[i * (i + 1) // 2 + j], vectors[j]
            for v in range(width):
                entry[v] += weight * a[v] * b[v]


@kernel("f8[2] f8[2]! i8")
def invert_into(factor: Floats, inverse: Floats, n: int) -> None:
    """Fill the inverse from its last row upward, by Takahashi's recurrence."""
    width = factor.shape[1]
    entry, of_factor, of_inverse = np.empty(width), np.empty(n, np.intp), np.empty(n, np.intp)
    for j in range(n - 1, -1, -1):
        pivot, fours = j * (j + 1) // 2 + j, n - (n - j - 1) % 4
        for i in range(n - 1, j - 1, -1):
            for k in range(j + 1, n):
                of_factor[k] = k * (k + 1) // 2 + j
                of_inverse[k] = max(i, k) * (max(i, k) + 1) // 2 + min(i, k)
            for v in range(width):
                entry[v] = factor[pivot, v] if i == j else 0.0
            for k in range(j + 1, fours, 4):
                a, b, c, d = of_factor[k], of_factor[k + 1], of_factor[k + 2], of_factor[k + 3]
                p, q, r, s = of_inverse[k], of_inverse[k + 1], of_inverse[k + 2], of_inverse[k + 3]
                for v in range(width):
                    first = factor[a, v] * inverse[p, v] + factor[b, v] * inverse[q, v]
                    entry[v] -= first + factor[c, v] * inverse[r, v] + factor[d, v] * inverse[s, v]
            for k in range(fours, n):
                a, p = of_factor[k], of_inverse[k]
                for v in range(width):
                    entry[v] -= factor[a, v] * inverse[p, v]
            for v in range(width):
                inverse[i * (i + 1) // 2 + j, v] = entry[v] * factor[pivot, v]


def factorise(stack: Floats) -> Floats:
    """Return Cholesky factors, in the memory of `stack`. A singular matrix gives NaN or inf."""
    stack = np.ascontiguousarray(stack)
    cholesky(stack, side(len(stack)))
    return stack


def solve(factor: Floats, vectors: Floats) -> Floats:
    """Solve L L' x = b for `(n, voxels)` vectors, or for one `(n, 1)` vector in all voxels."""
    solution = half_solve(factor, vectors)
    backward(factor, solution)
    return solution


def half_solve(factor: Floats, vectors: Floats) -> Floats:
    solution = np.empty((len(vectors), factor.shape[1]))
    solution[:] = vectors
    forward(factor, solution)
    return solution


def invert(factor: Floats) -> Floats:
    inverse = np.empty_like(factor)
    invert_into(factor, inverse, side(len(factor)))
    return inverse


def sandwich(factor: Floats, rows: Floats) -> Floats:
    """Return C M⁻¹ C' as `(voxels, q, q)`, for shared rows C and each voxel's factor of M."""
    halves = np.array([half_solve(factor, row[:, None]) for row in rows])
    return np.einsum("inv,jnv->vij", halves, halves)
