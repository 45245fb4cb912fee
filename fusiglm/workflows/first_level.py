"""One subject's runs, from recordings to fixed effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
    ExtractRegions,
    FitFirstLevel,
)
from fusiglm.interfaces.figures import DrawRun
from fusiglm.io.studies.model_file import ModelLike, load_model
from fusiglm.io.studies.names import check_distinct, output_stem, stem, title
from fusiglm.specs.model import FirstLevelSection, ModelSpec
from fusiglm.specs.settings import ColumnsSpec, ConfoundSpec, DesignSpec, FitSpec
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


def add_run(
    wiring: Wiring,
    entities: Mapping[str, str],
    files: Mapping[str, Any],
    model: ModelSpec,
    contrasts: Sequence[NamedContrast],
) -> RunNodes:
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
    design = wiring.add(
        entities,
        "design",
        BuildDesign(**first.subset(DesignSpec), **first.subset(ColumnsSpec)),
        {"design_file": Publication(output_stem(entities, "design"))},
        in_file=recording,
        events_file=files.get("events"),
        confounds_file=files.get("confounds") if first.confounds or first.regressors else None,
        extra_confounds_file=estimated,
    )
    fit = wiring.add(
        entities,
        "fit",
        FitFirstLevel(**first.subset(FitSpec)),
        {
            "r_squared_file": diagnostic(entities, "rsquared", Description="R² of least squares."),
            "diagnostics_file": Publication(output_stem(entities, "diagnostics")),
        },
        in_file=recording,
        design_file=Port(design, "design_file"),
        mask_file=mask,
        auto_mask=model.inputs.mask == "auto" and not {"mask", "regions"} & files.keys(),
        censor_file=censored,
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
        events_file=files.get("events"),
        condition_column=first.condition_column,
        contrasts=[[contrast.name, contrast.definition] for contrast in contrasts],
    )
    return RunNodes(design, fit, computed)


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
    runs = {}
    for index in range(n_runs):
        entities = {"sub": subject, "run": f"{index + 1:02d}"}
        fields = {"recording": "in_files", "events": "events_files", "confounds": "confounds_files"}
        files = {role: Port(inputnode, field, index, n_runs) for role, field in fields.items()}
        runs[stem(entities)] = add_run(wiring, entities, files | shared, spec, contrasts)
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
    wiring.outputnode(per_run | map_lists(combined))
    return wiring.workflow(name)
