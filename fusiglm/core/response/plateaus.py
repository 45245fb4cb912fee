"""How a run's plateaus relate to the heights of its responses, which says if they compare."""

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.basis import with_ridge
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.response.heights import HeightEstimator
from fusiglm.core.response.probe import Probed
from fusiglm.core.response.stretch import Stretches

_MOST_CONDITIONS = 8
# A voxel takes part if its z for a condition is beyond this.
_CLEAR = 3.0


@np.errstate(all="ignore")
def heights_per_plateau(probed: Probed, levels: Floats, run: PreparedRun) -> dict[str, float]:
    """Return the median over the voxels that respond to each condition. `levels` is their noise."""
    probe, group = probed.probe, probed.probe.group
    stretches = group.responses.main.size <= _MOST_CONDITIONS and Stretches.of(group, run)
    if not stretches:
        return {}
    estimator = HeightEstimator(stretches, levels.size)
    others = np.setdiff1d(group.responses.whole, estimator.own_columns)
    design = np.c_[
        group.design[:, estimator.own_columns] / estimator.own_scales, group.design[:, others]
    ]
    columns = probe.whiten(np.c_[design, stretches.flat_deviations])
    normal, scores = with_ridge((columns.T @ columns)[None])[0], probed.along(columns)
    estimator.record(
        slice(None), np.outer(packed.pack(normal), np.ones(levels.size)), scores, levels
    )
    covariance = np.linalg.inv(normal[: design.shape[1], : design.shape[1]])
    unstretched, found = covariance @ scores[: design.shape[1]], {}
    for row, (column, scale) in enumerate(zip(stretches.columns, stretches.scales, strict=True)):
        responds = unstretched[row] ** 2 > _CLEAR**2 * covariance[row, row] * levels
        ratios = (scale * estimator.found.effects[row] / unstretched[row])[responds]
        if ratios.size and np.median(ratios) > 0:
            found[run.names[column]] = float(np.median(ratios))
    return found
