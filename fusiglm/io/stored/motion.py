"""A run's motion: a table with a row for each frame, and the sidecar that says how to undo it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.errors import InputError
from fusiglm.core.motion.rigid import PARAMETERS
from fusiglm.io.bids_names import own_sidecar
from fusiglm.io.images.frames import Recording
from fusiglm.io.tables.tables import read_table, write_table
from fusiglm.io.text import (
    PathLike,
    absolute,
    check_format,
    json_bytes,
    read_json,
    write_atomically,
)

FORMAT_VERSION = 1
_MEASURES = ("framewise_displacement", "displacement", "similarity")


@dataclass(frozen=True)
class PartMotion:
    """The motion of one plane or volume."""

    number: int  # among the recording's rigid parts, from one
    parameters: Floats  # (frames, 6)
    offset: float | None  # of its logarithm
    unknown: Indices  # where its runs of voxels without a signal start and stop, in turn


@dataclass(frozen=True)
class Motion:
    n_frames: int
    n_parts: int
    fingerprint: float  # of the recording that it was measured on
    units: str  # "mm", or "voxels" if their size is not known
    parts: tuple[PartMotion, ...] = ()  # those that show anatomy
    moves: bool = False
    corrected: bool = False
    measures: dict[str, Floats] = field(default_factory=dict)  # over all parts
    out_of_plane: Flags | None = None
    signals: dict[str, Floats] = field(default_factory=dict)  # for the design

    def columns(self) -> dict[str, Array]:
        """Return the table. Where nothing could be measured it holds NaN."""
        columns: dict[str, Array] = {}
        for part in self.parts:
            names = _parameter_names(part.number, self.n_parts)
            columns |= zip(names, part.parameters.T, strict=True)
        columns |= dict.fromkeys(_MEASURES, np.full(self.n_frames, np.nan)) | self.measures
        lost = np.zeros(self.n_frames) if self.out_of_plane is None else self.out_of_plane
        return columns | {"out_of_plane": lost.astype(int)} | self.signals


def _parameter_names(number: int, n_parts: int) -> list[str]:
    return [name if n_parts == 1 else f"{name}_{number}" for name in PARAMETERS]


def save_motion(folder: Path, motion: Motion) -> dict[str, Path]:
    """Write the table and its sidecar, under the node's output names."""
    content = {
        "format": "fusiglm-motion",
        "format_version": FORMAT_VERSION,
        "Moves": motion.moves,
        "Corrected": motion.corrected,
        "Units": motion.units,
        "RotationUnits": "rad",
        "Confounds": list(motion.signals),
        "NumberOfParts": motion.n_parts,
        "Parts": [
            {"Number": part.number, "LogOffset": part.offset, "NoSignal": part.unknown.tolist()}
            for part in motion.parts
        ],
        "Fingerprint": motion.fingerprint,
    }
    return {
        "motion_file": write_table(folder / "motion.tsv", motion.columns()),
        "summary_file": write_atomically(folder / "motion.json", json_bytes(content)),
    }


def load_motion(path: PathLike) -> Motion:
    table, sidecar = read_table(path, _MEASURES), own_sidecar(absolute(path))
    if not sidecar or not sidecar.is_file():
        raise InputError(f"{path}: its .json sidecar is missing. Give CorrectMotion's motion_file.")
    content = read_json(sidecar, limits.TABLE_BYTES)
    check_format(sidecar, content, "motion", FORMAT_VERSION)

    def part(entry: dict[str, Any]) -> PartMotion:
        names = _parameter_names(entry["Number"], content["NumberOfParts"])
        values = np.column_stack([table.numbers(name) for name in names])
        if not np.isfinite(values).all():
            raise table.error("a parameter of the motion is missing. Measure it again.")
        unknown = np.array(entry["NoSignal"], np.intp)
        return PartMotion(entry["Number"], values, entry["LogOffset"], unknown)

    try:
        parts = tuple(map(part, content["Parts"]))
        return Motion(
            n_frames=len(table),
            n_parts=content["NumberOfParts"],
            fingerprint=content["Fingerprint"],
            units=content["Units"],
            parts=parts,
            moves=content["Moves"],
            corrected=content["Corrected"],
            measures={name: table.numbers(name) for name in _MEASURES if parts},
            out_of_plane=table.numbers("out_of_plane") == 1,
            signals={name: table.numbers(name) for name in content["Confounds"]},
        )
    except (KeyError, TypeError):
        raise InputError(f"{sidecar}: the file is incomplete. Compute it again.") from None


def motion_of(path: PathLike | None, recording: Recording) -> Motion | None:
    """Read a motion file, if one is given, which must have a row for each frame."""
    motion = load_motion(path) if path else None
    if motion and motion.n_frames != recording.n_frames:
        raise InputError(
            f"{path}: it has {motion.n_frames} rows, but {recording.source} has "
            f"{recording.n_frames} frames. Give the motion of this recording."
        )
    return motion
