"""The course of a phase over minutes: the means of bins of frames, less that of the baseline."""

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import InputError
from fusiglm.core.numerics.basis import orthonormalise
from fusiglm.core.readouts.window import Window


def bin_weights_of(
    onset: float, clock: Clock, kept: Flags, baseline: Flags, confounds: Floats, window: Window
) -> Floats:
    """Return `(bins, kept frames)` weights, NaN for a bin that has no frame.

    The confounds' coefficients come from within the bins, so the course itself cannot tilt them.
    """
    if window.step < 2 * clock.step:
        raise InputError(
            f"a step of {window.step:g} s is less than two frames, too little for phases. Give a "
            "window of minutes, in seconds, or none."
        )
    bins = np.floor((clock.times[kept] - onset + clock.slack) / window.step)
    inside = bins == window.multiples[:-1, None]
    with np.errstate(invalid="ignore"):
        weights = inside / inside.sum(axis=1, keepdims=True) - baseline[kept] / baseline[kept].sum()
    _, owner, counts = np.unique(bins, return_inverse=True, return_counts=True)
    means = np.zeros((counts.size, confounds.shape[1]))
    np.add.at(means, owner, confounds / counts[owner, None])
    within = confounds - means[owner]
    varies = np.linalg.norm(within, axis=0) > 1e-9 * np.linalg.norm(confounds, axis=0)
    if not varies.any():
        return np.asarray(weights)
    basis = orthonormalise(within[:, varies])
    return np.asarray(
        weights - weights @ confounds[:, varies] @ basis.columns.to_theta @ basis.vectors.T
    )
