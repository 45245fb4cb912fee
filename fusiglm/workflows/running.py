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
    """Run a Nipype workflow, publish its results, and record their provenance.

    Steps that are up to date are taken from the cache, so that a rerun gives what a fresh run would
    (see docs/reruns.md).

    Parameters
    ----------
    workflow : nipype.Workflow
        A workflow from one of the `init_*_wf` builders, or your own.
    out_dir : path, optional
        The folder that receives the builders' maps, the report and the provenance record. Without
        it, the results stay in the work folder.
    work_dir : path, optional
        The folder of the cache. By default it is the workflow's `base_dir`, or else
        `<out_dir>_work`.
    plugin : str
        "MultiProc" runs steps side by side, and "Linear" one at a time. For a cluster, name one of
        Nipype's batch plugins, such as "SLURM" (see docs/clusters.md).
    plugin_args : dict, optional
        The plugin's settings, such as `{"sbatch_args": "-p short"}`.
    nprocs : int, optional
        The number of cores for all steps together; by default all. On a cluster, it is the number
        of CPUs that each fit asks for, by default one.
    mem_gb : float, optional
        The memory for all steps together, in GB; by default 90% of the machine's.
    dry_run : bool
        If true, nothing runs, and the result's `planned` says what would run and why.
    progress : callable, optional
        It is called as `progress(n_finished, n_steps)` after each step.

    Returns
    -------
    RunResult
        What happened to each step. Warnings are not printed, so read its `notices` or the report.

    Raises
    ------
    WorkflowError
        If any step failed, once all that do not depend on it have finished.

    Examples
    --------
    Analyse one simulated animal. The second call finds every step up to date.

    >>> from fusiglm import simulate_study
    >>> from fusiglm.workflows import init_study_wf, run_workflow
    >>> study = simulate_study("study", n_subjects=1, n_runs=1, n_frames=240, shape=(8, 10))
    >>> model = {"first_level": {"hrf_model": "mouse"}, "contrasts": {"left": "left"}}
    >>> workflow = init_study_wf(study.path, model)
    >>> for _ in range(2):
    ...     result = run_workflow(workflow, "results", nprocs=1)
    ...     print({step["status"] for step in result.steps})
    {'ran'}
    {'cached'}
    """
    resources = Resources(plugin, plugin_args or {}, nprocs, mem_gb)
    request = Request(out_dir, work_dir, resources, dry_run=dry_run, progress=progress)
    return execute(workflow, analysis_of(workflow), request)
