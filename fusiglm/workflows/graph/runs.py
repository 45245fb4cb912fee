"""The nodes of an animal's runs, from recordings to fixed effects."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.engine.nodes.base import BaseNode, Publication
from fusiglm.interfaces import (
    BuildDesign,
    CombineFixedEffects,
    ComputeContrast,
    EstimateHRF,
    ExtractRegions,
    FitFirstLevel,
    PoolHRFs,
)
from fusiglm.interfaces.figures import DrawHRF, DrawRun
from fusiglm.io.studies.study import one_or_all, with_role
from fusiglm.planner.contrasts import NamedContrast
from fusiglm.specs.model import FirstLevelSection, ModelSpec
from fusiglm.specs.settings import (
    ColumnsSpec,
    DesignSpec,
    FitSpec,
    SpectrumSpec,
    TimingSpec,
)
from fusiglm.workflows.graph.connectivity import add_matrices
from fusiglm.workflows.graph.courses import RunSource
from fusiglm.workflows.graph.measurements import add_measurements
from fusiglm.workflows.graph.spaces import (
    add_seed_regions,
    region_inputs,
)
from fusiglm.workflows.graph.wiring import (
    Port,
    Wiring,
    diagnostic,
    section,
    statmaps,
)

_HRF_FILES = {"hrf_file": Publication("hrf"), "summary_file": Publication("hrf")}


@dataclass(frozen=True)
class RunNodes:
    design: BaseNode
    fit: BaseNode | None  # None if the run only gives matrices
    contrasts: dict[str, BaseNode]
    source: RunSource
    counts: Port | None


@dataclass(frozen=True)
class _RunInputs:
    """What a run's design and fit take: each is a file, a port or None."""

    entities: Mapping[str, str]
    recording: Any
    events: Any
    confounds: Any
    extra_confounds: Any
    motion: Any
    censor: Any
    mask: Any
    auto_mask: bool
    hrf: Any
    place: tuple[Any, ...]  # the same for runs that lie alike in the brain
    files: Mapping[str, Any]  # all, by role
    counts: Port | None  # of its regions' voxels


def _add_preparation(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> _RunInputs:
    measured = add_measurements(wiring, entities, files, model)
    files, motion = measured.files, measured.motion
    first, recording, mask = model.require_first_level(), files["recording"], files.get("mask")
    counts = None
    if "regions" in files:
        extract = wiring.add(
            entities,
            "regions",
            ExtractRegions(),
            {
                "traces_file": Publication("desc-regions_timeseries"),
                "counts_file": Publication("desc-regions_voxels"),
            },
            in_file=recording,
            mask_file=mask,
            motion_file=motion,
            censor_file=measured.censored,
            **region_inputs(files, model, "regions"),
        )
        recording, mask, counts = Port(extract, "traces_file"), None, Port(extract, "counts_file")
    return _RunInputs(
        entities=entities,
        recording=recording,
        events=one_or_all(files, "events"),
        confounds=one_or_all(files, "confounds") if first.reads_tables else None,
        extra_confounds=measured.confounds,
        motion=motion,
        censor=measured.censored,
        mask=mask,
        auto_mask=model.inputs.mask == "auto" and not {"mask", "regions"} & files.keys(),
        hrf=files.get("hrf"),
        place=() if "regions" in files else tuple(with_role(files, "transform")),
        files=files,
        counts=counts,
    )


def _positions(runs: Sequence[_RunInputs]) -> list[int] | None:
    places = [run.place for run in runs]
    return list(map(places.index, places)) if len(set(places)) > 1 else None


def _add_learning(
    wiring: Wiring,
    animal: Mapping[str, str],
    runs: Sequence[_RunInputs],
    first: FirstLevelSection,
    positions: Port | None,
    pooled: bool,
) -> BaseNode:
    lists = {
        f"{role}_files": [getattr(run, role) for run in runs]
        for role in ("events", "confounds", "extra_confounds", "motion", "censor", "mask")
    }
    about = "Seconds from an impulse to the peak of the response, where there is one."
    return wiring.add(
        animal,
        "hrf",
        EstimateHRF(
            **first.subset(TimingSpec), **first.subset(ColumnsSpec), **first.subset(SpectrumSpec)
        ),
        {
            **({} if pooled else _HRF_FILES),
            "time_to_peak_file": diagnostic("timeToPeak", Units="s", Description=about),
            "time_to_peak_se_file": diagnostic(
                "timeToPeakSE", Units="s", Description="The time to peak's standard error."
            ),
        },
        effect=first.effect,
        pooled=pooled,
        in_files=[run.recording for run in runs],
        positions=positions or _positions(runs),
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
        motion_file=run.motion if first.movement_confounds else None,
        hrf_file=run.hrf,
    )


def _add_unfitted(wiring: Wiring, run: _RunInputs, model: ModelSpec) -> RunNodes:
    design = _add_design(wiring, run, model)
    inputs = {
        "in_file": run.recording,
        "motion_file": run.motion,
        "design_file": Port(design, "design_file"),
        "notes_file": Port(design, "notes_file"),
        "mask_file": run.mask,
        "auto_mask": run.auto_mask,
        "censor_file": run.censor,
    }
    return RunNodes(design, None, {}, RunSource(run.entities, run.files, inputs), run.counts)


def _add_fit(
    wiring: Wiring, run: _RunInputs, model: ModelSpec, contrasts: Sequence[NamedContrast]
) -> RunNodes:
    first, with_maps = model.require_first_level(), model.outputs.run_maps
    entities, unfitted = run.entities, _add_unfitted(wiring, run, model)
    design, inputs = unfitted.design, dict(unfitted.source.inputs)
    publish = {"diagnostics_file": Publication("diagnostics")}
    if with_maps:
        publish["r_squared_file"] = diagnostic("rsquared", Description="R² of least squares.")
    if first.single_trials:
        publish["trials_file"] = Publication("stat-effect_trials", {"Units": first.units})
        publish["trials_table_file"] = Publication("trials")
    fit = wiring.add(
        entities,
        "fit",
        FitFirstLevel(
            **first.subset(FitSpec), seeds=first.seeds, band=model.seed_band, allow_missing=True
        ),
        publish,
        **inputs,
        **add_seed_regions(wiring, entities, run.files, model),
    )
    # A session's only run has no label, and its maps are the session's, unless those are carried.
    labels = {"run": "01", **entities} if model.inputs.template else entities
    computed = {}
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
    plan = {"diagnostics_file": Port(fit, "diagnostics_file")}
    return RunNodes(
        design, fit, computed, RunSource(entities, run.files, inputs | plan), run.counts
    )


@dataclass(frozen=True)
class Animal:
    """An animal's runs as far as they are taken before any fit."""

    entities: Mapping[str, str]
    runs: list[_RunInputs]
    learner: BaseNode | None  # its EstimateHRF


def add_animal(
    wiring: Wiring,
    entities: Mapping[str, str],
    runs: Sequence[tuple[Mapping[str, str], Mapping[str, Any]]],
    model: ModelSpec,
    *,
    pooled: bool = False,
    positions: Port | None = None,
) -> Animal:
    """Prepare some runs, given as entities and files, and learn from them what the model asks.

    A builder gives the `positions` of EstimateHRF, since its one entry stands for all its runs.
    """
    first = model.require_first_level()
    prepared = [_add_preparation(wiring, own, files, model) for own, files in runs]
    if not model.learns_hrf or not (first.regressors or any(run.events for run in prepared)):
        return Animal(entities, prepared, None)
    learner = _add_learning(wiring, entities, prepared, first, positions, pooled)
    return Animal(entities, prepared, learner)


def add_shared_hrf(
    wiring: Wiring, entities: Mapping[str, str], animals: Iterable[Animal]
) -> BaseNode | None:
    ports = [Port(animal.learner, "evidence_file") for animal in animals if animal.learner]
    if not ports:
        return None
    node: BaseNode = wiring.add(entities, "hrf", PoolHRFs(), _HRF_FILES, evidence_files=ports)
    node.metadata.study_wide = True
    return node


def add_fits(
    wiring: Wiring,
    animal: Animal,
    model: ModelSpec,
    contrasts: Sequence[NamedContrast],
    shared: BaseNode | None = None,
    *,
    is_fitted: bool = True,
) -> list[RunNodes]:
    """Fit an animal's runs, under the `shared` HRF if there is one, and add their matrices."""
    learner, nodes = animal.learner, []
    response = {name: Port(shared or learner, name) for name in _HRF_FILES}
    of_fit = [contrast for contrast in contrasts if not contrast.matrix]
    for run in animal.runs:
        run = replace(run, hrf=response["hrf_file"]) if learner else run
        own = (
            _add_fit(wiring, run, model, of_fit) if is_fitted else _add_unfitted(wiring, run, model)
        )
        own.contrasts.update(add_matrices(wiring, own.source, model, contrasts))
        nodes.append(own)
    if learner and is_fitted:
        wiring.add(
            animal.entities,
            "hrf_figure",
            DrawHRF(heading=wiring.heading("hrf", animal.entities)),
            section("hrf"),
            fit_files=[Port(nodes[0].fit, "fit_file")],
            **{name: Port(learner, name) for name in learner.metadata.publish} | response,
        )
    return nodes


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
