"""The nearest maximum of the correlation between two images' detail, by Gauss-Newton steps."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fusiglm.core.arrays import Floats
from fusiglm.core.numerics.series import evenly_spread
from fusiglm.core.space import sampling
from fusiglm.core.space.vessels import Vessels

_FEWEST_POINTS, _MOST_STEPS = 40, 30
_CONVERGED = 0.02  # of a voxel
_TURNS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])  # about x, y and z


@dataclass(frozen=True)
class Match:
    matrix: Floats  # from the moving image's world to the fixed one's
    fit: float  # the correlation where they overlap
    overlap: float  # the share of the moving image

    @property
    def score(self) -> float:
        """In proportion to the fit's z."""
        return self.fit * float(np.sqrt(self.overlap))


class Refiner:
    """Two images at one scale."""

    def __init__(self, moving: Vessels, fixed: Vessels, most_points: int) -> None:
        self.moving, self.fixed = moving, fixed
        known = np.flatnonzero(np.isfinite(moving.values))
        known = known[evenly_spread(known.size, most_points)]
        self.points, self.values = moving.frame.points(known), moving.values.ravel()[known]
        image = fixed.values[0].astype(np.float64)
        slopes = [
            np.nan_to_num(ndimage.correlate1d(image, [-0.5, 0, 0.5], axis, mode="nearest"))
            * (axis != fixed.thin_axis)
            for axis in (2, 1, 0)
        ]
        self.image, self.slopes = image.reshape(1, -1), np.reshape(slopes, (3, -1))
        self.to_indices = np.linalg.inv(fixed.frame.affines[0])

    def _look(self, rows: Floats, points: Floats) -> Floats:
        return sampling.linear(
            rows, self.fixed.frame.shape, sampling.moved(self.to_indices, points)
        )

    def at(self, matrix: Floats) -> Match:
        return self._match(matrix, self._look(self.image, sampling.moved(matrix, self.points))[0])

    def _match(self, matrix: Floats, seen: Floats) -> Match:
        both = np.isfinite(seen)
        own, other = self.values[both], seen[both]
        size = np.sqrt((own @ own) * (other @ other)) if own.size > _FEWEST_POINTS else 0.0
        return Match(
            matrix, float(own @ other / size) if size else 0.0, own.size / max(both.size, 1)
        )

    def _generators(self, matrix: Floats, affine: bool) -> tuple[Floats, Floats]:
        """Return the directions of the shifts, and the 3 by 3s of the other free changes."""
        fixed, moving = self.fixed, self.moving
        shifts = fixed.directions[fixed.wide_axes]
        if affine:
            spanned = np.linalg.qr(matrix[:3, :3] @ moving.directions[moving.wide_axes].T)[0].T
            return shifts, np.array([np.outer(a, b) for a, b in product(shifts, spanned)])
        axes = np.eye(3) if fixed.thin_axis is None else [fixed.normal]
        return shifts, np.tensordot(axes, _TURNS, 1)

    def refined(self, matrix: Floats, *, affine: bool = False) -> Match:
        points = sampling.moved(matrix, self.points)
        seen = self._look(self.image, points)[0]
        best = self._match(matrix, seen)
        for _ in range(_MOST_STEPS if best.fit > 0 else 0):
            both = np.isfinite(seen)
            own, other, inside = self.values[both], seen[both], points[:, both]
            centre, gain = inside.mean(axis=1), own @ other / (other @ other)
            gradient = self.to_indices[:3, :3].T @ self._look(self.slopes, inside)
            shifts, changes = self._generators(best.matrix, affine)
            moves = changes @ (inside - centre[:, None])
            jacobian = np.vstack([shifts @ gradient, np.sum(moves * gradient, axis=1)])
            # Only the share of the gradient that the images have in common curves the fit.
            hessian = gain * max(best.fit, 0.3) * jacobian @ jacobian.T
            step = np.linalg.lstsq(hessian, jacobian @ (own - gain * other), rcond=1e-9)[0]
            for size in (1.0, 0.4, 0.15):
                linear, change = np.tensordot(size * step[len(shifts) :], changes, 1), np.eye(4)
                turn = Rotation.from_rotvec(linear[[2, 0, 1], [1, 2, 0]]).as_matrix()
                change[:3, :3] = np.eye(3) + linear if affine else turn
                change[:3, 3] = (
                    size * step[: len(shifts)] @ shifts + centre - change[:3, :3] @ centre
                )
                tried = sampling.moved(change, points)
                now = self._look(self.image, tried)[0]
                # On the same points, lest a step win or lose by changing the overlap.
                same = np.where(both & np.isfinite(now), 0.0, np.nan)
                if self._match(change, now + same).fit > self._match(change, seen + same).fit:
                    break
            else:
                break
            moved_by = np.sqrt(np.mean(np.sum((tried - points) ** 2, axis=0)))
            best, points, seen = self._match(change @ best.matrix, now), tried, now
            if moved_by < _CONVERGED * self.fixed.voxel_mm or best.fit <= 0:
                break
        return best
