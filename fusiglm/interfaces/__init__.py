"""The steps of an analysis as Nipype interfaces.

Each imports the numeric layers only when it runs, so that building a workflow is quick.
"""

import fusiglm.engine  # noqa: F401 - turns Nipype's version check off before it is imported
from fusiglm.interfaces.contrasts import CombineFixedEffects, ComputeContrast, ThresholdMap
from fusiglm.interfaces.first_level import (
    BuildDesign,
    EstimateConfounds,
    ExtractRegions,
    FitFirstLevel,
)
from fusiglm.interfaces.hrf import EstimateHRF
from fusiglm.interfaces.second_level import FitSecondLevel, PermutationTest

__all__ = [
    "BuildDesign",
    "CombineFixedEffects",
    "ComputeContrast",
    "EstimateConfounds",
    "EstimateHRF",
    "ExtractRegions",
    "FitFirstLevel",
    "FitSecondLevel",
    "PermutationTest",
    "ThresholdMap",
]
