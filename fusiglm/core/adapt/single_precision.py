"""Float32 arithmetic over the frames, for recordings that hold no more than that.

Its rounding is white noise about 140 dB below a series' own power. That shows only where the
quietest fitted band is far below that power, as under a vast drift or in a deep stopband.
"""

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.noise.cosines import band_power, log_bands, to_cosines
from fusiglm.core.preparation.slice_group import SliceGroup

STEP = AdaptiveStep(
    "single_precision",
    measure="decibels from a voxel's mean power down to its quietest band (90th percentile)",
    methods="frames were transformed in single precision",
)
# Up to this range, rounding moves an effect by less than 0.0001 of its standard error.
_MOST_DECIBELS = 50.0
# Between these variances, no square of a residual leaves the range of float32.
_SMALLEST, _LARGEST = 1e-24, 1e24


@np.errstate(all="ignore")
def needs_double(power: Floats, dispersion: Floats, weights: Floats) -> Flags:
    """Flag the voxels to fit again. `power` is their mean square, and `weights` are by band."""
    is_within = power * weights.max(axis=0) < 10 ** (_MOST_DECIBELS / 10) * dispersion
    return ~(is_within & (dispersion > _SMALLEST) & (dispersion < _LARGEST))


@np.errstate(all="ignore")
def choose_precision(group: SliceGroup, switches: Switches) -> tuple[type, Decision]:
    values, vectors, stored = group.small_sample, group.basis.vectors, group.series.data.dtype
    decibels, is_in_range = 0.0, True
    if values.size:
        cosines = to_cosines(values - vectors @ (vectors.T @ values), overwrite=True)
        edges = log_bands(len(values) // 8, len(values), 8, 1.2)
        quietest = (band_power(cosines, edges) / np.diff(edges)[:, None]).min(axis=0)
        decibels = 10 * np.log10(np.quantile(np.mean(values**2, axis=0) / quietest, 0.9))
        is_in_range = bool(((quietest > _SMALLEST) & (quietest < _LARGEST)).all())
    is_coarse = stored.kind in "iub" or stored.itemsize <= 4
    indicated = is_coarse and is_in_range and decibels < _MOST_DECIBELS
    decision = STEP.decide(switches, decibels, _MOST_DECIBELS, indicated=indicated)
    return np.float32 if decision.fired else np.float64, decision
