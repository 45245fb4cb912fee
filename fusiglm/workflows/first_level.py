"""`init_first_level_wf`: the workflow of one subject, whose runs it learns of as it runs."""

from typing import Any

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.errors import InputError
from fusiglm.interfaces.labelling import LabelRuns
from fusiglm.io.studies.model_file import ModelLike, load_model
from fusiglm.io.studies.names import check_distinct, label
from fusiglm.io.studies.study import AUTO
from fusiglm.planner.connectivity import matrix_contrasts
from fusiglm.planner.contrasts import NamedContrast, asks_for_f, seed_contrasts
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.graph.alignment import with_estimated_transform
from fusiglm.workflows.graph.courses import add_animal_courses
from fusiglm.workflows.graph.measurements import add_measurements
from fusiglm.workflows.graph.runs import add_animal, add_combination, add_fits, averaging
from fusiglm.workflows.graph.spaces import (
    add_carried,
    add_check,
    goes_to_template,
)
from fusiglm.workflows.graph.wiring import (
    OpenWiring,
    Port,
    map_lists,
)


def _has_matrix(model: ModelSpec) -> bool:
    return model.connectivity is not None and not model.regions_beside_voxels


def _is_at_rest(model: ModelSpec) -> bool:
    """Say whether a model asks for a matrix alone, and has no HRF to take a task out with."""
    first = model.require_first_level()
    has_task = model.contrasts or first.seeds or first.regressors
    return _has_matrix(model) and model.learns_hrf and not has_task


def _blind_contrasts(model: ModelSpec) -> list[NamedContrast]:
    """Name the model's contrasts when the events are not known yet."""
    first = model.require_first_level()
    if not model.contrasts and not first.seeds and not _has_matrix(model):
        raise InputError("init_first_level_wf needs [contrasts], since it has not seen the events.")
    check_distinct(model.contrasts, "contrasts")
    several = len(parse_hrf(first.hrf_model).suffixes(first.fir_delays)) > 1
    wanted = (model.contrasts | seed_contrasts(model)).items()
    contrasts = [
        NamedContrast(name, each, asks_for_f(each, basis=several)) for name, each in wanted
    ]
    if _has_matrix(model) and parse_hrf(first.hrf_model).name == "phases":
        raise InputError(
            "init_first_level_wf has not seen the events, so it cannot make a matrix of each "
            "phase. Run a study, or give each phase to an EstimateConnectivity node."
        )
    return contrasts + (matrix_contrasts(model, ()) if _has_matrix(model) else [])


class _Unstated(str):
    """The label of an animal that nothing names. A caller's own "01" is a plain string."""


_NO_SUBJECT = _Unstated("01")


def _model_files(model: ModelSpec) -> dict[str, str]:
    """Return the model's files by role. With a template, one for all animals is in its space."""
    inputs = model.inputs
    names = ("noise_mask", "regions", "region_names", "hemisphere_map", "template")
    given = {name: getattr(inputs, name) for name in names} | {"hrf": model.hrf_file}
    given |= {"mask": None if inputs.mask == "auto" else inputs.mask}
    files = {role: path for role, path in given.items() if path}
    common = [role for role, path in files.items() if inputs.template and "{" not in path]
    common = common if inputs.in_template_space is None else list(inputs.in_template_space)
    for role in ("mask", "noise_mask"):
        if role in common and role in files:
            files[f"template_{role}"] = files.pop(role)
    if "regions" in common and "regions" in files:
        files["atlas"] = files["regions"]
    if inputs.analyse in ("voxels", "both"):
        regions = files.pop("regions", None)
        files |= {"seed_regions": regions} if regions and model.require_first_level().seeds else {}
    return files


def _add_labelling(wiring: OpenWiring, model: ModelSpec, n_runs: int, subject: str) -> Any:
    """Add the inputnode, and the node that finds out whose runs it holds."""
    fields = ["subject", "in_files", "events_files", "confounds_files", "mask_file"]
    fields += ["transform_files"] if model.inputs.template else []
    inputnode, shared = wiring.identity("inputnode", fields), _model_files(model)
    if subject is not _NO_SUBJECT:
        inputnode.inputs.subject = subject
    if "mask" in shared:
        inputnode.inputs.mask_file = shared.pop("mask")
    # `init` names the task of any study, and ListRuns or the user has chosen one already.
    unused = [f"[inputs] {key}" for key in model.inputs.selection() if key != "task"]
    unused += ["[inputs] exclude"] if model.inputs.exclude else []
    unused += ["[inputs] exclude_if"] if model.inputs.exclude_if else []
    unused += ["[session_contrasts]"] if model.session_contrasts else []
    unused += ["other animals for a 'shared' HRF"] if model.shares_hrf else []
    unused += ["the regions of [inputs] analyse"] if model.inputs.analyse == "both" else []
    unused += (
        ["the matrix of [connectivity]"] if model.connectivity and not _has_matrix(model) else []
    )
    labeller = wiring.helper(
        "label_runs",
        LabelRuns(shared_files=shared),
        transforms=model.inputs.transform,
        n_runs=n_runs if n_runs > 1 else None,
        unused=unused or None,
        takes_events=not _is_at_rest(model),
        takes_mask=model.inputs.mask != "auto" and "template_mask" not in shared,
        **{field: Port(inputnode, field) for field in fields},
    )
    wiring.item_entities = Port(labeller, "runs", each=True)
    wiring.entities = Port(labeller, "animal")
    return labeller


def init_first_level_wf(
    model: ModelLike, n_runs: int = 1, *, subject: str = _NO_SUBJECT, name: str = "first_level_wf"
) -> Any:
    """Build the workflow of one animal: designs, fits, contrasts and fixed effects.

    Parameters
    ----------
    model : path or mapping
        A model file, or a mapping of the same form (see docs/model-file.md). It needs [first_level]
        and [contrasts], or else seeds or [connectivity].
    n_runs : int
        If it is more than 1, the workflow accepts only that number of runs. The default accepts any
        number.
    subject : str, optional
        The animal's label in the names of the output files. It can also come through `inputnode`.
        By default it is the label in the recordings' names or, if they have none, "01".
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        A workflow with the inputs and outputs below, to connect to others or to give to
        `run_workflow` (see docs/workflows.md).

    Inputs (`inputnode`)
    --------------------
    in_files, events_files
        The recordings and their tables of events, one per run.
    confounds_files
        One table per run, if the model names confounds.
    subject, mask_file
        Optional. The mask is by default the model's.
    transform_files
        If the model has a template: one file or chain per run, or one file for all. By default
        they are the model's. Under "auto" all are estimated, and this input is not used.

    Outputs (`outputnode`)
    ----------------------
    design_files, fit_files
        One per run.
    contrast_files, effect_files, variance_files, statistic_files, pvalue_files, zscore_files
        One per contrast, with the runs combined. They follow the model's order, and any
        connectivity matrix comes last. Under [group] allow_missing, a contrast that the animal
        lacks is in `contrast_files` alone.
    hrf_file
        The learned response, if hrf_model is "auto". "shared" does the same, with a warning.
    course_file
        With [time_courses], the runs' mean, for `AverageTimeCourses`.
    trials_files, trials_table_files
        With single_trials, one per run.
    motion_files
        Unless motion is "none", one per run.
    transform_files
        If the model's transform is "auto", one per run.

    Examples
    --------
    Fit the two runs of a simulated animal, and combine them.

    >>> from pathlib import Path
    >>> from fusiglm import simulate_study
    >>> from fusiglm.workflows import init_first_level_wf, run_workflow
    >>> study = simulate_study("study", n_subjects=1, n_frames=240, shape=(8, 10))
    >>> model = {"first_level": {"hrf_model": "mouse"}, "contrasts": {"left": "left"}}
    >>> workflow = init_first_level_wf(model)
    >>> workflow.inputs.inputnode.in_files = sorted(study.path.rglob("*_pwd.nii.gz"))
    >>> workflow.inputs.inputnode.events_files = sorted(study.path.rglob("*_events.tsv"))
    >>> result = run_workflow(workflow, "results", nprocs=1)
    >>> sorted(path.name for path in Path("results").rglob("*stat-effect*.nii.gz"))
    ['sub-01_contrast-left_stat-effect_statmap.nii.gz',
     'sub-01_run-01_contrast-left_stat-effect_statmap.nii.gz',
     'sub-01_run-02_contrast-left_stat-effect_statmap.nii.gz']
    """
    spec = load_model(model)
    if spec.inputs.template == str(AUTO):
        raise InputError(
            "template = 'auto' needs all the animals, and init_first_level_wf sees one. Name a "
            "template, such as BuildTemplate's, and keep transform = 'auto'; or run a study."
        )
    if spec.triggers or spec.recordings:
        raise InputError(
            "[triggers] and [recordings] apply to a study. Remove them, and give this builder what "
            "read_triggers and `fusiglm convert` make; or run a study."
        )
    contrasts = _blind_contrasts(spec)
    wiring = OpenWiring(("sub", "run"), "" if subject is _NO_SUBJECT else f"sub-{label(subject)}")
    labeller = _add_labelling(wiring, spec, n_runs, subject)
    files: dict[str, Any] = {
        role: Port(labeller, role, each=True) for role in ("recording", "events", "confounds")
    }
    if _is_at_rest(spec):
        del files["events"]
    files |= {role: Port(labeller, role) for role in labeller.inputs.shared_files}
    if spec.inputs.mask != "auto":
        files["mask"] = Port(labeller, "mask")
    animal = {"sub": str(subject)}
    entities = animal | {"run": "01"}
    positions, estimates = None, spec.inputs.estimates_transforms
    if "template" in files:
        files["transform"] = AUTO if estimates else Port(labeller, "transform", each=True)
        files = dict(with_estimated_transform(wiring, entities, files, spec))
        positions = Port(labeller, "positions")
        add_check(
            wiring, entities, files, spec, add_measurements(wiring, entities, files, spec).motion
        )
    prepared = add_animal(wiring, animal, [(entities, files)], spec, positions=positions)
    is_fitted, learner = not all(contrast.matrix for contrast in contrasts), prepared.learner
    (run,) = add_fits(wiring, prepared, spec, contrasts, is_fitted=is_fitted)
    parts = dict(run.contrasts)
    if goes_to_template(files):
        parts = {
            key: add_carried(wiring, entities | {"contrast": key}, files, spec, node)
            for key, node in parts.items()
        }
    combined = [
        add_combination(
            wiring,
            animal | {"contrast": contrast.name},
            contrast,
            {"runs": parts[contrast.name]},
            labels=Port(labeller, "labels"),
            allow_missing=spec.group.allow_missing,
            **averaging(spec),
        )
        for contrast in contrasts
    ]
    per_run = {"design_files": Port(run.design, "design_file")}
    if is_fitted:
        per_run["fit_files"] = Port(run.fit, "fit_file")
    if is_fitted and spec.require_first_level().single_trials:
        per_run |= {
            f"{name}s": Port(run.fit, name) for name in ("trials_file", "trials_table_file")
        }
    if motion := run.source.inputs["motion_file"]:
        per_run["motion_files"] = motion
    if estimates:
        per_run["transform_files"] = files["transform"]
    of_animal = {"hrf_file": Port(learner, "hrf_file")} if learner else {}
    if is_fitted and spec.time_courses:
        mean = add_animal_courses(wiring, animal, [run.source], spec)
        of_animal["course_file"] = Port(mean, "course_file")
    wiring.outputnode({**per_run, **map_lists(combined), **of_animal})
    return wiring.workflow(name)
