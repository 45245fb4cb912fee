"""The nodes that find what disturbs a run: its motion, its bad frames and its confounds."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.engine.nodes.inputs import settings_of
from fusiglm.engine.nodes.traits import InputPath, InputPaths, thread_trait
from fusiglm.interfaces.conventions import allow_missing_trait, events_trait
from fusiglm.interfaces.first_level import DataStep, motion_trait, recording_trait
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.io.images.recordings import open_recording, write_frames
from fusiglm.io.studies.run_tables import write_censored
from fusiglm.io.studies.signal_tables import read_flags
from fusiglm.io.tables.tables import write_table
from fusiglm.specs.settings import ConfoundSpec, CorrectionSpec, TaskSpec


class _CorrectMotionInputSpec(settings_of(CorrectionSpec)):  # type: ignore[misc]
    in_file = recording_trait()
    mask_file = InputPath(desc="The voxels to measure it in, if the others do not move with them.")
    write_frames = traits.Bool(
        True,
        usedefault=True,
        desc="Whether to give out_file. Our own nodes can take in_file with motion_file instead.",
    )
    num_threads = thread_trait()


class _CorrectMotionOutputSpec(TraitedSpec):
    motion_file = File(exists=True, desc="Each frame's parameters and displacement, as TSV.")
    summary_file = File(exists=True, desc="Its sidecar: whether the run moves, and is corrected.")
    out_file = File(exists=True, desc="The frames after any correction, as NIfTI or NetCDF.")
    timing_file = File(exists=True, desc="For NIfTI, the sidecar with their times.")


class CorrectMotion(DataStep):
    """Measure a run's rigid motion, and undo it."""

    input_spec = _CorrectMotionInputSpec
    output_spec = _CorrectMotionOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.motion import save_motion
        from fusiglm.models.motion import corrected, measure_motion

        recording, threads = open_recording(self.inputs.in_file), self.inputs.num_threads
        mask = self.mask("mask_file", recording)
        prepare_kernels("motion.interpolation")
        motion = measure_motion(recording, self.inputs.motion, mask, threads, folder)
        made = save_motion(folder, motion)
        if self.inputs.write_frames:
            paths = write_frames(folder / "pwd", corrected(recording, motion, threads))
            made |= zip(("out_file", "timing_file"), paths, strict=False)
        return made


class _EstimateConfoundsInputSpec(settings_of(ConfoundSpec, TaskSpec)):  # type: ignore[misc]
    in_file = recording_trait()
    motion_file = motion_trait()
    mask_file = InputPath(desc="The voxels that bursts and the global signal are taken from.")
    noise_mask_file = InputPath(
        desc="The voxels for CompCor; by default those of highest variance."
    )
    events_file = events_trait("For CompCor without a noise mask, whose responses it leaves out.")
    confounds_file = InputPaths(
        desc="The table that holds censor_columns or regressors, or several."
    )
    allow_missing = allow_missing_trait()


class _EstimateConfoundsOutputSpec(TraitedSpec):
    confounds_file = File(exists=True, desc="global_signal and compcor_<k>, if any was asked for.")
    censor_file = File(exists=True, desc="One row per frame, 1 where it is censored.")


class EstimateConfounds(DataStep):
    """Find frames to censor, and nuisance signals, in a run."""

    input_spec = _EstimateConfoundsInputSpec
    output_spec = _EstimateConfoundsOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.motion import motion_of
        from fusiglm.models.nuisance import NuisanceInputs, estimate_nuisance

        recording, spec = self.recording(), self.spec(ConfoundSpec)
        tables, stimuli = self.given("confounds_file"), {}
        if self.given("events_file") or self.inputs.regressors:
            from fusiglm.models.designs import read_stimuli

            stimuli = read_stimuli(
                recording, self.spec(TaskSpec), self.given("events_file"), tables
            )
        inputs = NuisanceInputs(
            recording,
            mask=self.mask("mask_file", recording),
            noise_mask=self.mask("noise_mask_file", recording),
            flagged=read_flags(
                tables, spec.censor_columns, recording, allow_missing=self.inputs.allow_missing
            ),
            motion=motion_of(self.given("motion_file"), recording),
            stimuli=stimuli,
            scratch=folder,
        )
        prepare_kernels("numerics.series")
        found = estimate_nuisance(inputs, spec)
        made = {"censor_file": write_censored(folder / "censor.tsv", found.censored)}
        if found.confounds:
            made["confounds_file"] = write_table(folder / "confounds.tsv", found.confounds)
        return made
