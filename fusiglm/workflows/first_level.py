"""One subject's runs, from recordings to fixed effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fusiglm.checks.outline import NamedContrast, asks_for_f
from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.errors import InputError
from fusiglm.engine.node import Publication, StepNode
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
from fusiglm.io.studies.model_file import ModelLike, load_model
from fusiglm.io.studies.names import check_distinct, output_stem, stem, title
from fusiglm.specs.model import FirstLevelSection, ModelSpec
from fusiglm.specs.settings import (
    ColumnsSpec,
    ConfoundSpec,
    DesignSpec,
    FitSpec,
    FramesSpec,
    TimingSpec,
)
from fusiglm.workflows.wiring import (
    Port,
    Wiring,
    diagnostic,
    map_lists,
    section,
    statmaps,
)


@dataclass(frozen=True)
class RunNodes:
    design: StepNode
    fit: StepNode
    contrasts: dict[str, StepNode]


def _add_nuisance(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], first: FirstLevelSection
) -> tuple[Port | None, Port | None]:
    """Return the ports of the estimated confounds and of the censored frames, if any."""
    compcor = "noise_mask" in files if first.compcor is None else first.compcor
    estimates = first.global_signal or compcor
    if not (estimates or first.censor_bursts or first.censor_columns or first.drop_first):
        return None, None
    node = wiring.add(
        entities,
        "confounds",
        EstimateConfounds(**first.subset(ConfoundSpec)),
        {"censor_file": Publication(output_stem(entities, "desc-censored_timeseries"))},
        in_file=files["recording"],
        mask_file=files.get("mask"),
        noise_mask_file=files.get("noise_mask"),
        confounds_file=files.get("confounds") if first.censor_columns else None,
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


def _add_preparation(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> _RunInputs:
    first, recording, mask = model.require_first_level(), files["recording"], files.get("mask")
    estimated, censored = _add_nuisance(wiring, entities, files, first)
    if "regions" in files:
        extract = wiring.add(
            entities,
            "regions",
            ExtractRegions(),
            {"traces_file": Publication(output_stem(entities, "desc-regions_timeseries"))},
            in_file=recording,
            regions_file=files["regions"],
            names_file=files.get("region_names"),
            mask_file=mask,
            censor_file=censored,
        )
        recording, mask = Port(extract, "traces_file"), None
    return _RunInputs(
        entities=entities,
        recording=recording,
        events=files.get("events"),
        confounds=files.get("confounds") if first.confounds or first.regressors else None,
        extra_confounds=estimated,
        censor=censored,
        mask=mask,
        auto_mask=model.inputs.mask == "auto" and not {"mask", "regions"} & files.keys(),
        hrf=files.get("hrf"),
    )


def _add_learning(
    wiring: Wiring, animal: Mapping[str, str], runs: Sequence[_RunInputs], first: FirstLevelSection
) -> StepNode:
    lists = {
        f"{role}_files": [getattr(run, role) for run in runs]
        for role in ("events", "confounds", "extra_confounds", "censor", "mask")
    }
    about = "Seconds from an impulse to the peak of the response, where there is one."
    return wiring.add(
        animal,
        "hrf",
        EstimateHRF(
            **first.subset(TimingSpec), **first.subset(ColumnsSpec), **first.subset(FramesSpec)
        ),
        {
            "hrf_file": Publication(output_stem(animal, "hrf")),
            "summary_file": Publication(output_stem(animal, "hrf")),
            "time_to_peak_file": diagnostic(animal, "timeToPeak", Units="s", Description=about),
            "time_to_peak_se_file": diagnostic(
                animal, "timeToPeakSE", Units="s", Description="The time to peak's standard error."
            ),
        },
        in_files=[run.recording for run in runs],
        auto_mask=all(run.auto_mask for run in runs),
        **{name: files for name, files in lists.items() if any(files)},
    )


def _add_fit(
    wiring: Wiring, run: _RunInputs, first: FirstLevelSection, contrasts: Sequence[NamedContrast]
) -> RunNodes:
    entities, settings = run.entities, first.subset(DesignSpec) | first.subset(ColumnsSpec)
    if parse_hrf(first.hrf_model).file:
        # The run's own file takes its place, so that the step does not depend on where it is.
        del settings["hrf_model"]
    design = wiring.add(
        entities,
        "design",
        BuildDesign(**settings),
        {"design_file": Publication(output_stem(entities, "design"))},
        in_file=run.recording,
        events_file=run.events,
        confounds_file=run.confounds,
        extra_confounds_file=run.extra_confounds,
        hrf_file=run.hrf,
    )
    fit = wiring.add(
        entities,
        "fit",
        FitFirstLevel(**first.subset(FitSpec)),
        {
            "r_squared_file": diagnostic(entities, "rsquared", Description="R² of least squares."),
            "diagnostics_file": Publication(output_stem(entities, "diagnostics")),
        },
        in_file=run.recording,
        design_file=Port(design, "design_file"),
        notes_file=Port(design, "notes_file"),
        mask_file=run.mask,
        auto_mask=run.auto_mask,
        censor_file=run.censor,
    )
    computed = {}
    for contrast in contrasts:
        named = {**entities, "contrast": contrast.name}
        computed[contrast.name] = wiring.add(
            named,
            "contrast",
            ComputeContrast(allow_missing=True, stat_type="F" if contrast.is_f else "t"),
            # A session's only run has no label, and its maps are the session's.
            statmaps(named, contrast.is_f, contrast.about) if "run" in entities else {},
            fit_file=Port(fit, "fit_file"),
            contrast=contrast.definition,
        )
    wiring.add(
        entities,
        "figure",
        DrawRun(heading={"kind": "run", "title": title(entities)}),
        section(entities, "run"),
        fit_file=Port(fit, "fit_file"),
        design_file=Port(design, "design_file"),
        events_file=run.events,
        condition_column=first.condition_column,
        contrasts=[[contrast.name, contrast.definition] for contrast in contrasts],
    )
    return RunNodes(design, fit, computed)


def add_runs(
    wiring: Wiring,
    animal: Mapping[str, str],
    runs: Sequence[tuple[Mapping[str, str], Mapping[str, Any]]],
    model: ModelSpec,
    contrasts: Sequence[NamedContrast],
) -> tuple[list[RunNodes], StepNode | None]:
    """Add an animal's runs, as entities and files. Also return the node that learns its HRF."""
    first = model.require_first_level()
    prepared = [_add_preparation(wiring, entities, files, model) for entities, files in runs]
    if not model.learns_hrf:
        return [_add_fit(wiring, run, first, contrasts) for run in prepared], None
    learner = _add_learning(wiring, animal, prepared, first)
    hrf = Port(learner, "hrf_file")
    nodes = [_add_fit(wiring, replace(run, hrf=hrf), first, contrasts) for run in prepared]
    wiring.add(
        animal,
        "hrf_figure",
        DrawHRF(heading={"kind": "hrf", "title": title(animal)}),
        section(animal, "hrf"),
        fit_file=Port(nodes[0].fit, "fit_file"),
        **{name: Port(learner, name) for name in learner.duty.publish},
    )
    return nodes, learner


def add_combination(
    wiring: Wiring,
    entities: Mapping[str, str],
    contrast: NamedContrast,
    parts: Mapping[str, Any],
    **inputs: Any,
) -> StepNode:
    """Combine the contrast files of `parts`, which are nodes or plain maps, by label."""
    publish = statmaps(entities, contrast.is_f, contrast.about)
    if "ses" not in entities:
        publish["contrast_file"] = Publication(output_stem(entities, "contrast"))
    sources = [Port(p, "contrast_file") if isinstance(p, StepNode) else p for p in parts.values()]
    return wiring.add(
        entities,
        "combine",
        CombineFixedEffects(allow_missing="ses" in entities),
        publish,
        contrast_files=sources,
        labels=list(parts),
        **inputs,
    )


def _blind_contrasts(model: ModelSpec) -> list[NamedContrast]:
    """Name the model's contrasts when the events are not known yet."""
    first = model.require_first_level()
    if not model.contrasts:
        raise InputError("init_first_level_wf needs [contrasts], since it has not seen the events.")
    check_distinct(model.contrasts, "contrasts")
    several = len(parse_hrf(first.hrf_model).suffixes(first.fir_delays)) > 1
    return [NamedContrast(n, c, asks_for_f(c, basis=several)) for n, c in model.contrasts.items()]


def init_first_level_wf(
    model: ModelLike, n_runs: int = 1, *, subject: str = "01", name: str = "first_level_wf"
) -> Any:
    """Build the workflow of one subject: designs, fits, contrasts and fixed effects.

    Parameters
    ----------
    model : path or mapping
        A model file, or its content. It needs [first_level] and [contrasts].
    n_runs : int
    subject : str
        The label in the names of nodes and published files.

    Inputs (`inputnode`)
    --------------------
    in_files, events_files
        One per run.
    confounds_files
        One per run, if the model names confounds.
    mask_file
        Optional; by default the model's.

    Outputs (`outputnode`)
    ----------------------
    design_files, fit_files
        One per run.
    contrast_files, effect_files, variance_files, statistic_files, pvalue_files, zscore_files
        One per contrast, in the model's order, with the runs combined.
    hrf_file
        The learned response, if hrf_model is "auto".
    """
    spec, wiring = load_model(model), Wiring()
    contrasts = _blind_contrasts(spec)
    inputnode = wiring.identity(
        "inputnode", ["in_files", "events_files", "confounds_files", "mask_file"]
    )
    if spec.inputs.mask not in (None, "auto"):
        inputnode.inputs.mask_file = spec.inputs.mask
    shared = {
        r: path
        for r in ("noise_mask", "regions", "region_names")
        if (path := getattr(spec.inputs, r))
    }
    if spec.inputs.mask != "auto":
        shared["mask"] = Port(inputnode, "mask_file")
    if spec.hrf_file:
        shared["hrf"] = spec.hrf_file.replace("{subject}", subject)
    given = []
    for index in range(n_runs):
        entities = {"sub": subject, "run": f"{index + 1:02d}"}
        fields = {"recording": "in_files", "events": "events_files", "confounds": "confounds_files"}
        files = {role: Port(inputnode, field, index, n_runs) for role, field in fields.items()}
        given.append((entities, files | shared))
    nodes, learner = add_runs(wiring, {"sub": subject}, given, spec, contrasts)
    runs = {stem(entities): run for (entities, _), run in zip(given, nodes, strict=True)}
    combined = [
        add_combination(
            wiring,
            {"sub": subject, "contrast": contrast.name},
            contrast,
            {label: run.contrasts[contrast.name] for label, run in runs.items()},
            weighting=spec.fixed_effects.weighting,
        )
        for contrast in contrasts
    ]
    per_run = {
        "design_files": [Port(run.design, "design_file") for run in runs.values()],
        "fit_files": [Port(run.fit, "fit_file") for run in runs.values()],
    }
    learned = {"hrf_file": Port(learner, "hrf_file")} if learner else {}
    wiring.outputnode({**per_run, **map_lists(combined), **learned})
    return wiring.workflow(name)
