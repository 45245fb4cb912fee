"""Nodes and connections gathered into one flat workflow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from fusiglm.engine.execution import EXECUTION
from fusiglm.engine.node import Duty, Publication, StepNode
from fusiglm.engine.step import Step
from fusiglm.interfaces import ThresholdMap
from fusiglm.interfaces.figures import DrawResult
from fusiglm.io.studies.names import node_name, output_stem, title
from fusiglm.specs.settings import ThresholdSpec
from fusiglm.workflows.analysis import SECTIONS

MAP_OUTPUTS = ("contrast", "effect", "variance", "statistic", "pvalue", "zscore")
# Nipype takes a connection's function as source text.
_PICK = """def pick(values, index, count):
    values = [values] if isinstance(values, str) else values
    if values and len(values) != count:
        raise ValueError(f"the workflow was built for {count} run(s), but got {len(values)} files")
    return values[index] if values else values
"""


@dataclass(frozen=True)
class Port:
    """An output of a node, or one item of it."""

    node: Any
    field: str
    index: int | None = None
    count: int = 0

    @property
    def source(self) -> Any:
        return self.field if self.index is None else (self.field, _PICK, (self.index, self.count))


class _Gather(Merge):
    _always_run = True

    def _pre_run_hook(self, runtime: Any) -> Any:
        runtime.environ = {}
        return runtime


class Wiring:
    """Nipype's cost per connection grows with the graph, so all are made in one call."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.connections: dict[tuple[Any, Any], list[tuple[Any, str]]] = {}
        self.owner: str | None = None  # the subject whose nodes are being added

    def _feed(self, node: Any, inputs: Mapping[str, Any]) -> None:
        for field, value in inputs.items():
            if isinstance(value, list) and value and isinstance(value[0], Port):
                self._feed(node, {f"{field}[{index}]": port for index, port in enumerate(value)})
            elif isinstance(value, Port):
                self.connections.setdefault((value.node, node), []).append((value.source, field))
            elif value is not None:
                setattr(node.inputs, field, value)

    def add(
        self,
        entities: Mapping[str, str],
        step: str,
        interface: Step,
        publish: Mapping[str, Publication] | None = None,
        **inputs: Any,
    ) -> StepNode:
        duty = Duty(self.owner, dict(publish or {}), hasattr(interface.inputs, "num_threads"))
        node = StepNode(interface, node_name(entities, step), duty)
        self.nodes.append(node)
        self._feed(node, inputs)
        return node

    def identity(self, name: str, fields: Sequence[str]) -> Any:
        self.nodes.append(Node(IdentityInterface(list(fields), mandatory_inputs=False), name))
        return self.nodes[-1]

    def outputnode(self, fields: Mapping[str, Port | list[Port]]) -> None:
        outputnode = self.identity("outputnode", list(fields))
        for field, ports in fields.items():
            if isinstance(ports, list):
                self.nodes.append(
                    Node(_Gather(len(ports)), f"gather_{field}", run_without_submitting=True)
                )
                self._feed(
                    self.nodes[-1], {f"in{n}": port for n, port in enumerate(ports, start=1)}
                )
                ports = Port(self.nodes[-1], "out")
            self._feed(outputnode, {field: ports})

    def workflow(self, name: str) -> Any:
        workflow = Workflow(name)
        workflow.config["execution"].update(EXECUTION)
        workflow.add_nodes(self.nodes)
        workflow.connect([(*pair, fields) for pair, fields in self.connections.items()])
        return workflow


def map_lists(nodes: Sequence[StepNode]) -> dict[str, Any]:
    return {f"{name}_files": [Port(node, f"{name}_file") for node in nodes] for name in MAP_OUTPUTS}


def diagnostic(entities: Mapping[str, str], name: str, **sidecar: str) -> Publication:
    return Publication(output_stem(entities, f"desc-{name}_diagnostic"), sidecar)


def statmaps(
    entities: Mapping[str, str], is_f: bool, about: Mapping[str, Any]
) -> dict[str, Publication]:
    """Name the maps of a contrast. In a sidecar's units, {units} stands for the effect's."""
    kinds = {
        "effect_file": ("effect", "{units}"),
        "variance_file": ("variance", "({units})^2"),
        "statistic_file": ("F" if is_f else "t", "1"),
        "pvalue_file": ("p", "1"),
        "zscore_file": ("z", "1"),
    }
    notes = {"pvalue_file": "Upper-tail p-value, not corrected."}
    if is_f:
        notes["effect_file"] = "Decorrelated effects: F is their mean square over the variance map."
    return {
        output: Publication(
            output_stem(entities, f"stat-{kind}_statmap"),
            {**about, "Units": units} | ({"Description": notes[output]} if output in notes else {}),
        )
        for output, (kind, units) in kinds.items()
    } | {"dof_file": diagnostic(entities, "dof", Units="1")}


def section(entities: Mapping[str, str], step: str) -> dict[str, Publication]:
    return {"section_file": Publication(f"{SECTIONS}/{node_name(entities, step)}")}


def add_result(
    wiring: Wiring,
    entities: Mapping[str, str],
    contrast: StepNode,
    settings: Mapping[str, Any],
    *,
    regions: bool,
    pvalue_file: Port | None = None,
    fit_file: Port | None = None,
) -> StepNode:
    """Threshold a contrast, and draw it for the report."""
    about = dict(contrast.duty.publish["zscore_file"].sidecar or {})
    publish = {
        "thresholded_file": Publication(
            output_stem(entities, "desc-thresholded_stat-z_statmap"), about
        ),
        "corrected_file": Publication(output_stem(entities, "desc-corrected_pvalues"), about),
        "clusters_file": Publication(output_stem(entities, "regions" if regions else "clusters")),
    }
    source = Port(contrast, "contrast_file")
    chosen = {name: settings[name] for name in ThresholdSpec.model_fields}
    threshold = wiring.add(
        entities,
        "threshold",
        ThresholdMap(**chosen),
        publish,
        contrast_file=source,
        pvalue_file=pvalue_file,
    )
    heading = {
        "kind": "subject" if "sub" in entities else "group",
        "title": title(entities),
        "names": {key: entities[key] for key in ("contrast", "paired", "test") if key in entities},
        "threshold": chosen,
        "table_file": publish["clusters_file"].stem + ".tsv",
    }
    wiring.add(
        entities,
        "figure",
        DrawResult(heading=heading),
        section(entities, "result"),
        contrast_file=source,
        thresholded_file=Port(threshold, "thresholded_file"),
        clusters_file=Port(threshold, "clusters_file"),
        fit_file=fit_file,
    )
    return threshold
