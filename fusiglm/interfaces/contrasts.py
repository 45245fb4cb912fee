"""The nodes that compute, combine and threshold contrasts."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.core.errors import InputError, warn
from fusiglm.engine.nodes.inputs import settings_of
from fusiglm.engine.nodes.traits import InputPath, OneOrMore, input_paths
from fusiglm.interfaces.conventions import ContrastTrait, named_contrast
from fusiglm.interfaces.naming import NamedStep, is_of_group
from fusiglm.interfaces.spaces import AtlasInputs, atlas_of
from fusiglm.io.images.recordings import read_kind, read_map_on, write_map
from fusiglm.io.tables.tables import write_table
from fusiglm.specs.settings import PERMUTATION_STATISTICS, CombineSpec, ContrastSpec, ThresholdSpec


class ContrastOutputs(TraitedSpec):
    contrast_file = File(exists=True, desc="The effect, its covariance and dof, as NetCDF.")
    effect_file = File(exists=True, desc="The map of effects.")
    variance_file = File(exists=True, desc="The map of their variances.")
    statistic_file = File(exists=True, desc="The map of t or F.")
    pvalue_file = File(exists=True, desc="The map of upper-tail p-values.")
    zscore_file = File(exists=True, desc="The map of z-scores.")
    correlation_file = File(exists=True, desc="The map of partial r, for an animal's t contrast.")
    dof_file = File(exists=True, desc="The map of degrees of freedom, where they vary by voxel.")
    metadata_file = File(exists=True, desc="The contrast, its dof and its units, as JSON.")


class _ComputeContrastInputSpec(settings_of(ContrastSpec)):  # type: ignore[misc]
    fit_file = InputPath(mandatory=True, desc="A fit of either level.")
    contrast = ContrastTrait(mandatory=True)
    contrast_name = traits.Str(desc="Its name in those of the outputs; by default from its text.")
    allow_missing = traits.Bool(
        False,
        usedefault=True,
        desc="If the fit cannot estimate the contrast, give only a contrast_file that "
        "CombineFixedEffects leaves out or completes from other runs, rather than fail.",
    )
    task = traits.Str(
        desc="The run's task, for a contrast that names conditions as task.condition."
    )


class ComputeContrast(NamedStep):
    """Compute one contrast from a stored fit."""

    input_spec = _ComputeContrastInputSpec
    output_spec = ContrastOutputs
    named_after = "fit_file"

    def own_entities(self) -> dict[str, str]:
        name = self.given("contrast_name") or named_contrast(self.inputs.contrast).name
        return {"test" if is_of_group(self.inputs.fit_file) else "contrast": name}

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.contrast import save_contrast_maps
        from fusiglm.models.contrasts import contrast_of

        contrast, spec = named_contrast(self.inputs.contrast), self.spec(ContrastSpec)
        spec = spec.model_copy(update={"stat_type": spec.stat_type or contrast.stat_type})
        stored = contrast_of(
            self.inputs.fit_file,
            contrast.definition,
            spec,
            self.inputs.allow_missing,
            self.given("task"),
        )
        return save_contrast_maps(folder, stored)


class _CombineFixedEffectsInputSpec(settings_of(CombineSpec)):  # type: ignore[misc]
    contrast_files = input_paths(mandatory=True, desc="Contrast files, or plain maps of effects.")
    variance_files = input_paths(desc="The variances of plain maps.")
    labels = OneOrMore(traits.Str, desc="What to call each input in warnings and figures.")
    weights = traits.List(
        traits.Either(traits.Float, traits.List(traits.Float)),
        desc="A weight per input, for a sum such as a paired difference instead of a mean. "
        "Several rows of them give an F contrast.",
    )
    per = traits.Str(
        desc="If the weights give a slope, what over, such as 'day'. It joins the units."
    )
    allow_missing = traits.Bool(
        False, usedefault=True, desc="If no input has an estimate, pass that on rather than fail."
    )
    allow_partial = traits.Bool(
        False,
        usedefault=True,
        desc="Whether a mean is of the inputs that have a region or voxel, as it is on a template. "
        "Otherwise it needs all.",
    )


class CombineFixedEffects(NamedStep):
    """Combine one contrast across the runs or sessions of a subject."""

    input_spec = _CombineFixedEffectsInputSpec
    output_spec = ContrastOutputs
    named_after, pools = "contrast_files", ("run",)

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.contrast import save_contrast_maps
        from fusiglm.models.contrasts import Combination, combine_files

        given = Combination(**{name: self.given(name) for name in Combination.__annotations__})
        return save_contrast_maps(folder, combine_files(given))


class _ThresholdMapInputSpec(AtlasInputs, settings_of(ThresholdSpec)):  # type: ignore[misc]
    contrast_file = InputPath(mandatory=True, desc="A contrast of either level.")
    pvalue_file = InputPath(
        desc="PermutationTest's corrected p-values, used instead of correction."
    )
    regions_file = InputPath(desc="Labels that name the clusters, on the map's grid or template.")
    counts_files = input_paths(
        desc="ExtractRegions', for a column with each region's fewest voxels."
    )
    allow_missing = traits.Bool(
        False, usedefault=True, desc="If the file has no estimate, give nothing rather than fail."
    )


class _ThresholdMapOutputSpec(TraitedSpec):
    thresholded_file = File(exists=True, desc="The z map, zero where it is not significant.")
    clusters_file = File(exists=True, desc="One row per cluster, or else per region or edge.")
    labels_file = File(exists=True, desc="For voxels, the map of the clusters' numbers.")
    corrected_file = File(exists=True, desc="The map of corrected p-values.")
    metadata_file = File(exists=True, desc="The contrast and the correction, as JSON.")


class ThresholdMap(NamedStep):
    """Correct a contrast for its many tests, and list what survives."""

    input_spec = _ThresholdMapInputSpec
    output_spec = _ThresholdMapOutputSpec
    named_after = "contrast_file"

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.contrast import load_contrast, write_metadata
        from fusiglm.models.region_sizes import fewest_voxels
        from fusiglm.models.tabulation import threshold_contrast

        source, spec = self.inputs.contrast_file, self.spec(ThresholdSpec)
        stored, permuted = load_contrast(source), self.given("pvalue_file")
        if "left_out" in stored.info and self.inputs.allow_missing:
            warn(f"this contrast has no map: {stored.info['left_out']}")
            return {}
        grid, made_by = stored.grid, read_kind(Path(permuted)) if permuted else {}
        if made_by.get("long_name", "corrected") != "corrected":
            raise InputError(
                f"{permuted}: these are no corrected p-values. Give PermutationTest's."
            )
        if made_by.get("stat_type") in PERMUTATION_STATISTICS:
            spec = spec.model_copy(update={"correction": made_by["stat_type"]})
        atlas = None if grid.names else atlas_of(self)
        regions = atlas and atlas.on(grid, source)
        found, table = threshold_contrast(
            stored, spec, permuted and read_map_on(permuted, grid, source), regions
        )
        if grid.regions and self.given("counts_files"):
            counts = fewest_voxels(self.inputs.counts_files)
            table["n_voxels"] = [counts.get(name, 0) for name in table["region"]]
        made = {}
        if not grid.names:
            target = folder / f"labels{grid.suffix}"
            made["labels_file"] = write_map(target, found.numbers, grid, "cluster", fill=0)
        return made | {
            "thresholded_file": write_map(
                folder / f"thresholded{grid.suffix}", found.zscore, grid, "z"
            ),
            "corrected_file": write_map(
                folder / f"corrected{grid.suffix}", found.corrected, grid, "p", float
            ),
            "clusters_file": write_table(folder / "clusters.tsv", table),
            "metadata_file": write_metadata(folder, stored, {"Threshold": dict(spec)}),
        }
