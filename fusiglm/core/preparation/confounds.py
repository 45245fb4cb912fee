"""Confounds that follow the task, and a mask found in the data themselves."""

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.movement import advice_on
from fusiglm.core.errors import InputError, warn

_TASK_CORRELATION = 0.5


@np.errstate(all="ignore")
def check_task_correlation(
    task: list[tuple[str, Floats]], confounds: list[tuple[str, Floats]]
) -> None:
    if not task or not confounds:
        return
    everything = np.asarray(np.corrcoef([column for _, column in task + confounds]))
    across = np.nan_to_num(everything[len(task) :, : len(task)])
    for (name, _), row in zip(confounds, across, strict=True):
        closest = int(np.argmax(np.abs(row)))
        if abs(row[closest]) > _TASK_CORRELATION:
            warn(
                f"confound {name!r} correlates with {task[closest][0]!r} (r = {row[closest]:.2f}), "
                f"so the effect is only what that confound cannot explain. {advice_on([name])}"
            )


def automatic_mask(mean: Floats) -> Flags:
    """Keep the voxels whose log power is above Otsu's threshold, if there is a background."""
    positive = mean > 0
    if positive.sum() < 2:
        raise InputError("an automatic mask needs positive signal. Give a mask file instead.")
    levels = np.sort(np.log(mean[positive]))
    below = np.arange(1, levels.size)
    sums = np.cumsum(levels)[:-1]
    gap = (levels.sum() - sums) / below[::-1] - sums / below
    between = gap**2 * below * below[::-1] / levels.size**2
    split = int(np.argmax(between))
    # One Gaussian population already gives 64%; bright vessels in tissue must not pass for two.
    if between[split] <= 0.8 * levels.var() or split + 1 > 0.85 * levels.size:
        return positive
    return positive & (mean > np.exp((levels[split] + levels[split + 1]) / 2))
