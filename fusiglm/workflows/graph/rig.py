"""The nodes that read a rig's own files: its arrays or scans, and its logs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fusiglm.core.errors import InputError
from fusiglm.engine.nodes.base import Publication
from fusiglm.interfaces.rig import ConvertRecording, ReadTriggers
from fusiglm.io.bids_names import ARRAYS, SCAN, split_extension
from fusiglm.io.studies.study import Run, one_or_all
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.graph.spaces import of_recording
from fusiglm.workflows.graph.wiring import Port, Wiring

_EVENTS = Publication("events")


def _kind(files: Mapping[str, Path]) -> str:
    return split_extension(files["recording"].name)[1] if "recording" in files else ""


def subjects_to_convert(runs: Sequence[Run]) -> set[str]:
    """All of an animal's recordings are converted if any is, since one step takes them together."""
    return {run.subject for run in runs if _kind(run.given or run.files) in (*ARRAYS, SCAN)}


def rig_ports(
    wiring: Wiring, run: Run, model: ModelSpec, converted: set[str]
) -> dict[str, Port | None]:
    """Return the roles that steps fill in. None stands for one that the run no longer has."""
    given, entities = run.given or run.files, of_recording(run.entities, model)
    ports: dict[str, Port | None] = {}
    if run.subject in converted:
        takes_toggles = _kind(given) == SCAN and "events" not in given
        stated = (
            model.recordings.model_dump() if model.recordings and _kind(given) in ARRAYS else {}
        )
        node = wiring.once(
            entities,
            "convert",
            ConvertRecording(recordings=stated),
            {"events_file": _EVENTS} if takes_toggles else {},
            in_file=given["recording"],
        )
        node.metadata.is_remade = True
        ports["recording"] = Port(node, "out_file")
        ports |= {"events": Port(node, "events_file")} if takes_toggles else {}
    if not model.triggers:
        return ports
    if "events" not in given or "events 2" in given:
        raise InputError(
            f"{run.main}: [triggers] needs one log for each run. Give it in the column events or, "
            "in BIDS, as a _stim or _physio file that has those lines."
        )
    patterns = model.require_first_level().signal_patterns
    node = wiring.once(
        entities,
        "triggers",
        ReadTriggers(triggers=model.triggers.model_dump(), patterns=patterns),
        dict.fromkeys(("events_file", "summary_file"), _EVENTS),
        log_file=given["events"],
        in_file=ports.get("recording") or given["recording"],
        tables=one_or_all(given, "confounds") if patterns else None,
    )
    ports["events"] = Port(node, "events_file") if model.triggers.conditions else None
    return ports | ({"confounds": Port(node, "signals_file")} if patterns else {})


def with_roles(files: Mapping[str, Any], filled: Mapping[str, Any]) -> dict[str, Any]:
    """Put one file, or none, in the place of all that some roles have."""
    rest = {role: path for role, path in files.items() if role.partition(" ")[0] not in filled}
    return {role: own for role, own in filled.items() if own} | rest


def wired_files(wiring: Wiring, run: Run, model: ModelSpec, converted: set[str]) -> dict[str, Any]:
    """Return a run's files, with ports for those that were made from a rig's own."""
    if not run.given:
        return dict(run.files)
    ports = rig_ports(wiring, run, model, converted)
    return with_roles(run.files, {role: port for role, port in ports.items() if role in run.files})
