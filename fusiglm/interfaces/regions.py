"""The nodes that find an atlas's regions in a recording."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.core.errors import InputError
from fusiglm.engine.nodes.inputs import StepInputs
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.nodes.traits import InputPath, input_paths
from fusiglm.interfaces.first_level import DataStep, censor_trait, motion_trait, recording_trait
from fusiglm.interfaces.naming import NamedStep
from fusiglm.interfaces.spaces import AtlasInputs, TransformInputs, atlas_of, registration_of
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.recordings import open_recording, write_map, write_traces
from fusiglm.io.tables.tables import write_table


class _RegionInputs(AtlasInputs, TransformInputs):
    in_file = recording_trait()
    regions_file = InputPath(mandatory=True, desc="A label image on the recording's grid.")
    template_file = InputPath(desc="If given, the labels are in this image's space instead.")


def _regions(step: NamedStep, recording: Recording, mask: Any = None) -> Any:
    from fusiglm.models.regions import regions_of
    from fusiglm.models.spaces.images import Image

    registration = None
    if step.given("template_file"):
        registration = registration_of(step, Image(recording.source, recording.grid))
    elif step.given("transform_files"):
        raise InputError("transform_files lead from a template. Give template_file too.")
    return regions_of(recording, atlas_of(step), registration, mask)


class _ExtractRegionsInputSpec(_RegionInputs):
    mask_file = InputPath(desc="The voxels that may enter a mean.")
    censor_file = censor_trait()
    motion_file = motion_trait()


class _ExtractRegionsOutputSpec(TraitedSpec):
    traces_file = File(exists=True, desc="Each region's mean: TSV, or NetCDF if clocks differ.")
    counts_file = File(exists=True, desc="How many voxels each mean is of, as TSV.")


class ExtractRegions(DataStep):
    """Average a run's signal within each labelled region."""

    input_spec = _ExtractRegionsInputSpec
    output_spec = _ExtractRegionsOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.regions import region_means

        recording = self.recording()
        regions = _regions(self, recording, self.mask("mask_file", recording))
        traces, counts = region_means(recording, regions, self.kept(recording), folder)
        table = {"region": traces.grid.regions, "n_voxels": counts}
        return {
            "traces_file": write_traces(folder / "traces", traces),
            "counts_file": write_table(folder / "voxels.tsv", table),
        }


class _CompareRegionsInputSpec(StepInputs):
    counts_files = input_paths(mandatory=True, desc="ExtractRegions', for every run.")
    subjects = traits.List(traits.Str, desc="Whose each is.")


class _CompareRegionsOutputSpec(TraitedSpec):
    table_file = File(exists=True, desc="Each animal's voxels in each region.")


class CompareRegions(Step):
    """Count each animal's voxels in each region, and warn of those that have few or none."""

    input_spec = _CompareRegionsInputSpec
    output_spec = _CompareRegionsOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.region_sizes import compare_sizes

        table = compare_sizes(self.inputs.counts_files, self.inputs.subjects)
        return {"table_file": write_table(folder / "voxels.tsv", table)}


class _PlaceRegionsOutputSpec(TraitedSpec):
    regions_file = File(exists=True, desc="The labels on the recording's grid.")
    names_file = File(exists=True, desc="Their names, and what they are parts of.")


class PlaceRegions(NamedStep):
    """Label a run's voxels with an atlas's regions, as they are merged and split."""

    input_spec = _RegionInputs
    output_spec = _PlaceRegionsOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        recording = open_recording(self.inputs.in_file)
        regions, grid = _regions(self, recording), recording.grid
        numbers = {name: label for label, name in regions.names.items()}
        for name in regions.parents.values():
            numbers.setdefault(name, len(numbers) + 1)
        parents = [numbers.get(regions.parents.get(name, "")) for name in numbers]
        names = {"index": list(numbers.values()), "name": list(numbers), "parent": parents}
        return {
            "regions_file": write_map(
                folder / f"labels{grid.suffix}", regions.labels, grid, "label"
            ),
            "names_file": write_table(folder / "names.tsv", names),
        }
