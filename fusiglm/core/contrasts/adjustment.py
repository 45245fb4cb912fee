"""P-values adjusted for how many of them there are."""

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError


def adjust_pvalues(pvalues: Floats, correction: str) -> Floats:
    """Return corrected p-values. NaN voxels stay NaN and do not count as tests."""
    tested = np.flatnonzero(np.isfinite(pvalues))
    tested = tested[np.argsort(pvalues[tested], kind="stable")]
    ascending, n = pvalues[tested], tested.size
    ranks = np.arange(1, n + 1)
    if correction == "bonferroni":
        ascending = ascending * n
    elif correction == "holm":
        ascending = np.maximum.accumulate(ascending * ranks[::-1])
    elif correction in ("fdr", "fdr_by"):
        dependence = np.sum(1 / ranks) if correction == "fdr_by" else 1.0
        ascending = np.minimum.accumulate((ascending * n * dependence / ranks)[::-1])[::-1]
    elif correction != "none":
        raise InputError(
            f"correction {correction!r} needs the p-values of a permutation test. Run one first."
        )
    adjusted = np.full(pvalues.size, np.nan)
    adjusted[tested] = np.minimum(ascending, 1.0)
    return adjusted
