"""A recording, its mask and its designs made into the `PreparedRun` that every estimate reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusiglm.core.adapt.blank_frames import censor_blank_frames, find_blank_frames
from fusiglm.core.adapt.column_roles import assign_roles
from fusiglm.core.adapt.filtered_confounds import filter_confounds
from fusiglm.core.arrays import Array, Flags, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import InputError, naming, notify, warn
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.preparation.confounds import automatic_mask
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.io.images.frames import Recording
from fusiglm.models.designs import Designs
from fusiglm.models.frames import mean_image, prepare_frames
from fusiglm.specs.settings import EffectUnitsSpec, FitSpec, FramesSpec

_HEAVY_CENSORING = 0.2


@dataclass(frozen=True)
class RunInputs:
    """A recording, the part of it to use, and what may be spent on it."""

    recording: Recording
    mask: Flags | None = None
    auto_mask: bool = False
    kept: Flags | None = None  # (clocks, frames), or one row for all
    n_jobs: int | None = None
    scratch: Path | None = None
    dry: bool = False  # whether no frame may be read, so that only the design can be judged


def _clocks(recording: Recording, spec: FramesSpec) -> list[Clock]:
    if recording.timing is None and not spec.needs_frame_times:
        return [Clock.from_times(np.arange(recording.n_frames))]
    return recording.clocks()


def _kept_frames(inputs: RunInputs, clocks: Sequence[Clock], spec: FramesSpec) -> Flags:
    kept = np.ones((len(clocks), inputs.recording.n_frames), dtype=bool)
    if inputs.kept is not None:
        kept &= inputs.kept
    if spec.smoothing_fwhm or spec.signal_scaling in ("proportional", "grand_mean"):
        # These mix the slices of a frame, so a bad slice spoils all of them.
        kept &= kept.all(axis=0)
    if not kept.all(axis=0).any():
        raise InputError("every frame is censored. Check the censoring settings.")
    if lost := 1 - kept.sum(axis=1).min() / clocks[0].n_slots:
        (warn if lost > _HEAVY_CENSORING else notify)(
            f"{lost:.1%} of the frames are censored or missing."
        )
    return kept


def _frames(inputs: RunInputs, spec: FramesSpec, kept: Flags) -> tuple[Array, list[Indices]]:
    """Return the `(frames, voxels)` array to fit, and each clock's voxels in it."""
    recording, shared = inputs.recording, np.asarray(kept.all(axis=0))
    if inputs.dry:
        # One empty voxel stands for each clock.
        return np.zeros((recording.n_frames, len(kept))), list(np.arange(len(kept))[:, None])
    mask = np.ones(recording.grid.size, dtype=bool) if inputs.mask is None else inputs.mask
    if inputs.auto_mask:
        recording = recording.loaded(inputs.scratch)
        mask = mask & automatic_mask(mean_image(recording, shared))
    if not mask.any():
        raise InputError("the mask holds no voxel. Check the mask.")
    data = prepare_frames(recording, spec, mask, shared, inputs.n_jobs, inputs.scratch)
    owner = recording.clock_of_voxel
    return data, [np.flatnonzero(mask & (owner == number)) for number in range(len(kept))]


def prepare_run(inputs: RunInputs, designs: Designs, spec: FramesSpec) -> PreparedRun:
    recording, matrices = inputs.recording, [own.to_numpy() for own in designs.matrices]
    clocks = _clocks(recording, spec)
    with naming(recording.source), single_blas():
        if len(matrices) not in (1, len(clocks)):
            raise InputError(
                f"the design is for {len(matrices)} clocks but the recording has {len(clocks)}. "
                "Build the design from this recording."
            )
        if len(matrices) < len(clocks):
            warn("slices or poses have their own clocks, but one design was given for all of them.")
            matrices *= len(clocks)
        kept = _kept_frames(inputs, clocks, spec)
        data, voxels = _frames(inputs, spec, kept)
        blank = np.array([find_blank_frames(data, own) for own in voxels]) & kept
        censored, blanks = censor_blank_frames(blank, spec.switches)
        used = [number for number, own in enumerate(voxels) if own.size]
        ranking, groups = None if inputs.dry else recording.grid.ranking(), []
        # The clocks' designs differ by less than a frame, so a dry run looks at only one.
        for number in used[-1:] if inputs.dry else used:
            series = Series(
                data, np.flatnonzero(kept[number] & ~censored[number]), voxels[number], ranking
            )
            responses, roles = assign_roles(
                designs.names, matrices[number], designs.notes, designs.conditions, spec.switches
            )
            groups.append(
                SliceGroup.of(number, series, clocks[number], matrices[number], responses)
            )
        decisions = [blanks, roles] if roles else [blanks]
        # Under the textbook noise models, a ready-made design is fitted exactly as it is.
        if not inputs.dry and (designs.notes or getattr(spec, "noise_model", "auto") == "auto"):
            groups, filtering = filter_confounds(groups, designs.names, spec.switches)
            decisions += filtering
    grid = recording.grid
    return PreparedRun(
        data=data,
        names=designs.names,
        groups=tuple(groups),
        notes=designs.notes,
        timed=recording.timing is not None,
        scaling=spec.signal_scaling,
        baseline_window=spec.baseline_window if isinstance(spec, EffectUnitsSpec) else None,
        effect=spec.effect if isinstance(spec, FitSpec) else "plateau",
        decisions=tuple(decisions),
        images=None if inputs.dry or grid.regions else grid.as_images(np.arange(grid.size)),
    )
