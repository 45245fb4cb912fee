"""Which of a folder's earlier results a run regards as its own."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from fusiglm.engine import digests
from fusiglm.engine.account import node_of
from fusiglm.engine.publishing.kept import Relation
from fusiglm.engine.publishing.publish import Finished
from fusiglm.engine.request import Scope
from fusiglm.io.bids_names import entities_in
from fusiglm.io.stored.record import FinishedStep, Part, RecordedStudy, raw_inputs
from fusiglm.io.studies.names import label, stem
from fusiglm.io.studies.study import POOLED
from fusiglm.workflows.publication import entities_of_step

# The inputs through which the data reach our steps, as opposed to tables and masks.
_DATA = ("in_file", "in_files", "fit_file", "contrast_file", "contrast_files")
# The settings that say which animal or run a step is of, and not what is done to it.
_LABELS = ("entities", "labels", "heading")


def is_same_study(study: RecordedStudy, part: Part) -> bool:
    """Say whether a part is of a study: the same path, or after a move any of the same data."""
    if part.study is None or part.study.path == study.path:
        return part.study is not None
    known = {file.sha256 for file in raw_inputs(part.steps).values()}
    paths = (run.files.get("recording") or run.files["effect"] for run in study.runs)
    return any(digests.current(path) in known for path in paths)


def is_same_workflow(name: str, part: Part) -> bool:
    if part.study or part.workflow:
        return part.study is None and part.workflow == name
    # A record of version 1 has the name only in the paths of its steps' folders.
    made = (file.path for step in part.steps for file in step.outputs.values())
    return any(f"{os.sep}{name}{os.sep}" in path for path in made)


class _Claims:
    def __init__(self, made: Callable[[Part], bool]) -> None:
        self._made = made
        self._parts: dict[int, tuple[Part, Any]] = {}  # with the part, whose id then stays its own

    def _survey(self, part: Part) -> Any:
        """Return what `relation` needs to know of a part of this analysis."""
        return {step.name: step.subject for step in part.steps}

    def surveyed(self, part: Part) -> Any:
        if id(part) not in self._parts:
            self._parts[id(part)] = part, self._survey(part) if self._made(part) else None
        return self._parts[id(part)][1]


class StudyClaims(_Claims):
    """A study's run owns the files of its subjects or its group, for the tasks that it selects."""

    def __init__(self, study: RecordedStudy, scope: Scope, made: Callable[[Part], bool]) -> None:
        super().__init__(made)
        self.scope = scope
        kinds = {stem({k: v for k, v in r.entities.items() if k not in POOLED}) for r in study.runs}
        self.kinds = [entities_in(f"{kind}_name") for kind in kinds]

    def relation(self, part: Part, name: str) -> Relation:
        subjects, found = self.surveyed(part), entities_in(name)
        selected = any(all(found.get(k, v) == v for k, v in kind.items()) for kind in self.kinds)
        if subjects is None or not selected:
            return Relation.OTHER
        within = self.scope.holds(subjects.get(part.outputs[name].step))
        return Relation.OWN if within else Relation.BESIDE

    def is_same_result(self, part: Part, name: str) -> bool:
        return True

    def supersedes(self, step: FinishedStep) -> bool:
        # Those of a study's steps that still stand have been carried into this run's record.
        return True


def data_behind(steps: Sequence[FinishedStep]) -> dict[str | None, set[str]]:
    """Return the paths and digests of the recordings or maps that each step goes back to."""
    behind: dict[str | None, set[str]] = {}
    for step in steps:
        fields = [name for name in _DATA if name in step.inputs and not step.code] or step.inputs
        behind[step.name] = set()
        for file in (file for name in fields for file in step.inputs[name]):
            if file.step:
                behind[step.name] |= behind.get(file.step, set())
            elif not file.path.endswith(".json"):
                behind[step.name] |= {file.path, file.sha256}
    return behind


def _overlap(first: set[str], second: set[str]) -> bool:
    return not first.isdisjoint(second) or not (first or second)


def _kind_and_method(step: FinishedStep) -> tuple[Any, Any]:
    if step.code:
        # A user's settings may well be a subject's label, so only the code is compared.
        is_plumbing = all(file.role for file in step.outputs.values())
        method = None if is_plumbing else [step.code, step.settings.get("function_str")]
        return node_of(step.name).rpartition(".")[2], method
    settings = {name: value for name, value in step.settings.items() if name not in _LABELS}
    contrast = settings.get("contrast_name", settings.get("contrast"))
    return (step.interface, repr(contrast)), {k: v for k, v in settings.items() if " " not in k}


class WorkflowClaims(_Claims):
    """A custom run owns a subject's or the group's files, if its namesake made them of its data."""

    def __init__(self, run: Finished, made: Callable[[Part], bool]) -> None:
        super().__init__(made)
        self.pending, self.data = set(run.pending), data_behind(run.steps)
        self.data_of: dict[str | None, set[str]] = {}  # by subject, or None for the group
        self.methods: dict[Any, list[Any]] = {}
        for step in run.steps:
            kind, method = _kind_and_method(step)
            self.methods.setdefault(kind, []).append(method)
            if (node := run.nodes.get(step.name)) and node.metadata.publish:
                subject = entities_of_step(step, node.metadata).get("sub")
                own = self.data_of.setdefault(subject and label(subject), set())
                own |= self.data[step.name]

    def _survey(self, part: Part) -> Any:
        """Return the subjects, with None for the group, whose files are of this run's data."""
        data, own = data_behind(part.steps), set()
        for name, file in part.outputs.items():
            subject = entities_in(name).get("sub")
            if subject in self.data_of and file.step and not file.custom:
                if _overlap(data.get(file.step, set()), self.data_of[subject]):
                    own.add(subject)
        return own

    def relation(self, part: Part, name: str) -> Relation:
        if (subjects := self.surveyed(part)) is None:
            return Relation.OTHER
        within = entities_in(name).get("sub") in subjects and not part.outputs[name].custom
        return Relation.OWN if within else Relation.BESIDE

    def is_same_result(self, part: Part, name: str) -> bool:
        return self.relation(part, name) is Relation.OWN

    def supersedes(self, step: FinishedStep) -> bool:
        kind, method = _kind_and_method(step)
        return node_of(step.name) in self.pending or method not in self.methods.get(kind, [method])
