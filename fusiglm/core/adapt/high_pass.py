"""A high-pass filter: a clear fall towards the slowest frequencies, where noise is strongest."""

import numpy as np

from fusiglm.core.adapt.filter_evidence import DECIBELS, FEWEST_COSINES, FilterEvidence, Spectrum
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.decisions import AdaptiveStep
from fusiglm.core.noise.cosines import band_power

STEP = AdaptiveStep(
    "high_pass",
    measure="decibels by which the slowest frequencies lie below the passband",
    methods="the frequencies that a high-pass filter had removed were not fitted",
    harm="the data look high-pass filtered, so effects and p-values may be far off",
)
# The fall in decibels: at the slowest cosines, and at the band's edge.
FALL, _EDGE = 12.0, 3.0
_NEAR_THE_DRIFTS = 1.2


def _log_shares(part: Array, whole: Array, edges: Indices) -> Floats:
    """Return the typical log, over voxels, of the share of each band's power that `part` has."""
    own, total = (band_power(each, edges) + 1e-30 for each in (part, whole))
    return np.asarray(np.log(own / total).mean(axis=1))


def find_edge(evidence: FilterEvidence) -> tuple[int, float]:
    """Return the first cosine that a filter has spared, and the fall of those below it."""
    narrowest = max(3, FEWEST_COSINES // 2 // evidence.data.shape[1])
    whole = evidence.tapered_data
    if evidence.starts.size:
        whole = evidence.tapered(evidence.data, by_trial=False)
    spectrum = Spectrum.of(whole, 2, narrowest)
    passed = spectrum.without_peaks().max()
    if (fall := passed - spectrum.level[0]) < FALL:
        return 0, fall
    # A strong response in most voxels also rises far above the slowest cosines.
    residuals = evidence.tapered(evidence.residuals, by_trial=False)
    shares = _log_shares(residuals, whole, spectrum.edges) * DECIBELS
    noise = Spectrum(spectrum.edges, spectrum.level + np.minimum(shares, 0))
    if (fall := noise.without_peaks().max() - spectrum.level[0]) < FALL:
        return 0, fall
    edge = int(spectrum.edges[np.argmax(spectrum.level > passed - _EDGE)])
    # Drifts that nearly reach a filter's edge do as well as leaving its stopband out.
    return edge if edge > _NEAR_THE_DRIFTS * evidence.slowest + 1 else 0, fall
