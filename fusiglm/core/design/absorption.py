"""How much of a contrast a design's drifts and confounds absorb, and which of them do."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.drift import cosines
from fusiglm.core.design.movement import advice_on, is_movement
from fusiglm.core.errors import listing, warn
from fusiglm.core.numerics.basis import ColumnMap, compressed, orthonormalise
from fusiglm.core.numerics.threads import single_blas

# Factors by which a variance grows: one that is worth paying for drifts, and one that is not.
LITTLE_COST, HIGH_COST = 1.5, 3.0
# Allowing for movement is always worth its cost, but at this one little is left to test.
_INSEPARABLE = 10.0


def variances(design: Floats, contrasts: Floats, used: Flags) -> Floats:
    """Return each row's variance under white noise, with only some columns; inf if it has none."""
    if not design[:, used].any():
        return np.full(len(contrasts), np.inf)
    return _variances(_column_map(design[:, used]), contrasts[:, used])


def _column_map(design: Floats) -> ColumnMap:
    # On a busy machine, BLAS's threads make so small a factorisation far slower.
    with single_blas():
        return orthonormalise(design).columns


def _variances(columns: ColumnMap, rows: Floats) -> Floats:
    own = np.sum((rows @ columns.to_theta) ** 2, axis=1)
    return np.where(columns.non_estimable(rows).any(axis=1), np.inf, own)


@np.errstate(all="ignore")
def baselines_absorb(design: Floats, contrasts: Floats, n_baselines: int, limit: float) -> bool:
    """Say whether the last columns of a design raise some variance more than `limit` times."""
    everything = np.ones(design.shape[1], dtype=bool)
    others = np.arange(design.shape[1]) < design.shape[1] - n_baselines
    costs = variances(design, contrasts, everything) / variances(design, contrasts, others)
    return bool((costs > limit).any())


def affordable(
    design: Floats, contrasts: Floats, drifts: Indices, fits: Callable[[Floats], bool]
) -> int:
    """Return how many of the first `drifts` a design can keep.

    `fits` judges the factors by which they raise the variances of the contrasts.
    """

    def with_first(count: int) -> Floats:
        return variances(design, contrasts, ~np.isin(np.arange(design.shape[1]), drifts[count:]))

    @np.errstate(all="ignore")
    def too_many(count: int) -> bool:
        return not fits(np.where(np.isfinite(least), with_first(count) / least, 1.0))

    least = with_first(0)
    if not too_many(drifts.size):
        return drifts.size
    return bisect_left(range(1, drifts.size + 1), True, key=too_many)


def cosine_frequencies(columns: Floats, clock: Clock) -> Floats:
    """Return the frequency of each column that is a cosine drift, and NaN for the others."""
    if not columns.size:
        return np.empty(0)
    placed = np.zeros((clock.n_slots, columns.shape[1]))
    placed[clock.slots] = columns
    orders = np.abs(fft.dct(placed, axis=0)).argmax(axis=0)
    exact = cosines(clock.slots, clock.n_slots, orders)
    sizes = np.linalg.norm(exact, axis=0) * np.linalg.norm(columns, axis=0)
    alike = np.abs(np.sum(exact * columns, axis=0)) > 0.999 * sizes
    return np.where(alike & (orders > 0), orders / (2 * clock.n_slots * clock.step), np.nan)


def _two_digits_up(value: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(np.ceil(value / unit) * unit)


@dataclass(frozen=True)
class DesignSummary:
    """What a run's design alone says about any contrast."""

    # A few rows with the cross-products of the kept frames, times their duration, so that runs at
    # different rates compare.
    root: Floats
    nuisance: Indices  # the drifts and confounds
    frequencies: Floats  # of each of those that is a cosine; otherwise NaN

    @classmethod
    def of(cls, design: Floats, kept: Flags, clock: Clock, responses: Indices) -> "DesignSummary":
        varying = np.flatnonzero(np.ptp(design[kept], axis=0) > 0)
        nuisance = np.setdiff1d(varying, responses)
        root = compressed(design[kept]) * np.sqrt(clock.step)
        return cls(root, nuisance, cosine_frequencies(design[:, nuisance], clock))

    def _without(self, contrasts: Floats, columns: Sequence[int] | Indices = ()) -> Floats:
        return variances(self.root, contrasts, ~np.isin(np.arange(self.root.shape[1]), columns))

    @cached_property
    def _columns(self) -> ColumnMap:
        return _column_map(self.root)

    def variance(self, contrast: Floats) -> float:
        return float(_variances(self._columns, contrast).sum())

    def _drift_advice(self, contrasts: Floats, names: Sequence[str]) -> tuple[list[str], str]:
        order = np.argsort(self.frequencies)[: np.isfinite(self.frequencies).sum()]
        drifts = self.nuisance[order]
        count = affordable(self.root, contrasts, drifts, lambda costs: costs.max() <= LITTLE_COST)
        if count == drifts.size:
            return [], ""
        blamed = [names[index] for index in drifts[count:]]
        if not count:
            return blamed, (
                "No cut-off is low enough: for conditions that last minutes set hrf_model = "
                "'phases', and otherwise drift_model = 'none'."
            )
        cutoff = _two_digits_up(self.frequencies[order[count - 1]])
        if cutoff >= self.frequencies[order[count]]:
            cutoff = self.frequencies[order[count - 1 : count + 1]].mean()
        return blamed, f"Set low_cutoff = {cutoff:.4g}, or 'auto'."

    def _blamed_confounds(self, contrasts: Floats, names: Sequence[str]) -> list[str]:
        """Name the columns other than cosines that take most of what they take together."""
        drifts = self.nuisance[np.isfinite(self.frequencies)]
        others = np.setdiff1d(self.nuisance, drifts)
        costs = self._without(contrasts, drifts) / self._without(contrasts, self.nuisance)
        if costs.max() <= LITTLE_COST:
            return []
        design = self.root.copy()
        design[:, drifts] = 0
        to_theta = orthonormalise(design).columns.to_theta
        # The correlation of each one's coefficient with the contrast, up to a common factor.
        own = to_theta[others] / np.linalg.norm(to_theta[others], axis=1, keepdims=True)
        pull = np.abs(own @ (contrasts[np.argmax(costs)] @ to_theta))
        return [names[index] for index in others[pull >= pull.max() / 2]]

    def _check_movement(
        self, contrasts: Floats, labels: Sequence[str], moving: dict[int, str]
    ) -> None:
        costs = self._without(contrasts) / self._without(contrasts, list(moving))
        if (costly := np.isfinite(costs) & (costs > _INSEPARABLE)).any():
            warn(
                f"the columns {listing(moving.values(), 2)} absorb most of "
                f"{listing(np.array(labels)[costly], 6)}. The animal moves so regularly with it "
                "that response and movement can hardly be told apart in this run, and a true "
                f"response may be missed. {advice_on(['movement'])} Trials without movement, or "
                "movement without trials, would separate them."
            )

    @np.errstate(all="ignore")
    def check(self, contrasts: Floats, labels: Sequence[str], names: Sequence[str]) -> None:
        """Warn of the rows, each with a label, whose variance the nuisance columns inflate."""
        if not self.nuisance.size or not len(contrasts):
            return
        moving = [index for index in self.nuisance if is_movement(names[index])]
        if moving:
            self._check_movement(contrasts, labels, {index: names[index] for index in moving})
            root = self.root * ~np.isin(np.arange(len(names)), moving)
            others = ~np.isin(self.nuisance, moving)
            rest = DesignSummary(root, self.nuisance[others], self.frequencies[others])
            rest.check(contrasts, labels, names)
            return
        costs = self._without(contrasts) / self._without(contrasts, self.nuisance)
        # What cannot be estimated at all is an error when it is asked for.
        costly = np.isfinite(costs) & (costs > HIGH_COST) & ~contrasts[:, self.nuisance].any(axis=1)
        if not costly.any():
            return
        drifts, advice = self._drift_advice(contrasts[costly], names)
        confounds = self._blamed_confounds(contrasts[costly], names)
        causes = [f"the drifts {listing(drifts, 3)}"] if drifts else []
        remedies = [advice] if drifts else []
        if confounds:
            causes.append(f"the columns {listing(confounds, 6)}")
            remedies.append(advice_on(confounds))
        subjects = listing(dict.fromkeys(np.array(labels)[costly]), 6)
        warn(
            f"{' and '.join(causes) or 'the drifts and confounds'} absorb most of {subjects}, and "
            f"inflate its variance {costs[costly].max():.0f} times. A response may be missed, or "
            f"come out far too small. {' '.join(remedies) or 'Use fewer drifts.'}"
        )
