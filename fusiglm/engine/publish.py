"""What a finished run puts in its output folder: maps, sidecars, the report and the record."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import fusiglm
from fusiglm.engine import digests, record
from fusiglm.engine.lineage import Lineage
from fusiglm.engine.node import StepNode
from fusiglm.engine.outputs import Output, OutputFolder
from fusiglm.engine.prov_export import prov_json
from fusiglm.engine.versions import versions
from fusiglm.io.bids_names import split_extension
from fusiglm.io.studies.model_file import model_text
from fusiglm.io.text import json_bytes
from fusiglm.report.page import render_report

SECTIONS = ".fusiglm/report"
PROV, REPORT = "provenance.prov.json", "report.html"
FIXED_NAMES = ("dataset_description.json", "model.toml", PROV, REPORT)


@dataclass(frozen=True)
class Analysis:
    """What a study's workflow adds to its nodes, so that a run can be checked and repeated."""

    model: dict[str, Any] | None = None
    study: dict[str, Any] | None = None
    group_subjects: list[str] | None = None
    simulated: bool = False
    notices: list[dict[str, str]] = field(default_factory=list)
    check: Callable[[], None] | None = None

    def __deepcopy__(self, memo: object) -> "Analysis":
        return self


def _raw_sources(steps: dict[str, Any], order: list[str], root: str) -> dict[str, list[str]]:
    """Return, for each step, the raw files that it goes back to."""
    sources: dict[str, set[str]] = {}
    for name in (name for name in order if name in steps):
        sources[name] = set()
        for used in (entry for entries in steps[name]["inputs"].values() for entry in entries):
            if "step" in used:
                sources[name] |= sources[used["step"]]
            else:
                path = used["path"]
                # Names that do not depend on where the study is keep the sidecars repeatable.
                within = path.startswith(root + os.sep)
                sources[name].add(
                    path[len(root) + 1 :].replace(os.sep, "/") if within else os.path.basename(path)
                )
    return {name: sorted(found) for name, found in sources.items()}


def _node_outputs(node: StepNode, step: dict[str, Any], sources: list[str]) -> dict[str, Output]:
    outputs, made = {}, step["outputs"]
    shared = (
        json.loads(Path(made["metadata_file"]["path"]).read_bytes())
        if "metadata_file" in made
        else {}
    )
    for name, place in node.duty.publish.items():
        if name not in made:
            continue
        path = Path(made[name]["path"])
        outputs[place.stem + split_extension(path.name)[1]] = Output(
            path, made[name]["sha256"], step["name"], name
        )
        if place.sidecar is not None:
            content = shared | dict(place.sidecar)
            content["Units"] = content.get("Units", "1").format(units=shared.get("Units"))
            outputs[place.stem + ".json"] = Output.of(
                json_bytes(content | {"Sources": sources}), step["name"], f"sidecar of {name}"
            )
    return outputs


def _about(analysis: Analysis) -> dict[str, Output]:
    description = {
        "Name": "fusiglm results" + " (simulated data)" * analysis.simulated,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "fusiglm", "Version": fusiglm.__version__}],
    }
    outputs = {"dataset_description.json": Output.of(json_bytes(description))}
    if analysis.model:
        outputs["model.toml"] = Output.of(model_text(analysis.model).encode())
    return outputs


def _listed(outputs: dict[str, Output]) -> dict[str, Any]:
    return {
        path: {"sha256": output.sha256, "step": output.step, "output": output.output}
        for path, output in sorted(outputs.items())
    }


def _prov_output(folder: OutputFolder, content: dict[str, Any]) -> Output:
    """Export the graph, unless the export in place is of this same graph."""
    earlier = folder.earlier or {}
    entry = earlier.get("outputs", {}).get(PROV)
    if earlier.get("graph") == content["graph"] and entry:
        if digests.current(folder.path / PROV) == entry["sha256"]:
            return Output(None, entry["sha256"])
    return Output.of(prov_json(content))


def publish(
    out: Path,
    lineage: Lineage,
    chosen: set[Any],
    steps: list[dict[str, Any]],
    analysis: Analysis,
    invocation: dict[str, Any],
) -> None:
    """Bring the output folder in line with this run's steps, and the earlier ones that stand."""
    folder = OutputFolder(out)
    done = {step["name"]: step for step in steps if "outputs" in step}
    carried = lineage.carry(done, folder.earlier, chosen)
    standing, order = done | carried, [lineage.names[node] for node in lineage.nodes]
    study = analysis.study or {"path": "", "tables": {}}
    root = os.path.dirname(study["path"]) if study["path"] in study["tables"] else study["path"]
    sources, outputs = _raw_sources(standing, order, root or "\0"), _about(analysis)
    for node, name in zip(lineage.nodes, order, strict=True):
        if name in done and isinstance(node, StepNode):
            outputs |= _node_outputs(node, done[name], sources[name])
    for path, entry in folder.earlier["outputs"].items() if folder.earlier else ():
        if entry["step"] in carried:
            outputs[path] = Output(None, entry["sha256"], entry["step"], entry["output"])
    used = [e for step in standing.values() for each in step["inputs"].values() for e in each]
    content = {
        "format": "fusiglm-provenance",
        "format_version": record.FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "invocation": invocation,
        "versions": versions(),
        "seeds": {n: s["settings"]["seed"] for n, s in standing.items() if "seed" in s["settings"]},
        "model": analysis.model,
        "study": analysis.study,
        "group_subjects": analysis.group_subjects,
        "simulated": analysis.simulated,
        "notices": analysis.notices,
        "inputs": {e["path"]: {"sha256": e["sha256"]} for e in used if "step" not in e},
        "outputs": _listed(outputs),
        "steps": steps,
        "carried_steps": list(carried.values()),
        "pending_steps": [name for name in order if name not in standing],
    }
    made = [[name, step.get("recipe"), step["outputs"]] for name, step in sorted(standing.items())]
    content["graph"] = digests.of_json([made, content["inputs"], content["outputs"]])
    folder.remove_all_but([*outputs, PROV, REPORT])
    folder.place(outputs)
    position = {name: index for index, name in enumerate(order)}
    sections = sorted(
        (position[o.step], p) for p, o in outputs.items() if o.step and p.startswith(SECTIONS)
    )
    page = render_report(
        content, [standing[n] for n in order if n in standing], [out / p for _, p in sections]
    )
    closing = {PROV: _prov_output(folder, content), REPORT: Output.of(page.encode())}
    folder.place(closing)
    folder.write_record(content | {"outputs": _listed(outputs | closing)})
