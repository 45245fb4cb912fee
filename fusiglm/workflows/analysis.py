"""An analysis as its output folder shows it: maps, the model file and the report."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node

import fusiglm
from fusiglm.core.errors import InputError
from fusiglm.engine import digests
from fusiglm.engine.lineage import Lineage
from fusiglm.engine.nodes.base import BaseNode
from fusiglm.engine.publishing.kept import Claims
from fusiglm.engine.publishing.outputs import Output
from fusiglm.engine.publishing.publish import REPORT, Finished
from fusiglm.engine.request import Scope
from fusiglm.io.bids_names import split_extension
from fusiglm.io.stored.record import FinishedStep, Notice, Origin, Part, Record
from fusiglm.io.studies.model_file import model_text
from fusiglm.io.text import json_bytes
from fusiglm.planner.custom import warn_of_compcor, warn_of_lost_timing
from fusiglm.report.page import Contents, render_report
from fusiglm.report.quality_table import QUALITY, quality_tsv
from fusiglm.workflows.changes import Blueprint
from fusiglm.workflows.ownership import (
    StudyClaims,
    WorkflowClaims,
    data_behind,
    is_same_study,
    is_same_workflow,
)
from fusiglm.workflows.publication import SECTIONS, published_files, stem_of

_MODEL, _DESCRIPTION, _IGNORED = "model.toml", "dataset_description.json", ".bidsignore"
# BIDS has no names for the results of a model.
_NOT_IN_BIDS = (
    "/sub-*",
    "/group",
    "/edited",
    "/earlier",
    "/provenance*",
    "/report.html",
    "/model.toml",
    "/quality.tsv",
)


@dataclass(frozen=True)
class Analysis:
    """The engine's `Presenter` for any workflow. All fields but the first are a study's."""

    origin: Origin
    check: Callable[[], Sequence[Notice]] = list
    scope: Scope = field(default_factory=Scope)
    model_file: Path | None = None
    blueprint: Blueprint | None = None  # if a user has had the chance to alter the workflow

    def __deepcopy__(self, memo: object) -> "Analysis":
        return self

    def as_wired(self, lineage: Lineage) -> "Analysis":
        changes = self.blueprint and self.blueprint.changes(lineage)
        if not self.blueprint or not changes:
            return self
        model, exceptions = self.blueprint.as_run(lineage, changes)
        text = "the workflow was altered after it was built, and departs from model.toml:"
        notices = [Notice(level="warning", text=f"{text} {each}.") for each in exceptions]
        update = {
            "model": model,
            "changes": changes.model_copy(update={"exceptions": exceptions}),
            "notices": [*self.origin.notices, *notices],
        }
        return replace(self, origin=self.origin.model_copy(update=update), model_file=None)

    def _reads_model_in(self, out: Path) -> bool:
        given = self.model_file
        return given is not None and os.path.realpath(given) == os.path.realpath(out / _MODEL)

    def reserved_names(self, out: Path) -> Sequence[str]:
        writes_model = self.origin.model and not self._reads_model_in(out)
        return [_DESCRIPTION, REPORT, *([_MODEL] if writes_model else [])]

    def made(self, part: Part) -> bool:
        if self.origin.study:
            return is_same_study(self.origin.study, part)
        return is_same_workflow(self.origin.workflow or "", part)

    def data_behind(self, part: Part) -> Mapping[str | None, Set[str]]:
        return data_behind(part.steps)

    def claims(self, run: Finished) -> Claims:
        if self.origin.study:
            return StudyClaims(self.origin.study, self.scope, self.made)
        return WorkflowClaims(run, self.made)

    def check_names(self, nodes: Iterable[BaseNode], taken: Mapping[str, str], out: Path) -> None:
        """A study's results are looked for under their documented names, so they take no others."""
        if not self.origin.study or not taken:
            return
        wanted = {
            stem_of(node.metadata.entities, place, {"Test": test})
            for node in nodes
            for place in node.metadata.publish.values()
            for test in "tF"
            if not place.hidden
        }
        if lost := sorted(name for name in taken if split_extension(name)[0] in wanted):
            raise InputError(
                f"{out / lost[0]}: this and {len(lost) - 1} other files are inputs, or results of "
                "another study or workflow, and would be replaced. Choose another output folder, "
                "or delete them."
            )

    def _model_output(self, model: dict[str, Any], out: Path) -> Output:
        exceptions = self.origin.changes.exceptions if self.origin.changes else []
        remarks = "".join(f"# The workflow departed from this model: {e}.\n" for e in exceptions)
        written = Output.of((remarks + model_text(model)).encode())
        if self._reads_model_in(out) and (found := digests.of_path(out / _MODEL)) != written.sha256:
            # It is the user's own file, with their comments, and it is what ran.
            return Output(None, found, custom=True)
        return written

    def files(self, run: Finished, taken: Mapping[str, str], out: Path) -> dict[str, Output]:
        origin = self.origin
        description = {
            "Name": "fusiglm results (simulated data)" if origin.simulated else "fusiglm results",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "fusiglm", "Version": fusiglm.__version__}],
        }
        files = {_DESCRIPTION: Output.of(json_bytes(description))}
        earlier, ignored = (
            Output.of("".join(f"{pattern}\n" for pattern in patterns).encode())
            for patterns in (_NOT_IN_BIDS[:-1], _NOT_IN_BIDS)  # A release had no quality.tsv.
        )
        # A list that the user has written or added to stays as it is.
        if digests.current(out / _IGNORED) in (None, earlier.sha256, ignored.sha256):
            files[_IGNORED] = ignored
        if origin.model:
            files[_MODEL] = self._model_output(origin.model, out)
        warn_of_lost_timing(run.steps)
        if not origin.study:
            warn_of_compcor(run.steps)
        return files | published_files(run, taken, origin.workflow or "", origin.study)

    @property
    def summary_names(self) -> Sequence[str]:
        return REPORT, QUALITY

    def summaries(
        self, record: Record, standing: Sequence[FinishedStep], out: Path
    ) -> dict[str, bytes]:
        contents = Contents.of(record, standing, out, SECTIONS)
        files = {REPORT: render_report(record, standing, contents).encode()}
        if runs := contents.of_kind("quality"):
            files[QUALITY] = quality_tsv(runs)
        return files


class AnalysisNode(Node):
    """Carries a study's analysis in a plain workflow and its copies. Nipype never runs it."""

    NAME = "analysis"

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(IdentityInterface(["nothing"], mandatory_inputs=False), self.NAME)
        self.analysis = analysis


def analysis_of(workflow: Any) -> Analysis:
    node = workflow.get_node(AnalysisNode.NAME)
    if isinstance(node, AnalysisNode):
        return node.analysis
    return Analysis(Origin(workflow=workflow.name))
