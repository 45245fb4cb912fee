"""The steps of an analysis as Nipype interfaces.

Each imports the numeric layers only when it runs, so that building a workflow is quick.
"""

from fusiglm.engine.nodes.nipype_patch import adopt_steps_when_made
from fusiglm.interfaces.connectivity import EstimateConnectivity
from fusiglm.interfaces.contrasts import CombineFixedEffects, ComputeContrast, ThresholdMap
from fusiglm.interfaces.courses import AverageTimeCourses, EstimateTimeCourse
from fusiglm.interfaces.first_level import BuildDesign, FitFirstLevel
from fusiglm.interfaces.hrf import EstimateHRF, PoolHRFs
from fusiglm.interfaces.listing import ListRuns
from fusiglm.interfaces.nuisance import CorrectMotion, EstimateConfounds
from fusiglm.interfaces.regions import ExtractRegions
from fusiglm.interfaces.registration import BuildTemplate, EstimateTransform
from fusiglm.interfaces.second_level import FitSecondLevel, PermutationTest
from fusiglm.interfaces.spaces import ApplyTransform

__all__ = [
    "ApplyTransform",
    "AverageTimeCourses",
    "BuildDesign",
    "BuildTemplate",
    "CombineFixedEffects",
    "ComputeContrast",
    "CorrectMotion",
    "EstimateConfounds",
    "EstimateConnectivity",
    "EstimateHRF",
    "EstimateTimeCourse",
    "EstimateTransform",
    "ExtractRegions",
    "FitFirstLevel",
    "FitSecondLevel",
    "ListRuns",
    "PermutationTest",
    "PoolHRFs",
    "ThresholdMap",
]

adopt_steps_when_made()
