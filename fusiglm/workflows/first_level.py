"""One subject's runs, from recordings to fixed effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fusiglm.checks.contrasts import NamedContrast, asks_for_f, seed_contrasts
from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.errors import InputError
from fusiglm.engine.nodes.base import BaseNode, Publication
from fusiglm.interfaces import (
    BuildDesign,
    CombineFixedEffects,
    ComputeContrast,
    EstimateConfounds,
    EstimateHRF,
    ExtractRegions,
    FitFirstLevel,
)
from fusiglm.interfaces.figures import DrawHRF, DrawRun
from fusiglm.interfaces.listing import LabelRuns
from fusiglm.io.studies.model_file import ModelLike, load_model
from fusiglm.io.studies.names import check_distinct, label
from fusiglm.io.studies.study import one_or_all, with_role
from fusiglm.specs.model import FirstLevelSection, ModelSpec
from fusiglm.specs.settings import (
    ColumnsSpec,
    ConfoundSpec,
    DesignSpec,
    FitSpec,
    FramesSpec,
    TimingSpec,
)
from fusiglm.workflows.courses import RunSource, add_animal_courses
from fusiglm.workflows.spaces import (
    add_carried,
    add_check,
    add_seed_regions,
    atlas_inputs,
    of_recording,
    transform_inputs,
    with_carried_masks,
)
from fusiglm.workflows.wiring import (
    OpenWiring,
    Port,
    Wiring,
    diagnostic,
    map_lists,
    section,
    statmaps,
)


@dataclass(frozen=True)
class RunNodes:
    design: BaseNode
    fit: BaseNode
    contrasts: dict[str, BaseNode]
    source: RunSource


def _add_nuisance(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], first: FirstLevelSection
) -> tuple[Port | None, Port | None]:
    """Return the ports of the estimated confounds and of the censored frames, if any."""
    compcor = "noise_mask" in files if first.compcor is None else first.compcor
    estimates = first.global_signal or compcor
    if not (estimates or first.censor_bursts or first.censor_columns or first.drop_first):
        return None, None
    node = wiring.once(
        entities,
        "confounds",
        EstimateConfounds(**first.subset(ConfoundSpec), allow_missing=True),
        {"censor_file": Publication("desc-censored_timeseries")},
        in_file=files["recording"],
        mask_file=files.get("mask"),
        noise_mask_file=files.get("noise_mask"),
        confounds_file=one_or_all(files, "confounds") if first.censor_columns else None,
    )
    return Port(node, "confounds_file") if estimates else None, Port(node, "censor_file")


@dataclass(frozen=True)
class _RunInputs:
    """What a run's design and fit take: each is a file, a port or None."""

    entities: Mapping[str, str]
    recording: Any
    events: Any
    confounds: Any
    extra_confounds: Any
    censor: Any
    mask: Any
    auto_mask: bool
    hrf: Any
    place: tuple[Any, ...]  # the same for runs that lie alike in the brain
    files: Mapping[str, Any]  # all, by role


def _add_preparation(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> _RunInputs:
    files = with_carried_masks(wiring, entities, files, model)
    first, recording, mask = model.require_first_level(), files["recording"], files.get("mask")
    estimated, censored = _add_nuisance(wiring, of_recording(entities, model), files, first)
    if "regions" in files:
        is_carried = {"template", "atlas"} <= files.keys()
        extract = wiring.add(
            entities,
            "regions",
            ExtractRegions(),
            {"traces_file": Publication("desc-regions_timeseries")},
            in_file=recording,
            mask_file=mask,
            censor_file=censored,
            **atlas_inputs(files, model, "regions"),
            **(transform_inputs(files, model) if is_carried else {}),
        )
        recording, mask = Port(extract, "traces_file"), None
    return _RunInputs(
        entities=entities,
        recording=recording,
        events=one_or_all(files, "events"),
        confounds=one_or_all(files, "confounds") if first.confounds or first.regressors else None,
        extra_confounds=estimated,
        censor=censored,
        mask=mask,
        auto_mask=model.inputs.mask == "auto" and not {"mask", "regions"} & files.keys(),
        hrf=files.get("hrf"),
        place=() if "regions" in files else tuple(with_role(files, "transform")),
        files=files,
    )


def _add_learning(
    wiring: Wiring, animal: Mapping[str, str], runs: Sequence[_RunInputs], first: FirstLevelSection
) -> BaseNode:
    lists = {
        f"{role}_files": [getattr(run, role) for run in runs]
        for role in ("events", "confounds", "extra_confounds", "censor", "mask")
    }
    places = [run.place for run in runs]
    about = "Seconds from an impulse to the peak of the response, where there is one."
    return wiring.add(
        animal,
        "hrf",
        EstimateHRF(
            **first.subset(TimingSpec), **first.subset(ColumnsSpec), **first.subset(FramesSpec)
        ),
        {
            "hrf_file": Publication("hrf"),
            "summary_file": Publication("hrf"),
            "time_to_peak_file": diagnostic("timeToPeak", Units="s", Description=about),
            "time_to_peak_se_file": diagnostic(
                "timeToPeakSE", Units="s", Description="The time to peak's standard error."
            ),
        },
        in_files=[run.recording for run in runs],
        positions=list(map(places.index, places)) if len(set(places)) > 1 else None,
        auto_mask=all(run.auto_mask for run in runs),
        **{name: files for name, files in lists.items() if any(files)},
    )


def _add_design(wiring: Wiring, run: _RunInputs, model: ModelSpec) -> BaseNode:
    first = model.require_first_level()
    settings = first.subset(DesignSpec) | first.subset(ColumnsSpec)
    if parse_hrf(first.hrf_model).file:
        # The run's own file takes its place, so that the step does not depend on where it is.
        del settings["hrf_model"]
    elif first.hrf_model is None or (model.learns_hrf and not run.hrf):
        settings["hrf_model"] = "none"
    publish = {"design_file": Publication("design")}
    if model.time_courses:
        # The group level needs the events behind the design, for the courses of its clusters.
        publish["notes_file"] = Publication("design")
    return wiring.add(
        run.entities,
        "design",
        BuildDesign(**settings, allow_missing=True),
        publish,
        in_file=run.recording,
        events_file=run.events,
        confounds_file=run.confounds,
        extra_confounds_file=run.extra_confounds,
        hrf_file=run.hrf,
    )


def _add_fit(
    wiring: Wiring, run: _RunInputs, model: ModelSpec, contrasts: Sequence[NamedContrast]
) -> RunNodes:
    first, with_maps = model.require_first_level(), model.outputs.run_maps
    entities, design = run.entities, _add_design(wiring, run, model)
    publish = {"diagnostics_file": Publication("diagnostics")}
    if with_maps:
        publish["r_squared_file"] = diagnostic("rsquared", Description="R² of least squares.")
    if first.single_trials:
        publish["trials_file"] = Publication("stat-effect_trials", {"Units": first.units})
        publish["trials_table_file"] = Publication("trials")
    inputs = {
        "in_file": run.recording,
        "design_file": Port(design, "design_file"),
        "notes_file": Port(design, "notes_file"),
        "mask_file": run.mask,
        "auto_mask": run.auto_mask,
        "censor_file": run.censor,
    }
    fit = wiring.add(
        entities,
        "fit",
        FitFirstLevel(**first.subset(FitSpec), seeds=first.seeds, allow_missing=True),
        publish,
        **inputs,
        **add_seed_regions(wiring, entities, run.files, model),
    )
    # A session's only run has no label, and its maps are the session's, unless those are carried.
    labels, computed = ({"run": "01", **entities} if model.inputs.template else entities), {}
    for contrast in contrasts:
        named = {**labels, "contrast": contrast.name}
        computed[contrast.name] = wiring.add(
            named,
            "contrast",
            ComputeContrast(allow_missing=True, stat_type="F" if contrast.is_f else "t"),
            statmaps(contrast.is_f, contrast.about) if with_maps and "run" in labels else {},
            fit_file=Port(fit, "fit_file"),
            contrast=contrast.definition,
            contrast_name=contrast.name,
        )
    wiring.add(
        entities,
        "figure",
        DrawRun(heading=wiring.heading("run", entities)),
        section("run"),
        fit_file=Port(fit, "fit_file"),
        design_file=Port(design, "design_file"),
        events_file=run.events,
        condition_column=first.condition_column,
        contrasts=[[contrast.name, contrast.definition] for contrast in contrasts],
    )
    return RunNodes(design, fit, computed, RunSource(entities, run.files, inputs))


def add_runs(
    wiring: Wiring,
    animal: Mapping[str, str],
    runs: Sequence[tuple[Mapping[str, str], Mapping[str, Any]]],
    model: ModelSpec,
    contrasts: Sequence[NamedContrast],
) -> tuple[list[RunNodes], BaseNode | None]:
    """Add an animal's runs, as entities and files. Also return the node that learns its HRF."""
    first = model.require_first_level()
    prepared = [_add_preparation(wiring, entities, files, model) for entities, files in runs]
    if not model.learns_hrf or not (first.regressors or any(run.events for run in prepared)):
        return [_add_fit(wiring, run, model, contrasts) for run in prepared], None
    learner = _add_learning(wiring, animal, prepared, first)
    hrf = Port(learner, "hrf_file")
    nodes = [_add_fit(wiring, replace(run, hrf=hrf), model, contrasts) for run in prepared]
    wiring.add(
        animal,
        "hrf_figure",
        DrawHRF(heading=wiring.heading("hrf", animal)),
        section("hrf"),
        fit_files=[Port(nodes[0].fit, "fit_file")],
        **{name: Port(learner, name) for name in learner.duty.publish},
    )
    return nodes, learner


def averaging(model: ModelSpec) -> dict[str, Any]:
    """Return the settings of a mean. With a template, runs may be of different planes."""
    return {
        "weighting": model.fixed_effects.weighting,
        "allow_partial": bool(model.inputs.template),
    }


def add_combination(
    wiring: Wiring,
    entities: Mapping[str, str],
    contrast: NamedContrast,
    parts: Mapping[str, Any],
    **inputs: Any,
) -> BaseNode:
    """Combine the contrast files of `parts`, which are nodes or plain maps, by label."""
    publish = statmaps(contrast.is_f, contrast.about)
    if "ses" not in entities:
        publish["contrast_file"] = Publication("contrast")
    sources = [Port(p, "contrast_file") if isinstance(p, BaseNode) else p for p in parts.values()]
    return wiring.add(
        entities,
        "combine",
        CombineFixedEffects(),
        publish,
        contrast_files=sources,
        **{"labels": list(parts)} | inputs,
    )


def _blind_contrasts(model: ModelSpec) -> list[NamedContrast]:
    """Name the model's contrasts when the events are not known yet."""
    first = model.require_first_level()
    if not model.contrasts and not first.seeds:
        raise InputError("init_first_level_wf needs [contrasts], since it has not seen the events.")
    check_distinct(model.contrasts, "contrasts")
    several = len(parse_hrf(first.hrf_model).suffixes(first.fir_delays)) > 1
    wanted = (model.contrasts | seed_contrasts(model)).items()
    return [NamedContrast(name, each, asks_for_f(each, basis=several)) for name, each in wanted]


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
    unused += ["[session_contrasts]"] if model.session_contrasts else []
    unused += ["the regions of [inputs] analyse"] if model.inputs.analyse == "both" else []
    labeller = wiring.helper(
        "label_runs",
        LabelRuns(shared_files=shared),
        transforms=model.inputs.transform,
        n_runs=n_runs if n_runs > 1 else None,
        unused=unused or None,
        **{field: Port(inputnode, field) for field in fields},
    )
    wiring.labels = {True: Port(labeller, "runs", each=True), False: Port(labeller, "animal")}
    return labeller


def init_first_level_wf(
    model: ModelLike, n_runs: int = 1, *, subject: str = _NO_SUBJECT, name: str = "first_level_wf"
) -> Any:
    """Build the workflow of one subject: designs, fits, contrasts and fixed effects.

    Parameters
    ----------
    model : path or mapping
        A model file, or its content. It needs [first_level] and [contrasts].
    n_runs : int, optional
        If more than 1, any other number of runs is refused.
    subject : str, optional
        The label in the names of the files. It can also come through `inputnode`. By default it
        is the one in the recordings' names or, if they have none, "01".

    Inputs (`inputnode`)
    --------------------
    in_files, events_files
        One per run.
    confounds_files
        One per run, if the model names confounds.
    subject, mask_file
        Optional; the mask is by default the model's.
    transform_files
        If the model has a template: one file or chain per run, or one file for all. By default
        they are the model's.

    Outputs (`outputnode`)
    ----------------------
    design_files, fit_files
        One per run.
    contrast_files, effect_files, variance_files, statistic_files, pvalue_files, zscore_files
        One per contrast, in the model's order, with the runs combined. Under [group]
        allow_missing, a contrast that the subject lacks is in `contrast_files` alone.
    hrf_file
        The learned response, if hrf_model is "auto".
    course_file
        With [time_courses], the runs' mean, for `AverageTimeCourses`.
    trials_files, trials_table_files
        With single_trials, one per run.
    """
    spec = load_model(model)
    contrasts = _blind_contrasts(spec)
    wiring = OpenWiring(("sub", "run"), "" if subject is _NO_SUBJECT else f"sub-{label(subject)}")
    labeller = _add_labelling(wiring, spec, n_runs, subject)
    files = {role: Port(labeller, role, each=True) for role in ("recording", "events", "confounds")}
    files |= {role: Port(labeller, role) for role in labeller.inputs.shared_files}
    if spec.inputs.mask != "auto":
        files["mask"] = Port(labeller, "mask")
    animal = {"sub": str(subject)}
    entities = animal | {"run": "01"}
    if "template" in files:
        files["transform"] = Port(labeller, "transform", each=True)
        add_check(wiring, entities, files, spec)
    (run,), learner = add_runs(wiring, animal, [(entities, files)], spec, contrasts)
    parts = dict(run.contrasts)
    for name in parts if "template" in files and "regions" not in files else ():
        parts[name] = add_carried(wiring, entities | {"contrast": name}, files, spec, parts[name])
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
    per_run = {
        "design_files": Port(run.design, "design_file"),
        "fit_files": Port(run.fit, "fit_file"),
    }
    if spec.require_first_level().single_trials:
        per_run |= {
            f"{name}s": Port(run.fit, name) for name in ("trials_file", "trials_table_file")
        }
    of_animal = {"hrf_file": Port(learner, "hrf_file")} if learner else {}
    if spec.time_courses:
        mean = add_animal_courses(wiring, animal, [run.source], spec)
        of_animal["course_file"] = Port(mean, "course_file")
    wiring.outputnode({**per_run, **map_lists(combined), **of_animal})
    return wiring.workflow(name)
