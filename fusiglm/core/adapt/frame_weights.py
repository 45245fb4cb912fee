"""Weighted least squares over frames, for noise whose size follows the task."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusiglm.core.adapt.noise_profile import fast_squares, fit_log_scale
from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.design.drift import cosines
from fusiglm.core.errors import notify, warn
from fusiglm.core.noise.cosine_design import FrameWeights
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.preparation.slice_group import SliceGroup

STEP = AdaptiveStep(
    "frame_weights",
    measure="the noise of the noisiest frames over that of the quietest, if it follows the task",
    methods="frames were weighted for noise whose size followed the task",
    harm="the noise changes with the task, so p-values may be too small",
)
# A smaller ratio of standard deviations moves a false-positive rate by less than a point.
_LEAST_RATIO = 1.08
# Weights are rough if they span this ratio, and the fast noise follows less than this much of it.
_LARGE_RATIO, _LEAST_FOLLOWED = 1.5, 0.65
# The slowest noise: up to this many hertz, in so many cosines, and the least share that is scaled.
_SLOWEST, _FEWEST_SLOW, _MOST_SLOW, _LEAST_SHARE = 0.015, 6, 40, 0.3


def _slowest_noise_follows(group: SliceGroup, sample: Floats, weights: Floats) -> bool:
    """Say whether a sample's slowest cosines clearly come with their copies times the scale."""
    clock, scale = group.clock, 1 / weights
    count = max(int(2 * clock.n_slots * clock.step * _SLOWEST), _FEWEST_SLOW)
    orders = np.arange(1, min(count, _MOST_SLOW) + 1)
    slow = cosines(group.slots, clock.n_slots, orders)
    task = group.design[group.kept][:, group.responses.whole]
    columns = np.c_[slow, slow * (scale / scale.mean() - 1)[:, None], task, np.ones(len(slow))]
    fitted = np.linalg.lstsq(columns, sample / sample.std(axis=0))[0]
    plain, copied = fitted[: orders.size], fitted[orders.size : 2 * orders.size]
    # One for noise that is scaled at all frequencies, and zero for drifts that are only added.
    shares = np.sum(plain * copied, axis=1) / np.sum(plain**2, axis=1)
    return bool(np.quantile(shares, 0.2) > _LEAST_SHARE)


def weight_frames(
    plan: FitPlan, sample: Floats, log_scale: Floats | None, switches: Switches
) -> FitPlan:
    """Weight by the inverse of the noise's profile, if there is one. Only "auto" takes weights."""
    group = plan.group
    weights = np.ones(1) if log_scale is None else np.exp(-log_scale)
    weights *= np.sqrt(np.mean(weights**-2))
    low, high = np.percentile(weights, [0.5, 99.5])
    decision = STEP.decide(switches, high / low, _LEAST_RATIO, possible=plan.noise_model == "auto")
    if not decision.fired:
        return plan.after(decision)
    weights_drifts = _slowest_noise_follows(group, sample, weights)
    nuisance = np.delete(group.design[group.kept], group.responses.whole, axis=1)
    spared = nuisance[:, :0] if weights_drifts else nuisance @ orthonormal_mix(nuisance)
    followed = fit_log_scale(fast_squares(group, sample), -np.log(weights[1:-1, None]))[0]
    is_slow = bool(followed < _LEAST_FOLLOWED and decision.statistic > _LARGE_RATIO)
    found = {"DriftsWeighted": weights_drifts, "MostlySlowNoise": is_slow}
    return plan.after(replace(decision, found=found), frame_weights=FrameWeights(weights, spared))


def report(decisions: Sequence[Decision], noise_model: str) -> None:
    if not any(each.indicated for each in decisions):
        return
    ratio = max(each.statistic for each in decisions)
    fact = f"the noise changes with the task, to {ratio:.1f} times its least size"
    if any(each.found.get("MostlySlowNoise") for each in decisions):
        warn(
            f"{fact}, and mostly in its slow part. The frames were weighted for it, but "
            "p-values may still be a little too small. If the animal moves, set "
            "movement_confounds = true."
        )
    elif any(each.fired for each in decisions):
        notify(f"{fact}, as when an animal moves. The frames were weighted for it.")
    elif noise_model != "auto":
        warn(f"{fact}, so p-values may be too small. Use noise_model='auto', which weights it.")
