"""What a user altered in a study's workflow after it was built, and the model that results."""

import copy
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Undefined

from fusiglm.core.errors import InputError, listing
from fusiglm.engine.lineage import Lineage
from fusiglm.engine.nodes.node import StepNode
from fusiglm.engine.nodes.traits import Setting
from fusiglm.io.stored.record import Changes
from fusiglm.io.studies.model_file import model_values
from fusiglm.specs.base import Spec
from fusiglm.specs.model import (
    ModelSpec,
)


@dataclass(frozen=True)
class _State:
    settings: dict[str, Any]
    files: dict[str, list[str]]
    wires: set[tuple[str, str, Any]]


def _state(node: StepNode, wires: set[tuple[str, str, Any]]) -> _State:
    connected = {field.partition("@")[0] for field, _, _ in wires}
    settings = node.inputs.settings(connected)
    files = {n: paths for n, paths in node.inputs.files(connected).items() if n not in settings}
    return _State(settings, files, wires)


def _sections_of(node: StepNode, setting: str) -> dict[str, type[Spec]]:
    """Return the sections of the model file that declare a setting, or else the node's others."""
    traits = {name: own.trait_type for name, own in type(node.inputs).class_traits().items()}
    declared = {name: own.home for name, own in traits.items() if isinstance(own, Setting)}
    homes = declared.get(setting) or tuple(declared.values())
    sections = ModelSpec.sections()
    # A table of runs can overrule [inputs], so a node's value need not be the model's.
    del sections["inputs"]
    return {name: spec for name, spec in sections.items() if issubclass(spec, homes)}


def _model_keys(node: StepNode, setting: str) -> Iterator[tuple[str, ...]]:
    """Yield the place in the model that one of a node's settings came from, if any."""
    if setting == "smoothing_fwhm" and getattr(node.inputs, "cluster_names", None):
        return  # Whatever the model says, a cluster's course is of unsmoothed frames.
    entities = node.metadata.entities
    if setting == "contrast" and "test" in entities:
        yield "group", "contrasts", entities["test"]
    elif setting == "contrast":
        yield "contrasts", entities["contrast"]
    for name, spec in _sections_of(node, setting).items():
        if setting in spec.model_fields:
            yield name, setting


class Blueprint:
    """The nodes of a study's workflow as they were built."""

    def __init__(self, workflow: Any, model: dict[str, Any]) -> None:
        self.model, graph = model, workflow._graph
        self.states = {
            node.name: _state(
                node,
                {
                    (field, source.name, output)
                    for source, _, data in graph.in_edges(node, data=True)
                    for output, field in data["connect"]
                },
            )
            for node in graph
        }

    def changes(self, lineage: Lineage) -> Changes | None:
        nodes = {name: node for node, name in lineage.names.items()}
        settings, files, rewired = {}, {}, []
        for name, built in self.states.items():
            if name not in nodes or not lineage.is_plain(nodes[name]):
                rewired.append(name)
                continue
            wires = {
                (w.field, lineage.names[w.source], w.output) for w in lineage.wires[nodes[name]]
            }
            now = _state(nodes[name], wires)
            if now.wires != built.wires or built.settings.keys() - now.settings.keys():
                rewired.append(name)
            if own := {k: v for k, v in now.settings.items() if built.settings.get(k, ...) != v}:
                settings[name] = own
            paths = {field: now.files.get(field, []) for field in now.files | built.files}
            if own := {k: v for k, v in paths.items() if built.files.get(k, []) != v}:
                files[name] = own
        if not (settings or files or rewired):
            return None
        return Changes(model=self.model, settings=settings, files=files, rewired=rewired)

    def _values(self, lineage: Lineage, setting: str) -> dict[tuple[str, ...], dict[str, Any]]:
        """Return, for each place in the model, the value that each node now has for a setting."""
        values: dict[tuple[str, ...], dict[str, Any]] = {}
        for node, name in lineage.names.items():
            if name in self.states and setting in self.states[name].settings:
                for key in _model_keys(node, setting):
                    values.setdefault(key, {})[name] = node.inputs.settings().get(setting)
        return values

    def as_run(self, lineage: Lineage, changes: Changes) -> tuple[dict[str, Any], list[str]]:
        """Return the model with the changes that hold for all its steps, and the others as text."""
        model = copy.deepcopy(self.model)
        rest = {(name, key) for name, own in changes.settings.items() for key in own}
        for setting in sorted({key for _, key in rest}):
            for (*sections, key), values in self._values(lineage, setting).items():
                value, *others = values.values()
                if any(other != value for other in others):
                    continue
                trial = table = copy.deepcopy(model)
                for section in sections:
                    table = table[section]
                table[key] = value
                # A model file cannot say all that a node can, such as noise_model "gls".
                with suppress(InputError):
                    model = model_values(ModelSpec.check(trial))
                    rest -= {(name, setting) for name in values}
        texts: dict[str, list[str]] = {}
        for name, key in sorted(rest):
            texts.setdefault(f"{key} = {json.dumps(changes.settings[name][key])}", []).append(name)
        for name, own in changes.files.items():
            for key, paths in own.items():
                texts.setdefault(f"{key} = {json.dumps(paths)}", []).append(name)
        if changes.rewired:
            texts["other nodes or connections"] = changes.rewired
        return model, [f"{text} for {listing(names, 4)}" for text, names in texts.items()]


def replay(workflow: Any, changes: Changes, locate: Callable[[str], Path]) -> None:
    """Make a record's changes to settings and files again, in a workflow that is newly built."""
    nodes = {node.name: node for node in workflow._graph}
    for name in (changes.settings | changes.files).keys() & nodes.keys():
        inputs = nodes[name].inputs
        known = set(inputs.copyable_trait_names())
        inputs.trait_set(**{k: v for k, v in changes.settings.get(name, {}).items() if k in known})
        for field, paths in changes.files.get(name, {}).items():
            if field in known:
                setattr(inputs, field, list(map(locate, paths)) or Undefined)
