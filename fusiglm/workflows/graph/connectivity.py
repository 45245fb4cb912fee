"""The nodes of a run's matrices. From there on they are contrasts like any other."""

from collections.abc import Mapping, Sequence
from typing import Any

from fusiglm.core.design.phases import BASELINE
from fusiglm.engine.nodes.base import BaseNode, Publication
from fusiglm.interfaces import CombineFixedEffects, EstimateConnectivity
from fusiglm.interfaces.figures import DescribeMatrices
from fusiglm.planner.contrasts import NamedContrast
from fusiglm.specs.model import ModelSpec
from fusiglm.specs.settings import ScalingSpec
from fusiglm.workflows.graph.courses import RunSource
from fusiglm.workflows.graph.wiring import Port, Wiring, section, statmaps

_FROM_THE_RUN = ("in_file", "design_file", "notes_file", "censor_file")


def add_matrices(
    wiring: Wiring, run: RunSource, model: ModelSpec, contrasts: Sequence[NamedContrast]
) -> dict[str, BaseNode]:
    """Add those of some contrasts that are matrices. A change comes after its two phases."""
    nodes: dict[str, BaseNode] = {}
    by_phase: dict[str | None, BaseNode] = {}
    for contrast in contrasts:
        if not (choice := contrast.matrix) or not model.connectivity:
            continue
        entities = {**run.entities, "contrast": contrast.name}
        is_published = model.outputs.run_maps and "run" in entities
        maps: Mapping[str, Any] = statmaps(False, contrast.about) if is_published else {}
        if choice.is_change:
            phases = [choice.phase, BASELINE]
            nodes[contrast.name] = wiring.add(
                entities,
                "matrix",
                CombineFixedEffects(weights=[1, -1], labels=phases, allow_missing=True),
                maps,
                contrast_files=[Port(by_phase[phase], "contrast_file") for phase in phases],
            )
            continue
        settings = dict(model.connectivity) | model.require_first_level().subset(ScalingSpec)
        nodes[contrast.name] = by_phase[choice.phase] = wiring.add(
            entities,
            "matrix",
            EstimateConnectivity(**settings, allow_missing=True),
            {**maps, "diagnostics_file": Publication("diagnostics")},
            phase=choice.phase,
            **{name: run.inputs[name] for name in _FROM_THE_RUN},
        )
    if ports := [Port(node, "diagnostics_file") for node in by_phase.values()]:
        wiring.add(
            run.entities,
            "matrices",
            DescribeMatrices(heading=wiring.heading("matrices", run.entities)),
            section("matrices"),
            diagnostics_files=ports if len(ports) > 1 else ports[0],
        )
    return nodes
