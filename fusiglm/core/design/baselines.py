"""The columns that close a design: drifts, each segment's baseline, and the constant."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design.absorption import HIGH_COST, LITTLE_COST, affordable, baselines_absorb
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.drift import drift_columns, step_columns
from fusiglm.core.design.roles import find_responses
from fusiglm.core.errors import listing, notify, warn
from fusiglm.core.numerics.basis import compressed

HIGHEST_AUTO_CUTOFF = 0.01
# Baselines that raise a condition's variance this many times have taken its place.
_RUINOUS_COST = 10.0
_MOST_PAIRED = 32

Columns = Sequence[tuple[str, Floats]]


@dataclass(frozen=True)
class Drifts:
    model: str | None
    low_cutoff: float | str
    order: int


def _tried_with(
    columns: Columns, more: Sequence[Floats], conditions: Collection[str], nuisance: Collection[str]
) -> tuple[Floats, Floats]:
    """Put a constant and `more` after the columns so far, to see what those would cost.

    Return a few rows with the cross-products of that design, and each condition's weights.
    """
    names = [*(name for name, _ in columns), "constant"]
    design = np.column_stack([*(column for _, column in columns), np.ones(more[0].size), *more])
    responses = find_responses(names, design, conditions, nuisance)
    return compressed(design), responses.contrasts(design.shape[1])


def _segments(
    clock: Clock, columns: Columns, conditions: Collection[str], confounds: Collection[str]
) -> dict[str, Floats]:
    if not clock.breaks.size:
        return {}
    steps = step_columns(clock.breaks, clock.times.size)
    found = f"long gaps in the frame times divide the run into {len(steps) + 1} segments"
    design, contrasts = _tried_with(columns, steps, conditions, confounds)
    if baselines_absorb(design, contrasts, len(steps), _RUINOUS_COST):
        warn(
            f"{found}, but they share one baseline, since their own would absorb "
            f"{listing(conditions, 3)}. Any shift between them then passes for a response. Record "
            "some rest in every segment."
        )
        return {}
    notify(f"{found}. Each has its own baseline.")
    return {f"segment_{number}": step for number, step in enumerate(steps, start=2)}


def _affordable_count(design: Floats, conditions: Floats, n_drifts: int) -> int:
    """Return how many drifts cost each condition little, and the difference of no two much."""
    pairs = combinations(conditions, 2) if len(conditions) <= _MOST_PAIRED else ()
    contrasts = np.vstack([conditions, *(first - second for first, second in pairs)])
    limits = np.where(np.arange(len(contrasts)) < len(conditions), LITTLE_COST, 0.9 * HIGH_COST)
    drifts = np.arange(design.shape[1] - n_drifts, design.shape[1])
    return affordable(design, contrasts, drifts, lambda costs: bool((costs <= limits).all()))


def baseline_columns(
    clock: Clock,
    drifts: Drifts,
    responses: Columns,
    confounds: Columns,
    conditions: Collection[str],
) -> dict[str, Floats]:
    """Return the columns that follow the responses to `conditions` and the confounds."""
    segments = _segments(clock, [*responses, *confounds], conditions, dict(confounds))
    automatic = drifts.low_cutoff == "auto"
    cutoff = HIGHEST_AUTO_CUTOFF if automatic else drifts.low_cutoff
    *slow, constant = drift_columns(clock, drifts.model, cutoff, drifts.order).items()
    if drifts.model == "cosine" and segments and 2 * clock.longest_segment * float(cutoff) < 1:
        slow = []  # The baselines already hold all that is this slow.
    if drifts.model == "cosine" and automatic and slow and responses:
        nuisance, cosines = [*confounds, *segments.items()], [column for _, column in slow]
        so_far = [*responses, *nuisance]
        design, contrasts = _tried_with(so_far, cosines, conditions, dict(nuisance))
        slow = slow[: _affordable_count(design, contrasts, len(slow))]
    return segments | dict([*slow, constant])
