"""Which voxels a map covers."""

import math

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.errors import notify

_SAMPLE = 8000


def zeros_as_missing(effect: Floats) -> Floats:
    """Turn the exact zeros that other tools put outside their masks into NaN."""
    finite = effect[np.isfinite(effect)]
    if (finite == 0).any() and (finite != np.rint(finite)).any():
        notify("voxels that are exactly zero in a map were taken as not covered by it.")
        return np.where(effect == 0, np.nan, effect)
    return effect


def fewest_animals(min_coverage: float, n_animals: int) -> int:
    return max(math.ceil(min_coverage * n_animals - 1e-9), 1)


def report_uncovered(count: int) -> None:
    if count:
        notify(
            f"too few subjects cover {count} of the voxels, regions or edges, so those are NaN. "
            "min_coverage says how many must."
        )


def sample(voxels: Indices) -> Indices:
    """Return enough of some voxels, evenly spread, to stand for all."""
    return voxels[:: max(-(-voxels.size // _SAMPLE), 1)]
