"""Transforms of `(3, points)` in NIfTI's world coordinates, in millimetres."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.space.sampling import linear, moved

# It turns ITK's coordinates (left, posterior, superior) into NIfTI's, and back.
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_CLOSE_MM, _MOST_STEPS = 1e-7, 200


@dataclass(frozen=True, eq=False)
class Affine:
    matrix: Array

    def __call__(self, points: Floats) -> Floats:
        return moved(self.matrix, points)

    def inverse(self) -> "Affine":
        return Affine(np.linalg.inv(self.matrix))


@dataclass(frozen=True, eq=False)
class Warp:
    """Shifts on a grid: a field of them, or the coefficients of a cubic B-spline.

    A point outside the grid stays where it is.
    """

    shifts: Floats  # (3, k, j, i)
    affine: Floats
    is_spline: bool = False

    def __call__(self, points: Floats) -> Floats:
        places = moved(np.linalg.inv(self.affine), points)
        if self.is_spline:
            return points + self._of_spline(places)
        flat = self.shifts.reshape(3, -1)
        return points + np.nan_to_num(linear(flat, self.shifts.shape[1:], places))

    def _of_spline(self, places: Floats) -> Floats:
        from scipy import ndimage

        lengths = np.array(self.shifts.shape[:0:-1])[:, None]
        # The spline holds only where all its four coefficients exist.
        valid = (((places >= 1) & (places <= lengths - 2)) | (lengths == 1)).all(axis=0)
        shifts, inner = np.zeros(places.shape), places[::-1, valid]
        for row, coefficients in zip(shifts, self.shifts, strict=True):
            row[valid] = ndimage.map_coordinates(
                coefficients, inner, prefilter=False, mode="nearest"
            )
        return shifts

    def inverse(self) -> "InverseWarp":
        return InverseWarp(self)


@dataclass(frozen=True, eq=False)
class InverseWarp:
    """Finds the point that a warp takes to each given one; NaN if there is none."""

    warp: Warp

    def __call__(self, points: Floats) -> Floats:
        found, errors = points.copy(), self.warp(points) - points
        steps = np.ones(points.shape[1])
        for _ in range(_MOST_STEPS):
            sizes = np.linalg.norm(errors, axis=0)
            if not (left := np.flatnonzero((sizes > _CLOSE_MM) & (steps > 1e-3))).size:
                break
            trial = found[:, left] - steps[left] * errors[:, left]
            missed = self.warp(trial) - points[:, left]
            found[:, left], errors[:, left] = trial, missed
            # Where the warp stretches, a whole step overshoots.
            steps[left[np.linalg.norm(missed, axis=0) > 0.95 * sizes[left]]] *= 0.7
        return np.where(np.linalg.norm(errors, axis=0) <= 1e3 * _CLOSE_MM, found, np.nan)

    def inverse(self) -> Warp:
        return self.warp


Link: TypeAlias = Affine | Warp | InverseWarp


@dataclass(frozen=True, eq=False)
class Chain:
    """Transforms that a point goes through in turn. Without any, it stays where it is."""

    links: tuple[Link, ...] = ()
    is_planar: bool = False  # whether it was made for 2-D images, and so knows nothing of z
    is_itk: bool = False  # whether it is between images as ITK reads their headers

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "Chain":
        return cls((Affine(matrix),))

    @classmethod
    def joined(cls, chains: Iterable["Chain"]) -> "Chain":
        parts = list(chains)
        links = tuple(link for part in parts for link in part.links)
        return cls(links, bool(parts) and all(part.is_planar for part in parts))

    def __call__(self, points: Floats) -> Floats:
        return reduce(lambda places, link: link(places), self.links, points)

    def inverse(self) -> "Chain":
        return replace(self, links=tuple(link.inverse() for link in self.links[::-1]))

    def between(self, first: Array, last: Array) -> "Chain":
        """Return the chain with an affine before it and another after it."""
        return replace(self, links=(Affine(first), *self.links, Affine(last)))

    @property
    def is_linear(self) -> bool:
        return all(isinstance(link, Affine) for link in self.links)

    @property
    def matrix(self) -> Floats:
        """The product of its affines, which is all of it if it is linear."""
        matrices = (link.matrix for link in self.links if isinstance(link, Affine))
        return reduce(lambda product, matrix: matrix @ product, matrices, np.eye(4))
