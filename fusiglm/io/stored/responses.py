"""The table of an HRF, and the JSON sidecars that go with it and with a design.

The sidecars carry what the numbers cannot: that a response was learned from the data, which
p-values must allow for, and the stimuli behind a design's columns.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core import limits
from fusiglm.core.contrasts.selection import Selection
from fusiglm.core.design.events import Stimulus
from fusiglm.core.design.hrf_table import HrfTable, Kernel
from fusiglm.core.errors import InputError, listing, naming
from fusiglm.core.preparation.notes import DesignNotes, TrialNotes
from fusiglm.core.response.learning import Learned
from fusiglm.io.bids_names import own_sidecar
from fusiglm.io.tables.tables import read_table, write_table
from fusiglm.io.text import (
    PathLike,
    absolute,
    check_format,
    json_bytes,
    read_json,
    read_text,
    write_atomically,
)
from fusiglm.specs.base import plain

# Version 2 adds a design's kernel and modulators, and the number of animals behind a shared HRF.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class StoredHrf:
    table: HrfTable
    learned: bool = False
    selection: Selection | None = None

    @classmethod
    def of(cls, learned: Learned) -> "StoredHrf":
        return cls(learned.shape.table(), True, learned.selection)


def _write(path: Path, kind: str, content: dict[str, Any], selection: Selection | None) -> Path:
    heading = {"format": f"fusiglm-{kind}", "format_version": FORMAT_VERSION}
    closing = {"Selection": selection.to_json() if selection else None}
    return write_atomically(path, json_bytes(heading | content | closing))


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    content = read_json(path, limits.TABLE_BYTES)
    check_format(path, content, kind, FORMAT_VERSION)
    try:
        yield content
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path}: the file is incomplete. Compute it again.") from None


def _our_sidecar(path: PathLike, kind: str) -> Path | None:
    """Return a table's sidecar, unless there is none or it is the user's own."""
    sidecar = own_sidecar(absolute(path))
    if not sidecar or not sidecar.is_file() or not sidecar.stat().st_size:
        return None
    return sidecar if f'"fusiglm-{kind}"' in read_text(sidecar, limits.TABLE_BYTES) else None


def _selection(content: dict[str, Any]) -> Selection | None:
    return Selection.from_json(content["Selection"]) if content["Selection"] else None


def save_hrf(folder: Path, learned: Learned) -> dict[str, Path]:
    """Write a learned response and its sidecar, under the node's output names."""
    shape = learned.shape
    summary = {
        "Responds": learned.selection is not None,
        "ResponsePValue": learned.pvalue,
        "RespondingVoxels": learned.n_voxels,
        "TimeToPeak": shape.time_to_peak,
        "Width": shape.width,
        "Undershoot": shape.undershoot,
        "Fitted": list(learned.fitted),
        "Compromise": learned.mixed,
    }
    if learned.n_animals:
        summary["NumberOfSubjects"] = learned.n_animals
    table = shape.table()
    return {
        "hrf_file": write_table(folder / "hrf.tsv", {"time": table.times, "hrf": table.values}),
        "summary_file": _write(folder / "hrf.json", "hrf", summary, learned.selection),
    }


def load_hrf(path: PathLike) -> StoredHrf:
    table = read_table(path, ("time", "hrf"))
    times, others = table.numbers("time"), [name for name in table.columns if name != "time"]
    if "hrf" not in table and len(others) != 1:
        raise table.error(
            f"an HRF needs one column of values besides time, but this has {listing(others)}. "
            "Keep one, or name it hrf."
        )
    values = table.numbers("hrf" if "hrf" in table else others[0])
    if (missing := ~np.isfinite(times + values)).any():
        row = int(np.argmax(missing))
        raise table.error("a time or a value is missing. Fill it in, or remove the row.", row)
    with naming(table.path):
        response = HrfTable.checked(times, values)
    sidecar = _our_sidecar(path, "hrf")
    if sidecar is None:
        return StoredHrf(response)
    with _reading(sidecar, "hrf") as content:
        return StoredHrf(response, learned=True, selection=_selection(content))


def save_notes(path: Path, notes: DesignNotes) -> Path:
    stimuli = {
        name: {field: values.tolist() for field, values in vars(stimulus).items()}
        for name, stimulus in notes.stimuli.items()
    }
    content = {
        "HRF": notes.hrf,
        "Learned": notes.learned,
        "Nuisance": list(notes.nuisance),
        "Stimuli": stimuli,
        "Baseline": notes.baseline,
        "Signals": list(notes.signals),
        "Kernel": plain(vars(notes.kernel)) if notes.kernel else None,
        "Modulators": list(notes.modulators),
        "Trials": plain(vars(notes.trials)) if notes.trials else None,
    }
    return _write(path, "design", content, notes.selection)


def _trials(stored: dict[str, Any]) -> TrialNotes:
    arrays = {name: stored[name] for name in ("onsets", "durations", "kernel") if stored[name]}
    values: dict[str, Any] = stored | {
        name: np.array(own, np.float64) for name, own in arrays.items()
    }
    values["heights"] = {name: np.array(own) for name, own in stored["heights"].items()}
    return TrialNotes(**values)


def load_notes(design_path: PathLike, notes_path: PathLike | None) -> DesignNotes | None:
    """Read the notes that were given, or else those beside a design, if there are any."""
    path = absolute(notes_path) if notes_path else _our_sidecar(design_path, "design")
    if path is None:
        return None
    with _reading(path, "design") as content:
        stimuli = {
            name: Stimulus(**{key: np.array(values, np.float64) for key, values in own.items()})
            for name, own in content["Stimuli"].items()
        }
        kernel = content.get("Kernel")
        return DesignNotes(
            hrf=content["HRF"],
            stimuli=stimuli,
            nuisance=tuple(content["Nuisance"]),
            learned=content["Learned"],
            selection=_selection(content),
            baseline=tuple(content["Baseline"]) if content.get("Baseline") else None,
            signals=tuple(content.get("Signals", ())),
            trials=_trials(content["Trials"]) if content.get("Trials") else None,
            kernel=Kernel(np.array(kernel["values"], float), kernel["spacing"]) if kernel else None,
            modulators=tuple(content.get("Modulators", ())),
        )
