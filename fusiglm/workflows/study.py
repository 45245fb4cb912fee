"""A whole study: every subject's first level, then the group."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from fusiglm.core.errors import InputError, Problems
from fusiglm.engine.execution import execute, without_collection
from fusiglm.engine.notices import notices_from
from fusiglm.engine.request import Request, Resources, Scope
from fusiglm.engine.result import RunResult
from fusiglm.io.stored.record import Notice, Origin
from fusiglm.io.studies.model_file import ModelLike, model_values
from fusiglm.io.studies.names import check_distinct
from fusiglm.io.studies.study import AUTO, Study
from fusiglm.io.text import PathLike, absolute, read_json
from fusiglm.planner.courses import with_common_window
from fusiglm.planner.outline import outline_study
from fusiglm.workflows.analysis import Analysis, AnalysisNode
from fusiglm.workflows.changes import Blueprint
from fusiglm.workflows.exclusion import with_exclusions
from fusiglm.workflows.graph.rig import subjects_to_convert
from fusiglm.workflows.graph.study import StudyWiring
from fusiglm.workflows.loading import LoadedStudy, load_study, refuse_to_drop_a_model

_MOST_HINTS = 8


def _is_simulated(study: Study) -> bool:
    folder = study.path if study.path.is_dir() else study.path.parent
    with suppress(InputError):
        return read_json(folder / "dataset_description.json").get("Simulated") is True
    return False


def _add_hints(problems: Problems, notices: Sequence[Notice]) -> None:
    """Add warnings to errors, whose cause is often a file or a column that was passed over."""
    hints = [
        notice
        for notice in dict.fromkeys(notices)
        if notice.level == "warning" and "out of the contrast" not in notice.text
    ]
    for hint in hints[:_MOST_HINTS]:
        problems.add(f"Also, in {hint.step}: {hint.text}" if hint.step else f"Also: {hint.text}")


def build_study(
    given: LoadedStudy, scope: Scope, group_subjects: Sequence[str] | None, name: str = "study_wf"
) -> tuple[Any, Analysis]:
    """Wire a study whose runs are already selected. The analysis is still to be checked."""
    study, model, notices = given.study, given.model, given.notices
    problems, gone = Problems(), set(map(id, given.excluded))
    study = replace(study, runs=tuple(run for run in study.runs if id(run) not in gone))

    def check() -> list[Notice]:
        from fusiglm.planner.study import check_study

        subjects = set(study.subjects if scope.subjects is None else scope.subjects)
        with warnings.catch_warnings(record=True, action="always") as foreseen:
            check_study(study, model, outlines, subjects, scope.group, problems)
        if problems.messages:
            _add_hints(problems, [*notices, *notices_from(caught), *notices_from(foreseen)])
        problems.raise_any()
        return notices_from(foreseen)

    with warnings.catch_warnings(record=True, action="always") as caught, without_collection():
        check_distinct(model.session_contrasts, "session contrasts")
        outlines = outline_study(study, model, group_subjects, problems)
        files = [path for run in study.runs for path in run.files.values() if path != AUTO]
        if problems.messages or not all(path.exists() for path in files):
            check()
            study.require_files()
        wiring = StudyWiring(
            study, with_common_window(study, model), subjects_to_convert(given.study.runs)
        )
        for outline in outlines:
            with problems.gather():
                wiring.add_analysis(outline, problems)
        if problems.messages:
            check()
        wiring.add_excluded(given.excluded)
        workflow = wiring.workflow(name)
    values = model_values(model)
    if not model.contrasts and not study.of_maps:
        values["contrasts"] = {
            contrast.name: contrast.definition
            for outline in outlines
            for contrast in outline.contrasts
            if not contrast.of_timing  # Regions get those in any case, and voxels would too.
            if not contrast.matrix
        }
    origin = Origin(
        model=values,
        study=given.study.to_record(),
        group_subjects=None if group_subjects is None else list(group_subjects),
        simulated=_is_simulated(study),
        inventory=given.inventory,
        notices=list(dict.fromkeys([*notices, *notices_from(caught)])),
    )
    return workflow, Analysis(origin, check, scope, given.model_file)


def init_study_wf(
    study: PathLike, model: ModelLike | None = None, *, name: str = "study_wf"
) -> Any:
    """Build the workflow of a whole study, after checking all its inputs.

    Parameters
    ----------
    study : path
        A BIDS folder, a table of runs or a table of maps (see docs/inputs.md).
    model : path or mapping, optional
        A model file, or a mapping of the same form (see docs/model-file.md). The default is the
        model that `fusiglm init` prints. If it has [inputs] exclude_if, every run is measured while
        the workflow is built.
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        Each animal's first level, and then the group. It has no `inputnode` or `outputnode`.
        `run_workflow(workflow, out_dir)` runs it and publishes the results.

    Raises
    ------
    InputError
        If the study or the model has problems. The message lists them together.

    Examples
    --------
    >>> from fusiglm import simulate_study
    >>> from fusiglm.workflows import init_study_wf
    >>> study = simulate_study("study", n_subjects=2, n_runs=1, n_frames=240, shape=(8, 10))
    >>> model = {"first_level": {"hrf_model": "mouse"}, "contrasts": {"left": "left"}}
    >>> workflow = init_study_wf(study.path, model)
    >>> [name for name in workflow.list_node_names() if name.endswith("_fit")]
    ['group_task-whisker_contrast-left_fit',
     'sub-01_task-whisker_run-01_fit',
     'sub-02_task-whisker_run-01_fit']
    """
    given = with_exclusions(load_study(study, model, None, name), None, name)
    workflow, analysis = build_study(given, Scope(), None, name)
    foreseen = analysis.check()
    blueprint = Blueprint(workflow, analysis.origin.model or {})
    kept = replace(analysis, check=partial(list, foreseen), blueprint=blueprint)
    workflow.add_nodes([AnalysisNode(kept)])
    return workflow


def for_intake(request: Request, level: str | None, participants: Sequence[str] | None) -> Request:
    """Let the jobs of single animals share the work folder while they read a rig's files."""
    if not participants or level == "group":
        return request
    labels = [participants] if isinstance(participants, str) else participants
    return replace(request, scope=Scope([label.removeprefix("sub-") for label in labels], False))


def run_loaded(
    given: LoadedStudy, request: Request, level: str | None, participants: Sequence[str] | None
) -> RunResult:
    if level not in (None, "first", "group"):
        raise InputError(f"level is {level!r}. Use 'first' or 'group', or leave it out for both.")
    if request.out_dir is not None:
        refuse_to_drop_a_model(given, absolute(request.out_dir))
    study, chosen = given.study, None
    if participants:
        wanted = [participants] if isinstance(participants, str) else participants
        chosen = study.only("sub", wanted, "--participant-label").subjects
    if study.of_maps and level == "first":
        raise InputError(f"{study.path}: a table of maps has no first level. Leave --level out.")
    if study.of_maps or level == "group":
        scope, group_subjects = Scope((), group=True), chosen
    else:
        scope, group_subjects = Scope(chosen, group=level is None and not chosen), None
    if chosen and level is None and not scope.group:
        text = "only these subjects' first level was run. Follow it with --level group."
        given = replace(given, notices=[*given.notices, Notice(level="notice", text=text)])
    request = replace(request, scope=scope)
    workflow, analysis = build_study(with_exclusions(given, request), scope, group_subjects)
    return execute(workflow, analysis, request)


def run_study(
    study: PathLike,
    out_dir: PathLike,
    model: ModelLike | None = None,
    *,
    level: str | None = None,
    participants: Sequence[str] | None = None,
    work_dir: PathLike | None = None,
    plugin: str = "MultiProc",
    plugin_args: dict[str, Any] | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> RunResult:
    """Analyse a whole study, as `fusiglm run` does.

    Parameters
    ----------
    study : path
        A BIDS folder, a table of runs or a table of maps (see docs/inputs.md).
    out_dir : path
        The folder that receives the maps, the tables, report.html and the provenance record (see
        docs/outputs.md).
    model : path or mapping, optional
        A model file, or a mapping of the same form (see docs/model-file.md). The default is the
        model that `fusiglm init` prints.
    level : {"first", "group"}, optional
        "first" stops after each animal's maps, and "group" starts from those in `out_dir`. By
        default both levels run.
    participants : list of str, optional
        The labels of some animals, such as `["01", "02"]`. Only their first level is run. With
        `level="group"` or a table of maps, the group consists of only these animals.
    work_dir : path, optional
        The folder of the cache; by default `<out_dir>_work`.
    plugin : str
        "MultiProc", "Linear", or a batch plugin such as "SLURM", as for `run_workflow`.
    plugin_args : dict, optional
        The plugin's settings.
    nprocs : int, optional
        The number of cores for all steps together; by default all. On a cluster, it is the number
        of CPUs that each fit asks for, by default one.
    mem_gb : float, optional
        The memory for all steps together, in GB; by default 90% of the machine's.
    dry_run : bool
        If true, the inputs are only checked, and the result's `planned` says what would run.
    progress : callable, optional
        It is called as `progress(n_finished, n_steps)` after each step.

    Returns
    -------
    RunResult
        What happened to each step. Warnings are not printed, so read its `notices` or the report.

    Raises
    ------
    InputError
        If the study or the model has problems. They are found before anything is fitted.
    WorkflowError
        If any step failed, once all that do not depend on it have finished.

    Examples
    --------
    Three simulated animals have a response of 8% in one region.

    >>> from fusiglm import load_map, simulate_study
    >>> from fusiglm.workflows import run_study
    >>> study = simulate_study(
    ...     "study", n_subjects=3, n_runs=1, shape=(12, 14), hrf_model="mouse", between_sd=0.2
    ... )
    >>> model = {"first_level": {"hrf_model": "mouse"}, "contrasts": {"left": "left"}}
    >>> result = run_study(study.path, "results", model, nprocs=1)
    >>> name = "task-whisker_contrast-left_test-mean_stat-effect_statmap.nii.gz"
    >>> effect = load_map(f"results/group/{name}")
    >>> round(float(effect.where(study.truth["left"]).mean()))
    8
    """
    resources = Resources(plugin, plugin_args or {}, nprocs, mem_gb)
    request = Request(out_dir, work_dir, resources, dry_run=dry_run, progress=progress)
    return run_loaded(
        load_study(study, model, for_intake(request, level, participants)),
        request,
        level,
        participants,
    )
