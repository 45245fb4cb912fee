"""The model file."""

import difflib
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from fusiglm.core.design.hrf_names import parse_hrf, seed_column
from fusiglm.core.errors import InputError, suggest
from fusiglm.specs.base import Spec
from fusiglm.specs.connectivity import ConnectivitySpec
from fusiglm.specs.rig import RecordingsSpec, TriggersSpec
from fusiglm.specs.settings import (
    HRF_HELP,
    PERMUTATION_STATISTICS,
    ColumnsSpec,
    CombineSpec,
    ConfoundSpec,
    ContrastDefinition,
    CourseSpec,
    DesignSpec,
    FitSpec,
    GroupSpec,
    Hrf,
    Names,
    NoiseModel,
    RegionSpec,
    RegistrationSpec,
    ResamplingSpec,
    RunMotionSpec,
    Scaling,
    SeedSpec,
    ThresholdSpec,
    TransformSpec,
    Width,
)

ENTITIES = ("subject", "session", "task", "acq", "rec", "pose", "chunk", "space", "desc", "run")
# Those that could pass for a slip in the name of another key.
_BIDS_ENTITIES = ("sub", "ses", "res", "ce", "den", "dir", "echo", "part", "trc")
PATHS = ("mask", "noise_mask", "regions", "region_names", "hemisphere_map", "template")
QUALITY_MEASURES = (
    "censored",
    "displacement",
    "framewise_displacement",
    "tsnr",
    "task_correlation",
)


def _labels(value: Any) -> Any:
    values = value if isinstance(value, list) else [value]
    return [str(item) if type(item) is int else item for item in values]


def _check_limits(limits: dict[str, float]) -> dict[str, float]:
    for name, limit in limits.items():
        if name not in QUALITY_MEASURES:
            raise InputError(f"exclude_if names {name!r}. {suggest(name, QUALITY_MEASURES)}")
        is_share = name in ("censored", "task_correlation")
        if limit < 0 or (is_share and limit >= 1):
            wanted = "from 0 to below 1, such as 0.25" if is_share else "of 0 or more"
            raise InputError(f"exclude_if has {name} = {limit:g}. Give a limit {wanted}.")
    return limits


def _entity(name: str) -> Any:
    return Field(default=None, description=f"Analyse only this {name} label, or list of labels.")


def _help(spec: type[Spec], name: str) -> str | None:
    return spec.model_fields[name].description


Labels = Annotated[list[str], BeforeValidator(_labels)] | None


class _Selection(Spec):
    subject: Labels = _entity("subject")
    session: Labels = _entity("session")
    task: Labels = _entity("task")
    acq: Labels = _entity("acq")
    rec: Labels = _entity("rec")
    pose: Labels = _entity("pose")
    chunk: Labels = _entity("chunk")
    space: Labels = _entity("space")
    desc: Labels = _entity("desc")
    run: Labels = _entity("run")
    exclude: Labels = Field(
        default=None,
        description="Animals, sessions or runs to leave out, such as ['sub-03', 'sub-05_run-2'].",
    )
    exclude_if: Annotated[dict[str, float], AfterValidator(_check_limits)] | None = Field(
        default=None,
        description="Limits on the columns of quality.tsv, as in { censored = 0.25 }. A run is "
        "left out if it is above one, or for tsnr below.",
    )


class _Images(Spec):
    mask: str | None = Field(default=None, description="Path of a mask for all runs, or 'auto'.")
    noise_mask: str | None = Field(default=None, description="Path of the mask that CompCor uses.")
    regions: str | None = Field(
        default=None, description="Path of a label image; the analysis is then of region means."
    )
    region_names: str | None = Field(
        default=None,
        description="Path of a table with the columns index and name, or of BrainGlobe's "
        "structures.",
    )
    analyse: Literal["regions", "voxels", "both"] | None = Field(
        default=None,
        description="With regions: 'regions' (the default); 'voxels', whose clusters they name; "
        "or 'both'.",
    )
    hemisphere_map: str | None = Field(
        default=None,
        description="Path of an image on the regions' grid, 1 on the left and 2 on the right.",
    )
    template: str | None = Field(
        default=None,
        description="Path of the image on whose grid runs and animals are combined, or 'auto' to "
        "build it from the study.",
    )
    transform: Names | None = Field(
        default=None,
        description="Path of the transform from the template to each recording, or a list with "
        "the template's end first. 'auto' estimates it, and in a list, does so for the runs whose "
        "files are not there.",
    )
    in_template_space: (
        Annotated[list[Literal["mask", "noise_mask", "regions"]], BeforeValidator(_labels)] | None
    ) = Field(
        default=None,
        description="Which of 'mask', 'noise_mask' and 'regions' are in the template's space; by "
        "default their grids tell.",
    )


class InputsSection(RegionSpec, RegistrationSpec, TransformSpec, _Images, _Selection):
    entities: dict[str, Annotated[list[str], BeforeValidator(_labels)]] | None = Field(
        default=None,
        description="Labels of other entities. Each may also stand alone, as in part = 'mag'.",
    )

    @model_validator(mode="before")
    @classmethod
    def _gather_entities(cls, values: Any) -> Any:
        if not isinstance(values, dict) or not isinstance(values.get("entities") or {}, dict):
            return values
        others = {key: value for key, value in values.items() if _is_other_entity(key)}
        rest = {key: value for key, value in values.items() if key not in others}
        return rest | {"entities": (values.get("entities") or {}) | others} if others else values

    @model_validator(mode="after")
    def _no_idle_settings(self) -> Self:
        for name in ("transform", "invert_transform", "affine_name", "in_template_space"):
            if getattr(self, name) and not self.template:
                raise InputError(f"{name} needs a template to carry the results to. Name one.")
        if self.registration != "rigid" and not self.estimates_transforms:
            raise InputError("registration has no effect unless template or transform is 'auto'.")
        if self.affine_name and self.estimates_transforms:
            raise InputError("affine_name places the runs, and so does 'auto'. Remove one.")
        if self.in_template_space and self.template == "auto":
            raise InputError(
                "in_template_space needs a template that exists. Run once, draw on "
                "group/template.nii.gz, and name a copy of that as the template."
            )
        if self.left_side and (self.hemisphere_map or self.hemispheres != "split"):
            raise InputError("left_side is for hemispheres = 'split' without a hemisphere_map.")
        if self.hemisphere_map and self.hemispheres != "split":
            raise InputError("hemisphere_map has no effect unless hemispheres is 'split'.")
        return self

    @property
    def estimates_transforms(self) -> bool:
        return "auto" in self.transform if self.transform else self.template == "auto"

    def selection(self) -> dict[str, list[str]]:
        """Return the labels to analyse, by the key that chose them."""
        chosen = {name: getattr(self, name) for name in ENTITIES} | (self.entities or {})
        return {name: labels for name, labels in chosen.items() if labels is not None}


def _is_other_entity(key: object) -> bool:
    """Tell the key of an entity from one that is misspelt, or in the wrong section."""
    if not isinstance(key, str) or not re.fullmatch(r"[a-z]+", key):
        return False
    sections = (FirstLevelSection, CourseSpec, FixedEffectsSection, GroupSection, InferenceSection)
    is_setting = any(
        key in section.model_fields for section in (*sections, ConnectivitySpec, ModelSpec)
    )
    is_ours = is_setting or difflib.get_close_matches(key, InputsSection.model_fields, cutoff=0.7)
    return key in _BIDS_ENTITIES or not is_ours


class FirstLevelSection(SeedSpec, ConfoundSpec, RunMotionSpec, FitSpec, ColumnsSpec, DesignSpec):
    hrf_model: Hrf = Field(description=HRF_HELP)
    noise_model: NoiseModel = Field(default="auto", description="'auto', 'ols', 'arN' or 'reml'.")
    signal_scaling: Scaling = Field(default="percent", description=_help(FitSpec, "signal_scaling"))
    uniformity_tolerance: Width = Field(
        default=0.5, description=_help(DesignSpec, "uniformity_tolerance")
    )
    confounds: Names = Field(default=[], description=_help(ColumnsSpec, "confounds"))

    @model_validator(mode="before")
    @classmethod
    def _seeds_need_no_hrf(cls, values: Any) -> Any:
        has_seeds = isinstance(values, dict) and values.get("seeds")
        return {"hrf_model": "auto"} | values if has_seeds else values

    @property
    def seed_columns(self) -> list[str]:
        return list(map(seed_column, self.seeds or ()))

    @property
    def signal_patterns(self) -> list[str]:
        """All that the model asks of a run's tables of signals."""
        return [
            *(self.confounds or ()),
            *self.regressors,
            *(self.movement_columns or ()),
            *self.censor_columns,
        ]

    @model_validator(mode="after")
    def _no_known_covariance(self) -> Self:
        if self.noise_model == "gls":
            raise InputError("noise_model 'gls' needs a matrix, so it works only from Python.")
        return self


class FixedEffectsSection(CombineSpec):
    session_column: str | None = Field(
        default=None,
        description="The column whose values session contrasts name, if not session labels.",
    )


class GroupSection(GroupSpec):
    contrasts: dict[str, ContrastDefinition] = Field(
        default={"mean": "intercept"},
        min_length=1,
        description="Table of named contrasts over the factors or columns of the group design.",
    )


class InferenceSection(ResamplingSpec, ThresholdSpec):
    blocks: str | None = Field(
        default=None, description="The covariate that marks exchangeability blocks for permutation."
    )


class OutputsSection(Spec):
    run_maps: bool = Field(
        default=True,
        description="Whether each run's maps are published, besides those that combine runs.",
    )


class ModelSpec(Spec):
    format_version: Literal[1] = Field(
        default=1,
        description="The model file's format. This fusiglm reads 1; upgrade it for later ones.",
    )
    inputs: InputsSection = Field(default_factory=InputsSection)
    recordings: RecordingsSpec | None = None
    triggers: TriggersSpec | None = None
    first_level: FirstLevelSection | None = None
    contrasts: dict[str, ContrastDefinition] = Field(
        default={}, description="Named contrasts over design columns; by default one per condition."
    )
    time_courses: CourseSpec | None = None
    connectivity: ConnectivitySpec | None = None
    fixed_effects: FixedEffectsSection = Field(default_factory=FixedEffectsSection)
    session_contrasts: dict[str, ContrastDefinition] = Field(
        default={},
        description="Named contrasts across an animal's sessions, or 'slope()' over them.",
    )
    group: GroupSection = Field(default_factory=GroupSection)
    inference: InferenceSection = Field(default_factory=InferenceSection)
    outputs: OutputsSection = Field(default_factory=OutputsSection)

    @model_validator(mode="before")
    @classmethod
    def _matrices_need_no_hrf(cls, values: Any) -> Any:
        if not isinstance(values, dict) or values.get("connectivity") is None:
            return values
        first = values.get("first_level") or {}
        if not isinstance(first, dict):
            return values
        return values | {"first_level": {"hrf_model": "auto"} | first}

    @property
    def seed_band(self) -> list[float] | None:
        has_seeds = self.first_level and self.first_level.seeds
        return self.connectivity.band if self.connectivity and has_seeds else None

    @property
    def regions_beside_voxels(self) -> bool:
        analyse = self.inputs.analyse
        return analyse == "both" or (analyse == "voxels" and self.connectivity is not None)

    @property
    def permutes(self) -> bool:
        return self.inference.correction in PERMUTATION_STATISTICS

    @property
    def hrf_file(self) -> str | None:
        return parse_hrf(self.first_level.hrf_model).file if self.first_level else None

    @property
    def learns_hrf(self) -> bool:
        return self.first_level is not None and parse_hrf(self.first_level.hrf_model).is_learned

    @property
    def shares_hrf(self) -> bool:
        return parse_hrf(self.require_first_level().hrf_model).name == "shared"

    def require_first_level(self) -> FirstLevelSection:
        if self.first_level is None:
            raise InputError(f"[first_level] hrf_model is required. {HRF_HELP}")
        return self.first_level

    @model_validator(mode="after")
    def _limits_are_measured(self) -> Self:
        for name in self.inputs.exclude_if or ():
            if "displacement" in name and self.first_level and self.first_level.motion == "none":
                raise InputError(
                    f"[inputs] exclude_if limits {name}, which is not measured. Set [first_level] "
                    "motion to 'auto' or 'measure'."
                )
        return self

    @model_validator(mode="after")
    def _logs_have_no_columns_of_events(self) -> Self:
        if self.triggers and self.first_level and self.first_level.condition_column:
            raise InputError("[triggers] names the conditions. Remove condition_column.")
        return self

    @model_validator(mode="after")
    def _permutation_is_unweighted(self) -> Self:
        if self.permutes and self.group.method == "mixed":
            raise InputError(
                f"correction {self.inference.correction!r} permutes the 'ols' statistic. "
                "Set [group] method to 'ols', or choose another correction."
            )
        return self
