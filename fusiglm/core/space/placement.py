"""Where a recording lies in a template, and images carried from either to the other."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.space import sampling
from fusiglm.core.space.transforms import Chain

_POINTS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Frame:
    """An image's (k, j, i) shape, and for each pose the affine from (i, j, k) to millimetres."""

    shape: tuple[int, ...]
    affines: Floats

    @classmethod
    def around(cls, points: Floats, affine: Floats) -> "Frame":
        """Return the smallest part of an affine's grid that holds some points."""
        places = np.rint(sampling.moved(np.linalg.inv(affine), points)).astype(int)
        first, shifted = places.min(axis=1), affine.copy()
        shifted[:3, 3] += affine[:3, :3] @ first
        return cls(tuple((places.max(axis=1) - first + 1)[::-1].tolist()), shifted[None])

    @property
    def size(self) -> int:
        """The voxels of one pose."""
        return int(np.prod(self.shape))

    @property
    def centre(self) -> Floats:
        middle = (np.array(self.shape[::-1])[:, None] - 1) / 2
        return np.mean([sampling.moved(affine, middle) for affine in self.affines], axis=0)

    def points(self, voxels: Indices) -> Floats:
        """Return the centres of voxels that are numbered through the poses."""
        poses, within = np.divmod(voxels, self.size)
        points = sampling.indices_of(within, self.shape)
        for pose, affine in enumerate(self.affines):
            own = slice(None) if len(self.affines) == 1 else poses == pose
            points[:, own] = sampling.moved(affine, points[:, own])
        return points

    def places(self, points: Floats) -> Floats:
        """Return where points are among the voxels of the first pose."""
        return sampling.moved(np.linalg.inv(self.affines[0]), points)

    def share_within(self, other: "Frame") -> float:
        """Return the share of this image's box that lies in another's."""
        steps = (np.indices((10, 10, 10)).reshape(3, -1) + 0.5) / 10
        points = sampling.moved(self.affines[0], steps * np.array(self.shape[::-1])[:, None] - 0.5)
        return float(np.mean(sampling.is_inside(other.places(points), other.shape)))


@dataclass(frozen=True)
class Reach:
    """The template's voxels that one pose covers, and where each is in that pose."""

    voxels: Indices
    places: Floats


@dataclass(frozen=True)
class Carried:
    voxels: Indices  # of the template
    values: Floats
    independent_share: float  # of the variance of independent noise, which interpolation averages


@dataclass(frozen=True, eq=False)
class Placement:
    template: Frame
    recording: Frame
    transform: Chain  # from a point of the template to the same place in the recording

    def _to_indices(self, affine: Floats) -> Chain:
        return self.transform.between(self.template.affines[0], np.linalg.inv(affine))

    def reaches(self) -> list[Reach]:
        own, shape = self.recording.shape, self.template.shape
        if self.transform.is_linear:
            matrices = (self._to_indices(affine).matrix for affine in self.recording.affines)
            return [Reach(*sampling.landing_voxels(matrix, shape, own)) for matrix in matrices]
        found: list[list[Reach]] = [[] for _ in self.recording.affines]
        for start in range(0, self.template.size, _POINTS_AT_ONCE):
            voxels = np.arange(start, min(start + _POINTS_AT_ONCE, self.template.size))
            points = self.transform(self.template.points(voxels))
            for parts, affine in zip(found, self.recording.affines, strict=True):
                places = sampling.moved(np.linalg.inv(affine), points)
                inside = sampling.is_inside(places, own)
                parts.append(Reach(voxels[inside], places[:, inside]))
        return [
            Reach(np.hstack([part.voxels for part in parts]), np.hstack([p.places for p in parts]))
            for parts in found
        ]

    def to_template(self, values: Floats, *, smooth: bool = True) -> Carried:
        """Carry `(rows, voxels)` values to those of the template's voxels that get any.

        Poses that overlap are averaged or, if the values are not `smooth`, the first is taken.
        """
        sample = sampling.linear if smooth else sampling.nearest
        poses, reaches = np.split(values, len(self.recording.affines), axis=1), self.reaches()
        parts = [
            sample(own, self.recording.shape, reach.places)
            for own, reach in zip(poses, reaches, strict=True)
        ]
        voxels, carried = reaches[0].voxels, parts[0]
        if len(parts) > 1:
            voxels, carried = _merged([reach.voxels for reach in reaches], parts, smooth)
        if not (known := np.isfinite(carried).any(axis=0)).all():
            voxels, carried = voxels[known], carried[:, known]
        places = max((reach.places for reach in reaches), key=np.size)
        share = sampling.independent_share(self.recording.shape, places) if smooth else 1.0
        return Carried(voxels, carried, share)

    def in_template(self, voxels: Indices | None = None) -> Floats:
        """Return the points of the template at which the recording's voxels lie."""
        if voxels is None:
            voxels = np.arange(len(self.recording.affines) * self.recording.size)
        return self.transform.inverse()(self.recording.points(voxels))


@np.errstate(invalid="ignore")
def _merged(voxels: list[Indices], parts: list[Array], average: bool) -> tuple[Indices, Floats]:
    union = np.unique(np.hstack(voxels))
    totals, counts = np.zeros((2, len(parts[0]), union.size))
    for own, values in zip(voxels, parts, strict=True):
        where = np.searchsorted(union, own)
        counted = np.isfinite(values) & (average | (counts[:, where] == 0))
        totals[:, where] += np.where(counted, values, 0.0)
        counts[:, where] += counted
    return union, totals / counts
