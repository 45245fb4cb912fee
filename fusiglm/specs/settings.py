"""The settings of each step, shared by the estimators, the nodes and the model file."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from fusiglm.core import limits
from fusiglm.core.design.hrf_names import PRESETS, parse_hrf
from fusiglm.core.errors import InputError, suggest
from fusiglm.specs.base import Positive, Spec

PERMUTATION_STATISTICS = ("max_t", "cluster_mass", "tfce")
_UNITS = {
    "percent": "percent signal change",
    "proportional": "percent of the global mean",
    "grand_mean": "percent of the grand mean",
}
_MOTION_HELP = (
    "'correct' undoes rigid motion, 'auto' does so only in a run that clearly moves, and 'measure' "
    "changes no frame."
)
_ALIASES = {"uncorrected": "none", "fdr_bh": "fdr", "maxt": "max_t"}


def _check_hrf(value: Any) -> Any:
    choice = parse_hrf(value)
    if choice.file is not None:
        return {"file": choice.file}
    return choice.table.as_setting() if choice.table else value


def _check_noise_model(value: str) -> str:
    name, known = value.lower(), ("auto", "ols", "ar1", "reml", "gls")
    order = re.fullmatch(r"ar([0-9]{1,6})", name)
    if order and not 1 <= int(order[1]) <= limits.AR_ORDER:
        raise InputError(f"noise_model {value!r} needs an order from 1 to {limits.AR_ORDER}.")
    if not order and name not in known:
        raise InputError(f"noise_model {value!r} is unknown. {suggest(name, known)}")
    return name


def _check_band(band: list[float], setting: ValidationInfo) -> list[float]:
    if band[0] >= band[1]:
        raise InputError(f"{setting.field_name} is {band}. Give the lower frequency first.")
    return band


def _canonical(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name = value.lower().replace("-", "_")
    return _ALIASES.get(name, name)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _check_contrast(value: Any) -> Any:
    if not isinstance(value, str | list | dict) or not value:
        raise InputError(
            f'{value!r} is not a contrast. Write an expression such as "left - right", a table '
            "of weights by name, or a list of those for an F test."
        )
    return value


Hrf = Annotated[Any, AfterValidator(_check_hrf)]
NoiseModel = Annotated[str, AfterValidator(_check_noise_model)]
Scaling = Literal["none", "percent", "proportional", "grand_mean"] | None
Names = Annotated[list[str], BeforeValidator(_listed)]
ContrastDefinition = Annotated[Any, AfterValidator(_check_contrast)]
Width = Annotated[float, Field(ge=0)]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Band = Annotated[list[Width], Field(min_length=2, max_length=2), AfterValidator(_check_band)]
Passband = Literal["auto", "full"] | Band
HRF_HELP = (
    "The response function: 'shared' to learn one from all animals, or 'auto' each animal's; "
    f"one of {', '.join(PRESETS)}, optionally followed by '+ derivative' or "
    "'+ derivative + dispersion'; { file = 'hrf.tsv' }; 'fir'; 'phases', for conditions that last "
    "minutes; or 'none'. Species differ fivefold in latency."
)


class TimingSpec(Spec):
    """The settings of a design that do not depend on the response."""

    drift_model: Literal["cosine", "polynomial", "none"] | None = Field(
        default="cosine", description="Slow trends to model: 'cosine', 'polynomial' or 'none'."
    )
    low_cutoff: Positive | Literal["auto"] = Field(
        default=0.01,
        description="Highest cosine drift frequency; positive, in Hz. Or 'auto', for the highest "
        "up to 0.01 that costs the conditions little.",
    )
    drift_order: int = Field(
        default=1, ge=0, description="Highest degree of polynomial drift; 0 or more."
    )
    oversampling: int = Field(
        default=50,
        ge=1,
        le=limits.OVERSAMPLING,
        description=f"HRF samples per frame, from 1 to the limit of {limits.OVERSAMPLING}.",
    )
    min_onset: float = Field(
        default=-24.0, description="Earliest stimulation to model, in seconds from the first frame."
    )
    uniformity_tolerance: Width = Field(
        default=0.01, description="How far a frame interval may be from the median, as a fraction."
    )


class ResponseSpec(Spec):
    hrf_model: Hrf = Field(default=None, description=HRF_HELP)
    fir_delays: list[int] | None = Field(
        default=None, description="List of delays in frames, for 'fir'."
    )
    phase_bins: Annotated[int, Field(ge=1)] | None = Field(
        default=None,
        description="Whole seconds: the length of the bins that 'phases' are cut into.",
    )


class DesignSpec(TimingSpec, ResponseSpec):
    single_trials: Literal["lss", "lsa"] | bool | None = Field(
        default=None,
        description="Also estimate each event: true or 'lss' for each against the rest, or 'lsa' "
        "for all at once.",
    )


class SeedSpec(Spec):
    seeds: Annotated[Names, Field(min_length=1)] | None = Field(
        default=None,
        description="Regions whose mean signal is correlated with every voxel, each on its own, "
        "as the contrast `seed_<region>`.",
    )


def _check_window(window: list[float]) -> list[float]:
    if window[1] <= max(window[0], 0):
        raise InputError(f"window is {window}. Give [start, stop], with the stop after the onset.")
    return window


class CourseSpec(Spec):
    window: Annotated[Interval, AfterValidator(_check_window)] | None = Field(
        default=None,
        description="[start, stop] in seconds from the onset. By default from -5 to 25, or to 15 "
        "after the longest event; for 'phases', the whole run.",
    )
    step: Positive | None = Field(
        default=None,
        description="Seconds between the points. By default about a sixtieth of a given window, "
        "and otherwise 0.5, or 30 for 'phases'.",
    )


class EventsSpec(Spec):
    conditions: Annotated[Names, Field(min_length=1)] | None = Field(
        default=None, description="The conditions to model, if not all. The others count as rest."
    )
    modulators: Names | None = Field(
        default=None,
        description="Columns of the events. Each gives every condition a centred regressor, "
        "named `<condition>_by_<column>`.",
    )


class RolesSpec(Spec):
    conditions: Annotated[Names, Field(min_length=1)] | None = Field(
        default=None,
        description="The columns of a ready-made design that are responses; by default guessed.",
    )


class CorrectionSpec(Spec):
    motion: Literal["measure", "correct", "auto"] = Field(
        default="correct", description=_MOTION_HELP
    )


class MotionSpec(Spec):
    motion: Literal["none", "measure", "correct", "auto"] = Field(
        default="none", description=f"{_MOTION_HELP} Or 'none'."
    )


class MovementSpec(Spec):
    movement_confounds: bool = Field(
        default=False,
        description="Whether to regress out the measured movement, as it is and convolved: true "
        "or false.",
    )
    movement_columns: Names | None = Field(
        default=None,
        description="Columns of the confounds table to regress out in the same way, such as a "
        "wheel's speed.",
    )


class RunMotionSpec(MotionSpec, MovementSpec):
    @model_validator(mode="after")
    def _movement_is_measured(self) -> Self:
        if self.movement_confounds and self.motion == "none":
            raise InputError(
                "movement_confounds needs the movement to be measured. Set motion to 'auto'; for "
                "a wheel's speed, use movement_columns."
            )
        return self


class TaskSpec(EventsSpec):
    condition_column: str | None = Field(
        default=None, description="The events column that names conditions, if not trial_type."
    )
    regressors: Names = Field(
        default=[],
        description="Columns of the confounds table to convolve with the HRF, such as speed.",
    )


class ColumnsSpec(MovementSpec, TaskSpec):
    confounds: Names | None = Field(
        default=None,
        description="Columns of the confounds table to regress out; * matches any text.",
    )

    @property
    def reads_tables(self) -> bool:
        return bool(self.confounds or self.regressors or self.movement_columns)


def _check_switches(switches: dict[str, bool]) -> dict[str, bool]:
    # The steps are imported only if one is named, since they bring in most of SciPy.
    from fusiglm.core.adapt.steps import STEPS

    names = [step.name for step in STEPS]
    for name in switches:
        if name not in names:
            raise InputError(f"adapt names {name!r}, which is no step. {suggest(name, names)}")
    return switches


class AdaptSpec(Spec):
    adapt: Annotated[dict[str, bool], AfterValidator(_check_switches)] | None = Field(
        default=None,
        description="A table of automatic steps, each true or false: { baseline_steps = false }.",
    )

    @property
    def switches(self) -> dict[str, bool]:
        return self.adapt or {}


class ScalingSpec(AdaptSpec):
    signal_scaling: Scaling = Field(
        default=None, description="'percent', 'proportional', 'grand_mean' or 'none'."
    )


class FramesSpec(ScalingSpec):
    """What is done to the frames before anything is estimated from them."""

    smoothing_fwhm: Width | dict[str, Width] | None = Field(
        default=None,
        description="Full width of Gaussian smoothing in mm: one number, or one per axis name.",
    )

    @property
    def needs_frame_times(self) -> bool:
        return True

    @property
    def units(self) -> str:
        return _UNITS.get(self.signal_scaling or "", "signal units")


class EffectUnitsSpec(FramesSpec):
    """The settings of every step that gives effects."""

    baseline_window: Interval | None = Field(
        default=None,
        description="[start, stop] in seconds: the reference of 'percent', if not the mean or "
        "the baseline of 'phases'.",
    )

    @model_validator(mode="after")
    def _no_idle_window(self) -> Self:
        if self.baseline_window and self.signal_scaling != "percent":
            raise InputError("baseline_window has no effect unless signal_scaling is 'percent'.")
        return self


class SpectrumSpec(FramesSpec):
    """The settings of every step that models the noise's spectrum."""

    passband: Passband = Field(
        default="auto",
        description="The band that a filter left, for the 'auto' noise model: 'auto' to detect it, "
        "'full', or [low, high] in Hz.",
    )


class MeasureSpec(Spec):
    effect: Literal["plateau", "height"] = Field(
        default="plateau",
        description="What a condition's effect is: 'height', the peak of the fitted response to "
        "one event; or 'plateau', the level that an endless one would reach.",
    )


class FitSpec(MeasureSpec, EffectUnitsSpec, SpectrumSpec):
    noise_model: NoiseModel = Field(
        default="ar1", description="'auto', 'ols', 'arN' (such as 'ar1'), 'reml' or 'gls'."
    )
    reml_time_constants: list[Positive] = Field(
        default=[1.0, 4.0],
        description="List of time constants in seconds of the AR components of 'reml'.",
    )

    @property
    def needs_frame_times(self) -> bool:
        return self.noise_model in ("auto", "reml") or bool(self.baseline_window)

    @model_validator(mode="after")
    def _no_idle_band(self) -> Self:
        if isinstance(self.passband, list) and self.noise_model != "auto":
            raise InputError("passband has no effect unless noise_model is 'auto'.")
        return self


class ConfoundSpec(AdaptSpec):
    censor_bursts: bool = Field(
        default=False,
        description="Whether to censor flashes, bouts of clutter and frames that have left the "
        "plane: true or false.",
    )
    burst_threshold: Positive = Field(
        default=5.0,
        description="Robust standard deviations above which a frame is a burst; positive.",
    )
    censor_columns: Names = Field(
        default=[],
        description="Columns of the confounds table that are 1 in frames to censor, else 0.",
    )
    drop_first: int = Field(default=0, ge=0, description="Number of frames to censor at the start.")
    global_signal: bool = Field(
        default=False, description="Whether to regress out the mean signal: true or false."
    )
    compcor: Annotated[int, Field(ge=0, le=100)] | None = Field(
        default=None,
        description="Number of CompCor components, up to 100; by default 5 with a noise mask.",
    )
    compcor_fraction: float = Field(
        default=0.02,
        gt=0,
        le=1,
        description="Share of voxels, by variance, that CompCor uses if there is no noise mask.",
    )


class TransformSpec(Spec):
    invert_transform: bool | list[bool] = Field(
        default=False,
        description="Whether the transforms run from the recording to the template: true or "
        "false, or a list with one for each.",
    )
    affine_name: str | None = Field(
        default=None,
        description="An affine that confusius stored with the recording, such as "
        "'world_to_brain', in whose space it is taken to be.",
    )


class RegistrationSpec(Spec):
    registration: Literal["rigid", "affine"] = Field(
        default="rigid",
        description="What is estimated: 'rigid', or 'affine' for brains that differ in size.",
    )


class ResampleSpec(TransformSpec):
    interpolation: Literal["linear", "nearest"] | None = Field(
        default=None,
        description="'linear' or 'nearest'; by default linear, except for whole numbers.",
    )
    to_recording: bool = Field(
        default=False, description="Whether to carry an image from the template to the recording."
    )


class RegionSpec(Spec):
    merge_regions: Annotated[int, Field(ge=1)] | Annotated[Names, Field(min_length=1)] | None = (
        Field(
            default=None,
            description="The only regions to keep, each with all its parts; or a depth in the "
            "hierarchy, from 1, to merge up to.",
        )
    )
    hemispheres: Literal["merge", "split"] | None = Field(
        default=None,
        description="'merge' joins regions whose names differ only by side; 'split' parts each "
        "at the midline.",
    )
    left_side: Literal["low_x", "high_x"] | None = Field(
        default=None,
        description="For 'split', where the atlas has the animal's left: 'low_x', as NIfTI does, "
        "or 'high_x', as in a BrainGlobe atlas that confusius saved.",
    )


class ContrastSpec(Spec):
    stat_type: Literal["t", "F"] | None = Field(
        default=None, description="'t' or 'F'; by default t for one row and F for more."
    )
    baseline: float = Field(
        default=0.0, description="The contrast's value under the null hypothesis."
    )


class CombineSpec(Spec):
    weighting: Literal["mean", "precision"] = Field(
        default="mean", description="How runs and sessions are averaged: 'mean' or 'precision'."
    )


class CoverageSpec(Spec):
    min_coverage: float = Field(
        default=1.0,
        gt=0,
        le=1,
        description="Share of the animals, up to 1, that must cover a voxel.",
    )


class GroupSpec(CoverageSpec):
    formula: str = Field(
        default="1", description="The group design over covariates, such as '1 + age'."
    )
    method: Literal["ols", "mixed"] = Field(
        default="ols", description="'ols', or 'mixed' to use each animal's own variance too."
    )
    variance_groups: Annotated[Names, Field(min_length=1)] | None = Field(
        default=None,
        description="The covariate whose levels have their own variances, or a list of several.",
    )
    allow_missing: bool = Field(
        default=False,
        description="Whether an animal that lacks a covariate or a session is left out of the "
        "tests that need it, rather than refused.",
    )


class SidesSpec(Spec):
    two_sided: bool = Field(
        default=True, description="Whether negative effects count too: true or false."
    )


class ThresholdSpec(SidesSpec):
    correction: Annotated[
        Literal["none", "bonferroni", "holm", "fdr", "fdr_by", "max_t", "cluster_mass", "tfce"],
        BeforeValidator(_canonical),
    ] = Field(
        default="fdr",
        description="'none', 'bonferroni', 'holm', 'fdr', 'fdr_by', or by permutation 'max_t', "
        "'cluster_mass' or 'tfce'.",
    )
    alpha: float = Field(
        default=0.05, gt=0, lt=1, description="The corrected level, between 0 and 1."
    )
    min_cluster_size: int = Field(
        default=1, ge=0, description="Fewest voxels, or connected edges, in a cluster that is kept."
    )


class ResamplingSpec(SidesSpec):
    n_permutations: int = Field(
        default=10_000,
        ge=1,
        le=limits.PERMUTATIONS,
        description=f"Number of rearrangements, from 1 to the limit of {limits.PERMUTATIONS}.",
    )
    seed: int = Field(default=0, ge=0, description="Seed of the rearrangements; 0 or more.")
    cluster_forming_p: float = Field(
        default=0.001,
        gt=0,
        lt=0.5,
        description="Uncorrected p, below 0.5, that forms 'cluster_mass' clusters.",
    )


class PermutationSpec(ResamplingSpec):
    statistic: Annotated[Literal["max_t", "cluster_mass", "tfce"], BeforeValidator(_canonical)] = (
        Field(default="max_t", description="'max_t', 'cluster_mass' or 'tfce'.")
    )
