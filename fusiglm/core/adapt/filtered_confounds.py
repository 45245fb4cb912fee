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

from fusiglm.core.adapt import high_pass, low_pass
from fusiglm.core.adapt.filter_evidence import FEWEST_COSINES, FilterEvidence
from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.design.absorption import cosine_frequencies
from fusiglm.core.errors import notify
from fusiglm.core.noise.cosines import to_cosines, to_frames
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
_LEAST_GAIN = 0.002
_DRIFTS = re.compile(r"(cosine|poly|drift|segment)_?\d+|outside_phases|before_.*")


def _confounds(group: SliceGroup, names: Sequence[str]) -> Indices:
    """Return the columns that are neither responses nor drifts."""
    is_confound = np.ptp(group.design, axis=0) > 0
    is_confound &= [not _DRIFTS.fullmatch(name) for name in names]
    is_confound[group.responses.whole] = False
    return np.flatnonzero(is_confound)


def _rough_cutoffs(group: SliceGroup) -> tuple[float | None, float | None]:
    """Return the edges of any filter that the spectrum shows, in cycles per frame."""
    sample, clock = group.small_sample, group.clock
    hertz = np.nanmax(cosine_frequencies(group.design, clock), initial=0)
    slowest = round(2 * clock.n_slots * clock.step * hertz) + 1
    if not sample.size or len(sample) < slowest + 4 * FEWEST_COSINES:
        return None, None
    data = sample - sample.mean(axis=0)
    if len(sample) < clock.n_slots:
        data = to_frames(GapImputer.fit(data, group.slots, clock.n_slots, 1, None).cosines(data))
    # The raw confounds would fill the residuals' stopband, so the data stand in for those.
    starts, no_responses = clock.slots[clock.breaks], np.zeros(clock.n_slots)
    evidence = FilterEvidence(sample, data, data, data, starts, slowest, no_responses, 1)
    (low, fall), high = high_pass.find_edge(evidence), low_pass.find_edge(evidence)[0]
    low = max(low, slowest) if fall >= high_pass.FALL else 0
    if high - low < FEWEST_COSINES or high < 1.5 * low:
        return None, None
    unit = 0.5 / clock.n_slots
    return low * unit or None, high * unit if high < clock.n_slots else None


def _filtered(group: SliceGroup, columns: Indices, time_filter: TimeFilter) -> Floats:
    """Filter some columns of a design, with straight lines across any frames that were dropped."""
    clock, values = group.clock, group.design[:, columns]
    if clock.n_slots > len(values):
        every = np.arange(clock.n_slots)
        values = np.column_stack([np.interp(every, clock.slots, column) for column in values.T])
    return time_filter(values)[clock.slots]


@dataclass(frozen=True)
class _Regression:
    """A sample of voxels, less all of the design but its confounds."""

    group: SliceGroup
    confounds: Indices
    others: Floats  # orthonormal
    residuals: Floats  # of unit length

    @classmethod
    def of(cls, group: SliceGroup, confounds: Indices) -> "_Regression":
        others = np.delete(group.design, confounds, axis=1)[group.kept]
        others = others @ orthonormal_mix(others)
        residuals = group.small_sample - others @ (others.T @ group.small_sample)
        return cls(group, confounds, others, residuals / np.linalg.norm(residuals, axis=0))

    def cost(self, time_filter: TimeFilter | None, is_raw: Flags) -> float:
        """Return the mean log of the voxels' residual sums of squares."""
        columns = self.group.design[:, self.confounds]
        if time_filter and is_raw.any():
            columns[:, is_raw] = _filtered(self.group, self.confounds[is_raw], time_filter)
        columns = columns[self.group.kept]
        columns -= self.others @ (self.others.T @ columns)
        explained = np.sum(((columns @ orthonormal_mix(columns)).T @ self.residuals) ** 2, axis=0)
        return float(np.mean(np.log(np.maximum(1 - explained, 1e-12))))

    def look_raw(self, low: float | None, high: float | None) -> Flags:
        """Flag the confounds that have clearly more of their power outside a band than the data."""

        def share_outside(values: Floats) -> Floats:
            power = to_cosines(values - values.mean(axis=0)) ** 2
            cycles = np.arange(len(power)) / (2 * self.group.clock.n_slots)
            outside = (cycles < (low or 0)) | (cycles > (high or 1))
            return np.asarray(power[outside].sum(axis=0) / np.maximum(power.sum(axis=0), 1e-300))

        columns = self.group.design[self.group.kept][:, self.confounds]
        return share_outside(columns) > 2 * np.median(share_outside(self.group.small_sample))


def _match_filter(
    regression: _Regression, low: float | None, high: float | None
) -> tuple[TimeFilter, Flags]:
    """Return the filter, and which confounds need it. Those taken from the data have had it."""
    is_raw = regression.look_raw(low, high)
    is_raw |= not is_raw.any()
    time_filter = find_filter(low, high, lambda tried: regression.cost(tried, is_raw))
    least = regression.cost(time_filter, is_raw)
    for switched in np.eye(is_raw.size, dtype=bool):
        # The spectrum's word stands unless the other choice is clearly better.
        if (cost := regression.cost(time_filter, is_raw ^ switched)) < least - _LEAST_GAIN:
            least, is_raw = cost, is_raw ^ switched
    return time_filter, is_raw


@np.errstate(all="ignore")
def filter_confounds(
    groups: Sequence[SliceGroup], names: Sequence[str], switches: Switches
) -> tuple[list[SliceGroup], list[Decision]]:
    """Return the groups with their confounds filtered. The largest speaks for all."""
    largest = max(groups, key=lambda group: group.voxels.size)
    confounds = _confounds(largest, names)
    if not confounds.size or not any(cutoffs := _rough_cutoffs(largest)):
        return list(groups), []
    regression = _Regression.of(largest, confounds)
    time_filter, is_raw = _match_filter(regression, *cutoffs)
    gain = -np.expm1(regression.cost(time_filter, is_raw) - regression.cost(None, is_raw))
    raw, edges = confounds[is_raw], (time_filter.low, time_filter.high)
    decision = STEP.decide(
        switches,
        gain,
        _LEAST_GAIN,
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
