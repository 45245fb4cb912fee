"""A MapNode that keeps no cache of its own: each item is a `StepNode`, checked on every run."""

import copy
import shutil
from typing import Any

from nipype import MapNode, Node
from nipype.interfaces.base import Bunch, Undefined, isdefined
from nipype.utils.misc import flatten, unflatten

from fusiglm.core.errors import InputError
from fusiglm.engine.failures import StepError
from fusiglm.engine.nodes.base import RECORD, BaseNode, NodeMetadata, write_record
from fusiglm.engine.nodes.node import StepNode


class StepMapNode(BaseNode, MapNode):
    """In a builder's node, an item that is None or undefined leaves that input out."""

    def adopt(self, metadata: NodeMetadata | None = None) -> None:
        super().adopt(metadata)
        self.items: list[StepNode] | None = None
        self._columns: dict[str, Any] = {}
        self._as_copied: dict[str, Any] = {}

    @property
    def from_builder(self) -> bool:
        """Whether one of our builders made it. Only those name a node's folder."""
        return bool(self.metadata.folder)

    def _pass_settings_on(self) -> None:
        """Give the interface what was set on a copy's `inputs`, which Nipype would ignore."""
        for name, before in self._as_copied.items():
            if name not in self.iterfield and getattr(self.inputs, name, None) is not before:
                setattr(self.interface.inputs, name, getattr(self.inputs, name))
        self._as_copied = {name: getattr(self.inputs, name, None) for name in self._as_copied}

    def __getstate__(self) -> dict[str, Any]:
        self._pass_settings_on()
        return self.__dict__ | {"_as_copied": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        names = self.interface.inputs.copyable_trait_names()
        self._as_copied = {name: getattr(self.inputs, name, None) for name in names}

    def set_input(self, parameter: str, val: Any) -> None:
        if parameter in self.iterfield:
            self._columns[parameter] = val
        else:
            super().set_input(parameter, val)

    def _get_inputs(self) -> None:
        self._pass_settings_on()
        Node._get_inputs(self)

    def _column(self, name: str) -> list[Any] | None:
        value = self._columns.get(name, getattr(self.inputs, name))
        if isdefined(value):
            return list(value) if isinstance(value, list | tuple) else [value]
        if not self.from_builder:
            raise InputError(f"{name} is an iterfield, but has no value. Set or connect it.")
        return None

    def _rows(self) -> list[dict[str, Any]]:
        columns = {
            name: flatten(column) if self.nested else column
            for name in self.iterfield
            if (column := self._column(name)) is not None
        }
        if len({len(column) for column in columns.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
            raise InputError(f"the iterfields differ in length: {lengths}. Give as many of each.")
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _item(self, index: int, row: dict[str, Any]) -> StepNode:
        item = StepNode(
            copy.deepcopy(self.interface),
            f"_{self.name}{index}",
            overwrite=self.overwrite,
            run_without_submitting=self.run_without_submitting,
            n_procs=self._n_procs,
            mem_gb=self._mem_gb,
            base_dir=str(self.folder / "mapflow"),
            metadata=self.metadata,
        )
        if self.from_builder:
            # A DataSink makes a folder for each name that starts with an underscore.
            item._output_dir = str(self.folder / str(index))
        else:
            item._output_dir = str(self.folder / "mapflow" / item.name)
        item.config, item.plugin_args = self.config, self.plugin_args
        item.invocation, item.code, item.sinks = self.invocation, self.code, self.sinks
        for name, value in row.items():
            if value is not None or not self.from_builder:
                item.set_input(name, value)
        return item

    def get_subnodes(self) -> list[StepNode]:
        if self.items is None:
            self._get_inputs()
            self.items = [self._item(index, row) for index, row in enumerate(self._rows())]
        return self.items

    def num_subnodes(self) -> int:
        # Nipype's plugins run the items apart only if there are two or more.
        return 1 if self._serial else max(len(self.get_subnodes()), 2)

    def staleness(self) -> str | None:
        return next(filter(None, (item.staleness() for item in self.get_subnodes())), None)

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        self._discard_result()
        return False, False

    def _collated(self, items: list[StepNode]) -> Any:
        results, outputs = [item.result.outputs for item in items], {}
        for name, _ in self.outputs.items() if self.outputs else ():
            values = [getattr(result, name, Undefined) for result in results]
            if self.nested:
                values = unflatten(values, self._column(self.iterfield[0]))
            outputs[name] = (
                values if not items or any(map(isdefined, flatten(values))) else Undefined
            )
        return Bunch(**outputs)

    def _execute(self) -> None:
        items, failures = self.get_subnodes(), []
        for index, item in enumerate(items):
            try:
                item.settle()
            except StepError as error:
                failures.append(StepError(f"item {index}: {error}", error.details))
        if failures:
            raise failures[0]
        for folder in set(items[0].folder.parent.iterdir() if items else ()):
            if folder.is_dir() and folder not in {item.folder for item in items}:
                shutil.rmtree(folder, ignore_errors=True)
        self._save_result(self._make_result(self._collated(items)))
        write_record(self.folder / RECORD, {"of_step": False})

    def _forget(self) -> None:
        self.items = None
