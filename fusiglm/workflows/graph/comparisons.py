"""The nodes that compare a study's runs with each other: in place, in regions and in movement."""

from collections.abc import Mapping, Sequence
from typing import Any

from fusiglm.engine.nodes.base import BaseNode, Publication
from fusiglm.interfaces.figures import CompareRegistrations
from fusiglm.interfaces.quality import CompareMovement
from fusiglm.interfaces.regions import CompareRegions
from fusiglm.io.studies.study import Run, group_by
from fusiglm.planner.members import Pairing, covariate_columns
from fusiglm.planner.outline import Outline
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.graph.spaces import atlas_inputs, of_recording
from fusiglm.workflows.graph.wiring import Port, Wiring, figures, section


def compare_registrations(
    wiring: Wiring,
    outline: Outline,
    model: ModelSpec,
    checks: Sequence[tuple[Run, BaseNode]],
    built_template: Port | None,
) -> None:
    entities, files = of_recording(outline.entities, model), checks[0][0].files
    wiring.once(
        entities,
        "coverage",
        CompareRegistrations(heading=wiring.heading("coverage", entities)),
        section("coverage") | figures(map_file="coverage"),
        section_files=[Port(node, "section_file") for _, node in checks],
        subjects=[run.subject for run, _ in checks],
        template_file=built_template or files["template"],
        **atlas_inputs(files, model),
    )


def compare_regions(wiring: Wiring, outline: Outline, counts: list[Port]) -> None:
    if len(counts) == len(outline.group_runs):
        wiring.add(
            outline.entities,
            "region_sizes",
            CompareRegions(subjects=[run.subject for run in outline.group_runs]),
            {"table_file": Publication("desc-regions_voxels")},
            counts_files=counts,
        )


def compare_movement(
    wiring: Wiring,
    outline: Outline,
    model: ModelSpec,
    quality: Mapping[int, Port],
    pairings: Sequence[Mapping[str, Pairing]],
    covariates: Port | None,
) -> None:
    """`quality` has each run's section by its id, and `pairings` each session contrast."""
    runs = outline.group_runs
    called = {
        (subject, session): name
        for each in pairings
        for subject, pairing in each.items()
        for session, name in pairing.names.items()
    }
    if covariates or called:
        wiring.once(
            of_recording(outline.entities, model),
            "movement",
            CompareMovement(factors=[name for name, _ in covariate_columns(model)]),
            section_files=[quality[id(run)] for run in runs],
            subjects=[run.subject for run in runs],
            sessions=[called.get((run.subject, run.session or ""), "") for run in runs],
            covariates_file=covariates,
        )


def movement_inputs(
    runs: Mapping[str, Sequence[Run]], pairings: Mapping[str, Pairing], quality: Mapping[int, Port]
) -> dict[str, Any]:
    """Return what DrawResult needs to sum each subject's movement as its effects were summed."""
    files, weights = [], []
    for subject, own in runs.items():
        sessions = group_by(own, lambda run: run.session)
        shares: dict[Any, float] = dict.fromkeys(sessions, 1 / len(sessions))
        if pairing := pairings.get(subject):
            shares = dict(zip(pairing.names, pairing.rows[0], strict=True))
        for session, share in shares.items():
            files += [quality[id(run)] for run in sessions[session]]
            weights += [[subject, share / len(sessions[session])]] * len(sessions[session])
    return {"quality_files": files, "run_weights": weights}
