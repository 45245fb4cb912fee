"""The animals that enter a group's test, and their design."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fusiglm.core.design.matrix import design_values
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.group.design import (
    GroupDesign,
    design_from_formula,
    incomplete,
    with_variance_groups,
)
from fusiglm.core.group.formula import formula_variables


@dataclass(frozen=True)
class Selected:
    design: GroupDesign
    used: list[int]  # which row of the covariates each of the design's is
    left_out: dict[str, str]  # the reasons, by label


def _check_levels(whole: GroupDesign, rest: pd.DataFrame) -> None:
    """Without one of its levels, a factor's contrasts would come to mean something else."""
    for name, levels in whole.factors.items():
        if lost := sorted(set(levels) - set(rest[name].astype(str))):
            raise InputError(
                f"no subject whose {name} is {listing(lost)} is left for this test. Give them the "
                "missing data, or analyse the other subjects in a model of their own."
            )


def select_group(
    covariates: pd.DataFrame,
    design: str | pd.DataFrame,
    reasons: Mapping[int, str],
    *,
    variance_groups: Sequence[str] | None = None,
    allow_missing: bool = False,
    labelled: bool = True,
) -> Selected:
    """Return the design, from a formula or ready-made, without the rows that have `reasons`.

    `covariates` is indexed by label, or by position if not `labelled`. Numbers are centred on
    the animals that are left.
    """
    covariates = covariates.rename_axis(None if labelled else "input")
    needed, labels = list(variance_groups or ()), list(covariates.index)
    lacking: dict[int, str] = {}
    if allow_missing and isinstance(design, str):
        lacking = incomplete(covariates, [*formula_variables(design), *needed])
    elif allow_missing and isinstance(design, pd.DataFrame):
        lacking = incomplete(covariates, needed) | incomplete(design, list(design.columns))
    left_out = {labels[row]: reason for row, reason in sorted((lacking | dict(reasons)).items())}
    used = [row for row, label in enumerate(labels) if label not in left_out]
    for label, reason in left_out.items():
        name = f"subject {label!r}" if labelled else f"input {label} of {len(labels)}"
        warn(f"{name} was left out of the group: {reason}")
    if len(used) < min(2, len(labels)):
        raise InputError(
            f"only {len(used)} of the subjects had what this test needs. Add subjects."
        )
    rest = covariates.iloc[used]
    if isinstance(design, str):
        if reasons:
            with warnings.catch_warnings(action="ignore"):
                complete = covariates.drop(index=[labels[row] for row in lacking])
                _check_levels(design_from_formula(design, complete), rest)
        made = design_from_formula(design, rest)
    else:
        names, values = design_values(design.iloc[used], len(used))
        made = GroupDesign.ready_made(pd.DataFrame(np.array(values), rest.index, list(names)))
    return Selected(with_variance_groups(made, needed, rest), used, left_out)
