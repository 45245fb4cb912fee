"""The report's figures. Each draws on a Matplotlib `ax`, a new one by default, and returns it."""

from fusiglm.report.charts import (
    plot_contrast_weights,
    plot_design_matrix,
    plot_event_average,
    plot_fit,
    plot_forest,
    plot_regressor_correlations,
    plot_spectra,
    plot_subject_effects,
)
from fusiglm.report.courses import plot_time_course
from fusiglm.report.maps import plot_map
from fusiglm.report.matrices import plot_matrix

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
