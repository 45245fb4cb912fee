"""The nodes that read a recording."""

import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nipype.interfaces.base import File, TraitedSpec, isdefined, traits

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.errors import InputError, naming, warn
from fusiglm.engine.nodes.inputs import StepInputs, settings_of
from fusiglm.engine.nodes.traits import InputPath, InputPaths, Setting, thread_trait
from fusiglm.interfaces.conventions import SubjectInfo, allow_missing_trait, events_trait
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.naming import NamedStep
from fusiglm.io.images.frames import IN_MEMORY_BYTES, Recording
from fusiglm.io.images.recordings import open_recording, read_mask, write_map
from fusiglm.io.studies.run_tables import (
    read_design,
    read_kept,
    read_matrices,
    write_design,
)
from fusiglm.io.text import json_bytes, write_atomically
from fusiglm.specs.connectivity import BandSpec
from fusiglm.specs.settings import (
    ColumnsSpec,
    DesignSpec,
    FitSpec,
    RegionSpec,
    RolesSpec,
    SeedSpec,
)

if TYPE_CHECKING:
    from fusiglm.models.designs import Designs
    from fusiglm.models.preparation import RunInputs


def recording_trait() -> InputPath:
    return InputPath(mandatory=True, desc="The recording: NIfTI, Analyze, Zarr, NetCDF or traces.")


def censor_trait() -> InputPath:
    return InputPath(desc="A table with one row per frame, 1 where a frame is censored.")


def notes_trait() -> InputPath:
    return InputPath(desc="BuildDesign's, if a node of yours has rewritten the design.")


def motion_trait() -> InputPath:
    return InputPath(
        sidecar=True, desc="CorrectMotion's for this recording, whose frames are then corrected."
    )


def memory_to_fit(path: Any, *, dense: bool = False, extra_columns: int = 0) -> float:
    """Return the gigabytes that a pass over a recording takes, from its header."""
    try:
        with warnings.catch_warnings(action="ignore"):
            recording = open_recording(path)
    except (InputError, TypeError):  # The run will say what is wrong, or it is not set yet.
        return 1.0
    frames, voxels = recording.n_frames, recording.grid.size
    # Larger recordings are mapped from disk. A run has about one drift term per 100 frames.
    data, columns = 2 * min(recording.n_bytes, IN_MEMORY_BYTES), 48 + extra_columns + frames / 100
    covariance = 100 * frames**2 if dense else 0
    return float(0.5 + (data + 16 * columns * (voxels + 5 * frames) + covariance) / 2**30)


class DataStep(NamedStep):
    """A step that goes through all frames of `in_file`."""

    light = False

    def recording(self) -> Recording:
        from fusiglm.models.motion import open_corrected

        threads = getattr(self.inputs, "num_threads", 1)
        return open_corrected(self.inputs.in_file, self.given("motion_file"), threads)

    def mask(self, name: str, recording: Recording) -> Any:
        path = self.given(name)
        return None if path is None else read_mask(path, recording.grid, recording.source)

    def kept(self, recording: Recording) -> Any:
        path = self.given("censor_file")
        return None if path is None else read_kept(path, recording)

    def memory_gb(self) -> float:
        dense = getattr(self.inputs, "noise_model", "") in ("reml", "gls")
        return memory_to_fit(self.inputs.in_file, dense=dense)


class _HrfSetting(Setting):
    """Makes the path of `{"file": ...}` absolute, since Nipype runs a node in another folder."""

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        value = super().validate(objekt, name, value)
        path = parse_hrf(value).file
        return value if path is None else {"file": os.path.abspath(path)}


class _BuildDesignInputSpec(settings_of(DesignSpec, ColumnsSpec)):  # type: ignore[misc]
    in_file = recording_trait()
    events_file = events_trait("The events: a table, SPM's .mat, or a list of FSL's files.")
    allow_missing = allow_missing_trait()
    confounds_file = InputPaths(
        desc="A table with a time column or one row per frame, or several; all columns unless "
        "some are named."
    )
    extra_confounds_file = InputPath(desc="A second such table, used whole.")
    motion_file = InputPath(sidecar=True, desc="CorrectMotion's, for movement_confounds.")
    hrf_file = InputPath(desc="A response over time, such as EstimateHRF's, instead of hrf_model.")
    subject_info = SubjectInfo(
        desc="A Bunch of conditions, onsets and durations in seconds, instead of events_file."
    )
    hrf_model = _HrfSetting(DesignSpec, "hrf_model")

    def files(self, skip: Collection[str] = ()) -> dict[str, list[str]]:
        files: dict[str, list[str]] = super().files(skip)
        if "hrf_model" not in skip and (path := parse_hrf(self.hrf_model).file):
            files["hrf_model"] = [path]
        return files

    def has_sidecar(self, name: str) -> bool:
        return name in ("hrf_file", "hrf_model") or super().has_sidecar(name)


class _BuildDesignOutputSpec(TraitedSpec):
    design_file = File(exists=True, desc="The design matrix, as TSV.")
    notes_file = File(exists=True, desc="Its sidecar, which FitFirstLevel finds beside it.")


class BuildDesign(NamedStep):
    """Build a run's design matrix at the times when its frames were recorded."""

    input_spec = _BuildDesignInputSpec
    output_spec = _BuildDesignOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.responses import save_notes
        from fusiglm.models.designs import build_designs, given_hrf, read_run_tables

        recording, spec = open_recording(self.inputs.in_file), self.spec(DesignSpec)
        if self.inputs.movement_confounds and not self.given("motion_file"):
            raise InputError("movement_confounds needs a motion_file. Give CorrectMotion's.")
        roles = ("events", "confounds", "extra_confounds", "motion")
        files = (self.given(f"{role}_file") for role in roles)
        tables = read_run_tables(
            recording, self.spec(ColumnsSpec), *files, allow_missing=self.inputs.allow_missing
        )
        if info := self.given("subject_info"):
            tables = tables.with_listed(info["events"], info["regressors"], "subject_info")
        hrf = given_hrf(spec, self.given("hrf_file"))
        if hrf is None and spec.hrf_model is None and tables.events is not None:
            warn(
                "no HRF was given, so each condition is a bare boxcar, which blood volume trails "
                "by seconds. Set hrf_model or hrf_file; for boxcars, set hrf_model to 'none'."
            )
        designs = build_designs(recording, tables, spec, hrf, allow_gaps=True)
        assert designs.notes
        return {
            "design_file": write_design(folder / "design.tsv", designs.matrices),
            "notes_file": save_notes(folder / "design.json", designs.notes),
        }


class DesignStepInputs(StepInputs):
    in_file = recording_trait()
    motion_file = motion_trait()
    design_file = InputPath(
        mandatory=True, desc="A table with one row per frame and one column per regressor."
    )
    mask_file = InputPath(desc="The voxels to fit, on the recording's grid.")
    auto_mask = traits.Bool(False, usedefault=True, desc="Whether to leave out a dark background.")
    censor_file = censor_trait()
    notes_file = notes_trait()
    num_threads = thread_trait()

    def has_sidecar(self, name: str) -> bool:
        is_design = name == "design_file" and not isdefined(self.notes_file)
        return is_design or super().has_sidecar(name)


class DesignStep(DataStep):
    """A step that has `DesignStepInputs`."""

    def run_inputs(self, folder: Path) -> "RunInputs":
        from fusiglm.models.preparation import RunInputs

        recording = self.recording()
        mask, kept = self.mask("mask_file", recording), self.kept(recording)
        return RunInputs(
            recording, mask, self.inputs.auto_mask, kept, self.inputs.num_threads, folder
        )


def read_designs(
    step: NamedStep, recording: Recording, conditions: Sequence[str] | None = None
) -> "Designs":
    from fusiglm.io.stored.responses import load_notes
    from fusiglm.models.designs import Designs

    names, values = read_design(step.inputs.design_file, recording.n_frames)
    notes = load_notes(step.inputs.design_file, step.given("notes_file"))
    return Designs.ready_made(names, values, notes, conditions)


_FitSettings = settings_of(FitSpec, SeedSpec, BandSpec, RolesSpec)


class _FitFirstLevelInputSpec(DesignStepInputs, _FitSettings):  # type: ignore[misc, valid-type]
    covariance_file = InputPath(
        desc="A .npy array: the covariance for 'gls', or components for 'reml'."
    )
    regions_file = InputPath(desc="For seeds, a label image on the recording's grid.")
    names_file = InputPath(desc="The labels' names; without it, seeds are their numbers as text.")
    allow_missing = traits.Bool(
        False,
        usedefault=True,
        desc="Whether a seed or one of conditions may be absent, as when other runs have it.",
    )


class _FitFirstLevelOutputSpec(TraitedSpec):
    fit_file = File(exists=True, desc="All that any contrast needs, as NetCDF.")
    r_squared_file = File(exists=True, desc="The share of variance that least squares explains.")
    diagnostics_file = File(
        exists=True, desc="What each automatic step found, and the checks of the fit, as JSON."
    )
    trials_file = File(exists=True, desc="If the design has single_trials, a map for each event.")
    trials_table_file = File(exists=True, desc="A row for each of those, with the events' columns.")


class FitFirstLevel(DesignStep):
    """Fit a design to every voxel of a run."""

    input_spec = _FitFirstLevelInputSpec
    output_spec = _FitFirstLevelOutputSpec

    def _seeds(self, recording: Recording) -> dict[str, Any] | None:
        if not self.inputs.seeds:
            return None
        from fusiglm.models.readouts.seeds import own_regions, seed_masks
        from fusiglm.models.spaces.atlas import Atlas

        with naming(self.given("regions_file") or recording.source):
            if path := self.given("regions_file"):
                atlas = Atlas.of(path, self.given("names_file"), None, RegionSpec())
                regions = atlas.on(recording.grid, recording.source)
            else:
                regions = own_regions(recording.grid)
            return seed_masks(self.inputs.seeds, regions, allow_missing=self.inputs.allow_missing)

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.fit import save_fit
        from fusiglm.models.designs import check_response_names
        from fusiglm.models.fitting import RunDriver
        from fusiglm.models.readouts.trials import trials_of, write_trials

        inputs, covariance = self.run_inputs(folder), self.given("covariance_file")
        recording, conditions = inputs.recording, self.inputs.conditions
        designs = read_designs(self, recording, conditions)
        if not self.inputs.allow_missing:
            with naming(self.inputs.design_file):
                check_response_names(conditions, designs.names)
        covariance = read_matrices(covariance) if covariance else None
        seeds = self._seeds(recording)
        band = self.spec(BandSpec).for_seeds(seeds is not None)
        driver = RunDriver(inputs, designs, self.spec(FitSpec), seeds, covariance, band)
        prepare_kernels("run.first_level")
        fit = driver.fit()
        with naming(recording.source):
            trials = trials_of(fit, inputs.n_jobs)
        made = write_trials(folder, trials, recording.grid) if trials else {}
        stored = driver.stored(fit)
        grid, summary = stored.grid, json_bytes(stored.info["diagnostics"])
        return made | {
            "fit_file": save_fit(folder / "fit.nc", stored),
            "r_squared_file": write_map(
                folder / f"r_squared{grid.suffix}",
                stored.fit.gather("r_squared"),
                grid,
                "r_squared",
            ),
            "diagnostics_file": write_atomically(folder / "diagnostics.json", summary),
        }
