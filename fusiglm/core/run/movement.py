"""What movement has to do with a run's effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.design.movement import FOLLOWS_THE_TASK, is_movement
from fusiglm.core.errors import listing, notify, warn
from fusiglm.core.motion.gradient import Anatomy
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.preparation.slice_group import SliceGroup

_MOST_CONDITIONS = 16
_NO_CHANGE = 0.06
_STRONGEST = 0.1  # the share of the voxels in which effects are compared
# A condition is lost to censoring if the kept frames hold less than this of its sum of squares.
_LEAST_KEPT = 1 / 3


@dataclass(frozen=True)
class MovementChecks:
    # By condition, for those that movement follows: the effect, as a share of what it would be
    # if movement were not in the design.
    remaining: dict[str, float]
    # By condition, for those that look like a shift: the correlation with the anatomy's gradient.
    gradients: dict[str, float]
    confounds: list[str]  # those of the design that measure movement


def _movement_columns(group: SliceGroup, names: Sequence[str]) -> Indices:
    named = [index for index, name in enumerate(names) if is_movement(name)]
    return np.setdiff1d(np.array(named, np.intp), group.responses.whole)


def _remaining(group: SliceGroup, whole: GridFit, rows: Floats, moving: Indices) -> Floats:
    """Compare effects with and without some columns, by the formula of omitted-variable bias.

    The comparison is in the voxels where they would be strongest without. A row that no column
    follows gets NaN.
    """
    design = group.design[group.kept]
    others = np.setdiff1d(np.arange(design.shape[1]), moving)
    inverse, columns = np.linalg.pinv(design[:, others]), design[:, moving]
    slopes, weights = inverse @ columns, rows[:, others] @ inverse
    bias = weights @ columns
    left = np.sum((columns - design[:, others] @ slopes) ** 2, axis=0)
    explained = bias**2 / np.sum(weights**2, axis=1, keepdims=True)
    follows = (explained / (explained + left) > FOLLOWS_THE_TASK**2).any(axis=1)
    theta = whole.gather("theta") / np.sqrt(whole.gather("dispersion"))
    theta = theta[:, np.isfinite(theta).all(axis=0)]
    shares = np.full(len(rows), np.nan)
    for row in np.flatnonzero(follows) if theta.size else ():
        effect = rows[row] @ theta
        without = effect + bias[row] @ theta[moving]
        strong = np.abs(without) >= np.quantile(np.abs(without), 1 - _STRONGEST)
        shares[row] = effect[strong] @ without[strong] / (without[strong] @ without[strong])
    return shares


@np.errstate(all="ignore")
def check_movement(run: PreparedRun, whole: GridFit) -> MovementChecks:
    """`whole` must still be in the signal's own units."""
    group = run.groups[-1]
    rows = group.responses.contrasts(len(run.names))[:_MOST_CONDITIONS]
    labels, moving = group.responses.labels(run.names), _movement_columns(group, run.names)
    remaining, gradients = {}, {}
    if rows.size and moving.size:
        shares = zip(labels, _remaining(group, whole, rows, moving).tolist(), strict=False)
        remaining = {name: round(share, 2) for name, share in shares if np.isfinite(share)}
    if rows.size and run.images is not None:
        anatomy = Anatomy.of(whole.gather("mean")[run.images])
        effects = np.full((len(rows), whole.n_voxels), np.nan)
        for part in whole.parts:
            effects[:, part.voxels] = rows @ part.fit.theta
        found = zip(labels, (anatomy.correlation(own[run.images]) for own in effects), strict=False)
        gradients = {name: round(correlation, 2) for name, correlation in found if correlation}
    return MovementChecks(remaining, gradients, [run.names[index] for index in moving])


def report_movement(checks: MovementChecks) -> None:
    for name, share in checks.remaining.items():
        if abs(share - 1) < _NO_CHANGE:
            continue
        outcome = (
            f"leaves about {round(10 * share) / 10:.0%} of what the strongest effects would be"
        )
        if share > 1:
            outcome = f"makes the strongest effects {share:.1f} times as large as they would be"
        notify(f"movement follows {name!r}. Allowing for it {outcome} otherwise.")
    if checks.gradients:
        warn(
            f"the map of {listing(checks.gradients, 4)} follows the gradient of the anatomy "
            f"(|r| = {max(checks.gradients.values()):.1f}), with one sign on each side of a "
            "vessel. The likely cause is movement with the stimulus, and not a response. Set "
            "motion = 'auto'. Set movement_confounds = true. Trust the map only if it stays "
            "without the restless trials."
        )


@np.errstate(all="ignore")
def report_censored_conditions(group: SliceGroup, names: Sequence[str]) -> None:
    if group.kept.all() or not group.responses.main.size:
        return
    columns = group.design @ group.responses.contrasts(len(names)).T
    squares = (columns - np.median(columns, axis=0)) ** 2
    kept = squares[group.kept].sum(axis=0) / squares.sum(axis=0)
    # What is censored altogether is left out, or refused, when it is asked for.
    lost = np.array(group.responses.labels(names))[(kept < _LEAST_KEPT) & (kept > 0)]
    if lost.size and group.kept.mean() > 0.5:
        warn(
            f"censoring takes most of the response to {listing(lost, 6)}. If the animal moves in "
            "nearly every trial, the response and the movement cannot be told apart in this run."
        )
