"""The nodes that align animals by their vessels."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.engine.nodes.inputs import StepInputs, settings_of
from fusiglm.engine.nodes.traits import InputPath, OneOrMore, input_paths
from fusiglm.interfaces.first_level import motion_trait, recording_trait
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.naming import NamedStep
from fusiglm.io.images.recordings import write_map
from fusiglm.io.text import json_bytes, write_atomically
from fusiglm.specs.settings import RegistrationSpec


class _AverageFramesInputSpec(StepInputs):
    in_file = recording_trait()
    motion_file = motion_trait()


class _AverageFramesOutputSpec(TraitedSpec):
    mean_file = File(exists=True, desc="The mean image, without the brightest frames.")


class AverageFrames(NamedStep):
    """Make the image that a run is registered by, once for any number of templates."""

    input_spec = _AverageFramesInputSpec
    output_spec = _AverageFramesOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.spaces.anatomy import anatomy_of

        image, mean = anatomy_of(self.inputs.in_file, "in_file", self.given("motion_file"))
        return {
            "mean_file": write_map(folder / f"mean{image.grid.suffix}", mean, image.grid, "mean")
        }


class _EstimateTransformInputSpec(settings_of(RegistrationSpec)):  # type: ignore[misc]
    in_file = InputPath(mandatory=True, desc="A recording, or its mean image.")
    motion_file = motion_trait()
    template_file = InputPath(mandatory=True, desc="An image of vessels: a slice or a volume.")
    label = traits.Str(desc="What to call the run in warnings.")


class _EstimateTransformOutputSpec(TraitedSpec):
    transform_file = File(exists=True, desc="From the template to the recording, as ITK's text.")
    summary_file = File(exists=True, desc="How well it fits, and whether it is in doubt, as JSON.")


class EstimateTransform(NamedStep):
    """Register a run's vessels to a template's."""

    input_spec = _EstimateTransformInputSpec
    output_spec = _EstimateTransformOutputSpec

    def memory_gb(self) -> float:
        return 1.0

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.spaces.itk import affine_text
        from fusiglm.models.spaces.anatomy import anatomy_of
        from fusiglm.models.spaces.estimating import register
        from fusiglm.models.spaces.images import Image
        from fusiglm.models.spaces.registration import Registration

        prepare_kernels("space.sampling")
        image, mean = anatomy_of(self.inputs.in_file, "in_file", self.given("motion_file"))
        template, kind = Image.of(self.inputs.template_file), self.inputs.registration
        found = register(image, mean, template, kind, self.given("label"))
        text = affine_text(Registration(template, image, [], [], []).itk_matrix(found.matrix))
        about = {
            "Registration": kind,
            "Correlation": round(found.fit, 3),
            "InDoubt": not found.is_sure,
        }
        return {
            "transform_file": write_atomically(folder / "xfm.txt", text.encode()),
            "summary_file": write_atomically(folder / "xfm.json", json_bytes(about)),
        }


class _BuildTemplateInputSpec(settings_of(RegistrationSpec)):  # type: ignore[misc]
    in_files = input_paths(mandatory=True, desc="Recordings, or their mean images.")
    subjects = OneOrMore(traits.Str, desc="Whose each is; by default their names tell.")
    labels = OneOrMore(traits.Str, desc="What to call each in warnings.")
    kinds = OneOrMore(traits.Str, desc="A label each, if only some are expected to show one plane.")


class _BuildTemplateOutputSpec(TraitedSpec):
    template_file = File(exists=True, desc="The animals' mean vessels, zero where none reaches.")


class BuildTemplate(NamedStep):
    """Align some runs with each other, and average their vessels."""

    input_spec = _BuildTemplateInputSpec
    output_spec = _BuildTemplateOutputSpec
    named_after, of_group = "in_files", True

    def memory_gb(self) -> float:
        return 1.0

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.studies.names import recording_entities
        from fusiglm.models.spaces.anatomy import anatomy_of
        from fusiglm.models.spaces.estimating import study_template

        prepare_kernels("space.sampling")
        paths = self.inputs.in_files
        named = [recording_entities(path).get("sub", path) for path in paths]
        values, grid = study_template(
            [anatomy_of(path, "in_files") for path in paths],
            self.given("subjects") or named,
            self.inputs.registration,
            self.given("labels"),
            self.given("kinds"),
        )
        return {"template_file": write_map(folder / "template.nii.gz", values, grid, "template")}
