"""Rigid transforms of an image about its centre.

Six parameters describe one: shifts along the image's x, y and z (its i, j and k axes) in mm, and a
rotation vector in radians. Its 4 by 4 takes a point of the reference to where that is in a frame.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from fusiglm.core.arrays import Array, Floats, Indices

PARAMETERS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


def to_matrices(parameters: Floats) -> Floats:
    matrices = np.tile(np.eye(4), (len(parameters), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(np.array(parameters[:, 3:])).as_matrix()
    matrices[:, :3, 3] = parameters[:, :3]
    return matrices


def to_parameters(matrices: Floats) -> Floats:
    return np.c_[matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()]


def velocities(points: Floats) -> Floats:
    """Return how `(points, 3)` move with each parameter, as `(points, 3, 6)`."""
    turns = np.cross(np.eye(3)[None], points[:, None]).swapaxes(1, 2)
    return np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=2)


@dataclass(frozen=True)
class Geometry:
    """The voxels of a plane or a volume. Arrays run over (k, j, i), and points over (x, y, z)."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]  # in mm
    centre: tuple[float, ...]  # in voxels

    @classmethod
    def of(cls, shape: tuple[int, ...], spacing: Floats) -> "Geometry":
        return cls(shape, tuple(spacing.tolist()), tuple((length - 1) / 2 for length in shape))

    def binned(self, factors: tuple[int, ...]) -> "Geometry":
        shape = tuple(length // n for length, n in zip(self.shape, factors, strict=True))
        centre = (np.add(self.centre, 0.5) / factors - 0.5).tolist()
        return Geometry(shape, tuple(np.multiply(self.spacing, factors).tolist()), tuple(centre))

    @cached_property
    def axes(self) -> list[int]:
        """The axes along which there is more than one voxel."""
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    @cached_property
    def free(self) -> Indices:
        """The parameters that can be measured: for a plane, those that keep it in itself."""
        if len(self.axes) == 3:
            return np.arange(6)
        normal = 2 - self.shape.index(1)
        return np.array([*sorted({0, 1, 2} - {normal}), 3 + normal])

    @cached_property
    def to_mm(self) -> Floats:
        matrix = np.eye(4)
        matrix[:3, :3] = np.diag(self.spacing)[::-1]
        matrix[:3, 3] = -matrix[:3, :3] @ self.centre
        return matrix

    def points(self, voxels: Array) -> Floats:
        return voxels @ self.to_mm[:3, :3].T + self.to_mm[:3, 3]

    def in_voxels(self, matrices: Floats) -> Floats:
        return np.linalg.inv(self.to_mm) @ matrices @ self.to_mm

    def _metric(self, unit: Floats) -> Floats:
        # These points have the same means and mean squares as all the voxels.
        offsets = np.diag(np.sqrt((np.square(self.shape) - 1) / 4))
        moves = velocities(self.points(self.centre + np.vstack([offsets, -offsets])))
        moves = moves / unit[::-1, None]
        return np.linalg.norm(moves, axis=(0, 1)) / np.sqrt(len(moves))

    @cached_property
    def mm_per_unit(self) -> Floats:
        """The root mean square displacement of the voxels for one unit of each parameter.

        About the centre these displacements are orthogonal, so they add in squares.
        """
        return self._metric(np.ones(3))

    @cached_property
    def voxels_per_unit(self) -> Floats:
        return self._metric(np.array(self.spacing))
