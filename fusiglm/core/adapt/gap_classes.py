"""Voxels sorted by the smoothness of their noise, which decides how their gaps are filled."""

import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.noise.cosine_design import CosineDesign
from fusiglm.core.noise.gaps import GapClasses, GapImputer, smoothness
from fusiglm.core.numerics.threads import map_blocks

STEP = AdaptiveStep(
    "gap_classes",
    measure="classes of voxels whose noise differs in smoothness, if frames are censored",
    methods="censored frames were allowed for under separate spectra for smooth and rough noise",
)
# In the log of a voxel's variance over that of its steps from frame to frame.
_LEAST_WIDTH, _MOST_CLASSES = 0.7, 6


def plan_gaps(
    noise: Array, design: CosineDesign, switches: Switches, n_jobs: int | None, *, absorbs: bool
) -> tuple[GapClasses, Decision]:
    """Fit the imputers to a sample. With `absorbs`, they also take out the design's baselines."""
    slots, n_slots = design.slots, design.n_slots
    if slots.size == n_slots and not absorbs:
        unchanged = GapImputer.build(slots, np.ones(n_slots))
        return GapClasses(np.zeros(1), (unchanged,)), STEP.decide(switches, 1, 1)
    values = smoothness(noise, slots)
    width = max(_LEAST_WIDTH, np.ptp(values) / (_MOST_CLASSES - 1))
    labels = np.rint((values - np.median(values)) / width)
    decision = STEP.decide(switches, np.unique(labels).size, 1)
    labels *= decision.fired
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    baselines = design.drifts if absorbs else None

    def fit(one: slice) -> GapImputer:
        own = noise.take(classes[one.start], axis=1)
        return GapImputer.fit(own, slots, n_slots, design.slowest, baselines)

    centres = np.array([np.median(values[members]) for members in classes])
    return GapClasses(centres, tuple(map_blocks(fit, len(classes), 1, n_jobs))), decision
