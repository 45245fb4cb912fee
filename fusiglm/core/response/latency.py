"""Each responding voxel's own time to peak, and what one response for all of them misses."""

from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.adjustment import adjust_pvalues
from fusiglm.core.response.evidence import Evidence, Scan
from fusiglm.core.response.family import Shape, coefficients_by_peak
from fusiglm.core.response.objective import tempered

_N_PEAKS = 61
_FALSE_DISCOVERIES = 0.05
# With less evidence than this in a voxel, its time to peak would be little more than a guess.
_WEAKEST = 0.001
# The widths to try, the voxels to try them on, and the gain in chi-squared that one must bring.
_SHARPNESSES = Shape().sharpness * 1.4 ** np.arange(-3, 5)
_MOST_FOR_WIDTH, _WIDTH_GAIN = 500, 9.0
# Sums of squares over the noise variance: a loss that chance rarely gives, and a t of ten.
_CLEAR_LOSS, _PLAIN = 9.0, 100.0
# A voxel that is missed or inverted counts as this, so that a stray one cannot veto a shape.
_LEAST_CORRELATION = 0.01


def _threshold(pvalues: Floats) -> float:
    passing = adjust_pvalues(pvalues, "fdr") <= _FALSE_DISCOVERIES
    return min(float(pvalues[passing].max(initial=0.0)), _WEAKEST)


def _voxels_own_shape(evidence: Evidence, shape: Shape) -> Shape:
    """Fit any width again, with a peak for each voxel: a mix of peaks widens an animal's shape."""
    if shape == Shape(shape.peak):
        return shape
    weights = tempered(evidence.explained(shape))
    worth = evidence.worth(shape, weights)

    def explained(candidate: Shape) -> float:
        return worth * float(evidence.scan(candidate, _N_PEAKS).explained.max(axis=0) @ weights)

    bases = dict.fromkeys([shape, replace(shape, onset=0.0, undershoot=0.0)])
    best = max((replace(b, sharpness=float(s)) for b in bases for s in _SHARPNESSES), key=explained)
    return best if explained(best) > explained(shape) + _WIDTH_GAIN else shape


@dataclass(frozen=True)
class Latencies:
    """The voxels that respond, with one shape stretched in time to each one's own peak."""

    evidence: Evidence  # of those voxels alone
    shape: Shape
    scan: Scan
    n_false: float  # how many of them are expected to hold only noise

    @classmethod
    def of(cls, evidence: Evidence, shape: Shape) -> "Latencies | None":
        pvalues = evidence.scan(shape, _N_PEAKS).pvalues()
        threshold = _threshold(pvalues)
        responding = np.flatnonzero(pvalues <= threshold)
        if not responding.size:
            return None
        strongest = responding[np.argsort(pvalues[responding], kind="stable")[:_MOST_FOR_WIDTH]]
        shape = _voxels_own_shape(evidence.take(np.sort(strongest)), shape)
        own = evidence.take(responding)
        return cls(own, shape, own.scan(shape, _N_PEAKS), threshold * pvalues.size)

    def missed_share(self, shape: Shape) -> float:
        """Return the share of these voxels in which one shape for all clearly misses the most."""
        best, places = self.scan.explained.argmax(axis=0), np.arange(self.evidence.voxels.size)
        own, level = self.scan.explained[best, places], self.scan.levels[best, places]
        lost = own - self.evidence.explained(shape)
        missed = np.sum((lost > own / 2) & (lost > _CLEAR_LOSS * level))
        return max(float(missed - 2 * self.n_false), 0.0) / places.size

    def compromise(self) -> Shape:
        """Return the gamma whose regressors correlate best, sign and all, with the voxels' own.

        The best sum of squares, or the best mean correlation, would serve one kind of voxel and
        give up the others. A geometric mean cannot afford to.
        """
        gram = np.einsum("cicj->ij", sum(panel.gram for panel in self.evidence.panels))
        sizes = self.scan.explained.max(axis=0)
        # Each voxel counts by its t value, and no more once that is plainly large.
        weights = np.bincount(
            self.scan.explained.argmax(axis=0), np.sqrt(np.minimum(sizes, _PLAIN)), _N_PEAKS
        )

        def unit_kernels(shape: Shape) -> Floats:
            kernels = coefficients_by_peak(replace(shape, peak=1.0), _N_PEAKS)
            return kernels / np.sqrt(np.sum(kernels @ gram * kernels, axis=1, keepdims=True))

        targets = gram @ unit_kernels(self.shape).T
        shapes = [Shape(sharpness=float(sharpness.round(3))) for sharpness in _SHARPNESSES]
        correlations = np.array([unit_kernels(shape) @ targets for shape in shapes])
        agreement = np.log(np.maximum(correlations, _LEAST_CORRELATION)) @ weights
        row, column = np.unravel_index(np.argmax(agreement), agreement.shape)
        return replace(shapes[row], peak=float(self.scan.peaks[column].round(3)))

    @np.errstate(all="ignore")
    def maps(self, n_voxels: int) -> Floats:
        """Return `(2, voxels)` seconds to the peak and their standard errors.

        They are NaN where nothing responds, and where the best peak is at an end of the range.
        """
        scan, best = self.scan, self.scan.explained.argmax(axis=0)
        places = np.flatnonzero((best > 0) & (best < _N_PEAKS - 1))
        best = best[places]
        before, top, after = (scan.explained[best + k, places].astype(float) for k in (-1, 0, 1))
        # Near its top, the sum of squares is a parabola in the log of the peak.
        curvature = 2 * top - before - after
        position = best + (after - before) / (2 * curvature)
        logs = np.log([each.time_to_peak for each in self.shape.at_peaks(scan.peaks)])
        seconds = np.exp(np.interp(position, np.arange(_N_PEAKS), logs))
        steps = np.sqrt(2 * scan.levels[best, places] / curvature)
        errors = seconds * steps * np.gradient(logs)[best]
        found = np.full((2, n_voxels), np.nan)
        found[:, self.evidence.voxels[places]] = seconds, errors
        return found
