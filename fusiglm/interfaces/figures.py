"""The nodes that draw the report's sections."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.engine.nodes.inputs import StepInputs
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.nodes.traits import InputPath, input_paths
from fusiglm.interfaces.conventions import events_trait
from fusiglm.io.text import json_bytes, write_atomically


class _SectionOutputSpec(TraitedSpec):
    section_file = File(exists=True, desc="Figures, tables and warnings for the report, as JSON.")


class _Section(Step):
    output_spec = _SectionOutputSpec

    def write(self, folder: Path, section: dict[str, Any]) -> dict[str, Path]:
        content = json_bytes(section | self.inputs.heading)
        return {"section_file": write_atomically(folder / "section.json", content)}


class _DrawRunInputSpec(StepInputs):
    fit_file = InputPath(mandatory=True, desc="The run's fit.")
    design_file = InputPath(mandatory=True, desc="Its design.")
    events_file = events_trait("Its events.")
    condition_column = traits.Any(None, usedefault=True, desc="The column that names conditions.")
    contrasts = traits.Any(desc="The contrasts by name.")
    heading = traits.Any(desc="The section's title and kind.")


class DrawRun(_Section):
    """Draw a run's design, its fit at the peak, and its residual spectrum."""

    input_spec = _DrawRunInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.report.run_section import run_section

        names = ("fit_file", "design_file", "events_file", "condition_column", "contrasts")
        return self.write(folder, run_section(*map(self.given, names)))


class _DrawHRFInputSpec(StepInputs):
    hrf_file = InputPath(mandatory=True, desc="An animal's learned response.")
    summary_file = InputPath(mandatory=True, desc="Its summary.")
    time_to_peak_file = InputPath(mandatory=True, desc="Its map of the time to peak.")
    time_to_peak_se_file = InputPath(mandatory=True, desc="Its map of their standard errors.")
    fit_files = input_paths(
        mandatory=True, desc="Its fits, the first of which gives the mean image."
    )
    heading = traits.Any(desc="The section's title and kind.")


class DrawHRF(_Section):
    """Draw an animal's time to peak, and keep its response for the figure of all animals."""

    input_spec = _DrawHRFInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.report.hrf_section import hrf_section

        files = {name.removesuffix("s"): paths[0] for name, paths in self.inputs.files().items()}
        return self.write(folder, hrf_section(**files))


class _DrawResultInputSpec(StepInputs):
    contrast_file = InputPath(mandatory=True, desc="A contrast of either level.")
    thresholded_file = InputPath(desc="Its thresholded map, unless it has no estimate.")
    clusters_file = InputPath(desc="Its table of clusters or regions.")
    fit_file = InputPath(desc="The group's fit, for each animal's effect at the peaks.")
    heading = traits.Any(desc="The section's title and kind.")


class DrawResult(_Section):
    """Draw a thresholded map or a forest plot."""

    input_spec = _DrawResultInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.report.result_section import result_section

        if not self.given("thresholded_file"):
            return {}
        names = ("contrast_file", "thresholded_file", "clusters_file", "fit_file")
        return self.write(folder, result_section(*map(self.given, names)))
