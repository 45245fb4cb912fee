"""The scale on which frames are compared and interpolated: the logarithm of their power.

Power spans orders of magnitude, and its noise is proportional to it. On its own scale a few vessels
would decide the motion, and would lend their noise to their neighbours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Array, Flags, Indices

# With a larger share of negative values, the data are in decibels or centred.
_MOST_NEGATIVE = 0.1
# Of the median power. Added to all, it keeps the logarithm of a dark voxel's noise in bounds.
_OFFSET = 0.05
# The correlation of a whole frame with the others that even one of another plane has.
_LEAST_LIKENESS = 0.15


@dataclass(frozen=True)
class Intensity:
    known: Flags  # (k, j, i): the voxels that hold a signal
    offset: float | None  # None if the values are taken as they are, as decibels should be

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, sample: Array) -> "Intensity":
        """Judge from some `(frames, k, j, i)`."""
        finite = np.isfinite(sample)
        highest = np.max(sample, axis=0, where=finite, initial=-np.inf)
        lowest = np.min(sample, axis=0, where=finite, initial=np.inf)
        known = (finite.mean(axis=0) > 0.5) & ((highest > lowest) | (highest != 0))
        values = sample[:, known][:, :: max(known.sum() // 1024, 1)]
        values = values[np.isfinite(values)]
        if not values.any() or np.mean(values < 0) > _MOST_NEGATIVE:
            return cls(known, None)
        return cls(known, _OFFSET * float(np.median(values[values > 0])))

    @classmethod
    def stored(cls, shape: tuple[int, ...], runs: Indices, offset: float | None) -> "Intensity":
        passed = np.searchsorted(runs, np.arange(np.prod(shape)), side="right")
        return cls((passed % 2 == 0).reshape(shape), offset)

    @property
    def unknown_runs(self) -> Indices:
        """Where the runs of voxels without a signal start and stop, in turn."""
        return np.flatnonzero(np.diff(self.known.ravel(), prepend=True, append=True))

    @cached_property
    def _stand_ins(self) -> tuple[Indices, Indices]:
        """The voxels that hold no signal, and the nearest that does to each."""
        unknown = np.flatnonzero(~self.known)
        if not unknown.size or not self.known.any():
            return unknown, unknown
        nearest = ndimage.distance_transform_edt(~self.known, None, False, True)
        return unknown, np.ravel_multi_index(tuple(nearest), self.known.shape).ravel()[unknown]

    @np.errstate(all="ignore")
    def to_log(self, frames: Array) -> Array:
        """Return finite images: the nearest signal stands in where there is none."""
        if self.offset is None:
            images = np.array(frames, np.float32, order="C")
        else:
            images = np.multiply(frames, 1 / self.offset, dtype=np.float32, order="C")
            np.log(np.maximum(np.add(images, 1, out=images), 0.5, out=images), out=images)
        flat, (unknown, nearest) = images.reshape(len(images), -1), self._stand_ins
        flat[:, unknown] = flat[:, nearest]
        for frame in np.flatnonzero(~np.isfinite(flat.sum(axis=1))):
            lost = ~np.isfinite(images[frame])
            if lost.all():
                images[frame] = 0
            else:
                near = ndimage.distance_transform_edt(lost, None, False, True)
                images[frame] = images[frame][tuple(near)]
        return images

    def from_log(self, images: Array) -> Array:
        """Undo `to_log`, in place."""
        if self.offset is not None:
            np.multiply(np.subtract(np.exp(images, out=images), 1, out=images), self.offset, images)
        return images

    @np.errstate(all="ignore")
    def shows_anatomy(self, images: Array) -> bool:
        """Say whether nearly all log images are like the others, as centred ones are not."""
        values = images[:, self.known][:, :: max(self.known.sum() // 4096, 1)].astype(np.float64)
        if len(values) < 2 or not values.size:
            return False
        values -= values.mean(axis=1, keepdims=True)
        others = values.sum(axis=0) - values
        sizes = np.linalg.norm(values, axis=1) * np.linalg.norm(others, axis=1)
        return bool(np.percentile(np.sum(values * others, axis=1) / sizes, 5) > _LEAST_LIKENESS)
