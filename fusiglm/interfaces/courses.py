"""The nodes that estimate and average time courses."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.core.errors import InputError
from fusiglm.engine.nodes.inputs import settings_of
from fusiglm.engine.nodes.traits import InputPath, OneOrMore, input_paths
from fusiglm.interfaces.first_level import DesignStep, DesignStepInputs, read_designs
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.naming import NamedStep
from fusiglm.interfaces.spaces import TransformInputs, registration_of
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.recordings import read_map_on
from fusiglm.io.studies.names import spelled
from fusiglm.specs.settings import CourseSpec, CoverageSpec, EffectUnitsSpec


class _CourseOutputSpec(TraitedSpec):
    course_file = File(exists=True, desc="The curves, their variances and dof, as NetCDF.")
    table_file = File(exists=True, desc="For regions and clusters, a row for each point.")
    features_file = File(
        exists=True, desc="For those, each animal's peak, its time, width and area."
    )
    effect_file = File(exists=True, desc="For voxels of one condition, an image over the delays.")
    ci_low_file = File(exists=True, desc="The lower limits of its 95% band.")
    ci_high_file = File(exists=True, desc="The upper limits.")
    metadata_file = File(exists=True, desc="The units and the delays, as JSON.")


class _EstimateTimeCourseInputSpec(
    DesignStepInputs,
    TransformInputs,
    settings_of(EffectUnitsSpec, CourseSpec),  # type: ignore[misc]
):
    diagnostics_file = InputPath(
        desc="FitFirstLevel's, whose baseline steps are then used. Otherwise they are looked for."
    )
    cluster_files = input_paths(
        desc="ThresholdMap's labels_file, or several: the courses are then of their first ten "
        "clusters, unsmoothed, and not of voxels."
    )
    cluster_names = OneOrMore(traits.Str, desc="What to call each of those; by default its number.")
    template_file = InputPath(desc="If given, the clusters are in this image's space.")


class EstimateTimeCourse(DesignStep):
    """Estimate each condition's response in a run, against the seconds from its onset."""

    input_spec = _EstimateTimeCourseInputSpec
    output_spec = _CourseOutputSpec

    def _clusters(self, recording: Recording) -> tuple[dict[str, Any], list[int]]:
        from fusiglm.models.spaces.carrying import to_recording
        from fusiglm.models.spaces.images import Image

        paths, maps, counts = self.inputs.cluster_files, {}, []
        names = self.given("cluster_names") or [str(n + 1) for n in range(len(paths))]
        if len(set(names)) != len(paths):
            raise InputError("cluster_names needs a different name for each of cluster_files.")
        registration = None
        if self.given("template_file"):
            registration = registration_of(self, Image(recording.source, recording.grid))
        for name, image in zip(names, map(Image.of, paths), strict=True):
            values = image.values[image.values != 0]
            if ((values % 1 > 0) | (values < 0)).any():
                raise InputError(f"{image.source}: it numbers no clusters. Give a labels_file.")
            counts.append(int(np.nanmax(values, initial=0)))
            if registration:
                maps[name] = to_recording(image, registration, "nearest")
            else:
                maps[name] = read_map_on(image.source, recording.grid, recording.source)
        return maps, counts

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.diagnostics import read_baseline_steps
        from fusiglm.models.readouts.course_outputs import write_animal
        from fusiglm.models.readouts.courses import cluster_courses, voxel_courses

        inputs, path = self.run_inputs(folder), self.given("diagnostics_file")
        steps = read_baseline_steps(path, inputs.recording.n_frames) if path else None
        designs, window = read_designs(self, inputs.recording), self.spec(CourseSpec)
        run = (inputs, designs, self.spec(EffectUnitsSpec), window, steps)
        prepare_kernels("preparation.smoothing")
        if self.given("cluster_files"):
            return write_animal(folder, cluster_courses(*run, *self._clusters(inputs.recording)))
        return write_animal(folder, voxel_courses(*run))


class _AverageTimeCoursesInputSpec(settings_of(CoverageSpec)):  # type: ignore[misc]
    course_files = input_paths(mandatory=True, desc="Time courses of runs, or of animals.")
    subjects = OneOrMore(
        traits.Str,
        desc="Whose each is. If given, the mean and its band are across animals; otherwise all are "
        "runs of one.",
    )
    factors = traits.Dict(
        traits.Str,
        traits.List,
        desc="With subjects, a level for each file by the name of its factor. Tables then have a "
        "mean for each combination.",
    )
    condition = traits.Str(desc="The only condition to take, as an image of voxels needs.")


class _AverageTimeCoursesOutputSpec(_CourseOutputSpec):
    animals_file = File(exists=True, desc="With subjects, each animal's own rows.")


class AverageTimeCourses(NamedStep):
    """Average time courses over the runs of an animal, or over animals."""

    input_spec = _AverageTimeCoursesInputSpec
    output_spec = _AverageTimeCoursesOutputSpec
    named_after, pools = "course_files", ("run",)

    def memory_gb(self) -> float:
        return 1.0

    def own_entities(self) -> dict[str, str]:
        return {"condition": spelled(self.inputs.condition)} if self.given("condition") else {}

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.members import check_one_animal
        from fusiglm.models.readouts.averaging import Collection
        from fusiglm.models.readouts.course_outputs import write_animal, write_group

        collection = Collection.of(self.inputs.course_files, self.given("condition"))
        subjects, factors = self.given("subjects"), self.given("factors") or {}
        if subjects:
            return write_group(folder, collection, subjects, factors, self.inputs.min_coverage)
        if factors:
            raise InputError("factors divide a group. Give subjects too.")
        check_one_animal(self.inputs.course_files, "give subjects")
        return write_animal(folder, collection.stored(collection.animal(collection.files)))
