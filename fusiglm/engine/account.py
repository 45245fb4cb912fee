"""The nodes of a run, described as the steps of its record."""

from collections.abc import Iterator, Set
from pathlib import Path
from typing import Any

from fusiglm.engine import digests
from fusiglm.engine.failures import StepError
from fusiglm.engine.lineage import Carried, Lineage, Steps
from fusiglm.engine.nodes.base import RECORD, BaseNode, read_record
from fusiglm.engine.nodes.foreign import with_companions
from fusiglm.engine.nodes.mapped import StepMapNode
from fusiglm.engine.nodes.node import StepNode
from fusiglm.io.stored.record import FailedStep, FinishedStep, MadeFile, UsedFile, place_of


def node_of(step: str) -> str:
    """Return the name of the node that a step is, or is an item of."""
    return step.partition("[")[0]


class Account:
    """Takes the nodes in running order. Each item of a MapNode is a step, named `node[index]`."""

    def __init__(self, lineage: Lineage, invocation: str, guests: Set[Any] = frozenset()) -> None:
        """`guests` ran only for a study-wide step, and leave their files to their own jobs."""
        self.guests = {lineage.names[node] for node in guests}
        self.lineage, self.invocation = lineage, invocation
        self.steps: list[FinishedStep | FailedStep] = []
        self.nodes: dict[str, BaseNode] = {}  # of each finished step, by its name
        self.settled: set[str] = set()  # the nodes that finished
        self.not_run: list[str] = []
        self.details: list[str] = []
        self._standing: Steps = {}
        self._makers: dict[str, tuple[str, str]] = {}  # of each file, by its path
        self._owners: dict[Path, str] = {}  # of each node's folder

    def take_as_made(self, carried: Carried, out: Path) -> None:
        """Note earlier steps whose published files this run reads."""
        self._standing |= carried.steps
        for name, file in carried.files.items():
            if file.step and file.output:
                self._makers[str(place_of(out, name))] = (file.step, file.output)

    def _units(self, node: Any) -> Iterator[tuple[str, Any]]:
        name = self.lineage.names[node]
        if not isinstance(node, StepMapNode):
            yield name, node
        elif node.from_builder and len(node.items or ()) == 1:
            yield name, node.get_subnodes()[0]  # Its user did not ask a builder for a MapNode.
        else:
            yield from ((f"{name}[{n}]", item) for n, item in enumerate(node.items or ()))

    def add(self, node: Any, outcomes: dict[Any, StepError | None]) -> None:
        name = self.lineage.names[node]
        if failure := outcomes.get(node):
            self._add_failure(name, node, failure)
            return
        if node not in outcomes:
            self.not_run.append(name)
        else:
            self.settled.add(name)
            if isinstance(node, StepMapNode):
                node.get_subnodes()  # A serial one has run as a copy, in another process.
        for unit_name, unit in self._units(node):
            if failure := outcomes.get(unit):
                self._add_failure(unit_name, unit, failure)
            elif unit in outcomes or node in outcomes:
                self._add_finished(unit_name, unit)
                if name not in self.guests:
                    self.nodes[unit_name] = node

    def _add_failure(self, name: str, node: Any, error: StepError) -> None:
        heading = {"interface": type(node.interface).__name__, "subject": node.metadata.subject}
        self.steps.append(FailedStep(name=name, **heading, status="failed", error=str(error)))
        self.details.append(f"{name}: {error}\n{error.details}")

    def _used(self, path: str, digest: str) -> UsedFile:
        if path in self._makers:
            step, output = self._makers[path]
            return UsedFile(path=path, sha256=digest, step=step, output=output)
        # A user's node may write a file, such as a sidecar, that it does not list.
        for folder in Path(path).parents:
            if folder in self._owners:
                return UsedFile(path=path, sha256=digest, step=self._owners[folder], output=path)
        return UsedFile(path=path, sha256=digest)

    def _inputs(self, node: StepNode, outputs: dict[str, MadeFile]) -> dict[str, list[UsedFile]]:
        written = {made.path for made in outputs.values() if made.role in ("written", "sunk")}
        # Of a file that it names and also writes, a step's content is an output only.
        inputs = {
            field: [self._used(e["path"], e["sha256"]) for e in files if e["path"] not in written]
            for field, files in (node.contents or {}).items()
        }
        for output, made in outputs.items():
            if made.role == "found":
                inputs.setdefault(output.partition("[")[0], []).extend(
                    self._used(path, made.sha256 if path == made.path else digests.of_path(path))
                    for path in with_companions([made.path])
                )
        return inputs

    def _add_finished(self, name: str, node: StepNode) -> None:
        stored = node.record or read_record(node.folder / RECORD) or {}
        node.key()
        outputs = {
            output: MadeFile(
                path=str(node.folder / made["file"]),
                **{key: value for key, value in made.items() if key != "file"},
            )
            for output, made in stored["outputs"].items()
        }
        if node.sinks:
            outputs = node.sinks.settled(outputs)
        optional: dict[str, Any] = {"code": node.code} if node.code else {}
        if node in self.lineage.names and self.lineage.is_plain(node):
            optional["recipe"] = self.lineage.recipe(node)
            optional["own_inputs"] = self.lineage.own_contents(node)
            optional["upstream"] = self.lineage.upstream(node, self._standing)
        step = FinishedStep(
            name=name,
            interface=type(node.interface).__name__,
            subject=node.metadata.subject,
            status="ran" if stored["invocation"] == self.invocation else "cached",
            settings=node.given.settings(),
            inputs=self._inputs(node, outputs),
            outputs=outputs,
            notices=stored["notices"],
            **optional,
        )
        self.steps.append(step)
        self._standing[name], self._owners[node.folder] = step, name
        for output, made in outputs.items():
            if made.is_new:
                self._makers.setdefault(made.path, (name, output))
