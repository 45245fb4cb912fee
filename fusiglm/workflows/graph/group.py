"""The nodes of the group level, from each animal's contrast to thresholded maps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fusiglm.core.group.factors import tests_a_term
from fusiglm.engine.nodes.base import BaseNode, Publication
from fusiglm.interfaces import ComputeContrast, FitSecondLevel, PermutationTest
from fusiglm.io.studies.names import check_distinct
from fusiglm.planner.contrasts import asks_for_f
from fusiglm.specs.model import ModelSpec
from fusiglm.specs.settings import GroupSpec, ResamplingSpec
from fusiglm.workflows.graph.spaces import atlas_inputs
from fusiglm.workflows.graph.wiring import (
    Port,
    Wiring,
    add_result,
    diagnostic,
    statmaps,
)


@dataclass(frozen=True)
class GroupNodes:
    fit: BaseNode
    contrasts: list[BaseNode]
    thresholds: list[BaseNode]


def add_group(
    wiring: Wiring,
    entities: Mapping[str, str],
    inputs: Mapping[str, Any],
    model: ModelSpec,
    about: Mapping[str, Any],
    *,
    table: str,
    of_one_effect: bool = False,
    left_out: Mapping[str, str] | None = None,
    spaces: Mapping[str, Any],
    of_edges: Mapping[str, Any] | None = None,
) -> GroupNodes:
    """Fit the group design to `inputs`, which are FitSecondLevel's, and test each contrast.

    `spaces` has the template and the atlas that the results are shown on, by role.
    """
    check_distinct(model.group.contrasts, "group contrasts")
    settings, inference = model.group.subset(GroupSpec), model.inference
    publish = {
        "design_file": Publication("design"),
        "coverage_file": diagnostic("coverage", Units="subjects"),
        "between_variance_file": diagnostic("betweenVariance", Units="squared effect"),
    }
    fit = wiring.add(entities, "fit", FitSecondLevel(**settings), publish, **inputs)
    nodes = GroupNodes(fit, [], [])
    for name, definition in model.group.contrasts.items():
        named, is_f = {**entities, "test": name}, asks_for_f(definition, basis=True)
        is_known = is_f or (of_one_effect and not tests_a_term(definition))
        contrast = wiring.add(
            named,
            "contrast",
            ComputeContrast(contrast=definition, stat_type="F" if is_f else None),
            statmaps(is_f if is_known else None, {**about, "TestName": name}),
            fit_file=Port(fit, "fit_file"),
            contrast_name=name,
        )
        permuted = None
        if model.permutes:
            test = PermutationTest(
                **settings, **inference.subset(ResamplingSpec), statistic=inference.correction
            )
            node = wiring.add(
                named, "permute", test, contrast=definition, blocks=inference.blocks, **inputs
            )
            permuted = Port(node, "pvalue_file")
        nodes.contrasts.append(contrast)
        nodes.thresholds.append(
            add_result(
                wiring,
                named,
                contrast,
                dict(inference),
                table=table,
                pvalue_file=permuted,
                fit_file=Port(fit, "fit_file"),
                left_out=left_out,
                atlas=atlas_inputs(spaces, model),
                template=spaces.get("template"),
                of_edges=of_edges,
            )
        )
    return nodes
