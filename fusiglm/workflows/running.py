"""`run_workflow`: one call that plans, runs, publishes and records a workflow."""

from collections.abc import Callable
from typing import Any

from fusiglm.engine.execution import execute
from fusiglm.engine.request import Request, Resources
from fusiglm.engine.result import RunResult
from fusiglm.io.text import PathLike
from fusiglm.workflows.analysis import analysis_of


def run_workflow(
    workflow: Any,
    out_dir: PathLike | None = None,
    *,
    work_dir: PathLike | None = None,
    plugin: str = "MultiProc",
    plugin_args: dict[str, Any] | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> RunResult:
    """Run a Nipype workflow so that a rerun gives what a fresh run would.

    Parameters
    ----------
    workflow : nipype.Workflow
        From one of the `init_*_wf` builders, or your own.
    out_dir : path, optional
        Receives the builders' maps, the report and the provenance record.
    work_dir : path, optional
        The cache. By default the workflow's `base_dir`, or else `<out_dir>_work`.
    plugin, plugin_args
        "MultiProc", "Linear", or one of Nipype's batch plugins such as "SLURM".
    nprocs, mem_gb
        Cores and memory for all steps together. On a cluster, `nprocs` is each fit's CPUs.
    dry_run : bool
        Only say what would run, and why, in the result's `planned`.
    progress : callable, optional
        Called with the number of steps finished, and of all steps.

    Raises
    ------
    WorkflowError
        If any step failed, once all that do not depend on it have finished.
    """
    resources = Resources(plugin, plugin_args or {}, nprocs, mem_gb)
    request = Request(out_dir, work_dir, resources, dry_run=dry_run, progress=progress)
    return execute(workflow, analysis_of(workflow), request)
