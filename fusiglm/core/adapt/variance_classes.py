"""Voxels sorted by how much their noise follows the task, each class with its own weights."""

from dataclasses import replace

import numpy as np
from scipy import special

from fusiglm.core.adapt.noise_profile import LEVEL, NoiseProfiles
from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.decisions import AdaptiveStep, Switches
from fusiglm.core.numerics.threads import map_blocks

STEP = AdaptiveStep(
    "variance_classes",
    measure="the chi-squared of the differences between voxels in how their noise follows the task",
    methods="voxels whose noise followed the task more or less were given different weights",
    harm="the noise follows the task more in some voxels, whose p-values may be too small",
)
# Neighbouring classes differ by this much in their log ratio, and by several standard errors.
_CLASS_WIDTH, _ERRORS_PER_CLASS, _MOST_CLASSES = 0.3, 3.5, 5


def split_by_variance(
    plan: FitPlan,
    profiles: NoiseProfiles,
    sample: Floats,
    log_scale: Floats,
    switches: Switches,
    n_jobs: int | None,
) -> list[FitPlan]:
    """Return a plan for each class, if the voxels of a sample differ; otherwise one for all."""
    steady, group = profiles.innovations(sample, log_scale), plan.group
    course = steady.per_bin(log_scale) / np.ptp(log_scale)
    course -= course.mean()
    error, count = float(2 * course @ course) ** -0.5, sample.shape[1]
    chi_squared = np.var(course @ steady.squares(sample)) * error**2 * count
    decision = STEP.decide(switches, chi_squared, special.chdtri(max(count - 1, 1), LEVEL))
    if not decision.fired:
        return [plan.after(decision)]
    plain = profiles.innovations(sample, 0 * log_scale)
    log_ratios = max(_CLASS_WIDTH, _ERRORS_PER_CLASS * error) * np.arange(_MOST_CLASSES)
    weights = np.exp(-2 * np.outer(log_ratios, course))

    def classify(voxels: slice) -> Indices:
        block = group.series.take(voxels)
        # With a centred course, the likeliest class is the one that leaves the least.
        return np.argmin(weights @ plain.squares(block.read(block.first())), axis=0)

    classes = np.concatenate(map_blocks(classify, group.voxels.size, 256, n_jobs))
    parts = [group.take(np.flatnonzero(classes == number)) for number in np.unique(classes)]
    # A class cannot be fitted if it has only voxels without noise.
    if len(parts) == 1 or not all(part.small_sample.size for part in parts):
        return [plan.after(replace(decision, indicated=False, fired=False))]
    decision = replace(decision, found={"Classes": len(parts)})
    return [plan.after(decision, group=part) for part in parts]
