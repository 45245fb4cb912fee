"""Builders of Nipype workflows, and the calls that run them."""

import fusiglm.engine  # noqa: F401 - turns Nipype's version check off before it is imported
from fusiglm.engine.result import RunResult, WorkflowError
from fusiglm.workflows.comparison import Comparison
from fusiglm.workflows.first_level import init_first_level_wf
from fusiglm.workflows.group import init_group_wf
from fusiglm.workflows.rerun import rerun_workflow
from fusiglm.workflows.running import run_workflow
from fusiglm.workflows.study import init_study_wf, run_study

__all__ = [
    "Comparison",
    "RunResult",
    "WorkflowError",
    "init_first_level_wf",
    "init_group_wf",
    "init_study_wf",
    "rerun_workflow",
    "run_study",
    "run_workflow",
]
