"""What each node of a graph depends on, and whether a recorded step still stands for it."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import networkx

from fusiglm.core.errors import InputError, listing
from fusiglm.engine import digests
from fusiglm.engine.nodes.inputs import bare
from fusiglm.engine.nodes.node import StepNode
from fusiglm.engine.versions import versions
from fusiglm.io.stored.record import FinishedStep, Part, PublishedFile, place_of

Steps: TypeAlias = dict[str, FinishedStep]


def branch_of(node: Any) -> tuple[str, ...]:
    """Return the nested workflows that hold a node, and the values of its iterables."""
    return (*node._hierarchy.split(".")[1:], *map(str, node.parameterization))


@dataclass(frozen=True)
class Wire:
    field: str
    source: Any
    output: str


@dataclass
class Carried:
    """Steps of earlier runs that still stand, and their published files."""

    steps: Steps = field(default_factory=dict)
    files: dict[str, PublishedFile] = field(default_factory=dict)


class Lineage:
    """A whole graph in running order, kept while parts of it are run."""

    def __init__(self, graph: Any) -> None:
        self.nodes = list(networkx.lexicographical_topological_sort(graph, lambda n: n.index))
        self.names = {node: ".".join([*branch_of(node), node.name]) for node in self.nodes}
        self.wires = {
            node: [
                Wire(field, source, output if isinstance(output, str) else output[0])
                for source, _, data in graph.in_edges(node, data=True)
                for output, field in data["connect"]
            ]
            for node in self.nodes
        }

    def connected(self, node: Any) -> set[str]:
        return {wire.field.partition("@")[0] for wire in self.wires[node]}

    def is_plain(self, node: Any) -> bool:
        """Say whether a node is one step of ours, which a record can stand for."""
        return type(node) is StepNode and node.runs_step and not node.code

    def own_files(self, node: Any) -> dict[str, list[str]]:
        return node.inputs.files(self.connected(node)) if self.is_plain(node) else {}

    def recipe(self, node: StepNode) -> str:
        """Digest everything about a node except the contents and places of files."""
        wires = sorted((w.field, self.names[w.source], w.output) for w in self.wires[node])
        names = {n: list(map(os.path.basename, p)) for n, p in self.own_files(node).items()}
        return digests.of_json(
            [versions(), node.inputs.settings(self.connected(node)), wires, names]
        )

    def own_contents(self, node: StepNode) -> str:
        connected = self.connected(node)
        if node.contents is None:
            return digests.of_json(bare(node.inputs.contents({}, connected)))
        return digests.of_json(bare({n: e for n, e in node.contents.items() if n not in connected}))

    def upstream(self, node: Any, steps: Steps) -> dict[str, str | None] | None:
        """Return the digest of each connected input, if all come from our steps among `steps`."""
        upstream = {}
        for wire in self.wires[node]:
            if self.names[wire.source] not in steps or not self.is_plain(wire.source):
                return None
            made = steps[self.names[wire.source]].outputs.get(wire.output)
            upstream[wire.field] = made.sha256 if made else None
        return upstream

    def _stands(self, node: StepNode, old: FinishedStep, steps: Steps) -> bool:
        if old.upstream is None or old.recipe != self.recipe(node):
            return False
        with suppress(OSError):
            same_sources = old.upstream == self.upstream(node, steps)
            return same_sources and old.own_inputs == self.own_contents(node)
        return False

    def carry(self, done: Steps, parts: Sequence[Part]) -> Carried:
        """Find the steps of this analysis's `parts` that did not run now, but still stand."""
        standing, carried = dict(done), Carried()
        files: dict[tuple[int, str | None], dict[str, PublishedFile]] = {}
        for number, part in enumerate(parts):
            for path, file in part.outputs.items():
                files.setdefault((number, file.step), {})[path] = file
        recorded = [{step.name: step for step in part.steps} for part in parts]
        for node, name in self.names.items():
            if name in done or not self.is_plain(node):
                continue
            for number, steps in enumerate(recorded):
                old, own = steps.get(name), files.get((number, name), {})
                # A later run may have replaced the files of a step that others still need.
                if not old or (not own and node.metadata.publish.keys() & old.outputs.keys()):
                    continue
                if self._stands(node, old, standing):
                    standing[name] = carried.steps[name] = old.carried()
                    carried.files |= own
                    break
        return carried

    def borrow(self, chosen: set[Any], parts: Sequence[Part], out: Path) -> Carried:
        """Feed `chosen` nodes from the published outputs of the others, and return those."""
        crossing = [(n, w) for n in chosen for w in self.wires[n] if w.source not in chosen]
        if not crossing:
            return Carried()
        carried, lacking = self.carry({}, parts), set()
        published = {(file.step, file.output): path for path, file in carried.files.items()}
        for node, wire in crossing:
            relative = published.get((self.names[wire.source], wire.output), "")
            path = place_of(out, relative) if relative else None
            if path and digests.current(path) == carried.files[relative].sha256:
                node.set_input(wire.field, str(path))
                del node.input_source[wire.field]
            else:
                lacking.add(wire.source.metadata.subject)
        if lacking:
            raise InputError(
                f"{out}: the first level of subject {listing(sorted(lacking))} is missing, or "
                "older than the model, the data or fusiglm. Run it first, with "
                "--participant-label. If the HRF is shared, a change to any animal outdates all."
            )
        return carried
