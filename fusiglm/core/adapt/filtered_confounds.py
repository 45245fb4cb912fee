"""Confounds filtered as the data were, if those were filtered over time beforehand.

Filtered data hold a filtered copy of each confound. Regressing out the raw one leaves a part of
that copy in every voxel, and adds the frequencies that the filter had removed (Hallquist et al.,
2013). Cutting both to one band is not enough, since a filter also weakens what it lets through. So
the filter is taken to be the one under which the confounds explain the data best.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from fusiglm.core.adapt import high_pass, low_pass
from fusiglm.core.adapt.filter_evidence import FEWEST_COSINES, FilterEvidence
from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.design.absorption import cosine_frequencies
from fusiglm.core.errors import notify
from fusiglm.core.noise.bands import Passband
from fusiglm.core.noise.cosines import log_bands, pooled_level, to_frames, zero_filled_cosines
from fusiglm.core.noise.gaps import GapImputer
from fusiglm.core.noise.time_filters import TimeFilter, find_filter
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.preparation.slice_group import SliceGroup

STEP = AdaptiveStep(
    "filtered_confounds",
    measure="the share of the residual variance that goes if the confounds are filtered too",
    methods="the data had been filtered over time, and the confounds were filtered to match",
    harm="the data look filtered and the confounds do not, so much of those stays in the data",
)
# In standard deviations.
_BEYOND_CHANCE = 4.0
_DRIFTS = re.compile(r"(cosine|poly|drift|segment)_?\d+|outside_phases|before_.*")


def confound_columns(group: SliceGroup, names: Sequence[str]) -> Indices:
    """Return the columns that are neither responses nor drifts."""
    is_confound = np.ptp(group.design, axis=0) > 0
    is_confound &= [not _DRIFTS.fullmatch(name) for name in names]
    is_confound[group.responses.whole] = False
    return np.flatnonzero(is_confound)


def _rough_band(group: SliceGroup) -> Passband | None:
    """Return the cosines that a filter has left, if the spectrum shows one."""
    sample, clock = group.small_sample, group.clock
    hertz = np.nanmax(cosine_frequencies(group.design, clock), initial=0)
    slowest = round(2 * clock.n_slots * clock.step * hertz) + 1
    if not sample.size or len(sample) < slowest + 4 * FEWEST_COSINES:
        return None
    data = sample - sample.mean(axis=0)
    if len(sample) < clock.n_slots:
        data = to_frames(GapImputer.fit(data, group.slots, clock.n_slots, 1, None).cosines(data))
    # The raw confounds would fill the residuals' stopband, so the data stand in for those.
    starts, no_responses = clock.slots[clock.breaks], np.zeros(clock.n_slots)
    evidence = FilterEvidence(sample, data, data, data, starts, slowest, no_responses, 1)
    (low, fall), high = high_pass.find_edge(evidence), low_pass.find_edge(evidence)[0]
    # A high-pass weakens the confounds even if the drifts reach its edge.
    band = Passband(max(low, slowest + (fall >= high_pass.FALL)), high, slowest, clock)
    is_wide = high > max(band.low + FEWEST_COSINES, 1.5 * band.low)
    return band if band.filtered and is_wide else None


def _filtered(group: SliceGroup, columns: Indices, time_filter: TimeFilter) -> Floats:
    """Filter some columns of a design, with straight lines across any frames that were dropped."""
    clock, values = group.clock, group.design[:, columns]
    if clock.n_slots > len(values):
        every = np.arange(clock.n_slots)
        values = np.column_stack([np.interp(every, clock.slots, column) for column in values.T])
    return time_filter(values)[clock.slots]


def _flattening(cosines: Floats, band: Passband) -> Floats:
    """Return weights that make a spectrum flat within a band, and keep its slopes outside."""
    edges = log_bands(band.low, band.high, 8, 1.3)
    centres, level = (edges[:-1] + edges[1:]) / 2, pooled_level(cosines, edges)
    return np.exp(-np.interp(np.arange(len(cosines)), centres, level) / 2)[:, None]


@dataclass(frozen=True)
class _Regression:
    """A sample of voxels as whitened cosines, less all of the design but its confounds."""

    group: SliceGroup
    confounds: Indices
    band: Passband
    weights: Floats
    others: Floats  # orthonormal
    residuals: Floats  # of unit length
    spectrum: Floats  # their smoothed mean square

    @classmethod
    def of(cls, group: SliceGroup, confounds: Indices, band: Passband) -> "_Regression":
        others = np.delete(group.design, confounds, axis=1)[group.kept]
        others = others @ orthonormal_mix(others)
        sample = group.small_sample - others @ (others.T @ group.small_sample)
        sample, others = (
            zero_filled_cosines(each, group.slots, group.clock.n_slots) for each in (sample, others)
        )
        weights = _flattening(sample, band)
        others, sample = np.linalg.qr(weights * others)[0], weights * sample
        sample -= others @ (others.T @ sample)
        sample /= np.linalg.norm(sample, axis=0)
        free = np.maximum(1 - np.sum(others**2, axis=1), 1e-6)
        power, free = (uniform_filter1d(each, 9) for each in (np.mean(sample**2, axis=1), free))
        return cls(group, confounds, band, weights, others, sample, power / free)

    def _cosines(self, time_filter: TimeFilter | None, is_raw: Flags) -> Floats:
        group, columns = self.group, self.group.design[:, self.confounds]
        if time_filter and is_raw.any():
            columns[:, is_raw] = _filtered(group, self.confounds[is_raw], time_filter)
        columns = columns[group.kept] - columns[group.kept].mean(axis=0)
        cosines = self.weights * zero_filled_cosines(columns, group.slots, group.clock.n_slots)
        return cosines - self.others @ (self.others.T @ cosines)

    def cost(self, time_filter: TimeFilter | None, is_raw: Flags) -> float:
        """Return the mean log of the residual sums of squares, over what chance would leave.

        Any column explains more by chance once it is filtered, since the data are.
        """
        columns = self._cosines(time_filter, is_raw)
        vectors = columns @ orthonormal_mix(columns)
        left = 1 - np.sum((vectors.T @ self.residuals) ** 2, axis=0)
        by_chance = 1 - self.spectrum @ np.sum(vectors**2, axis=1)
        return float(np.mean(np.log(np.maximum(left, 1e-12) / max(by_chance, 0.05))))

    def chance_scatter(self) -> float:
        """Return the standard deviation of the cost, if the confounds explain nothing."""
        alike = np.mean((self.residuals.T @ self.residuals) ** 2)
        return float(np.sqrt(2 * self.confounds.size * alike) * np.sum(self.spectrum**2))

    def look_raw(self) -> Flags:
        """Flag the confounds that have far more of their power outside the band than the data."""

        def share_outside(cosines: Floats) -> Floats:
            inside = np.sum(cosines[self.band.low : self.band.high] ** 2, axis=0)
            return np.asarray(1 - inside / np.sum(cosines**2, axis=0))

        columns = self._cosines(None, np.zeros(0, dtype=bool))
        return share_outside(columns) > 2 * np.median(share_outside(self.residuals))


def _match_filter(regression: _Regression) -> tuple[TimeFilter, Flags]:
    """Return the filter, and which confounds need it. Those taken from the data have had it."""
    band, is_raw = regression.band, regression.look_raw()
    is_raw |= not is_raw.any()
    low, high = band.hertz * band.clock.step
    time_filter = find_filter(
        low if band.high_passed else None,
        high if band.low_passed else None,
        lambda tried: regression.cost(tried, is_raw),
    )
    least, margin = regression.cost(time_filter, is_raw), regression.chance_scatter()
    for switched in np.eye(is_raw.size, dtype=bool):
        # The spectrum's word stands unless the other choice is clearly better.
        if (cost := regression.cost(time_filter, is_raw ^ switched)) < least - margin:
            least, is_raw = cost, is_raw ^ switched
    return time_filter, is_raw


@np.errstate(all="ignore")
def filter_confounds(
    groups: Sequence[SliceGroup], names: Sequence[str], switches: Switches
) -> tuple[list[SliceGroup], list[Decision]]:
    """Return the groups with their confounds filtered. The largest speaks for all."""
    largest = max(groups, key=lambda group: group.voxels.size)
    confounds = confound_columns(largest, names)
    if not confounds.size or not (band := _rough_band(largest)):
        return list(groups), []
    regression = _Regression.of(largest, confounds, band)
    time_filter, is_raw = _match_filter(regression)
    gain = -np.expm1(regression.cost(time_filter, is_raw) - regression.cost(None, is_raw))
    raw, edges = confounds[is_raw], (time_filter.low, time_filter.high)
    decision = STEP.decide(
        switches,
        gain,
        _BEYOND_CHANCE * regression.chance_scatter(),
        Confounds=[names[column] for column in raw],
        Filter=time_filter.kind + (f" of order {time_filter.order}" if time_filter.order else ""),
        Cutoffs=[edge and float(f"{edge / largest.clock.step:.3g}") for edge in edges],
    )
    if not decision.fired:
        return list(groups), [decision]
    notify(
        "the data look filtered over time, so the raw confounds were filtered to match. "
        "Unfiltered data would be safer."
    )
    changed = []
    for group in groups:
        design = group.design.copy()
        design[:, raw] = _filtered(group, raw, time_filter)
        changed.append(group.with_design(design))
    return changed, [decision]
