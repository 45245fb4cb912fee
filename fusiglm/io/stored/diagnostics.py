"""What later steps take from a run's diagnostics: the part of its plan that outlives the fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Indices
from fusiglm.core.errors import InputError
from fusiglm.io.text import PathLike, read_json


def step_entry(diagnostics: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """Return what an adaptive step found. The diagnostics of earlier releases list no steps."""
    return next((step for step in diagnostics.get("Steps", ()) if step["Name"] == name), {})


def read_baseline_steps(path: PathLike, n_frames: int) -> dict[int, Indices] | None:
    """Return the frames of each clock's new baselines, or None if the file does not say where."""
    content = read_json(Path(path), limits.TEXT_BYTES)
    remedy = "Give the diagnostics_file of this run's FitFirstLevel."
    if content.get("Frames") != n_frames:
        raise InputError(
            f"{path}: these are no diagnostics of a run of {n_frames} frames. {remedy}"
        )
    if content.get("BaselineJumps") and "BaselineJumpFrames" not in content:
        return None
    try:
        # The file counts clocks and frames from one.
        listed = content.get("BaselineJumpFrames", {}).items()
        steps = {int(clock) - 1: np.unique(np.array(own, np.intp)) - 1 for clock, own in listed}
    except (AttributeError, TypeError, ValueError, OverflowError):
        steps = {0: np.array([-1])}
    if any(((own < 1) | (own >= n_frames)).any() for own in steps.values()):
        raise InputError(f"{path}: BaselineJumpFrames does not list frames of the run. {remedy}")
    return steps
