"""The general linear model for functional ultrasound imaging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_MODULES = {
    "core.contrasts.contrast": ("Contrast",),
    "core.design.matrix": ("make_first_level_design_matrix",),
    "core.design.efficiency": (
        "design_efficiency",
        "design_variance",
        "variance_inflation_factors",
    ),
    "core.errors": ("FusiglmError", "FusiglmNotice", "FusiglmWarning", "InputError"),
    "core.noise.gls": ("effective_dof", "estimate_reml"),
    "core.group.design": ("make_second_level_design_matrix",),
    "core.design.hrf": (
        "boynton_hrf",
        "claron2021_hrf",
        "gamma_difference_hrf",
        "gamma_hrf",
        "glover_hrf",
        "inverse_gamma_hrf",
        "spm_hrf",
        "verhoef2025_hrf",
    ),
    "core.run.simulated_noise": ("coloured_noise",),
    "core.run.regression": ("ARModel", "OLSModel", "RegressionResults"),
    "core.preparation.scaling": ("global_mean",),
    "io.images.dataarrays": ("load_map", "load_recording", "save_map"),
    "models.connectivity": ("estimate_connectivity",),
    "models.arrays.group_courses": ("average_time_courses",),
    "models.arrays.motion": ("correct_motion",),
    "models.arrays.pooling": ("pool_hrfs",),
    "models.first_level": ("FirstLevelModel",),
    "models.functions": ("estimate_confounds", "threshold_map"),
    "models.second_level": ("SecondLevelModel",),
    "models.spaces.function": ("apply_transform", "build_template", "estimate_transform"),
    "models.simulation": ("simulate_run", "simulate_study"),
    "models.triggers": ("read_triggers",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if TYPE_CHECKING:
    from fusiglm.core.contrasts.contrast import Contrast as Contrast
    from fusiglm.core.design.efficiency import design_efficiency as design_efficiency
    from fusiglm.core.design.efficiency import design_variance as design_variance
    from fusiglm.core.design.efficiency import (
        variance_inflation_factors as variance_inflation_factors,
    )
    from fusiglm.core.design.hrf import boynton_hrf as boynton_hrf
    from fusiglm.core.design.hrf import claron2021_hrf as claron2021_hrf
    from fusiglm.core.design.hrf import gamma_difference_hrf as gamma_difference_hrf
    from fusiglm.core.design.hrf import gamma_hrf as gamma_hrf
    from fusiglm.core.design.hrf import glover_hrf as glover_hrf
    from fusiglm.core.design.hrf import inverse_gamma_hrf as inverse_gamma_hrf
    from fusiglm.core.design.hrf import spm_hrf as spm_hrf
    from fusiglm.core.design.hrf import verhoef2025_hrf as verhoef2025_hrf
    from fusiglm.core.design.matrix import (
        make_first_level_design_matrix as make_first_level_design_matrix,
    )
    from fusiglm.core.errors import FusiglmError as FusiglmError
    from fusiglm.core.errors import FusiglmNotice as FusiglmNotice
    from fusiglm.core.errors import FusiglmWarning as FusiglmWarning
    from fusiglm.core.errors import InputError as InputError
    from fusiglm.core.group.design import (
        make_second_level_design_matrix as make_second_level_design_matrix,
    )
    from fusiglm.core.noise.gls import effective_dof as effective_dof
    from fusiglm.core.noise.gls import estimate_reml as estimate_reml
    from fusiglm.core.preparation.scaling import global_mean as global_mean
    from fusiglm.core.run.regression import ARModel as ARModel
    from fusiglm.core.run.regression import OLSModel as OLSModel
    from fusiglm.core.run.regression import RegressionResults as RegressionResults
    from fusiglm.core.run.simulated_noise import coloured_noise as coloured_noise
    from fusiglm.io.images.dataarrays import load_map as load_map
    from fusiglm.io.images.dataarrays import load_recording as load_recording
    from fusiglm.io.images.dataarrays import save_map as save_map
    from fusiglm.models.arrays.group_courses import average_time_courses as average_time_courses
    from fusiglm.models.arrays.motion import correct_motion as correct_motion
    from fusiglm.models.arrays.pooling import pool_hrfs as pool_hrfs
    from fusiglm.models.connectivity import estimate_connectivity as estimate_connectivity
    from fusiglm.models.first_level import FirstLevelModel as FirstLevelModel
    from fusiglm.models.functions import estimate_confounds as estimate_confounds
    from fusiglm.models.functions import threshold_map as threshold_map
    from fusiglm.models.second_level import SecondLevelModel as SecondLevelModel
    from fusiglm.models.simulation import simulate_run as simulate_run
    from fusiglm.models.simulation import simulate_study as simulate_study
    from fusiglm.models.spaces.function import apply_transform as apply_transform
    from fusiglm.models.spaces.function import build_template as build_template
    from fusiglm.models.spaces.function import estimate_transform as estimate_transform
    from fusiglm.models.triggers import read_triggers as read_triggers
else:
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    """Import each public name on first use, so that `import fusiglm` stays light."""
    if name in ("interfaces", "plotting", "workflows"):
        return import_module(f"fusiglm.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'fusiglm' has no attribute {name!r}")
    return getattr(import_module(f"fusiglm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "interfaces", "plotting", "workflows"])
