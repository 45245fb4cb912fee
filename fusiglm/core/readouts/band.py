"""Residuals within a band of frequencies, from which correlations are taken.

The data and the design go through one and the same linear filter before the design is fitted, so a
confound is removed exactly. The filter keeps a range of cosines. Censored frames are first filled
in from the others, and are dropped again afterwards, so their own values never count.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design.absorption import cosine_frequencies
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import NotEstimableError, warn
from fusiglm.core.noise.cosines import to_cosines, to_frames
from fusiglm.core.noise.gaps import GapImputer
from fusiglm.core.numerics.basis import orthonormal_mix, orthonormalise
from fusiglm.core.preparation.slice_group import SliceGroup

# A correlation needs this many independent values, after the design has taken its own.
_FEWEST_VALUES = 8
# With less than this share of a sum of squares left, a signal is fitted exactly.
EXACT = 1e-11


def _less(values: Floats, vectors: Floats) -> Floats:
    values -= vectors @ (vectors.T @ values)
    return values


def _cosines_in(band: Sequence[float], clock: Clock) -> slice:
    low, high = (2 * clock.n_slots * clock.step * edge for edge in band)
    # As for drifts, a cosine at the lower edge is taken out.
    return slice(int(low + 1e-6) + 1, min(int(high + 1e-6) + 1, clock.n_slots))


def require_values(n_values: float, band: Sequence[float] | None) -> None:
    if n_values < _FEWEST_VALUES:
        where, remedy = "", "Use"
        if band:
            where = f" between {band[0]:g} and {band[1]:g} Hz"
            remedy = (
                "Check that times are in seconds. Give a wider band, below half the frame rate; "
                "or use"
            )
        raise NotEstimableError(
            f"only {max(n_values, 0):.0f} independent values are left to correlate{where}, and "
            f"{_FEWEST_VALUES} are needed. {remedy} more frames or fewer confounds."
        )


def _report_drifts_in(band: Sequence[float], highest_drift: float) -> None:
    # A band from zero only asks for a low-pass.
    if 0 < band[0] * (1 + 1e-6) < highest_drift:
        warn(
            f"the band starts at {band[0]:g} Hz, but the drifts take out all up to "
            f"{highest_drift:.2g} Hz, so slower correlations are lost. To keep them, set "
            f"low_cutoff = {band[0]:g}."
        )


def _imputer(noise: Floats, group: SliceGroup) -> GapImputer:
    if not noise.size:  # A dry run has read no frames.
        return GapImputer.build(group.slots, np.ones(group.clock.n_slots))
    return GapImputer.fit(noise, group.slots, group.clock.n_slots, 1, None)


@dataclass(frozen=True)
class _Filter:
    passed: slice
    slow: Floats  # orthonormal: the constant, and the drifts below the band
    imputer: GapImputer | None

    def __call__(self, values: Floats) -> Floats:
        # A drift would be filled in poorly, so it goes first.
        values = _less(values, self.slow)
        cosines = self.imputer.cosines(values) if self.imputer else to_cosines(values)
        cosines[: self.passed.start] = cosines[self.passed.stop :] = 0
        return to_frames(cosines)[self.imputer.slots if self.imputer else slice(None)]


@dataclass(frozen=True)
class Residualiser:
    """Takes a slice group's design out of series over its kept frames, within any band."""

    vectors: Floats  # orthonormal: the design, after any filter
    filter: _Filter | None

    @classmethod
    def of(cls, group: SliceGroup, band: Sequence[float] | None) -> "Residualiser":
        clock, design, n_kept = group.clock, group.design[group.kept], group.series.frames.size
        whole = group.basis.vectors
        if not group.basis.columns.has_constant:
            whole = orthonormalise(np.c_[design, np.ones(n_kept)]).vectors
        if band is None:
            return cls(whole, None)
        passed, imputer = _cosines_in(band, clock), None
        n_passed = (passed.stop - passed.start) * n_kept / clock.n_slots
        require_values(n_passed, band)
        if n_kept < clock.n_slots:
            imputer = _imputer(_less(group.small_sample.copy(), whole), group)
        hertz = cosine_frequencies(group.design, clock)
        _report_drifts_in(band, np.nanmax(hertz, initial=0))
        is_slow = hertz <= band[0] * (1 + 1e-6)
        slow = orthonormalise(np.c_[design[:, is_slow], np.ones(n_kept)]).vectors
        time_filter, others = _Filter(passed, slow, imputer), design[:, ~is_slow]
        others = others[:, np.ptp(others, axis=0) > 0]
        others -= others.mean(axis=0)
        sizes = np.r_[np.linalg.norm(others, axis=0), np.sqrt(n_kept)]
        filtered = np.c_[time_filter(others), np.ones(n_kept)]
        vectors = filtered @ orthonormal_mix(filtered, sizes)
        require_values(n_passed - vectors.shape[1] + 1, band)
        return cls(vectors, time_filter)

    @property
    def passed(self) -> slice | None:
        return self.filter.passed if self.filter else None

    @np.errstate(all="ignore")
    def __call__(self, values: Floats) -> Floats:
        """Return residuals of unit length, or NaN where none are left. `values` is overwritten."""
        total = np.einsum("tv,tv->v", values, values)
        values = _less(self.filter(values) if self.filter else values, self.vectors)
        left = np.einsum("tv,tv->v", values, values)
        values /= np.sqrt(np.where(left > EXACT * total, left, np.nan))
        return values
