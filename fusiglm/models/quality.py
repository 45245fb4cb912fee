"""A run's quality in a few numbers, and a sample of its voxels to look at."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.events import Stimulus, boxcar
from fusiglm.core.design.movement import FOLLOWS_THE_TASK, delayed_copies, is_movement
from fusiglm.core.errors import FusiglmWarning, InputError, warn
from fusiglm.core.motion.excursions import SIZE
from fusiglm.core.motion.interpolation import NOISE_GAIN
from fusiglm.core.numerics.series import evenly_spread
from fusiglm.io.images.frames import IN_MEMORY_BYTES, Recording
from fusiglm.io.images.planes import rigid_parts
from fusiglm.io.stored.motion import Motion
from fusiglm.io.studies.signal_tables import RunSignals, SignalFiles, column_names
from fusiglm.io.tables.table import matching

_FEWEST_VOXELS, _MOST_VOXELS, _MOST_VALUES = 32, 384, 2**21
_FEWEST_CENSORED = 3


@dataclass(frozen=True)
class RunQuality:
    measures: dict[str, Any]  # by their columns in quality.tsv; None where they do not apply
    clock: Clock
    censored: Flags
    carpet: Floats  # (frames, voxels) in the image's order, each centred and in its own SDs
    stimuli: Mapping[str, Stimulus]
    motion: Motion | None


def _sample(recording: Recording, mask: Flags | None) -> Floats:
    grid = recording.grid
    voxels = (
        grid.as_images(np.arange(grid.size)).ravel() if not grid.regions else np.arange(grid.size)
    )
    voxels = voxels if mask is None else voxels[mask[voxels]]
    count = np.clip(_MOST_VALUES // recording.n_frames, _FEWEST_VOXELS, _MOST_VOXELS)
    voxels = voxels[evenly_spread(voxels.size, int(count))]
    if recording.direct or recording.n_bytes <= IN_MEMORY_BYTES:
        return recording.matrix().take(voxels, axis=1).astype(np.float64)
    parts = [frames.take(voxels, axis=1) for _, frames in recording.chunks()]
    return np.concatenate(parts, dtype=np.float64)


def _temporal_snr(values: Floats, times: Floats, noise_gain: float) -> float | None:
    """Return the median of mean over SD about a straight line, unless the data are not power.

    The white noise that a correction took is counted, so that still runs do not look worse.
    """
    means = values.mean(axis=0)
    if len(values) < 3 or not means.size or np.mean(values < 0) > 0.1:
        return None
    line = np.linalg.qr(np.vander(times - times[0], 2))[0]
    variances = (values - line @ (line.T @ values)).var(axis=0, ddof=2)
    variances += (1 / noise_gain - 1) * np.diff(values, axis=0).var(axis=0) / 2
    return float(np.median(means / np.sqrt(variances)))


def _task_correlation(
    amounts: Sequence[Floats], stimuli: Mapping[str, Stimulus], clock: Clock
) -> float | None:
    """Return the largest |r| of any amount of movement with any stimulus, or with its response."""
    boxcars = [boxcar(stimulus, clock) for stimulus in stimuli.values()]
    task = [c for own in boxcars for c in (own, *delayed_copies(own, clock)) if np.ptp(c)]
    amounts = [amount for amount in amounts if np.ptp(amount)]
    if not task or not amounts:
        return None
    first, second = (np.array(each) - np.mean(each, axis=1)[:, None] for each in (amounts, task))
    sizes = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return float(np.abs(first @ second.T / sizes).max())


def read_movement(
    recording: Recording, files: SignalFiles | None, patterns: Sequence[str]
) -> dict[str, Floats]:
    """Return some columns of a run's tables, frame by frame. The design gives any warnings."""
    if not patterns or not files:
        return {}
    with warnings.catch_warnings(action="ignore", category=FusiglmWarning):
        tables, clock = RunSignals(files, recording), recording.clocks()[0]
        signals = tables.signals(tables.matching(patterns, allow_missing=True))
    return {signal.name: signal.at(clock.times, clock.step) for signal in signals}


def unmodelled_movement(
    recording: Recording,
    files: SignalFiles | None,
    modelled: Sequence[str],
    stimuli: Mapping[str, Stimulus],
) -> dict[str, Floats]:
    """Return the columns named like movement. Warn if one that is unused follows the task."""
    found: dict[str, Floats] = {}
    # A table that the model does not read cannot stop the analysis.
    with suppress(InputError):
        paths = [files] if isinstance(files, str | os.PathLike) else files or []
        names = [name for path in paths for name in column_names(path) if is_movement(name)]
        found = read_movement(recording, files, names)
    if any(matching(pattern, list(found)) for pattern in modelled):
        return found
    for name, values in found.items():
        if (
            _task_correlation([values, np.abs(values)], stimuli, recording.clocks()[0]) or 0
        ) > FOLLOWS_THE_TASK:
            warn(
                f"the column {name!r} follows the task, but the brain does not shift enough to "
                "show it, so nothing in the design allows for it. Running raises the blood volume "
                "everywhere. If this is the animal's movement, name it in movement_columns."
            )
            break
    return found


def _of_motion(motion: Motion | None) -> dict[str, Any]:
    if not motion or not motion.parts:
        return dict.fromkeys(("motion", "displacement", "framewise_displacement"))
    return {
        "motion": "corrected" if motion.corrected else "moves" if motion.moves else "still",
        "displacement": float(motion.measures["displacement"].max()),
        "framewise_displacement": float(motion.measures["framewise_displacement"][1:].mean()),
    }


@np.errstate(all="ignore")
def measure_quality(
    recording: Recording,
    mask: Flags | None,
    kept: Flags | None,
    motion: Motion | None,
    stimuli: Mapping[str, Stimulus],
    wheels: Mapping[str, Floats],
) -> RunQuality:
    """`kept` is `(clocks, frames)`, and `wheels` are other measures of movement, frame by frame."""
    clock, values = recording.clocks()[0], _sample(recording, mask)
    censored = np.zeros(recording.n_frames, dtype=bool) if kept is None else ~kept.all(axis=0)
    censored |= ~np.nan_to_num(values).any(axis=1) & (values.shape[1] >= _FEWEST_VOXELS)
    used = ~censored if (~censored).sum() > 2 else np.ones(censored.size, dtype=bool)
    values = values[:, values[used].std(axis=0) > 0]
    amounts = [
        *wheels.values(),
        *map(np.abs, wheels.values()),
        *([motion.signals[SIZE]] if motion and motion.signals else []),
    ]
    if not amounts and censored.sum() >= _FEWEST_CENSORED:
        amounts = [censored.astype(np.float64)]
    n_passes = 0
    if motion and motion.corrected:
        n_passes = sum(length > 1 for length in rigid_parts(recording)[0].shape)
    measures = {
        "frames": recording.n_frames,
        "censored": float(censored.mean()),
        **_of_motion(motion),
        "tsnr": _temporal_snr(values[used], clock.times[used], NOISE_GAIN**n_passes),
        "task_correlation": _task_correlation(amounts, stimuli, clock),
    }
    for name, value in measures.items():
        if isinstance(value, float):
            measures[name] = float(f"{value:.4g}") if np.isfinite(value) else None
    carpet = (values - values[used].mean(axis=0)) / values[used].std(axis=0)
    return RunQuality(measures, clock, censored, np.nan_to_num(carpet), stimuli, motion)
