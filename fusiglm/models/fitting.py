"""One run prepared, planned and fitted: the call of the estimator, the node and the dry run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.adapt.planner import Planner
from fusiglm.core.arrays import Array, Flags
from fusiglm.core.design.absorption import DesignSummary
from fusiglm.core.errors import InputError, naming
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.readouts.band import Residualiser
from fusiglm.core.run.diagnostics import summarise
from fusiglm.core.run.first_level import RunFit, fit_run, plan_baselines, report_fit
from fusiglm.core.run.review import review_design
from fusiglm.io.stored.fit import StoredFit
from fusiglm.models.designs import Designs
from fusiglm.models.preparation import RunInputs, prepare_run
from fusiglm.models.readouts.seeds import with_seeds
from fusiglm.specs.connectivity import report_idle_passband
from fusiglm.specs.settings import FitSpec

_PREVIEW_COLUMNS = 12


@dataclass(frozen=True)
class RunDriver:
    inputs: RunInputs
    designs: Designs
    spec: FitSpec
    seeds: Mapping[str, Flags] | None = None  # None if none was asked for
    noise_covariance: Any = None
    band: Sequence[float] | None = None  # of the seeds' correlations

    @property
    def _only_seeds(self) -> bool:
        notes = self.designs.notes
        return self.seeds is not None and notes is not None and not notes.stimuli

    def prepare(self) -> tuple[PreparedRun, DesignSummary]:
        """Take the steps that a dry run takes too, with their warnings and errors."""
        spec, has_covariance = self.spec, self.noise_covariance is not None
        with naming(self.inputs.recording.source), single_blas():
            if spec.noise_model != "reml" and has_covariance != (spec.noise_model == "gls"):
                raise InputError(
                    "noise_model='gls' needs a noise covariance, and only 'reml' also takes one."
                )
            run = prepare_run(self.inputs, self.designs, spec)
            only_seeds = self._only_seeds
            if self.seeds is not None:
                report_idle_passband(spec.passband, only_correlations=only_seeds)
            if self.band and self.inputs.dry:
                Residualiser.of(run.groups[-1], self.band)  # It refuses too narrow a band.
            return run, review_design(run, spec.noise_model, spec.switches, only_seeds=only_seeds)

    def _plans(self, run: PreparedRun, planner: Planner) -> Iterator[FitPlan]:
        """Make each plan only when it is fitted, so that one at a time is in memory."""
        model, is_given = self.spec.noise_model, self.noise_covariance is not None
        if self._only_seeds:
            yield from plan_baselines(run, planner.switches, search=model == "auto")
            return
        for group in run.groups:
            yield from planner.plan(group, model, of_phases=run.of_phases, noise_is_given=is_given)

    def fit(self) -> RunFit:
        (run, design), spec, covariance = self.prepare(), self.spec, self.noise_covariance
        planner = Planner(spec.passband, spec.switches, self.inputs.n_jobs)
        with naming(self.inputs.recording.source), single_blas():
            plans = self._plans(run, planner)
            fit = fit_run(run, plans, planner, design, covariance, spec.reml_time_constants)
            report_fit(fit, planner, only_seeds=self._only_seeds)
            return with_seeds(fit, self.seeds or {}, self.band, self.inputs.n_jobs)

    def stored(self, fit: RunFit) -> StoredFit:
        diagnostics = summarise(fit, self.spec.switches)
        info = {"level": "first", "units": self.spec.units, "diagnostics": diagnostics}
        return StoredFit(fit.fit, self.inputs.recording.grid, info, _preview(fit))


def _preview(fit: RunFit) -> dict[str, Array]:
    """Keep the series of the voxel that responds most to each of the first columns."""
    count = min(_PREVIEW_COLUMNS, len(fit.run.names))
    best, (voxels, parts, places) = np.full(count, -1.0), np.zeros((3, count), int)
    for index, part in enumerate(fit.fit.parts):
        scale = np.linalg.norm(part.fit.columns.to_theta[:count], axis=1)
        for column in np.flatnonzero(scale):
            with np.errstate(all="ignore"):
                score = np.abs(part.fit.theta[column]) / np.sqrt(part.fit.dispersion)
            peak = int(np.argmax(np.nan_to_num(score, nan=-1.0)))
            if score[peak] / scale[column] > best[column]:
                best[column] = score[peak] / scale[column]
                voxels[column], parts[column], places[column] = part.voxels[peak], index, peak
    distinct, first, trace = np.unique(voxels, return_index=True, return_inverse=True)
    fitted, delays, times = [], [], fit.run.groups[0].clock.times
    for index, place in zip(parts[first], places[first], strict=True):
        group, theta = fit.plans[index].group, fit.fit.parts[index].fit.theta
        fitted.append(group.design @ np.r_[theta[:, place], fit.baselines[index][:, place]])
        delays.append(group.clock.times[0] - times[0])
    signal = (fit.run.data[:, distinct] - fit.origin[distinct]) * fit.gain[distinct]
    return {
        "peak_score": best,
        "peak_trace": trace,
        "peak_voxel": distinct,
        "peak_signal": signal.T.astype(np.float32),
        "peak_fitted": np.array(fitted, np.float32),
        "peak_delay": np.array(delays),
        "times": times,
        "censored": np.any([~group.kept for group in fit.run.groups], axis=0).astype(np.int8),
        "spectra": np.array([fit.whiteness.frequencies, fit.whiteness.before, fit.whiteness.after]),
    }
