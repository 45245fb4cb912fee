"""An output folder brought in line with a finished run, and the record of it."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Protocol

from fusiglm.engine import digests
from fusiglm.engine.lineage import Lineage
from fusiglm.engine.node import Duty, StepNode
from fusiglm.engine.outputs import Output, OutputFolder
from fusiglm.engine.prov_export import prov_json
from fusiglm.engine.versions import versions
from fusiglm.io.stored.record import (
    FORMAT_VERSION,
    Digest,
    FailedStep,
    FinishedStep,
    Invocation,
    Origin,
    PublishedFile,
    Record,
)

PROV = "provenance.prov.json"


class Presenter(Protocol):
    """What the layer above knows of a workflow, and decides about its output folder."""

    @property
    def origin(self) -> Origin: ...

    @property
    def reserved_names(self) -> Sequence[str]:
        """The files that may be written whatever the steps are, including the report."""

    @property
    def report_name(self) -> str: ...

    def check(self) -> None:
        """Refuse bad inputs. It is called only if a step has to run."""

    def files(self, standing: Sequence[FinishedStep], duties: dict[str, Duty]) -> dict[str, Output]:
        """Return the files to publish. `duties` are those of the steps of this run, by name."""

    def report(self, record: Record, standing: Sequence[FinishedStep], out: Path) -> bytes:
        """Return the report, once the other files are in place."""


def _listed(outputs: dict[str, Output]) -> dict[str, PublishedFile]:
    return {
        path: PublishedFile(sha256=output.sha256, step=output.step, output=output.output)
        for path, output in sorted(outputs.items())
    }


def _graph_digest(
    standing: dict[str, FinishedStep], inputs: dict[str, Digest], outputs: dict[str, PublishedFile]
) -> str:
    def plain(files: dict[str, Any]) -> dict[str, Any]:
        return {name: file.to_json() for name, file in files.items()}

    made = [[name, step.recipe, plain(step.outputs)] for name, step in sorted(standing.items())]
    return digests.of_json([made, plain(inputs), plain(outputs)])


def _prov_output(folder: OutputFolder, record: Record) -> Output:
    """Export the graph, unless the export in place is of this same graph."""
    export = folder.published.get(PROV)
    if folder.earlier and folder.earlier.graph == record.graph and export:
        if digests.current(folder.path / PROV) == export.sha256:
            return Output(None, export.sha256)
    return Output.of(prov_json(record))


def publish(
    out: Path,
    lineage: Lineage,
    chosen: set[Any],
    steps: list[FinishedStep | FailedStep],
    presenter: Presenter,
    invocation: Invocation,
) -> None:
    """Publish the files of this run's steps, and keep those of the earlier ones that stand."""
    folder, order = OutputFolder(out), list(lineage.names.values())
    done = {step.name: step for step in steps if isinstance(step, FinishedStep)}
    carried = lineage.carry(done, folder.earlier, chosen)
    standing = done | carried
    in_order = [standing[name] for name in order if name in standing]
    duties = {
        name: node.duty
        for node, name in lineage.names.items()
        if name in done and isinstance(node, StepNode)
    }
    outputs = presenter.files(in_order, duties)
    for path, file in folder.published.items():
        if file.step in carried:
            outputs[path] = Output(None, file.sha256, file.step, file.output)
    used = [file for step in standing.values() for file in step.used_files]
    inputs = {file.path: Digest(sha256=file.sha256) for file in used if not file.step}
    listed = _listed(outputs)
    record = Record(
        format="fusiglm-provenance",
        format_version=FORMAT_VERSION,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        invocation=invocation,
        versions=versions(),
        seeds={name: s.settings["seed"] for name, s in standing.items() if "seed" in s.settings},
        **dict(presenter.origin),
        inputs=inputs,
        outputs=listed,
        steps=steps,
        carried_steps=list(carried.values()),
        pending_steps=[name for name in order if name not in standing],
        graph=_graph_digest(standing, inputs, listed),
    )
    folder.remove_all_but([*outputs, PROV, presenter.report_name])
    folder.place(outputs)
    closing = {
        PROV: _prov_output(folder, record),
        presenter.report_name: Output.of(presenter.report(record, in_order, out)),
    }
    folder.place(closing)
    folder.write_record(record.model_copy(update={"outputs": _listed(outputs | closing)}))
