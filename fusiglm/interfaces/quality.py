"""The nodes that measure the quality of a study's runs, and compare it between its groups."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import TraitedSpec, traits

from fusiglm.engine.nodes.inputs import StepInputs
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.nodes.traits import InputPath, InputPaths, input_paths
from fusiglm.interfaces.conventions import events_trait
from fusiglm.interfaces.figures import Section, SectionInputs
from fusiglm.interfaces.first_level import (
    DataStep,
    censor_trait,
    memory_to_fit,
    motion_trait,
    recording_trait,
)
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import read_json
from fusiglm.specs.settings import TaskSpec

# A recording of up to about 200 MB takes a second, which is not worth a job on a cluster.
_LIGHT_GB = 0.95


class _MeasureQualityInputSpec(SectionInputs):
    in_file = recording_trait()
    motion_file = motion_trait()
    censor_file = censor_trait()
    mask_file = InputPath(desc="The voxels to look at.")
    events_file = events_trait("The run's events.")
    confounds_file = InputPaths(desc="The tables that hold movement_columns.")
    task = traits.Dict(desc="The condition_column and the conditions, if the model names them.")
    movement_columns = traits.List(traits.Str, desc="The columns that measure movement.")
    modelled = traits.Any(
        None,
        usedefault=True,
        desc="If given, the patterns of all columns in the model. Any other that is named like a "
        "movement gets a warning if it follows the task.",
    )


class MeasureQuality(Section, DataStep):
    """Measure a run's quality, and draw its displacement over its carpet plot."""

    input_spec = _MeasureQualityInputSpec

    def prefix(self) -> str:
        return ""

    def is_light(self) -> bool:
        return memory_to_fit(self.inputs.in_file) < _LIGHT_GB

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.motion import motion_of
        from fusiglm.models.designs import read_stimuli
        from fusiglm.models.motion import report_out_of_plane
        from fusiglm.models.quality import measure_quality, read_movement, unmodelled_movement
        from fusiglm.report.quality_figure import quality_figure

        recording, task = self.recording(), TaskSpec.check(self.given("task") or {})
        kept, motion = self.kept(recording), motion_of(self.given("motion_file"), recording)
        if motion:
            report_out_of_plane(motion, recording, kept)
        stimuli = read_stimuli(recording, task, self.given("events_file"), None)
        tables = self.given("confounds_file")
        wheels = read_movement(recording, tables, self.given("movement_columns") or [])
        if self.inputs.modelled is not None and not (wheels or (motion and motion.signals)):
            wheels = unmodelled_movement(recording, tables, self.inputs.modelled, stimuli)
        mask = self.mask("mask_file", recording)
        quality = measure_quality(recording, mask, kept, motion, stimuli, wheels)
        section = {
            "measures": quality.measures,
            "units": motion.units if motion and motion.parts else None,
            "moves": bool(motion and motion.moves),
            "image": quality_figure(quality),
        }
        return self.write(folder, section)


class _CompareMovementInputSpec(StepInputs):
    section_files = input_paths(mandatory=True, desc="MeasureQuality's, for every run.")
    subjects = traits.List(traits.Str, desc="Whose each is.")
    sessions = traits.List(traits.Str, desc="What each one's session is called, if it is compared.")
    covariates_file = InputPath(desc="A row for each subject.")
    factors = traits.List(traits.Str, desc="Its columns that may divide the subjects into groups.")


class CompareMovement(Step):
    """Warn if the groups or the sessions that are compared differ in how much they move."""

    input_spec = _CompareMovementInputSpec
    output_spec = TraitedSpec

    def _levels(self) -> dict[str, list[Any]]:
        levels = {"session": self.inputs.sessions} if self.given("sessions") else {}
        if path := self.given("covariates_file"):
            table = read_table(path, ("subject",))
            for name in self.inputs.factors:
                own = dict(zip(table.text("subject"), table.text(name), strict=True))
                levels[name] = list(map(own.get, self.inputs.subjects))
        return levels

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.core.group.movement import Amount, warn_of_unequal_movement

        sections = [read_json(Path(path)) for path in self.inputs.section_files]
        runs = [section["measures"] for section in sections]
        amounts = {Amount("censored share", "{:.1%}", 0.02): [run["censored"] for run in runs]}
        # In still runs, framewise displacement is only the error of its measurement.
        if any(section["moves"] for section in sections):
            shifts = [run["framewise_displacement"] for run in runs]
            amounts[Amount("framewise displacement", "{:.2g}", 0.0)] = shifts
        for factor, levels in self._levels().items():
            warn_of_unequal_movement(factor, levels, self.inputs.subjects, amounts)
        return {}
