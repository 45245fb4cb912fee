"""What a user's own nodes may have done to a recording on its way to ours."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from fusiglm.core.errors import InputError, warn
from fusiglm.io.bids_names import sidecars
from fusiglm.io.images.recordings import IMAGES, open_recording
from fusiglm.io.stored.record import FinishedStep, UsedFile
from fusiglm.specs.connectivity import REMOVES_NETWORKS


def _originals(file: UsedFile, steps: dict[str, FinishedStep]) -> list[str]:
    """Return the raw images that a file was made from, by nodes that are not ours."""
    if not file.step:
        return [file.path] if file.path.endswith(IMAGES) else []
    maker = steps[file.step]
    return [path for used in maker.used_files if maker.code for path in _originals(used, steps)]


def _has_other_times(made: str, original: str) -> bool:
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        first, second = (open_recording(path).timing for path in (made, original))
        if first and second and first.times.shape[1] == second.times.shape[1]:
            is_alike = len(first.times) == len(second.times)
            return not (is_alike and np.allclose(first.times, second.times, rtol=1e-4, atol=1e-3))
    return False


def warn_of_compcor(steps: Sequence[FinishedStep]) -> None:
    """Warn if a correlation was taken after a design that has CompCor without a noise mask."""
    tainted: set[str] = set()
    for step in steps:
        is_source = step.interface == "EstimateConfounds" and "noise_mask_file" not in step.inputs
        inputs = (
            file for name, own in step.inputs.items() if name != "censor_file" for file in own
        )
        if (is_source and step.settings.get("compcor")) or any(f.step in tainted for f in inputs):
            tainted.add(step.name)
            if step.interface == "EstimateConnectivity" or step.settings.get("seeds"):
                warn(REMOVES_NETWORKS)
                return


def warn_of_lost_timing(steps: Sequence[FinishedStep]) -> None:
    """Warn of each recording that a user's node has parted from the sidecar of its timing."""
    by_name = {step.name: step for step in steps}
    for step in (step for step in steps if step.interface == "BuildDesign"):
        recording = step.inputs["in_file"][0]
        if not recording.step or sidecars(Path(recording.path)):
            continue
        for original in _originals(recording, by_name):
            if sidecars(Path(original)) and _has_other_times(recording.path, original):
                warn(
                    f"{recording.step} passed on {Path(original).name} without its JSON sidecar, "
                    "so the design has other frame times than the recording. Write the sidecar "
                    "beside that node's output, or connect the original to BuildDesign."
                )
