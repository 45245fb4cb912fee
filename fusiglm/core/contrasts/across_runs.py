"""Which of an animal's runs give a contrast, for the estimator, the nodes and the dry run alike.

The runs that can estimate all of it are averaged. If none can, as when each run has one stimulus,
each condition is averaged over the runs that have it, and the contrast is taken of those means.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import Estimate, choose_stat_type
from fusiglm.core.contrasts.fixed_effects import SWAMPING_RUN, find_swamping, mix
from fusiglm.core.design.expression import Weights, contrast_matrix, parse_contrast
from fusiglm.core.errors import listing, notify, warn
from fusiglm.core.numerics.basis import independent_rows


@dataclass(frozen=True)
class Pieces:
    """Those of a contrast's columns that a run, or a session, can estimate."""

    design_variances: dict[str, float]  # by column
    estimate: Estimate  # with a row for each
    run: int = 1  # its number, for a message


def columns_of(pieces: Sequence[Pieces]) -> list[str]:
    return list(dict.fromkeys(name for each in pieces for name in each.design_variances))


@dataclass(frozen=True)
class Support:
    """What a run, or several together, can estimate of a contrast."""

    reason: str | None = None  # why not all of it; None if it can
    columns: Collection[str] = ()  # in that case, those of its columns that it can
    design_variance: float | None = None


@dataclass(frozen=True)
class RunChoice:
    whole: list[int]  # the places of the runs to average; none if their pieces must serve
    support: Support  # of all the runs together


def choose_runs(
    runs: Sequence[Support], labels: Sequence[str], contrast: Any, weighting: str
) -> RunChoice:
    """Warn of each run that is left out, unless no run has the whole contrast."""
    reasons = {place: run.reason for place, run in enumerate(runs) if run.reason}
    if len(reasons) == len(runs):
        columns = sorted({name for run in runs for name in run.columns})
        if columns and all(row.keys() <= {*columns} for row in parse_contrast(contrast, columns)):
            return RunChoice([], Support())
        return RunChoice([], Support(" ".join(dict.fromkeys(reasons.values())), columns))
    if weighting == "mean":
        variances = [None if run.reason else run.design_variance for run in runs]
        reasons |= find_swamping(variances, SWAMPING_RUN)
    for place, reason in sorted(reasons.items()):
        warn(f"{labels[place]} was left out of the contrast: {reason}")
    return RunChoice([place for place in range(len(runs)) if place not in reasons], Support())


def _averaging(pieces: Sequence[Pieces], weighting: str) -> list[Floats]:
    """Return, for each run, the matrix that takes its rows to its part of the columns' means."""
    names = columns_of(pieces)
    variances = np.array([[p.design_variances.get(n, np.inf) for n in names] for p in pieces])
    weights = 1 / variances if weighting == "precision" else np.isfinite(variances) * 1.0
    if weighting == "mean":
        for column, name in enumerate(names):
            own = [each.design_variances.get(name) for each in pieces]
            for place, reason in find_swamping(own, SWAMPING_RUN).items():
                warn(f"run {pieces[place].run} was left out of the mean of {name!r}: {reason}")
                weights[place, column] = 0.0
    weights /= weights.sum(axis=0)
    return [
        np.diag(shares)[:, [names.index(name) for name in each.design_variances]]
        for shares, each in zip(weights, pieces, strict=True)
    ]


def pooled(pieces: Sequence[Pieces], weighting: str) -> Pieces:
    """Return each column's mean, for runs that still lack some of a contrast's columns."""
    pairs = list(zip(_averaging(pieces, weighting), pieces, strict=True))
    variances = np.sum([m**2 @ list(each.design_variances.values()) for m, each in pairs], axis=0)
    estimate = mix([each.estimate for each in pieces], [matrix for matrix, _ in pairs])
    return Pieces(dict(zip(columns_of(pieces), variances.tolist(), strict=True)), estimate)


def spanned(
    pieces: Sequence[Pieces],
    rows: Sequence[Weights],
    stat_type: str | None,
    baseline: float,
    weighting: str,
) -> Estimate:
    names, kind = columns_of(pieces), choose_stat_type(len(rows), stat_type)
    matrix = contrast_matrix(rows, names)
    matrix = matrix[independent_rows(matrix, baseline)]
    if len(pieces) > 1:
        notify(
            f"no run has all of {listing(names, 4)}, so they were compared across runs. One "
            "animal's p-values do not allow for other differences between its runs; the group's do."
        )
    matrices = [matrix @ own for own in _averaging(pieces, weighting)]
    estimate = mix([each.estimate for each in pieces], matrices)
    return replace(estimate, stat_type=kind, baseline=float(baseline))
