"""A run's matrices: the calls that the function, the node and the dry run share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fusiglm.core.adapt import baseline_steps
from fusiglm.core.adapt.filtered_confounds import confound_columns
from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.adapt.steps import describe_steps
from fusiglm.core.arrays import Flags, Indices
from fusiglm.core.contrasts.seeded import SEED_UNITS, seed_estimate
from fusiglm.core.decisions import Decision
from fusiglm.core.errors import InputError, NotEstimableError, listing, naming, warn
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.preparation.bursts import count_bursts_left
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.band import Residualiser, require_values
from fusiglm.core.readouts.connectivity import correlate_regions
from fusiglm.core.readouts.matrix_frames import in_phase, on_one_clock, phases_of
from fusiglm.core.run.notices import report_bursts, report_unmended
from fusiglm.io.images.edges import EdgeGrid
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.models.designs import Designs
from fusiglm.models.preparation import RunInputs, prepare_run
from fusiglm.specs.connectivity import ConnectivitySpec
from fusiglm.specs.settings import FramesSpec, ScalingSpec

_STRONG_SHRINKAGE = 0.1


@dataclass(frozen=True)
class RunMatrices:
    """A run's regions, ready to be correlated over all its frames or over one phase."""

    source: object
    grid: EdgeGrid
    group: SliceGroup
    confounds: Indices  # among its design's columns
    phases: dict[str, Flags]  # empty unless the design is of phases
    decisions: list[Decision]
    spec: ConnectivitySpec
    frames: FramesSpec

    @classmethod
    def of(
        cls, inputs: RunInputs, designs: Designs, spec: ConnectivitySpec, scaling: ScalingSpec
    ) -> "RunMatrices":
        recording, frames = inputs.recording, FramesSpec(**scaling.subset(ScalingSpec))
        if (regions := recording.grid.regions) is None or len(regions) < 2:
            raise InputError(
                f"{recording.source}: a matrix needs the traces of two regions or more. Give "
                "regions, or in a workflow, the traces_file of ExtractRegions."
            )
        run = prepare_run(inputs, designs, frames)
        with naming(recording.source), single_blas():
            plan = FitPlan(on_one_clock(run.groups, len(regions)), "ols")
            if not run.of_phases:
                sample = plan.group.well_fitted_sample()
                plan = baseline_steps.plan_baseline_steps(plan, sample, frames.switches)
                baseline_steps.report(plan.decisions)
            report_bursts(next(filter(None, map(count_bursts_left, run.groups)), 0))
        phases, decisions = (
            phases_of(run) if run.of_phases else {},
            [*run.decisions, *plan.decisions],
        )
        grid, group = EdgeGrid.of(regions), plan.readout_group
        confounds = confound_columns(run.groups[0], run.names)
        return cls(recording.source, grid, group, confounds, phases, decisions, spec, frames)

    def _group_of(self, phase: str | None) -> SliceGroup:
        if phase is None and self.phases:
            raise InputError(f"the design is of phases. Choose one of {listing(self.phases)}.")
        if phase is not None and not self.phases:
            raise InputError(f"phase is {phase!r}, but the design is not of hrf_model 'phases'.")
        if phase is None:
            return self.group
        return in_phase(self.group, self.phases, phase, self.spec.band)

    def _stored(self, phase: str | None, estimate: Any, **info: str) -> StoredContrast:
        kind = self.spec.description
        name = f"{kind} in {phase}" if phase else kind
        info |= {"contrast": name, "units": SEED_UNITS, "matrix": kind}
        return StoredContrast(estimate, self.grid, info, np.full(self.grid.size, np.nan))

    def left_out(self, phase: str | None, error: NotEstimableError) -> StoredContrast:
        nothing = seed_estimate(*np.full((3, self.grid.size), np.nan))
        return self._stored(phase, nothing, left_out=error.reason.removeprefix(f"{self.source}: "))

    def matrix(self, phase: str | None) -> tuple[StoredContrast, dict[str, Any]]:
        """Return Fisher's z of every edge, and the diagnostics."""
        spec, switches = self.spec, self.frames.switches
        with naming(self.source), single_blas():
            group = self._group_of(phase)
            found = correlate_regions(
                group, spec.kind, spec.band, switches, self.confounds, of_phase=bool(phase)
            )
        has_edges = self.grid.as_square(found.edges.present, False).sum(axis=0)
        if lacking := [
            name for name, has in zip(self.grid.nodes, has_edges, strict=True) if not has
        ]:
            warn(
                f"the regions {listing(lacking, 6)} have no edges: they are constant, not finite "
                "in some frame, or among the confounds. Censor any frames that are NaN."
            )
        elif (alike := np.flatnonzero(~found.edges.present)).size:
            warn(
                f"the edges {listing([self.grid.names[edge] for edge in alike], 4)} are NaN, since "
                "their two regions have the same signal. Leave out one of each pair."
            )
        if any(each.found["Amount"] > _STRONG_SHRINKAGE for each in found.decisions):
            warn(
                "the regions are many for the frames, so their partial correlations were shrunk "
                "well towards zero, and more so where there are fewer frames. So phases of unequal "
                "length, and groups that differ in censoring, will seem to differ. Merge regions, "
                "or use kind = 'correlation'."
            )
        decisions = [*self.decisions, *found.decisions]
        report_unmended(decisions, switches)
        diagnostics = {
            "Phase": phase,
            "Frames": int(group.kept.size),
            "FrameInterval": group.clock.step,
            "CensoredFrames": group.clock.n_slots - int(group.kept.sum()),
            "IndependentValues": round(found.n_independent, 1),
            "Steps": describe_steps(decisions, switches),
        }
        return self._stored(phase, found.edges), diagnostics


def check_matrices(inputs: RunInputs, designs: Designs, spec: ConnectivitySpec) -> dict[str, str]:
    """Return, from the design alone, why some phases of a run have no matrix; "" is the run."""
    run, reasons = prepare_run(inputs, designs, FramesSpec()), {}
    phases = phases_of(run) if run.of_phases else {}
    for name in phases or [""]:
        try:
            group = in_phase(run.groups[0], phases, name, spec.band) if name else run.groups[0]
            n_fitted = Residualiser.of(group, spec.band).vectors.shape[1]
            require_values(group.slots.size - n_fitted, spec.band)
        except NotEstimableError as error:
            reasons[name] = error.reason
    return reasons
