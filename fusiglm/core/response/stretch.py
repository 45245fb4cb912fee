"""Each condition's regressor under the HRF stretched in time, so that one event peaks at one.

The stretched regressors of a condition differ from its own column in only a few directions, their
principal deviations. A voxel's products with those are all that its height and timing depend on.
"""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.events import Stimulus, convolve
from fusiglm.core.design.hrf_table import Kernel
from fusiglm.core.errors import InputError
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.preparation.slice_group import SliceGroup

# The prior of the stretch is log-normal. Its steps reach from 0.22 to 4.5 times the HRF's duration.
PRIOR_SD = 0.6
LOG_STRETCHES = np.linspace(-2.5, 2.5, 25) * PRIOR_SD
PRIOR = np.exp(-0.5 * (LOG_STRETCHES / PRIOR_SD) ** 2)
PRIOR /= PRIOR.sum()
UNSTRETCHED = LOG_STRETCHES.size // 2
# A deviation counts if, over the prior, its size is at least this share of the regressor's.
_LEAST_DEVIATION = 0.007
# A voxel's work grows with the cube of all conditions' deviations, so many conditions get fewer.
_MOST_DEVIATIONS, _FEWEST_EACH = 48, 3


def within_reach(peak: float, of_hrf: float) -> bool:
    """Say whether heights follow a response with some time to peak as well as any other."""
    return bool(max(peak, of_hrf) < np.exp(1.75 * PRIOR_SD) * min(peak, of_hrf))


def usual_duration(stimulus: Stimulus) -> float:
    return float(np.median(stimulus.duration))


def peak_response(kernel: Kernel, duration: float) -> float:
    """Return the height of the response to one event, where an endless one would level off at 1."""
    if not duration:
        return float(kernel.values.max() / kernel.spacing)
    edges = np.append(0.0, (np.arange(kernel.values.size) + 0.5) * kernel.spacing)
    rise = np.append(0.0, np.cumsum(kernel.values))
    lags = np.r_[edges, edges + duration]
    return float(np.max(np.interp(lags, edges, rise) - np.interp(lags - duration, edges, rise)))


@dataclass(frozen=True)
class Stretches:
    """The conditions of one slice group's design that have a height."""

    columns: Indices  # their places in the design
    scales: Floats  # the height of one event under the HRF as it is, per unit of each column
    companions: Indices  # their derivatives' columns, whose part the stretch takes over
    deviations: Floats  # (frames, conditions, directions)
    loadings: Floats  # (conditions, stretches, directions), each with a mean square of one

    @classmethod
    def of(cls, group: SliceGroup, run: PreparedRun) -> "Stretches | None":
        """Return None if the design has no condition that was convolved and can be estimated."""
        names, notes = run.names, run.notes
        if notes is None or notes.kernel is None:
            return None
        is_lost = np.count_nonzero(group.basis.columns.null, axis=1) > 0
        places = {name: place for place, name in enumerate(names) if not is_lost[place]}
        stimuli = {name: own for name, own in notes.conditions.items() if name in places}
        if not stimuli:
            return None
        columns = np.array([places[name] for name in stimuli])
        templates, scales = zip(
            *(_templates(stimulus, notes.kernel, group) for stimulus in stimuli.values()),
            strict=True,
        )
        most = max(_MOST_DEVIATIONS // len(stimuli), _FEWEST_EACH)
        deviations, loadings = _principal_deviations(np.array(templates), most)
        responses = group.responses
        owners = np.flatnonzero(np.isin(responses.main, columns))
        companions = np.setdiff1d(responses.whole[np.isin(responses.owners, owners)], columns)
        return cls(
            columns, np.array(scales), companions[~is_lost[companions]], deviations, loadings
        )

    @property
    def flat_deviations(self) -> Floats:
        return self.deviations.reshape(len(self.deviations), -1)


def _templates(stimulus: Stimulus, kernel: Kernel, group: SliceGroup) -> tuple[Floats, float]:
    """Return `(stretches, frames)` regressors of height one, and the unstretched scale."""
    kernels = [Kernel(kernel.values, kernel.spacing * np.exp(log)) for log in LOG_STRETCHES]
    heights = np.array([peak_response(own, usual_duration(stimulus)) for own in kernels])
    if not heights.min() > 0:
        raise InputError("the HRF never rises above zero, so it has no height. Check its sign.")
    regressors = np.array([convolve(stimulus, group.clock, k.values, k.spacing) for k in kernels])
    return regressors / heights[:, None], float(heights[UNSTRETCHED])


def _principal_deviations(templates: Floats, most: int) -> tuple[Floats, Floats]:
    """Factor `(conditions, stretches, frames)` templates, less the unstretched ones."""
    own = templates[:, UNSTRETCHED]
    weighted = (templates - own[:, None]) * np.sqrt(PRIOR)[:, None]
    # The design's constant takes the means, so those have no say in the choice.
    centred = weighted - weighted.mean(axis=2, keepdims=True)
    squares, mixes = np.linalg.eigh(centred @ centred.mT)
    least = (_LEAST_DEVIATION * own.std(axis=1, keepdims=True)) ** 2 * own.shape[1]
    count = int(np.clip(np.sum(squares > least, axis=1).max(), 1, most))
    mixes = mixes[:, :, ::-1][:, :, :count]
    return np.moveaxis(weighted.mT @ mixes, 1, 0), mixes / np.sqrt(PRIOR)[:, None]
