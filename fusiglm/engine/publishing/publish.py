"""An output folder brought in line with a finished run, and the record of it."""

import warnings
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Protocol

from fusiglm.core.errors import listing, warn
from fusiglm.engine import digests
from fusiglm.engine.account import Account, node_of
from fusiglm.engine.lineage import Carried, Lineage
from fusiglm.engine.nodes.base import BaseNode
from fusiglm.engine.notices import notices_from
from fusiglm.engine.publishing.kept import Claims, Earlier, judge, out_of_date
from fusiglm.engine.publishing.outputs import Output, OutputFolder
from fusiglm.engine.publishing.prov_export import prov_json
from fusiglm.engine.versions import versions
from fusiglm.io.bids_names import split_extension
from fusiglm.io.stored.record import (
    FORMAT_VERSION,
    Digest,
    FinishedStep,
    Invocation,
    Notice,
    Origin,
    Part,
    PublishedFile,
    Record,
    is_elsewhere,
    name_in,
    raw_inputs,
)

PROV, REPORT = "provenance.prov.json", "report.html"
SIDECAR = "sidecar of "  # and the name of an output


@dataclass(frozen=True)
class Finished:
    """What a run has come to."""

    steps: Sequence[FinishedStep] = ()  # all that stand, in order
    nodes: Mapping[str, BaseNode] = field(default_factory=dict)  # of those that it ran or reused
    pending: Sequence[str] = ()  # the nodes that have no result


class Presenter(Protocol):
    """What the layer above knows of a workflow, and decides about its output folder."""

    @property
    def origin(self) -> Origin: ...

    def as_wired(self, lineage: Lineage) -> "Presenter":
        """Return the presenter of the graph as it is, which a user may have altered."""

    def reserved_names(self, out: Path) -> Sequence[str]:
        """Return the files that may be written whatever the steps are, including the report."""

    def check(self) -> Sequence[Notice]:
        """Refuse bad inputs, and return the warnings that the steps are known to give."""

    def made(self, part: Part) -> bool:
        """Say whether an earlier run was of this same analysis."""

    def data_behind(self, part: Part) -> Mapping[str | None, Set[str]]:
        """Return the paths and digests of the data that each of a part's steps goes back to."""

    def claims(self, run: Finished) -> Claims: ...

    def check_names(self, nodes: Iterable[BaseNode], taken: Mapping[str, str], out: Path) -> None:
        """Refuse, before anything runs, names that are taken and cannot be changed."""

    def files(self, run: Finished, taken: Mapping[str, str], out: Path) -> dict[str, Output]:
        """Return the files to publish. None may take a `taken` name with another digest."""

    @property
    def summary_names(self) -> Sequence[str]:
        """The files that describe the whole folder, such as the report."""

    def summaries(
        self, record: Record, standing: Sequence[FinishedStep], out: Path
    ) -> dict[str, bytes]:
        """Return those that there is something for, once the other files are in place."""


def names_inside(out: Path, paths: Iterable[str]) -> set[str]:
    return {name for path in paths if not is_elsewhere(name := name_in(out, path))}


def _listed(outputs: dict[str, Output], *, elsewhere: bool = False) -> dict[str, PublishedFile]:
    names = sorted(name for name in outputs if is_elsewhere(name) == elsewhere)
    return {name: outputs[name].listed() for name in names}


def _graph_digest(
    standing: Sequence[FinishedStep], inputs: dict[str, Digest], outputs: dict[str, Output]
) -> str:
    def plain(files: dict[str, Any]) -> dict[str, Any]:
        return {name: file.to_json() for name, file in files.items()}

    made = {step.name: [step.settings, step.recipe, plain(step.outputs)] for step in standing}
    files = {name: [each.sha256, each.step] for name, each in outputs.items()}
    return digests.of_json([made, plain(inputs), files])


def _prov_output(folder: OutputFolder, record: Record) -> Output:
    """Export the graph, unless the export in place is of this same graph."""
    earlier = folder.earlier
    if earlier and earlier.graph == record.graph and (export := earlier.outputs.get(PROV)):
        if folder.digest(PROV) == export.sha256:
            return Output(None, export.sha256)
    return Output.of(prov_json(record))


def _custom_files(steps: Sequence[FinishedStep], out: Path) -> dict[str, Output]:
    return {
        name_in(out, made.path): Output(None, made.sha256, step.name, output, custom=True)
        for step in steps
        for output, made in step.outputs.items()
        if made.role in ("sunk", "written")
    }


def _remove(folder: OutputFolder, names: Sequence[str]) -> list[str]:
    removed = []
    for name in names:
        if folder.can_remove(name):
            folder.remove(name)
            removed.append(name)
        else:
            warn(
                f"{folder.path / name} is from an earlier model, but was kept because it has "
                "been edited."
            )
    return removed


def _place(
    earlier: Earlier, run: Finished, carried: Carried, presenter: Presenter, *, complete: bool
) -> tuple[dict[str, Output], list[str], list[Part]]:
    """Place all but the files that describe the whole folder. Also return the removed and kept."""
    folder, out = earlier.folder, earlier.folder.path
    custom = _custom_files(run.steps, out)
    taken = earlier.taken() | {name: file.sha256 for name, file in custom.items()}
    outputs = {
        n: Output(None, f.sha256, f.step, f.output, f.custom) for n, f in carried.files.items()
    }
    outputs |= custom | presenter.files(run, taken, out)
    folder.refuse_foreign({n: file.sha256 for n, file in outputs.items() if file.source})
    # After a failure it is not known what the missing steps would have asked for.
    unwanted = earlier.unwanted(outputs) if complete else []
    removed = _remove(folder, unwanted)
    kept = earlier.keep(outputs, {*unwanted, PROV, *presenter.summary_names})
    listed = {name for part in kept for name in part.outputs}
    kept += earlier.unrecorded(
        {*listed, *outputs, PROV, *presenter.reserved_names(out), *presenter.summary_names}
    )
    folder.place(outputs)
    kept = judge(kept, folder)
    if stale := sorted(earlier.inputs & out_of_date(kept).keys()):
        warn(f"this run read results that are out of date: {listing(stale, 3)}. Remake them first.")
    return outputs, removed, kept


def _in_order(steps: Iterable[FinishedStep], lineage: Lineage) -> list[FinishedStep]:
    position = {name: index for index, name in enumerate(lineage.names.values())}
    return sorted(steps, key=lambda step: position[node_of(step.name)])


def publish(
    out: Path, account: Account, presenter: Presenter, invocation: Invocation
) -> tuple[Record, list[Notice]]:
    """Publish a run's files, and keep or remove earlier ones. Also return what that warned of."""
    folder, lineage = OutputFolder(out), account.lineage
    done = {step.name: step for step in account.steps if isinstance(step, FinishedStep)}
    own = {name: step for name, step in done.items() if name not in account.guests}
    carried = lineage.carry(own, [part for part in folder.parts if presenter.made(part)])
    carried.steps = {name: step for name, step in carried.steps.items() if name not in done}
    standing = _in_order((done | carried.steps).values(), lineage)
    inputs = raw_inputs(standing)
    settled = account.settled | carried.steps.keys()
    run = Finished(standing, account.nodes, [n for n in lineage.names.values() if n not in settled])
    earlier = Earlier(folder, presenter.claims(run), names_inside(out, inputs))
    complete = len(done) == len(account.steps)
    with warnings.catch_warnings(record=True, action="always") as caught:
        outputs, removed, kept = _place(earlier, run, carried, presenter, complete=complete)
        notices = [*presenter.origin.notices, *notices_from(caught)]
        origin = presenter.origin.model_copy(update={"notices": notices})
        record = Record(
            format="fusiglm-provenance",
            format_version=FORMAT_VERSION,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            invocation=invocation,
            versions=versions(),
            seeds={s.name: s.settings["seed"] for s in standing if "seed" in s.settings},
            **dict(origin),
            inputs=inputs,
            outputs=_listed(outputs),
            steps=account.steps,
            carried_steps=list(carried.steps.values()),
            pending_steps=list(run.pending),
            graph=_graph_digest(standing, inputs, outputs),
            outputs_elsewhere=_listed(outputs, elsewhere=True),
            removed=removed,
            kept=kept,
        )
        closing = {PROV: _prov_output(folder, record)}
        for name, content in presenter.summaries(record, standing, out).items():
            if name == REPORT or (
                name not in outputs and (folder.owned.get(name) or not folder.exists(name))
            ):
                closing[name] = Output.of(content)
            else:
                warn(f"{out / name} is your own file, so fusiglm's was not written. Rename yours.")
        folder.place(closing)
    record = record.model_copy(update={"outputs": _listed(outputs | closing)})
    folder.write_record(record)
    return record, notices_from(caught)


def foresee_removals(
    folder: OutputFolder, lineage: Lineage, presenter: Presenter, inputs: Set[str]
) -> list[str]:
    """Return the files that a run would remove, as far as its graph tells before it has run."""
    by_name = {name: node for node, name in lineage.names.items()}
    parts = [part for part in folder.parts if presenter.made(part)]
    wanted = set()
    for name, file in (entry for part in parts for entry in part.outputs.items()):
        node = by_name.get(node_of(file.step or ""))
        place = node and node.metadata.publish.get((file.output or "").removeprefix(SIDECAR))
        if place and place.fits(split_extension(name)[0]):
            wanted.add(name)
    # What the nodes will read is taken to be what they read last time.
    latest = parts[0].steps if parts else []
    nodes = {s.name: by_name[node_of(s.name)] for s in latest if node_of(s.name) in by_name}
    earlier = Earlier(folder, presenter.claims(Finished(latest, nodes)), inputs)
    return [name for name in earlier.unwanted(wanted) if folder.can_remove(name)]
