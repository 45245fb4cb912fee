"""A plane's or a volume's motion over a run, and whether it is more than an error of measurement.

Flashes and responses do shift the estimate a little, but they shift it differently in each part of
the image, while true motion is common to all. So the error is how far the parts disagree.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.motion.alignment import Alignment
from fusiglm.core.motion.rigid import Geometry, to_matrices, to_parameters
from fusiglm.core.numerics.tails import SD_PER_MAD

# A displacement is clear if it is this many voxels, and this many times its error.
LEAST_VOXELS, _LEAST_ERRORS = 0.05, 5.0
# It is looked for in single frames, and in means over these seconds.
_WINDOWS = (0.0, 2.0, 8.0)
_FEWEST_FRAMES = 3
# A frame has left the plane if it has lost this much similarity, and this many of its SDs.
_LEAST_LOSS, _LOSS_SDS = 0.06, 6.0
# Above this correlation, a change in the noise is taken to cost no more than this much of it.
_LITTLE_NOISE, _MOST_FROM_NOISE = 0.85, 0.1
# With less similarity than this, a frame's own estimate means nothing.
_LEAST_TO_ALIGN = 0.5


def is_clear(displacement: Floats, influence: Array, step: float) -> bool:
    """Judge `(frames, axes)` in voxels, given each `(frames, parts, axes)` part's pull on them."""
    for width in sorted({max(round(seconds / step), 1) for seconds in _WINDOWS}):
        size = np.linalg.norm(ndimage.uniform_filter1d(displacement, width, axis=0), axis=1)
        if np.sum(size > LEAST_VOXELS) < _FEWEST_FRAMES:
            continue
        pulls = ndimage.uniform_filter1d(influence, width, axis=0)
        errors = np.sqrt(np.einsum("fpa,fpa->f", pulls, pulls))
        least = np.maximum(_LEAST_ERRORS * np.maximum(errors, np.median(errors)), LEAST_VOXELS)
        if np.sum(size > least) >= _FEWEST_FRAMES:
            return True
    return False


def _from_others(values: Floats, trusted: Flags) -> Floats:
    """Return `(frames, n)` values with straight lines across the frames that are not trusted."""
    frames = np.arange(len(values))
    return np.column_stack([np.interp(frames, frames[trusted], own[trusted]) for own in values.T])


@dataclass(frozen=True)
class Trace:
    geometry: Geometry
    parameters: Floats  # (frames, 6), from the median position
    influence: Array  # (frames, parts, free parameters), in voxels
    similarity: Floats  # to the reference; one in a usual frame

    @classmethod
    def of(cls, found: Alignment, geometry: Geometry) -> "Trace":
        # Noise lowers only the correlation, and a response that spares the large vessels only the
        # slope. Another plane lowers both.
        both = np.array([found.correlation, found.slope])
        usual = np.maximum(np.percentile(both, 75, axis=1), 1e-9)
        correlation, slope = both / usual[:, None]
        similarity = np.maximum(correlation, slope)
        if usual[0] > _LITTLE_NOISE:
            # A plane with more contrast keeps the slope.
            similarity = np.minimum(similarity, correlation + _MOST_FROM_NOISE)
        aligned = similarity >= min(_LEAST_TO_ALIGN, similarity.max())
        parameters, scale = to_parameters(found.matrices), geometry.voxels_per_unit
        influence = (found.influence * scale.astype(np.float32))[..., geometry.free]
        errors = np.sqrt(np.einsum("fpa,fpa->f", influence, influence))
        precise = aligned & (errors <= 2 * np.median(errors[aligned]))
        # An imprecise frame, as in a flash, is where its neighbours are unless it says otherwise.
        expected = _from_others(parameters, precise)
        differs = np.linalg.norm((parameters - expected) * scale, axis=1) > 3 * errors
        trusted = precise | (aligned & differs)
        parameters = np.where(trusted[:, None], parameters, expected)
        middle = to_matrices(np.median(parameters, axis=0)[None])
        parameters = to_parameters(to_matrices(parameters) @ np.linalg.inv(middle))
        influence -= influence[trusted].mean(axis=0)
        influence[~trusted] = 0
        return cls(geometry, parameters, influence, similarity)

    @property
    def in_voxels(self) -> Floats:
        """The free parameters, each as the root mean square displacement that it gives."""
        return (self.parameters * self.geometry.voxels_per_unit)[:, self.geometry.free]

    @property
    def in_mm(self) -> Floats:
        return (self.parameters * self.geometry.mm_per_unit)[:, self.geometry.free]

    def moves(self, step: float) -> bool:
        return is_clear(self.in_voxels, self.influence, step)

    @property
    def out_of_plane(self) -> Flags:
        """The frames that no longer resemble the reference, though they were aligned with it."""
        spread = SD_PER_MAD * np.median(np.abs(np.diff(self.similarity))) / np.sqrt(2)
        return np.asarray(self.similarity < 1 - max(_LEAST_LOSS, _LOSS_SDS * spread))
