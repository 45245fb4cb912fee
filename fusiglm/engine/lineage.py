"""What each node of a graph depends on, and whether a recorded step still stands for it."""

import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import networkx
from nipype.interfaces.base import isdefined

from fusiglm.core.errors import InputError, listing
from fusiglm.engine import digests
from fusiglm.engine.node import RECORD, StepNode, read_record
from fusiglm.engine.step import bare
from fusiglm.engine.versions import versions
from fusiglm.io.stored.record import FailedStep, FinishedStep, MadeFile, Record, UsedFile, inside

Steps: TypeAlias = dict[str, FinishedStep]


def step_name(node: Any) -> str:
    """Return a node's folder below its top workflow's, which is unique in a graph."""
    parts = [*node._hierarchy.split(".")[1:], *map(str, node.parameterization), node.name]
    return ".".join(parts)


class MissingResultsError(InputError):
    """A part of a graph needs the published results of subjects that have none that stand."""

    def __init__(self, subjects: Collection[str]) -> None:
        super().__init__(f"the results of {listing(sorted(subjects))} are missing or out of date.")
        self.subjects = sorted(subjects)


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
        # Nipype does not say whether it reused a user's node, but it rewrites the result if not.
        self._stored_before = {
            node: _stored_at(node) for node in self.nodes if not isinstance(node, StepNode)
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

    def _upstream(self, node: Any, steps: Steps) -> dict[str, str | None] | None:
        upstream = {}
        for wire in self.wires[node]:
            if self.names[wire.source] not in steps:
                return None
            made = steps[self.names[wire.source]].outputs.get(wire.output)
            upstream[wire.field] = made.sha256 if made else None
        return upstream

    def _heading(self, node: Any) -> dict[str, Any]:
        return {
            "name": self.names[node],
            "interface": type(node.interface).__name__,
            "subject": node.duty.subject if isinstance(node, StepNode) else None,
        }

    def describe_failure(self, node: Any, error: Exception) -> FailedStep:
        return FailedStep(**self._heading(node), status="failed", error=str(error))

    def describe(self, node: Any, steps: Steps, invocation: str) -> FinishedStep:
        """Return the record of a node that has finished, given the records of those before it."""
        if not isinstance(node, StepNode):
            return self._describe_foreign(node, steps)
        stored = node.record or read_record(node.folder / RECORD) or {}
        node.key()
        inputs = {
            field: [UsedFile(**file) for file in files]
            for field, files in (node.contents or {}).items()
        }
        return FinishedStep(
            **self._heading(node),
            status="ran" if stored["invocation"] == invocation else "cached",
            settings=node.inputs.settings(),
            inputs=self._with_makers(node, inputs, steps),
            outputs={
                name: MadeFile(path=str(node.folder / made["file"]), sha256=made["sha256"])
                for name, made in stored["outputs"].items()
            },
            notices=stored["notices"],
            recipe=self.recipe(node),
            own_inputs=self._own_contents(node),
            upstream=self._upstream(node, steps),
        )

    def _describe_foreign(self, node: Any, steps: Steps) -> FinishedStep:
        """Describe a user's own node, from the result that Nipype has just stored for it."""
        node._get_inputs()
        given = {name: value for name, value in node.inputs.get().items() if isdefined(value)}
        inputs = {
            name: [UsedFile(path=path, sha256=digests.of_path(path)) for path in paths]
            for name, value in given.items()
            if (paths := _files_in(value))
        }
        return FinishedStep(
            **self._heading(node),
            status="cached" if _stored_at(node) == self._stored_before[node] else "ran",
            settings={name: repr(value) for name, value in given.items() if name not in inputs},
            inputs=self._with_makers(node, inputs, steps),
            outputs=_foreign_outputs(node.result.outputs),
            notices=[],
        )

    def _with_makers(
        self, node: Any, inputs: dict[str, list[UsedFile]], steps: Steps
    ) -> dict[str, list[UsedFile]]:
        """Name, in each connected input, the step and the output that it came from."""
        sources = dict.fromkeys(self.names[wire.source] for wire in self.wires[node])
        by_content = {
            made.sha256: {"step": name, "output": output}
            for name in sources
            for output, made in steps[name].outputs.items()
        }
        wired = {wire.field: wire for wire in self.wires[node]}

        def with_maker(field: str, index: int, file: UsedFile) -> UsedFile:
            maker = by_content.get(file.sha256, {})
            if wire := wired.get(f"{field}[{index}]") or wired.get(field):
                source = self.names[wire.source]
                made = steps[source].outputs.get(wire.output)
                if made and made.sha256 == file.sha256:
                    maker = {"step": source, "output": wire.output}
            return file.model_copy(update=maker)

        named = dict(inputs)
        for field in self._connected(node) & inputs.keys():
            named[field] = [with_maker(field, n, file) for n, file in enumerate(inputs[field])]
        return named

    def carry(self, steps: Steps, earlier: Record | None, thorough: Collection[Any]) -> Steps:
        """Return the earlier steps that did not run now but still stand.

        The raw inputs of `thorough` nodes are compared too.
        """
        recorded, standing = earlier.finished_steps if earlier else {}, dict(steps)
        for node in self.nodes:
            old = recorded.get(self.names[node])
            if self.names[node] in steps or not old or not isinstance(node, StepNode):
                continue
            if old.recipe != self.recipe(node) or old.upstream != self._upstream(node, standing):
                continue
            with suppress(OSError):
                if node not in thorough or old.own_inputs == self._own_contents(node):
                    standing[old.name] = old.carried()
        return {name: step for name, step in standing.items() if name not in steps}

    def borrow(self, graph: Any, chosen: set[Any], earlier: Record | None, out: Path) -> Steps:
        """Feed `chosen` nodes from the published outputs of the others, and return those steps."""
        crossing = [(n, w) for n in chosen for w in self.wires[n] if w.source not in chosen]
        if not crossing:
            return {}
        needed = {wire.source for _, wire in crossing}
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(graph.predecessors(node))
        standing, lacking = self.carry({}, earlier, needed), set()
        files = earlier.outputs if earlier else {}
        published = {(file.step, file.output): path for path, file in files.items()}
        for node, wire in crossing:
            name = self.names[wire.source]
            relative = published.get((name, wire.output)) if name in standing else None
            path = inside(out, relative) if relative else None
            if path and digests.current(path) == standing[name].outputs[wire.output].sha256:
                node.set_input(wire.field, str(path))
                del node.input_source[wire.field]
            else:
                lacking.add(wire.source.duty.subject)
        if lacking:
            raise MissingResultsError(lacking)
        return standing


def _stored_at(node: Any) -> int | None:
    result = Path(node.output_dir()) / f"result_{node.name}.pklz"
    return result.stat().st_mtime_ns if result.exists() else None


def _files_in(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [path for item in value for path in _files_in(item)]
    is_path = (
        isinstance(value, str | os.PathLike) and os.path.isabs(value) and os.path.isfile(value)
    )
    return [os.fspath(value)] if is_path else []


def _foreign_outputs(outputs: Any) -> dict[str, MadeFile]:
    if hasattr(outputs, "trait_get"):
        values = outputs.get()
    else:
        values = dict(outputs.items()) if outputs else {}
    files = {}
    for name, value in values.items():
        paths = _files_in(value)
        for index, path in enumerate(paths):
            label = name if len(paths) == 1 else f"{name}[{index}]"
            files[label] = MadeFile(path=path, sha256=digests.of_path(path))
    return files
