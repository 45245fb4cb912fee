"""The one path from a prepared run and its plans to its fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.adapt import column_roles
from fusiglm.core.adapt.baseline_steps import plan_baseline_steps
from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.adapt.planner import Planner
from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.grid_fit import GridFit, Part
from fusiglm.core.decisions import Decision, Switches
from fusiglm.core.design.absorption import DesignSummary
from fusiglm.core.errors import counted, notify
from fusiglm.core.noise.whiteness import Whiteness
from fusiglm.core.preparation.bursts import count_bursts_left
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.response.misfit import Misfit, measure_misfit, report_misfit
from fusiglm.core.response.stretch import Stretches
from fusiglm.core.run import notices
from fusiglm.core.run.conditions import with_conditions
from fusiglm.core.run.global_signal import check_global_signal
from fusiglm.core.run.movement import MovementChecks, check_movement, report_movement
from fusiglm.core.run.plan_fit import PlanFit, fit_plan


@dataclass(frozen=True)
class RunFit:
    run: PreparedRun
    plans: tuple[FitPlan, ...]  # one for each part of the fit
    fit: GridFit
    baselines: tuple[Floats, ...]  # for each part, the coefficients of its plan's baseline steps
    whiteness: Whiteness
    misfit: Misfit | None
    n_bursts: int  # that were not censored
    movement: MovementChecks
    origin: Floats  # per voxel; the fit is of (data - origin) * gain
    gain: Floats

    @property
    def decisions(self) -> list[Decision]:
        return [*self.run.decisions, *(each for plan in self.plans for each in plan.decisions)]

    @property
    def fitted_gain(self) -> Floats:
        """The gain, with NaN for the voxels that have no fit."""
        return np.where(np.isfinite(self.fit.gather("r_squared")), self.gain, np.nan)


def plan_baselines(run: PreparedRun, switches: Switches, *, search: bool) -> list[FitPlan]:
    """Plan for readouts alone, which need no noise model. Look for jumps if told to `search`."""
    plans = [FitPlan(group, "ols") for group in run.groups]
    if not search or run.of_phases:
        return plans
    return [plan_baseline_steps(p, p.group.well_fitted_sample(), switches) for p in plans]


def _to_percent(whole: GridFit, origin: Floats, gain: Floats, baselines: Sequence[Floats]) -> None:
    for part, own in zip(whole.parts, baselines, strict=True):
        part.fit.rescale(origin[part.voxels], gain[part.voxels])
        own *= gain[part.voxels]


@np.errstate(all="ignore")
def fit_run(
    run: PreparedRun,
    plans: Iterable[FitPlan],
    planner: Planner,
    design: DesignSummary,
    covariance: ArrayLike | None,
    time_constants: Sequence[float],
) -> RunFit:
    """Fit every plan, check the whole, and put it in its units."""

    def fit_one(plan: FitPlan) -> PlanFit:
        stretches = Stretches.of(plan.group, run) if run.has_heights else None
        return fit_plan(plan, stretches, covariance, time_constants, planner.n_jobs)

    fitted = list(map(fit_one, plans))
    plans = tuple(each.plan for each in fitted)
    roles = next((each.found for each in run.decisions if each.step is column_roles.STEP), {})
    whole = GridFit(
        names=run.names,
        n_voxels=run.data.shape[1],
        parts=tuple(Part(each.plan.group.voxels, each.fit) for each in fitted),
        selection=run.notes.selection if run.notes else None,
        design=design,
        assumed_confounds=tuple(roles.get("Confounds", ())) if plans[0].passband else (),
    )
    notices.report_voxels(whole)
    check_global_signal(run.groups[-1], whole, proportional=run.scaling == "proportional")
    n_voxels = sum(group.voxels.size for group in run.groups)
    misfit = measure_misfit([each.mismatch_sample for each in fitted], n_voxels, run, planner)
    n_bursts = next(filter(None, map(count_bursts_left, run.groups)), 0) if run.timed else 0
    movement = check_movement(run, whole)
    shown = max((each.whiteness for each in fitted), key=lambda test: test.pvalues.size)
    whiteness = replace(shown, pvalues=np.concatenate([each.whiteness.pvalues for each in fitted]))

    is_fitted = np.isfinite(whole.gather("r_squared"))
    spreads, baselines = whole.gather("spread") * is_fitted, [each.baselines for each in fitted]
    origin, gain, centred = run.units(whole.gather("mean"), spreads)
    if run.scaling == "percent":
        _to_percent(whole, origin, gain, baselines)
    if centred.any():
        notify(
            f"every map is NaN in {counted(centred.sum(), 'voxel')} with a mean near or below zero."
        )
        for part in whole.parts:
            part.fit.blank(centred[part.voxels])
    whole = with_conditions(whole, run.notes, run.effect, misfit)
    return RunFit(
        run, plans, whole, tuple(baselines), whiteness, misfit, n_bursts, movement, origin, gain
    )


def report_fit(fit: RunFit, planner: Planner, *, only_seeds: bool) -> None:
    """Give the warnings and notices of what was found in the frames."""
    notices.report_bursts(fit.n_bursts)
    notices.report_steps(fit.plans, fit.decisions, planner)
    if not only_seeds:
        notices.report_whiteness(fit.whiteness, fit.plans[0].noise_model)
        report_movement(fit.movement)
        # A shift with the stimulus looks like an instant response, which no HRF would fit.
        if not fit.movement.gradients:
            report_misfit(fit.misfit, fit.run)
