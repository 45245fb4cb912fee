"""The nodes of the group level."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.core.errors import InputError
from fusiglm.engine.nodes.inputs import StepInputs, settings_of
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.nodes.traits import InputPath, OneOrMore, input_paths, thread_trait
from fusiglm.interfaces.conventions import ContrastTrait, named_contrast
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.naming import NamedStep
from fusiglm.io.images.recordings import write_map
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.tables.tables import write_table
from fusiglm.specs.settings import GroupSpec, PermutationSpec


class _FitSecondLevelInputSpec(settings_of(GroupSpec)):  # type: ignore[misc]
    in_files = input_paths(
        mandatory=True, desc="One contrast file, or plain map of effects, per animal."
    )
    variance_files = input_paths(desc="The variances of plain maps, for 'mixed'.")
    labels = OneOrMore(
        traits.Str,
        desc="Each input's subject, by which tables are joined; by default the one in its name.",
    )
    strict = traits.Bool(
        True,
        usedefault=True,
        desc="Whether to refuse inputs of different contrasts, or of one animal twice, or to warn.",
    )
    covariates_file = InputPath(desc="A table with a subject column, and those that formula names.")
    design_file = InputPath(desc="A ready-made design instead of a formula.")
    mask_file = InputPath(desc="The voxels to fit, on the maps' grid.")
    mask_files = input_paths(desc="Or a mask for each animal's map.")
    num_threads = thread_trait()


class _FitSecondLevelOutputSpec(TraitedSpec):
    fit_file = File(exists=True, desc="All that any contrast needs, as NetCDF.")
    design_file = File(exists=True, desc="The design matrix, as TSV, one row per animal by label.")
    coverage_file = File(exists=True, desc="How many animals have a value in each voxel.")
    between_variance_file = File(exists=True, desc="The variance between animals, for 'mixed'.")


class _GroupStep(NamedStep):
    named_after, pools, of_group = "in_files", ("sub", "run", "source"), True

    def group(self) -> Any:
        from fusiglm.models.group import GroupFiles, load_group

        files = GroupFiles(**{name: self.given(name) for name in GroupFiles.__annotations__})
        return load_group(files, self.spec(GroupSpec))

    def memory_gb(self) -> float:
        return 1.0


class FitSecondLevel(_GroupStep):
    """Fit a group design to one contrast per animal, which may be an F contrast."""

    input_spec = _FitSecondLevelInputSpec
    output_spec = _FitSecondLevelOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.group import fit_and_store

        data, path = self.group(), folder / "fit.nc"
        prepare_kernels("group.second_level")
        group = fit_and_store(data, self.spec(GroupSpec), path, self.inputs.num_threads)
        grid, design = data.maps.grid, data.selected.design
        # On a template, the coverage also shows the voxels that too few animals have.
        covered, counts = data.maps.cover or (grid, group.coverage)
        target = folder / f"coverage{covered.suffix}"
        made = {"coverage_file": write_map(target, counts, covered, "coverage", fill=0)}
        if (between := group.between_variance) is not None:
            target = folder / f"between_variance{grid.suffix}"
            made["between_variance_file"] = write_map(target, between, grid, "between_variance")
        labels = {"subject": design.labels} if self.given("labels") else {}
        table = labels | {name: column.to_numpy() for name, column in design.table.items()}
        return made | {"fit_file": path, "design_file": write_table(folder / "design.tsv", table)}


class _PermutationTestInputSpec(_FitSecondLevelInputSpec, settings_of(PermutationSpec)):  # type: ignore[misc]
    contrast = ContrastTrait("intercept", usedefault=True)
    blocks = traits.Either(
        traits.Str,
        traits.List,
        desc="Exchangeability blocks: a covariate's name, or a label per input.",
    )


class _PermutationTestOutputSpec(TraitedSpec):
    pvalue_file = File(exists=True, desc="The map of family-wise corrected p-values.")


class PermutationTest(_GroupStep):
    """Test a group contrast by flipping signs or permuting animals."""

    input_spec = _PermutationTestInputSpec
    output_spec = _PermutationTestOutputSpec
    light = False

    def own_entities(self) -> dict[str, str]:
        return {"test": named_contrast(self.inputs.contrast).name}

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.models.group import permute_group_data

        if self.inputs.method != "ols":
            raise InputError("permutation tests use the 'ols' statistic. Set method to 'ols'.")
        data, spec = self.group(), self.spec(PermutationSpec)
        prepare_kernels("inference.permutation")
        contrast = named_contrast(self.inputs.contrast).definition
        pvalues = permute_group_data(
            data, contrast, self.given("blocks"), spec, self.inputs.num_threads
        )
        grid, kind = data.maps.grid, f"corrected {spec.statistic}"
        path = folder / f"pvalue{grid.suffix}"
        return {"pvalue_file": write_map(path, pvalues, grid, "p", float, kind)}


class _GatherCovariatesInputSpec(StepInputs):
    tables = input_paths(mandatory=True, desc="Participants, sessions and study tables.")
    owners = traits.List(traits.Str, desc="Each table's subject, or nothing if it has several.")
    units = traits.Any(desc="Each subject, with its sessions.")
    columns = traits.Any(desc="The covariates to take, and whether each is read as text.")
    allow_missing = traits.Bool(False, usedefault=True, desc="Whether a value may be missing.")


class _GatherCovariatesOutputSpec(TraitedSpec):
    covariates_file = File(exists=True, desc="One row per subject.")


class GatherCovariates(Step):
    """Reduce a study's tables to the covariates of its group design."""

    input_spec = _GatherCovariatesInputSpec
    output_spec = _GatherCovariatesOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        found = Covariates(
            dict(zip(map(Path, self.inputs.tables), self.inputs.owners, strict=True))
        )
        table = found.table(self.inputs.columns, self.inputs.units, self.inputs.allow_missing)
        return {"covariates_file": write_table(folder / "covariates.tsv", table)}
