"""The nodes that learn an animal's response, and a study's."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.core.errors import InputError
from fusiglm.engine.nodes.inputs import StepInputs, settings_of
from fusiglm.engine.nodes.traits import InputPaths, input_paths, optional_paths, thread_trait
from fusiglm.interfaces.conventions import events_list_trait
from fusiglm.interfaces.first_level import memory_to_fit
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.naming import NamedStep
from fusiglm.io.images.recordings import read_mask, write_map
from fusiglm.io.studies.run_tables import read_kept
from fusiglm.specs.settings import ColumnsSpec, DesignSpec, MeasureSpec, SpectrumSpec, TimingSpec

# About what the splines of eight conditions take per voxel, in columns of a fit.
_SPLINE_COLUMNS = 150


class _EstimateHRFInputSpec(settings_of(TimingSpec, ColumnsSpec, SpectrumSpec, MeasureSpec)):  # type: ignore[misc]
    in_files = input_paths(
        mandatory=True, desc="The recordings of one animal. The maps are on the grid of the first."
    )
    events_files = events_list_trait("The events of each run, or one table for all.")
    confounds_files = optional_paths(InputPaths, desc="Each run's confounds, as for BuildDesign.")
    extra_confounds_files = optional_paths(desc="Each run's second such table, used whole.")
    motion_files = optional_paths(sidecar=True, desc="Each run's motion, from CorrectMotion.")
    censor_files = optional_paths(desc="Each run's table of censored frames.")
    mask_files = optional_paths(desc="The voxels to learn from: each run's, or one for all.")
    positions = traits.List(
        traits.Int, desc="A number per run. Voxels are matched only between runs with the same."
    )
    auto_mask = traits.Bool(False, usedefault=True, desc="Whether to leave out a dark background.")
    pooled = traits.Bool(
        False,
        usedefault=True,
        desc="Whether PoolHRFs will give the HRF, so that this animal's own needs no warnings.",
    )
    num_threads = thread_trait()


class _EstimateHRFOutputSpec(TraitedSpec):
    hrf_file = File(exists=True, desc="The response, as TSV, for BuildDesign.")
    summary_file = File(exists=True, desc="Its sidecar: its peak, its width and its evidence.")
    time_to_peak_file = File(exists=True, desc="The seconds to each responding voxel's peak.")
    time_to_peak_se_file = File(exists=True, desc="The map of their standard errors.")
    evidence_file = File(exists=True, desc="What PoolHRFs needs of this animal, as NetCDF.")


class EstimateHRF(NamedStep):
    """Learn one response function from the runs of an animal."""

    input_spec = _EstimateHRFInputSpec
    output_spec = _EstimateHRFOutputSpec
    light = False
    named_after, pools = "in_files", ("run",)

    def memory_gb(self) -> float:
        paths = self.given("in_files") or [None]
        return max(memory_to_fit(path, extra_columns=_SPLINE_COLUMNS) for path in paths)

    def per_run(self, name: str) -> list[Any]:
        paths, n_runs = list(self.given(name) or [None]), len(self.inputs.in_files)
        if len(paths) == 1 and (paths == [None] or name in ("events_files", "mask_files")):
            return paths * n_runs
        if len(paths) != n_runs:
            raise InputError(f"there are {len(paths)} {name} for {n_runs} runs. Give one for each.")
        return paths

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.evidence import save_evidence
        from fusiglm.io.stored.responses import save_hrf
        from fusiglm.models.designs import read_run_tables
        from fusiglm.models.learning import learn_hrf, report_learning
        from fusiglm.models.motion import open_corrected
        from fusiglm.models.preparation import RunInputs

        if not self.inputs.in_files:
            raise InputError("in_files is empty. Give at least one recording.")
        if self.inputs.movement_confounds and not self.given("motion_files"):
            raise InputError("movement_confounds needs motion_files. Give CorrectMotion's.")
        roles = ("events", "confounds", "extra_confounds", "motion", "mask", "censor")
        runs, tables = [], []
        files, columns = (self.per_run(f"{role}_files") for role in roles), self.spec(ColumnsSpec)
        for path, events, confounds, extra, motion, mask, censored in zip(
            self.inputs.in_files, *files, strict=True
        ):
            recording = open_corrected(path, motion, self.inputs.num_threads)
            tables.append(
                read_run_tables(
                    recording, columns, events, confounds, extra, motion, allow_missing=True
                )
            )
            runs.append(
                RunInputs(
                    recording,
                    mask=read_mask(mask, recording.grid, recording.source) if mask else None,
                    auto_mask=self.inputs.auto_mask,
                    kept=read_kept(censored, recording) if censored else None,
                    n_jobs=self.inputs.num_threads,
                    scratch=folder,
                )
            )
        design, positions = DesignSpec.check(dict(self.spec(TimingSpec))), self.per_run("positions")
        prepare_kernels("run.first_level")
        found = learn_hrf(
            runs, tables, design, self.spec(SpectrumSpec), allow_gaps=True, positions=positions
        )
        if not self.inputs.pooled:
            report_learning(found.learned, self.inputs.effect)
        made = {"evidence_file": save_evidence(folder / "evidence.nc", found.evidence)}
        maps = {"time_to_peak": found.time_to_peak, "time_to_peak_se": found.standard_error}
        return (
            made
            | save_hrf(folder, found.learned)
            | {
                f"{name}_file": write_map(
                    folder / (name + found.grid.suffix), values, found.grid, name
                )
                for name, values in maps.items()
            }
        )


class _PoolHRFsInputSpec(StepInputs):
    evidence_files = input_paths(mandatory=True, desc="EstimateHRF's, one for each animal.")


class _PoolHRFsOutputSpec(TraitedSpec):
    hrf_file = File(exists=True, desc="The response, as TSV, for every animal's BuildDesign.")
    summary_file = File(exists=True, desc="Its sidecar: its peak, its width and its evidence.")


class PoolHRFs(NamedStep):
    """Learn one response function from several animals, each counting about equally."""

    input_spec = _PoolHRFsInputSpec
    output_spec = _PoolHRFsOutputSpec
    named_after, pools, of_group = "evidence_files", ("sub", "ses", "run"), True

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.evidence import load_evidence
        from fusiglm.io.stored.responses import save_hrf
        from fusiglm.models.learning import learn_shared_hrf

        if not self.inputs.evidence_files:
            raise InputError("evidence_files is empty. Give EstimateHRF's for each animal.")
        return save_hrf(
            folder, learn_shared_hrf(list(map(load_evidence, self.inputs.evidence_files)))
        )
