"""An analysis as its output folder shows it: maps, sidecars, the model file and the report."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node

import fusiglm
from fusiglm.engine.node import Duty
from fusiglm.engine.outputs import Output
from fusiglm.io.bids_names import split_extension
from fusiglm.io.stored.record import FinishedStep, Origin, Record, RecordedStudy
from fusiglm.io.studies.model_file import model_text
from fusiglm.io.text import json_bytes
from fusiglm.report.page import render_report

SECTIONS = ".fusiglm/report"


def _source_name(path: str, study: RecordedStudy | None) -> str:
    """Name a raw file without saying where the study is, which keeps the sidecars repeatable."""
    if study:
        root = os.path.dirname(study.path) if study.is_table else study.path
        if path.startswith(root + os.sep):
            return path[len(root) + 1 :].replace(os.sep, "/")
    return os.path.basename(path)


def _raw_sources(steps: Sequence[FinishedStep], study: RecordedStudy | None) -> dict[str, set[str]]:
    """Return, for each step, the raw files that it goes back to."""
    sources: dict[str, set[str]] = {}
    for step in steps:
        sources[step.name] = set()
        for file in step.used_files:
            own = sources[file.step] if file.step else {_source_name(file.path, study)}
            sources[step.name] |= own
    return sources


def _step_files(step: FinishedStep, duty: Duty, sources: set[str]) -> dict[str, Output]:
    files, shared = {}, {}
    if "metadata_file" in step.outputs:
        shared = json.loads(Path(step.outputs["metadata_file"].path).read_bytes())
    for name, place in duty.publish.items():
        if name not in step.outputs:
            continue
        made = step.outputs[name]
        extension = split_extension(os.path.basename(made.path))[1]
        files[place.stem + extension] = Output(Path(made.path), made.sha256, step.name, name)
        if place.sidecar is not None:
            content = shared | dict(place.sidecar)
            content["Units"] = content.get("Units", "1").format(units=shared.get("Units"))
            sidecar = json_bytes(content | {"Sources": sorted(sources)})
            files[place.stem + ".json"] = Output.of(sidecar, step.name, f"sidecar of {name}")
    return files


@dataclass(frozen=True)
class Analysis:
    """The engine's `Presenter` for any workflow; a study's also has an origin and a check."""

    origin: Origin = field(default_factory=Origin)
    check_inputs: Callable[[], None] | None = None

    report_name = "report.html"
    reserved_names = ("dataset_description.json", "model.toml", report_name)

    def __deepcopy__(self, memo: object) -> "Analysis":
        return self

    def check(self) -> None:
        if self.check_inputs:
            self.check_inputs()

    def files(self, standing: Sequence[FinishedStep], duties: dict[str, Duty]) -> dict[str, Output]:
        origin = self.origin
        description = {
            "Name": "fusiglm results (simulated data)" if origin.simulated else "fusiglm results",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "fusiglm", "Version": fusiglm.__version__}],
        }
        files = {"dataset_description.json": Output.of(json_bytes(description))}
        if origin.model:
            files["model.toml"] = Output.of(model_text(origin.model).encode())
        sources = _raw_sources(standing, origin.study)
        for step in standing:
            if step.name in duties:
                files |= _step_files(step, duties[step.name], sources[step.name])
        return files

    def report(self, record: Record, standing: Sequence[FinishedStep], out: Path) -> bytes:
        position = {step.name: index for index, step in enumerate(standing)}
        sections = sorted(
            (position[file.step], path)
            for path, file in record.outputs.items()
            if file.step and path.startswith(SECTIONS)
        )
        return render_report(record, standing, [out / path for _, path in sections]).encode()


class AnalysisNode(Node):
    """Carries a study's analysis in a plain workflow and its copies. Nipype never runs it."""

    NAME = "analysis"

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(IdentityInterface(["nothing"], mandatory_inputs=False), self.NAME)
        self.analysis = analysis


def analysis_of(workflow: Any) -> Analysis:
    node = workflow.get_node(AnalysisNode.NAME)
    return node.analysis if isinstance(node, AnalysisNode) else Analysis()
