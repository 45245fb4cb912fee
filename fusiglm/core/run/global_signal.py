"""Whether taking out the global signal has moved a response into the voxels that have none."""

from itertools import compress

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.errors import NotEstimableError, listing, warn
from fusiglm.core.preparation.slice_group import SliceGroup

_VOXELS = 512
_LIKE_THE_MEAN = 0.9
# A shift of z by this much turns 5% of false positives into 6.5%.
_HARMFUL_SHIFT = 0.36
# The standard error of a median, times the root of the count; and how many of them a shift needs.
_MEDIAN_ERROR, _ERRORS = 1.25, 2.5


@np.errstate(all="ignore")
def _global_columns(group: SliceGroup, whole: GridFit) -> list[str]:
    """Name the confounds that are called a global signal, or that follow the voxels' mean."""
    summary, names, found = whole.design, whole.names, []
    if summary is None:
        return []
    confounds = summary.nuisance[np.isnan(summary.frequencies)]
    if not confounds.size or not (sample := group.small_sample).size:
        return []
    # Steps from frame to frame leave out the drifts that any two signals may share.
    mean = np.diff(sample.mean(axis=1))
    for index in confounds:
        own = np.diff(group.design[group.kept, index])
        alike = abs(own @ mean) / np.sqrt((own @ own) * (mean @ mean))
        if alike > _LIKE_THE_MEAN or names[index].casefold().startswith("global"):
            found.append(names[index])
    return found


@np.errstate(all="ignore")
def _some_scores(fit: Fit, contrast: Floats, stride: int) -> tuple[Floats, Floats]:
    """Return the t of every few voxels, and the effects of all in units of their noise."""
    voxels, rows = slice(None, None, stride), fit.columns.rows(contrast[None])
    errors = np.sqrt(fit.noise.covariance(rows, voxels)[0][:, 0, 0])
    effects = contrast @ fit.theta / np.sqrt(fit.dispersion)
    return effects[voxels] / errors, effects


def _shift(whole: GridFit, contrast: Floats) -> float:
    """Return the typical voxel's z, if it is clearly moved against those of a minority.

    Without their global signal the voxels' effects add up to zero. So whatever a few of them gain,
    all the others lose.
    """
    stride = max(sum(part.voxels.size for part in whole.parts) // _VOXELS, 1) | 1
    try:
        pairs = [_some_scores(part.fit, contrast, stride) for part in whole.parts]
    except NotEstimableError:
        return 0.0
    scores, effects = (
        own[np.isfinite(own)] for own in map(np.concatenate, zip(*pairs, strict=True))
    )
    if not scores.size:
        return 0.0
    typical, skew = np.median(scores), np.mean(effects) - np.median(effects)
    least = max(_HARMFUL_SHIFT, _ERRORS * _MEDIAN_ERROR / np.sqrt(scores.size))
    return float(typical) if abs(typical) > least and typical * skew < 0 else 0.0


def check_global_signal(group: SliceGroup, whole: GridFit, *, proportional: bool) -> None:
    confounds = _global_columns(group, whole)
    if not confounds and not proportional:
        return
    shifts = [_shift(whole, row) for row in group.responses.contrasts(len(whole.names))]
    if not any(shifts):
        return
    cause, remedy = "proportional scaling", "Set signal_scaling = 'percent'."
    if confounds:
        cause = f"regressing out the global signal ({listing(confounds, 3)})"
        remedy = "Set global_signal = false or leave that column out, and try a noise mask instead."
    labels = compress(group.responses.labels(whole.names), shifts)
    sign = "negative" if max(shifts, key=abs) < 0 else "positive"
    warn(
        f"{cause} gives voxels that do not respond a false effect of {listing(labels, 6)}, a "
        f"{sign} one, because the mean of all voxels holds the response of the strongest. {remedy}"
    )
