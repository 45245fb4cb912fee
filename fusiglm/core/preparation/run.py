"""A run as the plan, the fit and the readouts take it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.decisions import Decision
from fusiglm.core.preparation.notes import DesignNotes
from fusiglm.core.preparation.scaling import baseline_mean, find_centred
from fusiglm.core.preparation.slice_group import SliceGroup


@dataclass(frozen=True)
class PreparedRun:
    data: Array  # (frames, voxels), after any smoothing and global scaling
    names: tuple[str, ...]  # of the design's columns
    groups: tuple[SliceGroup, ...]  # one for each clock that has voxels inside the mask
    notes: DesignNotes | None  # None for a ready-made design
    timed: bool  # false if the clocks only count frames
    scaling: str | None
    baseline_window: Sequence[float] | None
    effect: str  # "plateau" or "height"
    decisions: tuple[Decision, ...]  # of the steps that settled the frames and the columns
    images: Indices | None = None  # the voxels as (poses, k, j, i), unless they are regions

    @property
    def of_phases(self) -> bool:
        return self.notes is not None and self.notes.baseline is not None

    @property
    def has_heights(self) -> bool:
        """Boxcars, FIR and phases have none, whatever `effect` says."""
        notes = self.notes
        return self.effect == "height" and bool(notes and notes.kernel and notes.conditions)

    @np.errstate(all="ignore")
    def units(self, means: Floats, spreads: Floats) -> tuple[Floats, Floats, Flags]:
        """Return each voxel's origin and gain: results are of `(data - origin) * gain`.

        `means` and `spreads` are the voxels' own over the kept frames. Also flag the voxels whose
        mean is too near zero for a percent change.
        """
        if self.scaling != "percent":
            return np.zeros(means.size), np.ones(means.size), np.zeros(means.size, dtype=bool)
        origin = means.copy()
        if window := self.baseline_window or (self.notes and self.notes.baseline):
            for group in self.groups:
                origin[group.voxels] = baseline_mean(group.series, group.clock, window)
        return origin, 100 / origin, find_centred(origin, spreads, spreads > 0)
