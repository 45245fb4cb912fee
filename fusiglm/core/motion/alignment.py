"""Frames aligned with a reference, from coarse to fine, and that reference built from them."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.motion.interpolation import resample
from fusiglm.core.motion.rigid import Geometry, to_matrices, to_parameters
from fusiglm.core.motion.tiles import FEWEST_TILES, N_PARTS, TiledReference, cut_tiles

# In voxels: a first step that needs no second, a later one that needs none, and the longest.
_LINEAR, _CONVERGED, _LONGEST_STEP = 0.1, 0.06, 1.5
_MOST_STEPS = 8
_SHORTEST_SIDE = 12  # of a coarse image
# A frame is no longer near the reference if its correlation is under this share of the usual.
_STRAYED = 0.8
# A frame has no part in the reference if it is brighter than usual by this many of the image's SDs.
_FLASH = 0.1
# The correlation between the details of two halves of the frames, below which they show no anatomy.
_LEAST_RELIABILITY = 0.5


def _binned(images: Array, factors: tuple[int, ...]) -> Array:
    for axis, factor in enumerate(factors, start=1):
        if factor > 1:
            pairs = np.moveaxis(images, axis, 0)
            images = np.moveaxis(pairs[:-1:2] + pairs[1::2], 0, axis)
    return images


@dataclass(frozen=True)
class Level:
    geometry: Geometry
    tiles: Indices
    factors: tuple[int, ...]  # by which it is coarser than the level before


def pyramid(geometry: Geometry, known: Flags, mask: Flags | None) -> list[Level]:
    """Return the levels, the finest first. There are none if the image is too small to align."""
    levels: list[Level] = []
    factors: tuple[int, ...] = (1, 1, 1)
    while len(geometry.axes) > 1 and len(tiles := cut_tiles(geometry, known, mask)) >= FEWEST_TILES:
        levels.append(Level(geometry, tiles, factors))
        factors = tuple(1 + (length >= 2 * _SHORTEST_SIDE) for length in geometry.shape)
        if max(factors) == 1:
            break
        geometry, known = geometry.binned(factors), ~_binned(~known[None], factors)[0]
        mask = None if mask is None else _binned(mask[None], factors)[0]
    return levels


@dataclass(frozen=True)
class Alignment:
    matrices: Floats  # (frames, 4, 4)
    influence: Array  # this and the rest as in a `Step`
    correlation: Floats
    slope: Floats

    @classmethod
    def joined(cls, parts: list["Alignment"]) -> "Alignment":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Aligner:
    def __init__(self, reference: Array, levels: list[Level]) -> None:
        self.levels, self.geometry = levels, levels[0].geometry
        self.references = [
            TiledReference(image[0], level.geometry, level.tiles)
            for image, level in zip(self._coarsened(reference[None]), levels, strict=True)
        ]

    def _coarsened(self, images: Array) -> list[Array]:
        return [images := _binned(images, level.factors) for level in self.levels]

    @staticmethod
    def _refine(reference: TiledReference, images: Array, found: Alignment) -> None:
        """Improve `found` in place, each frame until its step is small."""
        geometry, active = reference.geometry, np.arange(len(images))
        for _ in range(_MOST_STEPS):
            matrices = found.matrices[active]
            step = reference.step(resample(images, geometry.in_voxels(matrices)), matrices)
            size = np.linalg.norm(step.change * geometry.voxels_per_unit, axis=1)
            shortened = step.change / np.maximum(size / _LONGEST_STEP, 1)[:, None]
            found.matrices[active] = matrices @ to_matrices(shortened)
            found.influence[active] = step.influence
            found.correlation[active], found.slope[active] = step.correlation, step.slope
            # A frame that resembles nothing would wander off until no pass could resample it.
            goes_on = (size > _CONVERGED) & (np.trace(matrices, axis1=1, axis2=2) > 3.7)
            if not goes_on.any():
                return
            images, active = images[goes_on], active[goes_on]

    def search(self, images: Array) -> Alignment:
        """Align frames that may be several voxels away."""
        n_frames = len(images)
        influence = np.empty((n_frames, N_PARTS, 6), np.float32)
        found = Alignment(np.tile(np.eye(4), (n_frames, 1, 1)), influence, *np.empty((2, n_frames)))
        for reference, own in zip(
            self.references[::-1], self._coarsened(images)[::-1], strict=True
        ):
            self._refine(reference, own, found)
        return found

    def check(self, images: Array, usual_correlation: float) -> Alignment:
        """Align frames that are mostly still. One step, with no resampling, serves those."""
        step = self.references[0].step(images, np.eye(4)[None])
        found = Alignment(to_matrices(step.change), step.influence, step.correlation, step.slope)
        size = np.linalg.norm(step.change * self.geometry.voxels_per_unit, axis=1)
        if (moved := (size > _LINEAR) | (step.correlation < _STRAYED * usual_correlation)).any():
            for name, values in vars(self.search(images[moved])).items():
                getattr(found, name)[moved] = values
        return found


def _details(images: Array, tiles: Indices) -> Array:
    """Return what each image has beyond its tiles' means, with a norm of one."""
    values = images.reshape(len(images), -1)[:, tiles]
    values = (values - values.mean(axis=2, keepdims=True)).reshape(len(images), -1)
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30))


def _trimmed_mean(images: Array) -> Array:
    cut = len(images) // 4
    return np.asarray(np.sort(images, axis=0)[cut : len(images) - cut].mean(axis=0))


@dataclass(frozen=True)
class Reference:
    aligner: Aligner
    correlation: float  # of a usual frame
    is_still: bool  # whether most frames need no resampling to be measured

    @classmethod
    def of(cls, sample: Array, levels: list[Level]) -> "Reference | None":
        """Average the frames of a sample that are most like its most typical one, once aligned.

        Frames with a flash, or of another plane, then have no part in it. Return None if they
        show no anatomy.
        """
        geometry, tiles = levels[0].geometry, levels[0].tiles
        # Flashes can be more alike than the frames of a brain that moves, but they are brighter.
        brightness = sample.reshape(len(sample), -1)[:, tiles].mean(axis=(1, 2))
        is_calm = brightness <= np.median(brightness) + _FLASH * sample[0].ravel()[tiles].std()
        sample = sample[is_calm] if is_calm.sum() > 1 else sample
        details = _details(sample, tiles)
        likeness = details @ details.T
        typical = likeness[np.argmax(np.median(likeness, axis=1))]
        nearest = np.argsort(-typical, kind="stable")[: max(len(sample) // 3, 1)]
        aligner = Aligner(_trimmed_mean(sample[nearest]), levels)
        found = aligner.check(sample, float(np.median(typical[nearest])))
        size = np.linalg.norm(to_parameters(found.matrices) * geometry.voxels_per_unit, axis=1)
        if not (is_still := bool(np.mean(size > _LINEAR) < 0.25)):
            found = aligner.search(sample)
        # Half of the frames are too few only if the others are as good.
        usual = np.percentile(found.correlation, 75)
        count = max(int(np.sum(found.correlation > usual - 0.03)), len(sample) // 3, 2)
        best = np.sort(np.argsort(-found.correlation, kind="stable")[:count])
        if is_still:
            aligned = sample[best[size[best] <= max(_LINEAR, np.sort(size[best])[1])]]
        else:
            middle = to_matrices(np.median(to_parameters(found.matrices), axis=0)[None])
            moves = found.matrices[best] @ np.linalg.inv(middle)
            aligned = resample(sample[best], geometry.in_voxels(moves))
        halves = _details(np.array([aligned[0::2].mean(axis=0), aligned[1::2].mean(axis=0)]), tiles)
        if halves[0] @ halves[1] < _LEAST_RELIABILITY:
            return None
        return cls(Aligner(_trimmed_mean(aligned), levels), float(usual), is_still)

    def align(self, images: Array) -> Alignment:
        if self.is_still:
            return self.aligner.check(images, self.correlation)
        return self.aligner.search(images)
