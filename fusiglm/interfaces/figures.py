"""The nodes that draw the report's sections."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.engine.nodes.inputs import StepInputs
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.nodes.traits import InputPath, input_paths
from fusiglm.interfaces.conventions import events_trait
from fusiglm.interfaces.first_level import motion_trait
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.spaces import AtlasInputs, TransformInputs, atlas_of, registration_of
from fusiglm.io.text import json_bytes, read_json, write_atomically


class SectionInputs(StepInputs):
    heading = traits.Any(desc="The section's title and kind.")


class _SectionOutputSpec(TraitedSpec):
    section_file = File(exists=True, desc="Figures, tables and warnings for the report, as JSON.")
    map_file = File(exists=True, desc="A group's map or forest plot, as SVG.")
    animals_file = File(exists=True, desc="Its animals' effects, as SVG.")
    movement_file = File(exists=True, desc="How its edges follow movement, as SVG.")
    courses_file = File(exists=True, desc="Time courses, as SVG.")


class Section(Step):
    output_spec = _SectionOutputSpec

    def write(self, folder: Path, section: dict[str, Any]) -> dict[str, Path]:
        """Return the section, and the figures that drawing it has left in the folder."""
        figures = {f"{path.stem}_file": path for path in sorted(folder.glob("*.svg"))}
        content = json_bytes(section | self.inputs.heading)
        return figures | {"section_file": write_atomically(folder / "section.json", content)}


class _DrawRunInputSpec(SectionInputs):
    fit_file = InputPath(mandatory=True, desc="The run's fit.")
    design_file = InputPath(mandatory=True, desc="Its design.")
    events_file = events_trait("Its events.")
    condition_column = traits.Any(None, usedefault=True, desc="The column that names conditions.")
    contrasts = traits.Any(desc="The contrasts by name.")


class DrawRun(Section):
    """Draw a run's design, its fit at the peak, and its residual spectrum."""

    input_spec = _DrawRunInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.report.run_section import run_section

        names = ("fit_file", "design_file", "events_file", "condition_column", "contrasts")
        return self.write(folder, run_section(*map(self.given, names)))


class _DescribeMatricesInputSpec(SectionInputs):
    diagnostics_files = input_paths(mandatory=True, desc="Those of a run's EstimateConnectivity.")


class DescribeMatrices(Section):
    """Keep what a run's matrices rest on, for the report."""

    input_spec = _DescribeMatricesInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.report.steps import step_rows

        each = filter(None, (read_json(Path(path)) for path in self.inputs.diagnostics_files))
        matrices = [{"diagnostics": own, "steps": step_rows(own)} for own in each]
        return self.write(folder, {"matrices": matrices})


class _DrawHRFInputSpec(SectionInputs):
    hrf_file = InputPath(mandatory=True, desc="An animal's learned response.")
    summary_file = InputPath(mandatory=True, desc="Its summary.")
    time_to_peak_file = InputPath(mandatory=True, desc="Its map of the time to peak.")
    time_to_peak_se_file = InputPath(mandatory=True, desc="Its map of their standard errors.")
    fit_files = input_paths(
        mandatory=True, desc="Its fits, the first of which gives the mean image."
    )


class DrawHRF(Section):
    """Draw an animal's time to peak, and keep its response for the figure of all animals."""

    input_spec = _DrawHRFInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.report.hrf_section import hrf_section

        files = {name.removesuffix("s"): paths[0] for name, paths in self.inputs.files().items()}
        return self.write(folder, hrf_section(**files))


class _BackdropInputs(SectionInputs, AtlasInputs):
    template_file = InputPath(desc="The template to draw on.")
    regions_file = InputPath(desc="Labels in its space, whose borders are drawn.")


class _CheckRegistrationInputSpec(_BackdropInputs, TransformInputs):
    in_file = InputPath(mandatory=True, desc="A recording, or a map.")
    motion_file = motion_trait()
    of_map = traits.Bool(False, usedefault=True, desc="Whether it is a map.")
    estimated = traits.Bool(False, usedefault=True, desc="Whether EstimateTransform placed it.")


class CheckRegistration(Section):
    """Warn of signs that a run's transform is wrong, and draw the run on the template."""

    input_spec = _CheckRegistrationInputSpec

    def memory_gb(self) -> float:
        return 1.0

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.spaces.checking import check_registration, look_at
        from fusiglm.report.registration import registration_section

        look = look_at(self.inputs.in_file, self.given("motion_file"), of_map=self.inputs.of_map)
        registration = registration_of(self, look.image)
        if self.inputs.estimated:
            registration = replace(registration, names=["its estimated transform"])
        prepare_kernels("space.sampling")
        agreement = check_registration(
            registration, look.anatomy, measure=not self.inputs.estimated
        )
        drawn = registration_section(registration, look.shown, agreement, atlas_of(self))
        return self.write(folder, drawn)


class _CompareRegistrationsInputSpec(_BackdropInputs):
    section_files = input_paths(mandatory=True, desc="CheckRegistration's, for every run.")
    subjects = traits.List(traits.Str, desc="Whose each is.")


class CompareRegistrations(Section):
    """Warn of a run that fits the template far worse than other animals', and draw the coverage."""

    input_spec = _CompareRegistrationsInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.spaces.checking import warn_of_poor_fits
        from fusiglm.models.spaces.images import Image
        from fusiglm.report.registration import coverage_section

        sections = [read_json(Path(path)) for path in self.inputs.section_files]
        subjects, template = self.inputs.subjects, Image.of(self.inputs.template_file)
        warn_of_poor_fits([s["fit"] for s in sections], subjects, [s["title"] for s in sections])
        drawn = coverage_section(sections, subjects, template, atlas_of(self), folder / "map.svg")
        return self.write(folder, drawn)


class _DrawResultInputSpec(_BackdropInputs):
    contrast_file = InputPath(mandatory=True, desc="A contrast of either level.")
    thresholded_file = InputPath(desc="Its thresholded map, unless it has no estimate.")
    clusters_file = InputPath(desc="Its table of clusters or regions.")
    fit_file = InputPath(desc="The group's fit, for each animal's effect at the peaks.")
    quality_files = input_paths(desc="For a group's edges, MeasureQuality's of every run.")
    run_weights = traits.Any(desc="The subject of each of those, and its weight in the effect.")


class DrawResult(Section):
    """Draw a thresholded map, a forest plot or a matrix."""

    input_spec = _DrawResultInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.spaces.images import Image
        from fusiglm.report.edge_movement import Movement
        from fusiglm.report.maps import Backdrop
        from fusiglm.report.result_section import Context, result_section

        if not self.given("thresholded_file"):
            return {}
        files = map(self.given, ("contrast_file", "thresholded_file", "clusters_file", "fit_file"))
        template, quality = self.given("template_file"), self.given("quality_files")
        context = Context(
            backdrop=template and Backdrop(Image.of(template), atlas_of(self)),
            names_file=self.given("names_file"),
            movement=quality and Movement.of(quality, self.inputs.run_weights),
        )
        return self.write(folder, result_section(*files, context, folder))  # type: ignore[call-arg]


class _DrawTimeCoursesInputSpec(SectionInputs):
    table_file = InputPath(mandatory=True, desc="The time courses of regions or clusters.")
    metadata_file = InputPath(mandatory=True, desc="Their units.")
    clusters_file = InputPath(mandatory=True, desc="The table of the map that they stand beside.")
    map_name = traits.Str(desc="What the time courses call that map.")
    conditions = traits.List(traits.Str, desc="Those that its contrast names.")
    factors = traits.List(traits.Str, desc="Those whose levels have their own curves.")


class DrawTimeCourses(Section):
    """Draw the time courses of a map's strongest clusters or regions."""

    input_spec = _DrawTimeCoursesInputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.report.courses import Wanted, courses_section

        inputs = self.inputs
        wanted = Wanted(inputs.map_name, inputs.conditions, inputs.factors)
        units, svg = read_json(Path(inputs.metadata_file))["Units"], folder / "courses.svg"
        drawn = courses_section(inputs.table_file, inputs.clusters_file, wanted, units, svg)
        return self.write(folder, drawn)
