"""What a run's plans decided and its fit found, as the plain values of its diagnostics."""

from typing import Any

import numpy as np

from fusiglm.core.adapt import frame_weights
from fusiglm.core.adapt.steps import describe_steps
from fusiglm.core.decisions import Switches
from fusiglm.core.noise.autoregression import ar_order
from fusiglm.core.run.first_level import RunFit


def _of_plans(fit: RunFit) -> dict[str, Any]:
    plans, clock, summary = fit.plans, fit.plans[0].group.clock, dict[str, Any]()
    if any(name.startswith("segment_") for name in fit.run.names) and clock.breaks.size:
        summary["Segments"] = clock.breaks.size + 1
    if with_steps := [plan for plan in plans if plan.baseline_steps.size]:
        summary["BaselineJumps"] = max(plan.baseline_steps.size for plan in plans)
        summary["BaselineJumpFrames"] = {
            str(plan.group.number + 1): (plan.baseline_steps + 1).tolist() for plan in with_steps
        }
    unsteady = [d for d in fit.decisions if d.step is frame_weights.STEP and d.indicated]
    if unsteady:
        summary["TaskNoiseRatio"] = round(max(each.statistic for each in unsteady), 2)
        summary["FramesWeighted"] = any(each.fired for each in unsteady)
    if bands := [plan.passband for plan in plans if plan.passband]:
        if filtered := [band for band in bands if band.filtered]:
            summary["Filtered"] = True
        summary["NoiseMemory"] = max(plan.noise_memory for plan in plans)
        summary["FittedBand"] = (filtered[-1] if filtered else bands[0]).hertz.tolist()
    return summary


def summarise(fit: RunFit, switches: Switches) -> dict[str, Any]:
    plans, groups, r_squared = fit.plans, fit.run.groups, fit.fit.gather("r_squared")
    orders = [plan.noise_order or ar_order(plan.noise_model) for plan in plans]
    estimators = {"least squares" if plan.least_squares else "GLS" for plan in plans}
    summary = {
        "NoiseModel": plans[0].noise_model,
        "NoiseOrder": max(orders),
        "Estimator": " and ".join(sorted(estimators)),
        "Frames": int(groups[0].kept.size),
        "FrameInterval": groups[0].clock.step,
        "CensoredFrames": max(group.clock.n_slots - int(group.kept.sum()) for group in groups),
        "ResidualDegreesOfFreedom": min(int(part.fit.dof) for part in fit.fit.parts),
        "Voxels": int(np.isfinite(r_squared).sum()),
        "MedianRSquared": float(np.nanmedian(r_squared)),
        "WhitenessVoxelsTested": int(fit.whiteness.pvalues.size),
        "WhitenessFailingShare": fit.whiteness.failing,
    }
    conditions = fit.run.notes.conditions if fit.run.notes else {}
    if scales := {name: own for name, own in fit.fit.scales.items() if name in conditions}:
        summary["EffectMeasure"] = fit.run.effect
        summary["UsualDurations"] = {name: round(own.duration, 3) for name, own in scales.items()}
    if fit.run.has_heights:
        heights = [part.fit.heights for part in fit.fit.parts]
        summary["HRFStretched"] = all(own and own.stretched for own in heights)
    if fit.n_bursts:
        summary["UncensoredBursts"] = fit.n_bursts
    if fit.movement.confounds:
        summary["MovementConfounds"] = fit.movement.confounds
    if fit.movement.remaining:
        summary["EffectLeftByMovement"] = fit.movement.remaining
    if fit.movement.gradients:
        summary["GradientCorrelation"] = fit.movement.gradients
    if fit.fit.design and np.isfinite(fit.fit.design.frequencies).any():
        summary["HighestDrift"] = float(np.nanmax(fit.fit.design.frequencies))
    if fit.misfit:
        summary["HRFVoxelsTested"] = fit.misfit.n_voxels
        summary["HRFExplainedShare"] = round(fit.misfit.share, 3)
        if fit.misfit.time_to_peak is not None:
            summary["TimeToPeakThatFits"] = fit.misfit.time_to_peak
    return summary | _of_plans(fit) | {"Steps": describe_steps(fit.decisions, switches)}
