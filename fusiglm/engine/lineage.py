"""What each node of a graph depends on, and whether a recorded step still stands for it."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx
from nipype.interfaces.base import isdefined

from fusiglm.core.errors import InputError, listing
from fusiglm.engine import digests
from fusiglm.engine.node import RECORD, StepNode, read_record
from fusiglm.engine.record import finished_steps, inside
from fusiglm.engine.step import bare
from fusiglm.engine.versions import versions


def step_name(node: Any) -> str:
    """Return a node's folder below its top workflow's, which is unique in a graph."""
    parts = [*node._hierarchy.split(".")[1:], *map(str, node.parameterization), node.name]
    return ".".join(parts)


@dataclass(frozen=True)
class Wire:
    field: str
    source: Any
    output: str


class Lineage:
    """A whole graph in running order, kept while parts of it are run."""

    def __init__(self, graph: Any) -> None:
        self.nodes = list(networkx.lexicographical_topological_sort(graph, lambda n: n.index))
        self.names = {node: step_name(node) for node in self.nodes}
        self.wires = {
            node: [
                Wire(field, source, output if isinstance(output, str) else output[0])
                for source, _, data in graph.in_edges(node, data=True)
                for output, field in data["connect"]
            ]
            for node in self.nodes
        }

    def _connected(self, node: Any) -> set[str]:
        return {wire.field.partition("[")[0] for wire in self.wires[node]}

    def own_files(self, node: Any) -> dict[str, list[str]]:
        return node.inputs.files(self._connected(node)) if isinstance(node, StepNode) else {}

    def recipe(self, node: StepNode) -> str:
        """Digest everything about a node except the contents and places of files."""
        wires = sorted((w.field, self.names[w.source], w.output) for w in self.wires[node])
        names = {n: list(map(os.path.basename, p)) for n, p in self.own_files(node).items()}
        return digests.of_json(
            [versions(), node.inputs.settings(self._connected(node)), wires, names]
        )

    def _own_contents(self, node: StepNode) -> str:
        connected = self._connected(node)
        if node.contents is None:
            return digests.of_json(bare(node.inputs.contents({}, connected)))
        return digests.of_json(bare({n: e for n, e in node.contents.items() if n not in connected}))

    def _upstream(self, node: Any, steps: dict[str, Any]) -> dict[str, str | None] | None:
        if any(self.names[wire.source] not in steps for wire in self.wires[node]):
            return None
        made = {
            w.field: steps[self.names[w.source]]["outputs"].get(w.output) for w in self.wires[node]
        }
        return {field: entry and entry["sha256"] for field, entry in made.items()}

    def describe(self, node: Any, steps: dict[str, Any], invocation: str) -> dict[str, Any]:
        """Return the record of a node that has finished, given the records of those before it."""
        if isinstance(node, StepNode):
            stored = node.record or read_record(node.folder / RECORD) or {}
            node.key()
            outputs = {
                name: {"path": str(node.folder / made["file"]), "sha256": made["sha256"]}
                for name, made in stored["outputs"].items()
            }
            step = {
                "status": "ran" if stored["invocation"] == invocation else "cached",
                "settings": node.inputs.settings(),
                "inputs": {n: [dict(e) for e in each] for n, each in (node.contents or {}).items()},
                "outputs": outputs,
                "notices": stored["notices"],
                "recipe": self.recipe(node),
                "own_inputs": self._own_contents(node),
                "upstream": self._upstream(node, steps),
            }
        else:
            step = _describe_foreign(node)
        makers = {
            made["sha256"]: {"step": name, "output": output}
            for name in {self.names[wire.source] for wire in self.wires[node]}
            for output, made in steps[name]["outputs"].items()
        }
        wired = {wire.field: wire for wire in self.wires[node]}
        for field, entries in step["inputs"].items():
            for index, entry in enumerate(entries if field in self._connected(node) else ()):
                wire = wired.get(f"{field}[{index}]") or wired.get(field)
                direct = wire and steps[self.names[wire.source]]["outputs"].get(wire.output)
                if wire and direct and direct["sha256"] == entry["sha256"]:
                    entry |= {"step": self.names[wire.source], "output": wire.output}
                else:
                    entry |= makers.get(entry["sha256"], {})
        return self.heading(node) | step

    def heading(self, node: Any) -> dict[str, Any]:
        subject = node.duty.subject if isinstance(node, StepNode) else None
        return {
            "name": self.names[node],
            "interface": type(node.interface).__name__,
            "subject": subject,
        }

    def carry(
        self, steps: dict[str, Any], earlier: dict[str, Any] | None, thorough: Collection[Any]
    ) -> dict[str, Any]:
        """Return the earlier steps that did not run now but still stand.

        The raw inputs of `thorough` nodes are compared too.
        """
        recorded, standing = finished_steps(earlier), dict(steps)
        for node in self.nodes:
            old = recorded.get(self.names[node])
            if self.names[node] in steps or not old or not isinstance(node, StepNode):
                continue
            if old.get("recipe") != self.recipe(node) or old["upstream"] != self._upstream(
                node, standing
            ):
                continue
            try:
                if node not in thorough or old["own_inputs"] == self._own_contents(node):
                    standing[old["name"]] = {key: v for key, v in old.items() if key != "status"}
            except OSError:
                continue
        return {name: step for name, step in standing.items() if name not in steps}

    def borrow(
        self, graph: Any, chosen: set[Any], earlier: dict[str, Any] | None, out: Path
    ) -> dict[str, Any]:
        """Feed `chosen` nodes from the published outputs of the others, and return those steps."""
        crossing = [(n, w) for n in chosen for w in self.wires[n] if w.source not in chosen]
        if not crossing:
            return {}
        needed = {wire.source for _, wire in crossing}
        for node in reversed(self.nodes):
            needed |= set(graph.predecessors(node)) if node in needed else set()
        standing, lacking = self.carry({}, earlier, needed), set()
        published = {
            (e["step"], e["output"]): p for p, e in (earlier or {}).get("outputs", {}).items()
        }
        for node, wire in crossing:
            name = self.names[wire.source]
            relative = published.get((name, wire.output)) if name in standing else None
            if (
                relative
                and digests.current(inside(out, relative))
                == standing[name]["outputs"][wire.output]["sha256"]
            ):
                node.set_input(wire.field, str(inside(out, relative)))
                del node.input_source[wire.field]
            else:
                lacking.add(wire.source.duty.subject)
        if lacking:
            raise InputError(
                f"{out}: the first level of subject {listing(sorted(lacking))} is missing, or "
                "older than the model, the data or fusiglm. Run it first, with --participant-label."
            )
        return standing


def _files_in(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [path for item in value for path in _files_in(item)]
    is_path = (
        isinstance(value, str | os.PathLike) and os.path.isabs(value) and os.path.isfile(value)
    )
    return [os.fspath(value)] if is_path else []


def _describe_foreign(node: Any) -> dict[str, Any]:
    """Describe a user's own node, from the result that Nipype has just stored for it."""
    node._get_inputs()
    result = node.result
    given = {name: value for name, value in node.inputs.get().items() if isdefined(value)}
    made = (
        result.outputs.get()
        if hasattr(result.outputs, "trait_get")
        else dict(result.outputs.items() if result.outputs else ())
    )
    outputs = {}
    for name, paths in ((name, _files_in(value)) for name, value in made.items()):
        for index, path in enumerate(paths):
            label = name if len(paths) == 1 else f"{name}[{index}]"
            outputs[label] = {"path": path, "sha256": digests.of_path(path)}
    written = os.stat(Path(node.output_dir()) / f"result_{node.name}.pklz").st_mtime_ns
    return {
        "status": "cached" if written == node.stored_before else "ran",
        "settings": {name: repr(value) for name, value in given.items() if not _files_in(value)},
        "inputs": {
            name: [{"path": path, "sha256": digests.of_path(path)} for path in paths]
            for name, value in given.items()
            if (paths := _files_in(value))
        },
        "outputs": outputs,
        "notices": [],
    }
