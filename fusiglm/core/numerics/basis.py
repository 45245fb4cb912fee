"""A design reduced to an orthonormal basis, and what can be estimated from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.errors import InputError, NotEstimableError, listing
from fusiglm.core.numerics.spans import nonzero_extents

_NEGLIGIBLE = 1e-7
# A column adds nothing to others if no more than this share of its length lies outside them.
_REDUNDANT = 1e-6
_DISTINCT = 1e-5
# From this many columns that do not overlap, it pays to keep them out of a factorisation.
_MANY_DISJOINT = 24


@dataclass(frozen=True)
class ColumnMap:
    """How a design's columns relate to its orthonormal basis."""

    to_theta: Floats  # (columns, rank): basis coefficients to column coefficients
    null: Floats  # (columns, columns - rank): combinations of columns that are zero
    constant: Floats  # (columns,): the coefficients that give a column of ones, else NaN

    @property
    def has_constant(self) -> bool:
        return bool(np.isfinite(self.constant).all())

    def non_estimable(self, contrast: Floats) -> Flags:
        """Flag, for each row, the null combinations that keep it from being estimable."""
        return np.abs(contrast @ self.null) > _NEGLIGIBLE * (np.abs(contrast) @ np.abs(self.null))

    def first(self, count: int) -> "ColumnMap":
        """Return the map of the first columns alone."""
        return ColumnMap(self.to_theta[:count], self.null[:count], self.constant[:count])

    def rows(self, contrast: Floats, names: Sequence[str] | None = None) -> Floats:
        """Return a contrast in basis coordinates, if the design can estimate it."""
        null = self.non_estimable(contrast)
        if null.any():
            involved = np.flatnonzero(self.null[:, null.any(axis=0)].any(axis=1))
            labels = [names[index] if names else f"column {index}" for index in involved.tolist()]
            raise NotEstimableError(
                f"the contrast is not estimable: {listing(labels)} are empty or collinear. "
                "Remove a redundant column, or test a difference that the design can tell apart."
            )
        return contrast @ self.to_theta


@dataclass(frozen=True)
class Basis:
    """Orthonormal vectors that span a design's columns."""

    vectors: Floats  # (frames, rank)
    columns: ColumnMap

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[1])

    def rotated(self, rotation: Floats) -> "Basis":
        columns = replace(self.columns, to_theta=self.columns.to_theta @ rotation)
        return Basis(self.vectors @ rotation, columns)

    def mapped(self, function: Callable[[Floats], Floats]) -> "Basis":
        """Return the basis of the design after a linear function of its columns."""
        vectors, triangle = np.linalg.qr(function(self.vectors))
        to_theta = np.linalg.solve(triangle.T, self.columns.to_theta.T).T
        return Basis(vectors, replace(self.columns, to_theta=to_theta))

    def added_by(self, columns: Floats) -> Floats:
        """Return orthonormal vectors for what some further columns add to the design."""
        beyond = columns - self.vectors @ (self.vectors.T @ columns)
        return beyond @ orthonormal_mix(beyond, np.linalg.norm(columns, axis=0))


def _disjoint_spans(design: Floats) -> dict[int, slice]:
    """Return as many columns as possible whose stretches of non-zero rows do not overlap."""
    if design.shape[1] < _MANY_DISJOINT:
        return {}
    starts, stops = nonzero_extents(design)
    spans, free_from = {}, 0
    for column in np.argsort(stops, kind="stable").tolist():
        if starts[column] >= free_from and design[starts[column], column] != 0:
            spans[column], free_from = slice(starts[column], stops[column]), stops[column]
    return spans if len(spans) >= _MANY_DISJOINT else {}


def _factor(design: Floats, spans: dict[int, slice]) -> tuple[Floats, Floats]:
    """Return QR, but for the order of the columns. Those of `spans` stay zero outside them.

    They are orthogonal already, like the baselines of segments, and only need scaling.
    """
    others = np.setdiff1d(np.arange(design.shape[1]), list(spans))
    rest = design[:, others]
    vectors = np.zeros((len(design), len(spans) + min(rest.shape)), order="F")
    root = np.zeros((vectors.shape[1], design.shape[1]))
    for place, (column, rows) in enumerate(spans.items()):
        root[place, column] = np.linalg.norm(design[rows, column])
        unit = vectors[rows, place] = design[rows, column] / root[place, column]
        for _ in range(2):  # The second pass of Gram-Schmidt removes the rounding of the first.
            amounts = unit @ rest[rows]
            root[place, others] += amounts
            rest[rows] -= np.outer(unit, amounts)
    vectors[:, len(spans) :], root[len(spans) :, others] = np.linalg.qr(rest)
    return vectors, root


def orthonormalise(design: Floats) -> Basis:
    """Factor a design. Its rank does not depend on the units of its columns."""
    if design.ndim != 2 or not np.isfinite(design).all() or not design.any():
        raise InputError("a design must be a 2-D array of finite numbers, not all of them zero.")
    # Powers of two rescale without rounding.
    scale = np.ldexp(1.0, np.frexp(np.linalg.norm(design, axis=0))[1])[:, None]
    spans = _disjoint_spans(design)
    vectors, triangle = (
        _factor(design / scale.T, spans) if spans else np.linalg.qr(design / scale.T)
    )
    left, singular, right = np.linalg.svd(triangle)
    rank = int(np.sum(singular > singular[0] * max(*design.shape, 50) * np.finfo(float).eps))
    null = _sparse_null(right[rank:].T) / scale
    if rank == design.shape[1]:
        to_theta = np.linalg.solve(triangle, np.eye(rank)) / scale
    else:
        vectors = vectors @ left[:, :rank]
        to_theta = right[:rank].T / singular[:rank] / scale
        free = np.linalg.qr(null)[0]
        to_theta -= free @ (free.T @ to_theta)
    return Basis(vectors, ColumnMap(to_theta, null, _constant(design, vectors, to_theta, null)))


def compressed(design: Floats) -> Floats:
    """Return no more rows than columns, with the same cross-products as the design's."""
    if spans := _disjoint_spans(design):
        return _factor(design, spans)[1]
    return np.asarray(np.linalg.qr(design, mode="r"), np.float64)


def _dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def orthonormal_mix(columns: Floats, sizes: Floats | None = None) -> Floats:
    """Return the mixing that makes columns orthonormal, without those that add next to nothing.

    That is judged against `sizes`, their lengths before anything was projected out of them. The
    columns may be a sparse array.
    """
    if not columns.size:
        return np.empty((columns.shape[1], 0))
    # Cross-products are several times quicker than QR, and exact enough for distinct columns.
    gram = _dense(columns.T @ columns)
    sizes = np.sqrt(np.diag(gram)) if sizes is None else sizes
    sizes = np.where(sizes > 0, sizes, 1.0)
    squares, mix = np.linalg.eigh(gram / np.outer(sizes, sizes))
    if squares[0] > _DISTINCT * max(squares[-1], 1.0):
        return mix / np.sqrt(squares) / sizes[:, None]
    _, singular, right = np.linalg.svd(compressed(_dense(columns) / sizes), full_matrices=False)
    real = singular > _REDUNDANT
    return right[real].T / singular[real] / sizes[:, None]


def with_ridge(grams: Floats) -> Floats:
    """Make a stack of Gram matrices invertible, even if a column is empty or repeats another."""
    ridge = 1e-10 * np.trace(grams, axis1=1, axis2=2) + np.finfo(float).tiny
    return grams + ridge[:, None, None] * np.eye(grams.shape[1])


def _sparse_null(null: Floats) -> Floats:
    """Reduce null vectors to echelon form, so that each involves only its own columns."""
    null = null.copy()
    for index in range(null.shape[1]):
        pivot = np.argmax(np.abs(null[:, index]))
        vector = null[:, index] / null[pivot, index]
        null -= np.outer(vector, null[pivot])
        null[:, index] = vector
    return np.where(np.abs(null) > _NEGLIGIBLE, null, 0.0)


def _constant(design: Floats, vectors: Floats, to_theta: Floats, null: Floats) -> Floats:
    flat = np.flatnonzero((design == design[0]).all(axis=0) & (design[0] != 0) & ~null.any(axis=1))
    if flat.size:
        return np.eye(1, design.shape[1], flat[0])[0] / design[0, flat[0]]
    projection = vectors.sum(axis=0)
    if np.abs(vectors @ projection - 1).max() < 1e-11:
        return to_theta @ projection
    return np.full(design.shape[1], np.nan)


def independent_rows(contrast: Floats, baseline: float) -> list[int]:
    """Return the rows of an F contrast that the rows before them do not already imply."""
    unit = contrast / np.maximum(np.abs(contrast).max(axis=0), np.finfo(float).tiny)
    kept: list[int] = []
    for index in range(len(unit)):
        if np.linalg.matrix_rank(unit[[*kept, index]]) > len(kept):
            kept.append(index)
    if not kept:
        raise InputError("a contrast's weights are all zero, so it tests nothing. Correct it.")
    if baseline and np.linalg.matrix_rank(np.c_[unit, np.ones(len(unit))]) > len(kept):
        raise InputError(
            "the rows of this F contrast depend on each other and cannot all equal the baseline. "
            "Remove the redundant rows."
        )
    return kept
