"""The node that carries maps to a template, and the inputs that others share with it."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.core.errors import InputError
from fusiglm.engine.nodes.inputs import settings_of
from fusiglm.engine.nodes.traits import InputPath, InputPaths
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.naming import NamedStep
from fusiglm.io.images.recordings import fitting_type, read_kind, read_volumes, write_map
from fusiglm.specs.settings import RegionSpec, ResampleSpec, TransformSpec


class TransformInputs(settings_of(TransformSpec)):  # type: ignore[misc]
    transform_files = InputPaths(
        desc="From the template to the recording: a file, or a list with the template's end first."
    )


class AtlasInputs(settings_of(RegionSpec)):  # type: ignore[misc]
    names_file = InputPath(desc="The labels' names: BIDS's dseg.tsv, or BrainGlobe's structures.")
    hemispheres_file = InputPath(desc="On the labels' grid, 1 on the left and 2 on the right.")


def registration_of(step: Any, recording: Any) -> Any:
    """Return what ties an `Image` to the template, for a step that has `TransformInputs`."""
    from fusiglm.models.spaces.images import Image
    from fusiglm.models.spaces.registration import Registration

    template, spec = Image.of(step.inputs.template_file), step.spec(TransformSpec)
    registration = Registration.of(template, recording, step.given("transform_files"), spec)
    if not registration.placement.transform.is_linear:
        prepare_kernels("space.sampling")
    return registration


def atlas_of(step: Any) -> Any:
    """Return the atlas of a step that has `AtlasInputs`, if it was given one."""
    if not step.given("regions_file"):
        return None
    from fusiglm.models.spaces.atlas import Atlas

    names, sides = step.given("names_file"), step.given("hemispheres_file")
    return Atlas.of(step.inputs.regions_file, names, sides, step.spec(RegionSpec))


class _ApplyTransformInputSpec(TransformInputs, settings_of(ResampleSpec)):  # type: ignore[misc]
    template_file = InputPath(mandatory=True, desc="An image on the common grid.")
    contrast_file = InputPath(desc="A contrast file, or a plain map of effects, to carry.")
    variance_file = InputPath(desc="The variances of a plain map.")
    course_file = InputPath(desc="Or time courses to carry.")
    in_file = InputPath(desc="Or any other image to carry, such as a mask or labels.")
    recording_file = InputPath(desc="The run, for to_recording, or for a contrast's affine_name.")
    mask_file = InputPath(desc="In the template's space, the voxels of a contrast to keep.")
    check = traits.Bool(
        True, usedefault=True, desc="Whether to warn of signs that the transform is wrong."
    )


class _ApplyTransformOutputSpec(TraitedSpec):
    contrast_file = File(exists=True, desc="The contrast, in the template's voxels that it covers.")
    course_file = File(exists=True, desc="The time courses, likewise.")
    out_file = File(exists=True, desc="in_file on the other grid, NaN where it does not reach.")


class ApplyTransform(NamedStep):
    """Carry a contrast or an image to a template, or an image from there to a recording."""

    input_spec = _ApplyTransformInputSpec
    output_spec = _ApplyTransformOutputSpec

    @property
    def named_after(self) -> str:  # type: ignore[override]
        if self.inputs.to_recording:
            return "recording_file"
        return next(filter(self.given, ("contrast_file", "course_file")), "in_file")

    def memory_gb(self) -> float:
        return 1.0

    def _registration(self, source: str, grid: Any, mean_image: Any = None) -> Any:
        from fusiglm.models.spaces.checking import check_registration
        from fusiglm.models.spaces.images import Image

        if path := self.given("recording_file"):
            recording = Image.of(path)
            if not self.inputs.to_recording:
                recording.grid.index_into(grid, (path, source))
                recording = Image(recording.source, grid)
        else:
            recording = Image(source, grid)
        registration = registration_of(self, recording)
        if self.inputs.check:
            check_registration(registration, mean_image)
        prepare_kernels("space.sampling")
        return registration

    def _contrast(self, path: str, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.contrast import load_effect, save_contrast
        from fusiglm.models.spaces.carrying import carry_contrast
        from fusiglm.models.spaces.images import Image

        stored, mask = load_effect(path, self.given("variance_file")), self.given("mask_file")
        mean_image = None if np.isnan(stored.background).all() else stored.background
        registration = self._registration(path, stored.grid, mean_image)
        carried = carry_contrast(
            stored, registration, self.inputs.interpolation, mask and Image.of(mask)
        )
        return {"contrast_file": save_contrast(folder / "contrast.nc", carried)}

    def _courses(self, path: str, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.courses import CourseFile, save_courses
        from fusiglm.models.spaces.carrying import carry_courses
        from fusiglm.models.spaces.images import Image

        file, mask = CourseFile.of(path), self.given("mask_file")
        registration = self._registration(path, file.grid)
        moved = carry_courses(
            file, registration, self.inputs.interpolation, mask and Image.of(mask)
        )
        return {"course_file": save_courses(folder / "timecourses.nc", moved)}

    def _image(self, path: str, folder: Path) -> dict[str, Path]:
        from fusiglm.models.spaces import carrying
        from fusiglm.models.spaces.images import Image

        image, interpolation = Image.of(path), self.inputs.interpolation
        registration = self._registration(path, image.grid)
        if self.inputs.to_recording:
            values = carrying.to_recording(image, registration, interpolation)
            grid = registration.recording.grid
        else:
            found = carrying.to_template(read_volumes(path)[0], registration, interpolation)
            values, grid = found.values, found.grid
        kind = read_kind(Path(path))
        dtype = fitting_type(values, kind.get("long_name"))
        target = folder / f"resampled{grid.suffix}"
        return {
            "out_file": write_map(target, values, grid, "value", dtype, " ".join(kind.values()))
        }

    def run_step(self, folder: Path) -> dict[str, Path]:
        contrast, image = self.given("contrast_file"), self.given("in_file")
        courses = self.given("course_file")
        if sum(map(bool, (contrast, courses, image))) != 1:
            raise InputError(
                "ApplyTransform takes either contrast_file, course_file or in_file. Give one."
            )
        if image and (self.given("variance_file") or self.given("mask_file")):
            raise InputError("variance_file and mask_file go with contrast_file, not with in_file.")
        if self.inputs.to_recording and not (image and self.given("recording_file")):
            raise InputError("to_recording carries in_file onto recording_file. Give both.")
        if courses:
            return self._courses(courses, folder)
        return self._contrast(contrast, folder) if contrast else self._image(image, folder)
