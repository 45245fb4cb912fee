"""Frames that hold nothing, as where a chunk of a store or a buffer of the scanner was lost."""

import numpy as np

from fusiglm.core.arrays import Array, Flags, Indices
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.errors import warn

STEP = AdaptiveStep(
    "blank_frames",
    measure="frames in which all voxels are zero or NaN",
    methods="frames that were wholly zero or NaN were censored",
    harm="some frames are wholly zero or NaN, which spoils every effect",
)
_WITNESSES = 8
# A signal without noise may rest at zero too, but it gets there gradually, or has few levels.
_WEAKEST_FRAME = 0.1


def _known(values: Array) -> Array:
    """A frame of zeros is minus infinity in dB."""
    return np.nan_to_num(values, neginf=0.0)


def _is_empty(values: Array) -> Flags:
    return np.asarray((_known(values) == 0).all(axis=1))


@np.errstate(all="ignore")
def find_blank_frames(data: Array, voxels: Indices) -> Flags:
    """Flag the frames of `(frames, voxels)` data in which all of `voxels` are zero or NaN."""
    blank = np.zeros(len(data), dtype=bool)
    if not voxels.size:
        return blank
    some = voxels[:: max(voxels.size // 4096, 1)]
    glimpse = _known(data[np.ix_(np.linspace(0, len(data) - 1, 5).astype(int), some)])
    witnesses = some[np.argsort(np.abs(glimpse).max(axis=0), kind="stable")[-_WITNESSES:]]
    seen = _known(data[:, witnesses]).astype(np.float64)
    suspects = _is_empty(seen)
    if not suspects.any() or suspects.all():
        return blank
    sizes = np.linalg.norm(seen[~suspects], axis=1)
    if sizes.min() > _WEAKEST_FRAME * np.median(sizes) and np.unique(sizes).size > _WITNESSES:
        for frame in np.flatnonzero(suspects):
            blank[frame] = _is_empty(data[frame, voxels][None])[0]
    return blank


def censor_blank_frames(blank: Flags, switches: Switches) -> tuple[Flags, Decision]:
    """Return which of the `(clocks, frames)` that were found blank are censored, with a warning."""
    frames = np.flatnonzero(blank.any(axis=0))
    decision = STEP.decide(switches, frames.size, 0)
    if decision.fired:
        warn(
            f"{frames.size} frames, from frame {frames[0] + 1}, are wholly zero or NaN, and "
            "were censored. If a part of the file was lost, copy it again."
        )
    return blank & decision.fired, decision
