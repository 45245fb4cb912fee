"""A low-pass filter: a fall that is both steep and deep, from a level that is broad.

A peak of vasomotion is narrow, and falls gently to the floor of the other noise. Filtered data have
a floor too, if they were rounded afterwards.
"""

from functools import cache

import numpy as np

from fusiglm.core.adapt.filter_evidence import FEWEST_COSINES, TAPER_POWER, FilterEvidence, Spectrum
from fusiglm.core.arrays import Array
from fusiglm.core.decisions import AdaptiveStep

STEP = AdaptiveStep(
    "low_pass",
    measure="the largest fall of the spectrum within about an octave, in decibels",
    methods="the frequencies that a low-pass filter had removed were not fitted",
    harm="the data look low-pass filtered, so effects may be far too small",
)
# A filter's fall in decibels: within about an octave, at the band's edge, and in all.
CLIFF, _EDGE, _DEPTH = 15.0, 9.0, 35.0
# A shallower one goes on falling by this much, or has a null this deep, as a moving average does.
_BELOW_FLOOR, _NULL = 6.0, 8.0
# Or it falls this much within 0.8 octaves. In simulation, strong vasomotion fell by up to 15.
_STEEP = 17.0
# Or its floor is at most this many times the noise that rounding the values would leave.
_ROUNDING = 1.5
# Residuals with this many times the data's own power in a stopband have it from the design.
_FROM_THE_DESIGN = 2.0


def _is_a_floor(spectrum: Spectrum, band: int, reference: float) -> bool:
    """Say whether what follows a fall is ordinary noise: flat, not far down, and without nulls."""
    level, octave = spectrum.level, spectrum.octave
    floor = np.median(level[octave >= octave[-1] - 1])
    if floor < reference - _DEPTH or level[band:].min() < floor - _BELOW_FLOOR:
        return False
    apart = octave - octave[band:, None]
    sides = [np.where(abs(apart + shift) <= 0.2, level, -np.inf).max(1) for shift in (0.2, -0.2)]
    return not (np.minimum(*sides) - level[band:] > _NULL).any()


def _is_steep(spectrum: Spectrum, band: int, reference: float) -> bool:
    """Say whether the fall near a band is steeper than that of haemodynamic noise."""
    # A peak above the passband's level does not add to the fall.
    level, octave = np.minimum(spectrum.level, reference + 3), spectrum.octave
    centres, side = octave[band] + np.arange(-0.6, 0.6, 0.05)[:, None], np.linspace(0.2, 0.6, 9)
    before, after = (np.interp(centres + sign * side, octave, level) for sign in (-1, 1))
    return bool((before - after).mean(axis=1).max() > _STEEP)


def _is_rounding(tapered: Array, values: Array) -> bool:
    """Say whether the highest frequencies hold only the error of rounding to the values' step."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    steps = np.where(gaps > 1e-9, gaps, np.inf).min(axis=0)
    floor = np.mean(tapered[len(tapered) // 2 :] ** 2, axis=0) / TAPER_POWER
    return bool(np.median(floor / (steps**2 / 12)) < _ROUNDING)


def _edge_in(tapered: Array, evidence: FilterEvidence) -> tuple[int | None, float]:
    spectrum = Spectrum.of(tapered, evidence.slowest, max(2, FEWEST_COSINES // tapered.shape[1]))
    level, octave, broad = spectrum.level, spectrum.octave, spectrum.without_peaks()
    is_rounded = cache(lambda: _is_rounding(evidence.tapered_data, evidence.values))
    # Each band's reference is the median broad level from 0.4 to 1.4 octaves below it.
    before = np.abs(octave[:, None] - octave - 0.9) <= 0.5
    ordered, counts = np.sort(np.where(before, broad, np.inf), axis=1), before.sum(axis=1)
    middles = np.take_along_axis(ordered, np.c_[(counts - 1) // 2, counts // 2], axis=1)
    references, edges = np.where(counts > 0, middles.mean(axis=1), -np.inf), []
    for band in np.flatnonzero(references - level > CLIFF):
        reference = references[band]
        fall = reference - level
        if np.median(fall[band:]) > _EDGE:
            edge = int(np.flatnonzero(fall[:band] <= _EDGE)[-1]) + 1
            if (
                not _is_a_floor(spectrum, edge, reference)
                or _is_steep(spectrum, edge, reference)
                or is_rounded()
            ):
                edges.append(int(spectrum.edges[edge]))
    # Nobody filters the responses away. A fall below them is more likely that of jumps.
    power = evidence.response_power
    typical = np.searchsorted(power.cumsum(), power.sum() / 2)
    likeliest = [edge for edge in edges if edge > typical] or edges
    return likeliest[0] if likeliest else None, float((references - level).max(initial=0))


def find_edge(evidence: FilterEvidence) -> tuple[int, float]:
    """Return the first cosine that a filter has taken, or the number of cosines; and the fall."""
    edge, fall = _edge_in(evidence.tapered(evidence.noise), evidence)
    if edge:
        return edge, fall
    # Columns that were not filtered, such as those of FIR, leak into the residuals' stopband.
    edge, fall_of_data = _edge_in(evidence.tapered_data, evidence)
    if edge:
        data = evidence.tapered_data[edge:] ** 2
        left = evidence.tapered(evidence.residuals)[edge:] ** 2
        if np.median(left.mean(axis=1) / data.mean(axis=1)) > _FROM_THE_DESIGN:
            return edge, fall_of_data
    return len(evidence.data), fall
