"""Each responding voxel's own time to peak."""

from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.response.evidence import Evidence
from fusiglm.core.response.family import Shape

_N_PEAKS = 61
_FALSE_DISCOVERIES = 0.05
# With less evidence than this in a voxel, its time to peak would be little more than a guess.
_WEAKEST = 0.001
# The widths to try, the voxels to try them on, and the gain in chi-squared that one must bring.
_SHARPNESSES = Shape().sharpness * 1.4 ** np.arange(-3, 5)
_MOST_FOR_WIDTH, _WIDTH_GAIN = 500, 6.0


def _threshold(pvalues: Floats) -> float:
    ascending = np.sort(pvalues)
    passing = ascending <= _FALSE_DISCOVERIES * np.arange(1, ascending.size + 1) / ascending.size
    return min(float(ascending[passing].max(initial=0.0)), _WEAKEST)


def _voxels_own_shape(evidence: Evidence, shape: Shape) -> Shape:
    """Fit the width again, with a peak for each voxel: a mix of peaks widens the animal's shape."""
    worth = evidence.worth(shape, np.ones(evidence.voxels.size))

    def explained(candidate: Shape) -> float:
        return worth * float(evidence.scan(candidate, _N_PEAKS).explained.max(axis=0).sum())

    bases = dict.fromkeys([shape, replace(shape, onset=0.0, undershoot=0.0)])
    best = max((replace(b, sharpness=s) for b in bases for s in _SHARPNESSES), key=explained)
    return best if explained(best) > explained(shape) + _WIDTH_GAIN else shape


@np.errstate(all="ignore")
def times_to_peak(evidence: Evidence, shape: Shape, n_voxels: int) -> Floats:
    """Return `(2, voxels)` seconds and standard errors, from one shape stretched in time.

    They are NaN where nothing responds, and where the best peak is at an end of the range.
    """
    scan = evidence.scan(shape, _N_PEAKS)
    pvalues, found = scan.pvalues(), np.full((2, n_voxels), np.nan)
    responding = np.flatnonzero(pvalues <= _threshold(pvalues))
    if not responding.size:
        return found
    strongest = np.sort(
        responding[np.argsort(pvalues[responding], kind="stable")[:_MOST_FOR_WIDTH]]
    )
    shape = _voxels_own_shape(evidence.take(strongest), shape)
    evidence = evidence.take(responding)
    scan = evidence.scan(shape, _N_PEAKS)
    best = scan.explained.argmax(axis=0)
    places = np.flatnonzero((best > 0) & (best < _N_PEAKS - 1))
    best = best[places]
    before, top, after = (scan.explained[best + k, places].astype(np.float64) for k in (-1, 0, 1))
    # Near its top, the sum of squares is a parabola in the log of the peak.
    curvature = 2 * top - before - after
    position = best + (after - before) / (2 * curvature)
    logs = np.log([each.time_to_peak for each in shape.at_peaks(scan.peaks)])
    seconds = np.exp(np.interp(position, np.arange(_N_PEAKS), logs))
    steps = np.sqrt(2 * scan.levels[best, places] / curvature)
    found[:, evidence.voxels[places]] = seconds, seconds * steps * np.gradient(logs)[best]
    return found
