"""Times to peak as contrasts: a condition's is named like a column, and is in seconds."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.fixed_effects import mix
from fusiglm.core.design.expression import Weights, contrast_matrix, describe
from fusiglm.core.design.hrf_names import timing_column
from fusiglm.core.errors import InputError, NotEstimableError
from fusiglm.core.numerics.basis import independent_rows

TIMING_UNITS = "s"


def tests_timing(rows: Sequence[Weights], columns: Collection[str]) -> bool:
    """Say whether a contrast is of times to peak, rather than of a design's `columns`."""
    named = {n.endswith(timing_column("")) and n not in columns for row in rows for n in row}
    if len(named) > 1:
        raise InputError(
            f"{'; '.join(map(describe, rows))} mixes a time to peak, in seconds, with other terms. "
            "Test times to peak in a contrast of their own."
        )
    return True in named


def estimate_timing(
    timings: Mapping[str, Estimate], rows: Sequence[Weights], baseline: float
) -> Estimate:
    """Conditions are taken to be timed independently."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    if lacking := [name for name in names if name not in timings]:
        raise NotEstimableError(
            f"the run has no {lacking[0]!r}. That needs the condition's events, an HRF, and "
            "effect = 'height'."
        )
    matrix = contrast_matrix(rows, names)
    matrix = matrix[independent_rows(matrix, baseline)]
    estimate = mix([timings[name] for name in names], list(matrix.T[:, :, None]))
    # They share the run's residuals, so their degrees of freedom do not add.
    return replace(estimate, dof=np.min([timings[name].dof for name in names], axis=0))
