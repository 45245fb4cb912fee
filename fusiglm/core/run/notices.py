"""What a run's fit has to tell the user about its voxels and its noise."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fusiglm.core.adapt import baseline_steps, frame_weights, passband
from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.adapt.planner import Planner
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.noise.whiteness import Whiteness


def report_voxels(fit: GridFit) -> None:
    inside = sum(part.voxels.size for part in fit.parts)
    usable = sum(int(part.fit.usable.sum()) for part in fit.parts)
    if not usable:
        raise InputError(
            "every voxel is constant or not finite. Check the recording and its mask, and censor "
            "any frames that are NaN."
        )
    if usable < fit.n_voxels:
        notify(
            f"{fit.n_voxels - usable} of {fit.n_voxels} voxels are NaN in every map: "
            f"{fit.n_voxels - inside} masked out, {inside - usable} constant, not finite or "
            "moved out of view."
        )


def report_whiteness(whiteness: Whiteness, noise_model: str) -> None:
    if whiteness.failing > 0.25:
        remedy = "Look for artefacts" if noise_model == "auto" else "Use noise_model='auto'"
        warn(
            f"the residuals are far from white in {whiteness.failing:.0%} of the voxels tested "
            f"under noise_model={noise_model!r}, so p-values may be too small. {remedy}."
        )


def report_bursts(n_bursts: int) -> None:
    if n_bursts:
        warn(
            "some frames leap far above their neighbours, as when an animal moves. Such bursts "
            "spoil effects and learned HRFs, and may be the cause of other warnings. Set "
            "censor_bursts = true. If they remain, lower burst_threshold. In Python, take "
            "sample_masks from estimate_confounds."
        )


def report_steps(plans: Sequence[FitPlan], decisions: Sequence[Decision], planner: Planner) -> None:
    """Say what the adaptive steps found that bears on how the results should be read."""
    by_step: dict[AdaptiveStep, list[Decision]] = defaultdict(list)
    for decision in decisions:
        by_step[decision.step].append(decision)
    # Where the clocks differ in their bands, the narrowest speaks for all.
    passband.report(min(plans, key=_band_width), planner.passband)
    baseline_steps.report(by_step[baseline_steps.STEP])
    frame_weights.report(by_step[frame_weights.STEP], plans[0].noise_model)
    report_unmended(decisions, planner.switches)


def report_unmended(decisions: Sequence[Decision], switches: Switches) -> None:
    """Warn of each step that the data call for, and that is switched off."""
    for step in dict.fromkeys(each.step for each in decisions if each.indicated):
        if step.harm and not step.is_on(switches):
            warn(f"{step.harm}. The step that mends this is off: take {step.name} out of adapt.")


def _band_width(plan: FitPlan) -> float:
    return float(np.log((plan.passband.high + 1) / (plan.passband.low + 1))) if plan.passband else 0
