"""The report's figures. Each draws on a Matplotlib `ax`, a new one by default, and returns it."""

from fusiglm.plotting.designs import (
    plot_contrast_weights,
    plot_design_matrix,
    plot_regressor_correlations,
)
from fusiglm.plotting.effects import plot_forest, plot_subject_effects, plot_time_course
from fusiglm.plotting.fits import plot_event_average, plot_fit, plot_spectra
from fusiglm.plotting.maps import plot_map
from fusiglm.plotting.matrices import plot_matrix

__all__ = [
    "plot_contrast_weights",
    "plot_design_matrix",
    "plot_event_average",
    "plot_fit",
    "plot_forest",
    "plot_map",
    "plot_matrix",
    "plot_regressor_correlations",
    "plot_spectra",
    "plot_subject_effects",
    "plot_time_course",
]
