"""Narrow peaks that many independent voxels show, such as aliased breathing.

They would bend a smooth spectrum everywhere else, so they are divided out of its shapes.
"""

import numpy as np

from fusiglm.core.adapt.noise_order import SampleFit, SampleSums
from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches

STEP = AdaptiveStep(
    "noise_peaks",
    measure="the largest log ratio of the voxels' common power to the model's, in any band",
    methods="narrow peaks that the voxels' spectra shared were added to the noise model",
)
_LEAST_LOG_RATIO, _MOST_ROUNDS = 0.15, 4


def mean_squared_correlation(cosines: Array, edges: Indices) -> Floats:
    """Return that of the voxels in each band: one over their effective number.

    Noise that voxels share makes neighbouring cosines' spatial patterns alike.
    """
    patterns = cosines[edges[0] : edges[-1]] / np.sqrt(np.einsum("kv,kv->v", cosines, cosines))
    squares, alike = np.einsum("kv,kv->k", patterns, patterns), np.zeros(len(patterns))
    for lag in (1, 2, 3):
        pairs = [(patterns[:lag], patterns[-lag:]), (patterns[lag:], patterns[:-lag])]
        products = np.concatenate([np.einsum("kv,kv->k", *pair) for pair in pairs])
        alike += products**2 / (squares * np.roll(squares, lag)) / 3
    alike = np.convolve(np.pad(alike, 8, mode="reflect"), np.full(17, 1 / 17), mode="valid")
    return np.add.reduceat(alike, edges[:-1] - edges[0]) / np.diff(edges)


def _log_excess(fits: list[SampleFit], correlation: Floats) -> Floats:
    """Return the log ratio of observed to modelled power, where it is clearly not zero."""
    spare = np.nanmean(np.hstack([fit.spare for fit in fits]), axis=1)
    whitened = np.nanmean(np.hstack([fit.power * fit.weights for fit in fits]), axis=1)
    excess, chance = np.log(whitened / spare), 2 * correlation / spare
    trust = np.where(chance < 0.05, np.maximum(1 - 6 * chance / excess**2, 0.0), 0.0)
    return np.nan_to_num(trust * excess)


def divide_out_peaks(
    sample: SampleSums, shapes: Floats, correlation: Floats, switches: Switches
) -> tuple[Floats, Decision]:
    excess = _log_excess(sample.fit(shapes), correlation)
    decision = STEP.decide(switches, np.abs(excess).max(), _LEAST_LOG_RATIO)
    for finished in range(1, _MOST_ROUNDS + 1) if decision.fired else ():
        shapes = shapes / np.exp(excess)[:, None]
        if finished < _MOST_ROUNDS:
            excess = _log_excess(sample.fit(shapes), correlation)
        if np.abs(excess).max() < _LEAST_LOG_RATIO:
            break
    return shapes, decision
