"""The baselines of many segments, taken out under a pooled spectrum instead of each voxel's own.

A voxel's own GLS fit takes a time that grows with the cube of its columns.
"""

import numpy as np

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches

STEP = AdaptiveStep(
    "absorbed_baselines",
    measure="baselines of segments and jumps",
    methods="the many baselines were projected out under the pooled spectrum of like voxels",
)
_MOST_AS_COLUMNS = 24


def baselines_to_absorb(plan: FitPlan, switches: Switches) -> tuple[Floats, Decision]:
    """Return the kept frames of the nuisance columns that change only where a trial starts."""
    group = plan.group
    within_trials = np.setdiff1d(np.arange(1, group.kept.size), plan.trial_starts)
    is_level = (group.design[within_trials] == group.design[within_trials - 1]).all(axis=0)
    is_level[group.responses.whole] = False
    # A column that is on in several trials, such as a dose, may be what the user tests.
    is_level &= np.count_nonzero(np.diff(group.design, axis=0), axis=0) <= 2
    decision = STEP.decide(switches, is_level.sum(), _MOST_AS_COLUMNS)
    return group.design[np.ix_(group.kept, is_level & decision.fired)], decision
