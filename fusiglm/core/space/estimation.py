"""The rigid or affine transform between two images of vessels, with nothing to tune.

A search at a coarse scale gives several places. Each is refined down to the voxels' own scale,
where the best is taken. It is in doubt if it fits poorly, or if another place fits nearly as well.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.space.agreement import LEAST_OVERLAP
from fusiglm.core.space.refinement import Match, Refiner
from fusiglm.core.space.sampling import inverse
from fusiglm.core.space.search import HOPELESS, candidates, distance, orientations
from fusiglm.core.space.vessels import Vessels

# The voxels across an image at the coarsest scale, on a flat template and in a volume.
_COARSE_FLAT, _COARSE_VOLUME = 36, 28
_CANDIDATES, _FINALISTS = 8, 3
_COARSE_POINTS, _FINE_POINTS = 3000, 16_000
# The least fit times the root of the overlap, and the least z, if so many voxels count as one.
_LEAST_SCORE, _LEAST_Z, _VOXELS_PER_CELL = 0.3, 4.5, 12
# The last step sees finer detail, and is kept unless the usual fit falls below this share.
_SHARPNESS, _STILL_FITS = 1.9, 0.97
# A rival is another place, this many voxels away, with this share of the best one's score.
_APART, _NEARLY = 4.0, 0.8
_MOST_SCALING, _BETTER_MIRRORED = 1.4, 1.15


@dataclass(frozen=True)
class Estimated:
    matrix: Floats  # from the template's world to the recording's
    fit: float
    is_poor: bool
    rival_mm: float | None = None  # how far off another place is that fits nearly as well

    @property
    def is_sure(self) -> bool:
        return not self.is_poor and self.rival_mm is None


class Registrar:
    """Registers a recording to a template."""

    def __init__(self, recording: Vessels, template: Vessels) -> None:
        self.recording = recording
        # Values are looked up in the image that has more dimensions.
        self.is_swapped = template.thin_axis is not None and recording.thin_axis is None
        pair = (template, recording) if self.is_swapped else (recording, template)
        self.voxel_mm = max(image.voxel_mm for image in pair)
        self.moving, self.fixed = (
            image.binned(0.5 * self.voxel_mm).logs() for image in (pair[0], pair[1].as_volume())
        )
        self._refiners: dict[object, Refiner] = {}

    @cached_property
    def scales(self) -> list[float]:
        """From the coarsest to the finest, in mm."""
        count = _COARSE_VOLUME if self.fixed.thin_axis is None else _COARSE_FLAT
        coarsest = max(min(self.moving.width_mm, self.fixed.width_mm) / count, self.voxel_mm)
        steps = int(np.ceil(np.log2(coarsest / self.voxel_mm) - 0.2))
        return np.geomspace(self.voxel_mm, coarsest, steps + 1)[::-1].tolist()

    def _refiner(self, scale: float, matrix: Floats, sharpness: float = 1.0) -> Refiner:
        moving, across = self.moving, None
        if moving.thin_axis is not None and self.fixed.thin_axis is None:
            axis = np.abs(self.fixed.directions @ matrix[:3, :3] @ moving.normal).argmax()
            across = int(axis), float(moving.spacing[moving.thin_axis])
        if (key := (scale, across, sharpness)) not in self._refiners:
            own, other = (each.detail(scale, across, sharpness) for each in (moving, self.fixed))
            is_last = scale == self.scales[-1]
            self._refiners[key] = Refiner(own, other, _FINE_POINTS if is_last else _COARSE_POINTS)
        return self._refiners[key]

    def _refined(self, matrix: Floats, scales: list[float], *, affine: bool = False) -> Match:
        for scale in scales:
            match = self._refiner(scale, matrix).refined(matrix, affine=affine)
            matrix = match.matrix
        return match

    def _distinct(self, matches: list[Match]) -> list[Match]:
        kept: list[Match] = []
        for match in sorted(matches, key=lambda match: -match.score):
            apart = (distance(match.matrix, other.matrix, self.moving) for other in kept)
            kept += [match] if all(each > _APART * self.voxel_mm for each in apart) else []
        return kept

    def _searched(self, start: Floats) -> list[Match]:
        coarse = self._refiner(self.scales[0], start)
        places = candidates(coarse.moving, coarse.fixed, start, _CANDIDATES)
        finalists = self._distinct(list(map(coarse.refined, places)))[:_FINALISTS]
        hopeful = (match for match in finalists if match.score >= HOPELESS * finalists[0].score)
        return [self._refined(match.matrix, self.scales[1:] or self.scales) for match in hopeful]

    def _with_scaling(self, rigid: Match) -> Match:
        match, moving = self._refined(rigid.matrix, self.scales[-2:], affine=True), self.moving
        match = self._polished(match, affine=True)
        matrix = match.matrix.copy()
        if moving.thin_axis is not None:
            # The plane does not tell what becomes of its normal, which is kept one.
            normal = np.cross(*(moving.directions[moving.wide_axes] @ matrix[:3, :3].T))
            normal *= np.sign(normal @ rigid.matrix[:3, :3] @ moving.normal) / np.linalg.norm(
                normal
            )
            change = np.outer(normal - matrix[:3, :3] @ moving.normal, moving.normal)
            matrix[:3] += np.c_[change, -change @ moving.frame.centre]
        sizes = np.abs(np.log(np.linalg.svd(matrix[:3, :3])[1]))
        is_sound = np.linalg.det(matrix) > 0 and sizes.max() < np.log(_MOST_SCALING)
        return replace(match, matrix=matrix) if is_sound else rigid

    def _own(self, matrix: Floats) -> Floats:
        """Turn a matrix from the template to the recording into one of a `Match`, or back."""
        return matrix if self.is_swapped else inverse(matrix)

    def _polished(self, match: Match, *, affine: bool) -> Match:
        scale = self.scales[-1]
        sharp = self._refiner(scale, match.matrix, _SHARPNESS).refined(match.matrix, affine=affine)
        polished = self._refiner(scale, match.matrix).at(sharp.matrix)
        return polished if polished.fit > _STILL_FITS * match.fit else match

    def _result(self, match: Match, rival_mm: float | None = None) -> Estimated:
        refiner = self._refiner(self.scales[-1], match.matrix)
        own, other = refiner.moving, refiner.fixed
        shared = match.overlap * np.isfinite(own.values).sum()
        # The overlap that counts is the share of the smaller image.
        overlap = match.overlap
        if (own.thin_axis is None) == (other.thin_axis is None):
            overlap *= max(own.extent / max(other.extent, 1e-12), 1.0)
        is_poor = (
            overlap < LEAST_OVERLAP
            or match.fit * np.sqrt(min(overlap, 1.0)) < _LEAST_SCORE
            or match.fit * np.sqrt(shared / _VOXELS_PER_CELL) < _LEAST_Z
        )
        return Estimated(self._own(match.matrix), match.fit, bool(is_poor), rival_mm)

    def estimate(self, *, affine: bool = False) -> Estimated:
        matches, apart = list[Match](), None
        for start in orientations(self.moving, self.fixed):
            found = self._searched(start)
            matches = self._distinct(
                matches + (list(map(self._with_scaling, found)) if affine else found)
            )
            if not matches:
                continue
            best, *others = matches
            rivals = [each for each in others if each.score > _NEARLY * best.score]
            apart = distance(best.matrix, rivals[0].matrix, self.moving) if rivals else None
            if self._result(best, apart).is_sure:
                break
        if not matches:
            return Estimated(np.eye(4), 0.0, is_poor=True)
        return self._result(
            matches[0] if affine else self._polished(matches[0], affine=False), apart
        )

    def near(self, matrix: Floats, *, affine: bool = False) -> Estimated:
        """Return the best fit close to a given transform, without a search."""
        match = self._refined(self._own(matrix), self.scales[-2:])
        return self._result(self._with_scaling(match) if affine else match)

    def fit_of(self, matrix: Floats) -> float:
        own = self._own(matrix)
        return self._refiner(self.scales[-1], own).at(own).fit

    def apart(self, first: Floats, second: Floats) -> float:
        """Return how far apart two transforms put the recording in the template, in mm."""
        return distance(inverse(first), inverse(second), self.recording)


def fits_better_mirrored(recording: Vessels, template: Vessels, own: Estimated) -> bool:
    other = Registrar(recording.mirrored(), template).estimate()
    return other.is_sure and (own.is_poor or other.fit > _BETTER_MIRRORED * own.fit)
