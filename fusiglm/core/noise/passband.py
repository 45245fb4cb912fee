"""The band of frequencies that is left in data that were filtered in time."""

import numpy as np
from scipy.special import digamma

from fusiglm.core.arrays import Floats, Indices

# A drop in decibels, over about an octave, that haemodynamic noise does not make.
_CLIFF = 15.0
# The band ends where the spectrum has dropped this far.
_EDGE = 9.0


def log_bands(first: int, stop: int, narrowest: int, ratio: float) -> Indices:
    """Return the edges of bands that widen by `ratio`, none of them below `narrowest`."""
    edges = [first]
    while (edge := max(edges[-1] + narrowest, int(edges[-1] * ratio))) <= stop - narrowest:
        edges.append(edge)
    return np.array([*edges, stop])


def pooled_level(cosines: Floats, edges: Indices) -> Floats:
    """Return each band's typical log power, over voxels of any amplitude."""
    counts = np.diff(edges)
    power = np.add.reduceat(cosines[: edges[-1]] ** 2, edges[:-1], axis=0)
    power /= power.sum(axis=0)
    return np.log(np.maximum(power, 1e-30)).mean(axis=1) - digamma(counts / 2)


def _cliff(level: Floats, octave: Floats) -> int | None:
    """Return the first band past the passband, going in the direction of the arrays."""
    for band in np.flatnonzero(np.maximum.accumulate(level) - level > _CLIFF):
        behind = octave[band] - octave[:band]
        reference = np.flatnonzero((behind >= 0.4) & (behind <= 1.4))
        if not reference.size:
            continue
        drop = np.median(level[reference]) - level
        if drop[band] > _CLIFF and np.median(drop[band:]) > _EDGE:
            return int(np.flatnonzero(drop[:band] <= _EDGE)[-1]) + 1
    return None


def find_passband(cosines: Floats, first: int) -> tuple[int, int]:
    """Return the range of cosines that a filter has spared, from `(frames, voxels)` residuals."""
    stop = len(cosines)
    edges = log_bands(first, stop, max(2, 16 // cosines.shape[1]), 2 ** (1 / 10))
    level = pooled_level(cosines, edges) * 10 / np.log(10)
    octave = np.log2((edges[:-1] + edges[1:]) / 2)
    high = _cliff(level, octave) or level.size
    from_top = _cliff(level[:high][::-1], -octave[:high][::-1])
    low = high - from_top if from_top else 0
    if edges[high] - edges[low] < 16:
        return first, stop
    return int(edges[low]), int(edges[high])
