"""Which voxels a map covers, and which animals stand apart from the others."""

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import notify


def zeros_as_missing(effect: Floats) -> Floats:
    """Turn the exact zeros that other tools put outside their masks into NaN."""
    finite = effect[np.isfinite(effect)]
    if (finite == 0).any() and (finite != np.rint(finite)).any():
        notify("voxels that are exactly zero in a map were taken as not covered by it.")
        return np.where(effect == 0, np.nan, effect)
    return effect


def distances(effects: Floats) -> Floats:
    """Return each animal's distance from the median map, in units of the median distance."""
    complete = effects[:, np.isfinite(effects).all(axis=0)]
    if not complete.size:
        return np.ones(len(effects))
    distance = np.linalg.norm(complete - np.median(complete, axis=0), axis=1)
    return distance / (np.median(distance) or 1.0)
