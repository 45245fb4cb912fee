"""Nodes and connections gathered into one flat workflow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from fusiglm.engine.execution import EXECUTION
from fusiglm.engine.nodes.base import BaseNode, NodeMetadata, Publication, shortened
from fusiglm.engine.nodes.mapped import StepMapNode
from fusiglm.engine.nodes.node import StepNode
from fusiglm.engine.nodes.step import Step
from fusiglm.interfaces import ThresholdMap
from fusiglm.interfaces.figures import DrawResult
from fusiglm.interfaces.regrouping import Gather, GatherOne
from fusiglm.io.studies.names import RESULT, node_name, stem, title
from fusiglm.specs.settings import ThresholdSpec

MAP_OUTPUTS = ("contrast", "effect", "variance", "statistic", "pvalue", "zscore")
# The longest names of a node's folder that keep paths within 100 characters of the work folder.
_STUDY_FOLDER, _BUILDER_FOLDER = 52, 16


@dataclass(frozen=True)
class Port:
    """An output of a node."""

    node: Any
    field: str
    each: bool = False  # whether it lists a value for each run or group, as a MapNode's does

    @property
    def is_mapped(self) -> bool:
        return self.each or isinstance(self.node, StepMapNode)


class Wiring:
    """Nipype's cost per connection grows with the graph, so all are made in one call."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.connections: dict[tuple[Any, Any], list[tuple[Any, str]]] = {}
        self.owner: str | None = None  # the subject whose nodes are being added
        self.shared: dict[str, Any] = {}

    def _feed(self, node: Any, inputs: Mapping[str, Any]) -> None:
        for field, value in inputs.items():
            first = value[0] if isinstance(value, list) and value else None
            if isinstance(value, Port):
                self.connections.setdefault((value.node, node), []).append((value.field, field))
            elif isinstance(first, Port) and first.is_mapped:
                self._feed(node, {field: first})  # That one port gives the whole list.
            elif isinstance(first, Port):
                self._feed(node, {f"{field}@{index}": port for index, port in enumerate(value)})
            elif value is not None:
                setattr(node.inputs, field, value)

    def _join(self, node: BaseNode, inputs: Mapping[str, Any]) -> Any:
        self.nodes.append(node)
        self._feed(node, inputs)
        return node

    def add(
        self,
        entities: Mapping[str, str],
        step: str,
        interface: Step,
        publish: Mapping[str, Publication] | None = None,
        /,
        **inputs: Any,
    ) -> Any:
        metadata = NodeMetadata(
            publish=dict(publish or {}),
            entities=dict(entities),
            any_threads=hasattr(interface.inputs, "num_threads"),
        )
        return self._add_step(step, interface, metadata, inputs)

    def _add_step(
        self, step: str, interface: Step, metadata: NodeMetadata, inputs: dict[str, Any]
    ) -> Any:
        name = node_name(metadata.entities, step)
        folder = shortened(name, _STUDY_FOLDER)
        metadata = replace(metadata, subject=self.owner, folder=folder, plain_names=True)
        return self._join(StepNode(interface, name, metadata=metadata), inputs)

    def once(self, entities: Mapping[str, str], step: str, *others: Any, **inputs: Any) -> Any:
        """Add a node that several analyses may ask for, unless one has."""
        if (name := node_name(entities, step)) not in self.shared:
            self.shared[name] = self.add(entities, step, *others, **inputs)
        return self.shared[name]

    def heading(self, kind: str, entities: Mapping[str, str]) -> dict[str, Any]:
        """Return what a section of the report is about."""
        names = {key: entities[key] for key in RESULT if key in entities}
        return {"kind": kind, "title": title(entities), "names": names}

    def workflow(self, name: str) -> Any:
        workflow = Workflow(name)
        workflow.config["execution"].update(EXECUTION)
        workflow.add_nodes(self.nodes)
        workflow.connect([(*pair, fields) for pair, fields in self.connections.items()])
        return workflow


class OpenWiring(Wiring):
    """A builder's wiring. Only when it runs does it learn its subject and runs, or its contrasts.

    A node that takes a port with a value for each of those becomes a MapNode.
    """

    def __init__(self, open_entities: tuple[str, ...], prefix: str) -> None:
        super().__init__()
        self.open_entities, self.prefix = open_entities, prefix
        self.item_entities: Port | None = None  # the labels of each of a MapNode's items
        self.entities: Port | None = None  # those of any other node

    def _add_step(
        self, step: str, interface: Step, metadata: NodeMetadata, inputs: dict[str, Any]
    ) -> Any:
        known = {k: v for k, v in metadata.entities.items() if k not in self.open_entities}
        name = "_".join(filter(None, (self.prefix, stem(known), step)))
        folder = shortened(name, _BUILDER_FOLDER)
        metadata = replace(metadata, open_entities=self.open_entities, folder=folder)
        mapped = [field for field, port in inputs.items() if getattr(port, "is_mapped", False)]
        inputs["entities"] = self.item_entities if mapped else self.entities
        if mapped:
            return self._join(
                StepMapNode(interface, [*mapped, "entities"], name, metadata=metadata), inputs
            )
        return self._join(StepNode(interface, name, metadata=metadata), inputs)

    def heading(self, kind: str, entities: Mapping[str, str]) -> dict[str, Any]:
        # The report takes the rest from the name under which the section is published.
        return {"kind": kind, "names": super().heading(kind, entities)["names"]}

    def helper(self, name: str, interface: Any, **inputs: Any) -> Any:
        """Add a node that only lists or joins files."""
        metadata = NodeMetadata(folder=shortened(name, _BUILDER_FOLDER))
        return self._join(
            StepNode(interface, name, run_without_submitting=True, metadata=metadata), inputs
        )

    def identity(self, name: str, fields: Sequence[str]) -> Any:
        self.nodes.append(Node(IdentityInterface(list(fields), mandatory_inputs=False), name))
        return self.nodes[-1]

    def outputnode(self, fields: Mapping[str, Port | list[Port]]) -> None:
        """Add the outputs. A list of ports is joined, and a `_file` is a list only if need be."""
        outputnode = self.identity("outputnode", list(fields))
        for field, ports in fields.items():
            if isinstance(ports, list):
                kind = Gather if field.endswith("_files") else GatherOne
                inputs = {f"in{n}": port for n, port in enumerate(ports, start=1)}
                ports = Port(self.helper(f"gather_{field}", kind(len(ports)), **inputs), "out")
            self._feed(outputnode, {field: ports})


def map_lists(nodes: Sequence[BaseNode]) -> dict[str, Any]:
    return {f"{name}_files": [Port(node, f"{name}_file") for node in nodes] for name in MAP_OUTPUTS}


def diagnostic(name: str, **sidecar: str) -> Publication:
    return Publication(f"desc-{name}_diagnostic", sidecar)


def statmaps(is_f: bool | None, about: Mapping[str, Any]) -> dict[str, Publication]:
    """Name the maps of a contrast. In a sidecar's units, {units} stands for the effect's.

    `is_f` is None if only the contrast's step can tell.
    """
    kinds = {
        "effect_file": ("effect", "{units}"),
        "variance_file": ("variance", "({units})^2"),
        "statistic_file": ({True: "F", False: "t", None: "{Test}"}[is_f], "1"),
        "pvalue_file": ("p", "1"),
        "zscore_file": ("z", "1"),
        "correlation_file": ("r", "1"),
    }
    notes = {
        "pvalue_file": "Upper-tail p-value, not corrected.",
        "correlation_file": "Correlation, once the design's other columns are taken out. Runs "
        "are averaged as Fisher's z.",
    }
    if is_f is not False:
        notes["effect_file"] = (
            "If the test is F, these are decorrelated effects, and F is their mean square over the "
            "variance map."
        )
    return {
        output: Publication(
            f"stat-{kind}_statmap",
            {**about, "Units": units} | ({"Description": notes[output]} if output in notes else {}),
        )
        for output, (kind, units) in kinds.items()
    } | {"dof_file": diagnostic("dof", Units="1")}


def course_outputs(*kinds: str, prefix: str = "") -> dict[str, Publication]:
    """Name some outputs of AverageTimeCourses."""
    endings = {
        "table": f"{prefix}timecourses",
        "animals": f"{prefix}animalTimecourses",
        "features": f"{prefix}features",
        "effect": "stat-effect_timecourse",
        "ci_low": "stat-ciLow_timecourse",
        "ci_high": "stat-ciHigh_timecourse",
    }
    return {f"{kind}_file": Publication(endings[kind], {"Units": "{units}"}) for kind in kinds}


def section(step: str) -> dict[str, Publication]:
    return {"section_file": Publication(step, hidden=True)}


def figures(**labels: str) -> dict[str, Publication]:
    return {output: Publication(f"desc-{label}_figure") for output, label in labels.items()}


def add_result(
    wiring: Wiring,
    entities: Mapping[str, str],
    contrast: BaseNode,
    settings: Mapping[str, Any],
    *,
    table: str,
    pvalue_file: Port | None = None,
    fit_file: Port | None = None,
    allow_missing: bool = False,
    left_out: Mapping[str, str] | None = None,
    atlas: Mapping[str, Any] | None = None,
    template: Any = None,
    counts: list[Port] | None = None,
    of_edges: Mapping[str, Any] | None = None,
) -> Any:
    """Threshold a contrast, and draw it for the report.

    `table` says what the rows of its table are. `atlas` has `AtlasInputs`, and `of_edges` what
    DrawResult needs for a matrix.
    """
    about = dict(contrast.metadata.publish["zscore_file"].sidecar or {})
    publish = {
        "thresholded_file": Publication("desc-thresholded_stat-z_statmap", about),
        "corrected_file": Publication("desc-corrected_pvalues", about),
        "clusters_file": Publication(table),
    }
    if "sub" not in entities:
        publish["labels_file"] = Publication("desc-clusters_dseg")
    source = Port(contrast, "contrast_file")
    threshold = wiring.add(
        entities,
        "threshold",
        ThresholdMap(**{name: settings[name] for name in ThresholdSpec.model_fields}),
        publish,
        contrast_file=source,
        pvalue_file=pvalue_file,
        allow_missing=allow_missing,
        counts_files=counts or None,
        **(atlas or {}),
    )
    backdrop = {"template_file": template, **(atlas or {})} if template else {}
    heading = wiring.heading("subject" if "sub" in entities else "group", entities)
    wiring.add(
        entities,
        "figure",
        DrawResult(heading=heading | ({"lacking": dict(left_out)} if left_out else {})),
        section("result")
        | figures(map_file="map", animals_file="animals", movement_file="movement"),
        contrast_file=source,
        thresholded_file=Port(threshold, "thresholded_file"),
        clusters_file=Port(threshold, "clusters_file"),
        fit_file=fit_file,
        **(of_edges or backdrop),
    )
    return threshold
