"""The correlation of every pair of regions, as Fisher's z with its variance.

Two independent series of unit length have a correlation whose variance is the inner product of
their spectra (Bartlett, 1935). Its inverse is the pair's number of independent values, which takes
the place of the number of frames in Fisher's formula. For a partial correlation, the spectra are
those of what the other regions leave of each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fusiglm.core.adapt.shrinkage import choose_shrinkage
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.seeded import seed_estimate
from fusiglm.core.decisions import Decision, Switches
from fusiglm.core.errors import InputError, warn
from fusiglm.core.noise.cosines import band_power, zero_filled_cosines
from fusiglm.core.numerics.layout import edge_ends
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.band import EXACT, Residualiser, require_values
from fusiglm.core.readouts.matrix_checks import report_lagged_confounds, report_transient
from fusiglm.core.readouts.minque import LEAST_SHARE, BandSpectra

_PROBES = 4
_FEWEST_INDEPENDENT = 4.0
# The least eigenvalue of a correlation matrix in which a region is a sum of others, exactly or but
# for rounding.
_SINGULAR, _NEARLY_SINGULAR = 1e-10, 1e-3


@dataclass(frozen=True)
class Matrix:
    edges: Estimate  # of the pairs above the diagonal, row by row
    n_independent: float  # the values behind the median full correlation
    decisions: list[Decision]


def _unmixing(mixing: Floats) -> Floats:
    return np.asarray(np.linalg.pinv((mixing + mixing.T) / 2, hermitian=True), np.float64)


def _independent_values(unmixed: Floats, plain: Floats) -> Floats:
    """Invert the variance of a chance correlation, which is `plain` if bands did not mix."""
    return np.maximum(1 / np.maximum(unmixed, LEAST_SHARE * plain), _FEWEST_INDEPENDENT)


def _fisher(r: Floats, n_independent: Floats, gain: Floats | float = 1.0) -> Estimate:
    """`gain` is how much shrinkage has lowered the variance."""
    # Fisher's z has slightly heavy tails. A t with these degrees of freedom has the same kurtosis.
    variance, dof = gain / (n_independent - 2), 3 * n_independent - 2
    z = np.arctanh(np.where(1 - r**2 < EXACT, np.nan, r))
    return seed_estimate(z, variance * (dof - 2) / dof, dof)


def _inverse_less_identity(correlations: Floats, shrinkage: float) -> Floats:
    """Unlike the inverse itself, this keeps its precision when the shrinkage is nearly whole."""
    values, axes = np.linalg.eigh(correlations)
    shrunk = (1 - shrinkage) * values + shrinkage
    remedy = "Leave out any region that repeats or contains others, and global_signal"
    if shrunk[0] < _SINGULAR:
        raise InputError(
            f"some regions are sums of others, so they have no partial correlation. {remedy}; and "
            "keep shrinkage on."
        )
    if shrunk[0] < _NEARLY_SINGULAR:
        warn(
            "some regions are almost exactly sums of others, so their partial correlations are "
            f"near 1 or -1, and may have the wrong sign. {remedy}."
        )
    return np.asarray((axes * ((1 - shrinkage) * (1 - values) / shrunk)) @ axes.T)


def _partial(
    residuals: Floats, cosines: Floats, correlations: Floats, shrinkage: float, bands: BandSpectra
) -> Estimate:
    excess = _inverse_less_identity(correlations, shrinkage)
    diagonal, (a, b) = 1 + np.diag(excess), edge_ends(len(excess))
    r = -excess[a, b] / np.sqrt(diagonal[a] * diagonal[b])
    # Fitting the other regions uses up independent values, and moves power between the bands.
    amounts, pair = residuals.T @ bands.probes, 2 / diagonal.size
    probes = bands.probes - residuals @ ((1 - shrinkage) * (amounts + excess @ amounts))
    unmixing = _unmixing((1 - pair) * bands.mixing_of(probes) + pair * bands.mixing)
    # With e for what all other regions leave of one, all but its partner leave e_a + r e_b.
    left = (cosines + cosines @ excess) / np.sqrt(diagonal)
    of_a, of_b = np.empty((2, bands.counts.size, r.size))
    for band, (start, stop) in enumerate(pairwise(bands.edges)):
        products = left[start:stop].T @ left[start:stop]
        own, cross = np.diag(products), 2 * r * products[a, b]
        of_a[band], of_b[band] = own[a] + cross + r**2 * own[b], own[b] + cross + r**2 * own[a]
    lengths = of_a.sum(axis=0) * of_b.sum(axis=0)
    unmixed = np.einsum("be,be->e", of_a, unmixing @ of_b) / lengths
    plain = np.einsum("be,be,b->e", of_a, of_b, 1 / bands.counts[:, 0]) / lengths
    gain = lengths * ((1 - shrinkage) / (1 - r**2)) ** 2
    return _fisher(r, _independent_values(unmixed, plain), gain)


@np.errstate(all="ignore")
def correlate_regions(
    group: SliceGroup,
    kind: str,
    band: Sequence[float] | None,
    switches: Switches,
    confounds: Indices,
    *,
    of_phase: bool,
) -> Matrix:
    """Correlate the series of a group. One that the design fits exactly has no edges.

    `confounds` are the design's columns that are neither responses nor drifts.
    """
    residualise, n_slots = Residualiser.of(group, band), group.clock.n_slots
    passed = residualise.passed
    require_values(group.slots.size - residualise.vectors.shape[1], band)
    residuals = residualise(group.series.read(group.series.first()))
    usable = np.isfinite(residuals[0])
    if usable.sum() < 2:
        raise InputError(
            "fewer than two regions vary, beyond their confounds. Check the regions and the mask."
        )
    residuals = residuals if usable.all() else residuals[:, usable]
    cosines = zero_filled_cosines(residuals, group.slots, n_slots)
    spectrum = np.einsum("kr,kr->k", cosines, cosines)
    bands = BandSpectra(spectrum, residualise.vectors, group.slots, n_slots, passed, _PROBES)
    correlations, power = residuals.T @ residuals, band_power(cosines, bands.edges)
    pairs = tuple(edge_ends(len(correlations)))
    unmixed, plain = power.T @ _unmixing(bands.mixing) @ power, power.T @ (power / bands.counts)
    counts = _independent_values(unmixed[pairs], plain[pairs])
    usual, decisions = float(np.median(counts)), []
    if of_phase:
        report_transient(residuals, group, usual)
    if confounds.size:
        report_lagged_confounds(residuals, spectrum / len(power.T), group, confounds, residualise)
    if kind == "partial":
        share = (passed.stop - passed.start) / n_slots if passed else 1.0
        shrinkage, decision = choose_shrinkage(residuals, correlations, usual, share, switches)
        edges, decisions = _partial(residuals, cosines, correlations, shrinkage, bands), [decision]
    else:
        edges = _fisher(correlations[pairs], counts)
    if not usable.all():
        a, b = edge_ends(usable.size)
        edges = edges.scattered(np.flatnonzero(usable[a] & usable[b]), a.size)
    return Matrix(edges, usual, decisions)
