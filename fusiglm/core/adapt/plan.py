"""All that is settled about a fit before its voxels are gone through."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fusiglm.core.adapt.projector import HrfMismatchProjector
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.decisions import Decision
from fusiglm.core.design.absorption import cosine_frequencies
from fusiglm.core.design.drift import step_columns
from fusiglm.core.noise.bands import Bands, Passband
from fusiglm.core.noise.cosine_design import CosineDesign, FrameWeights
from fusiglm.core.noise.gaps import GapClasses
from fusiglm.core.noise.reml import BandModel
from fusiglm.core.numerics import packed
from fusiglm.core.preparation.slice_group import SliceGroup


@dataclass(frozen=True)
class SpectralPlan:
    """The form of the "auto" noise model. Only its coefficients are each voxel's own."""

    design: CosineDesign
    gaps: GapClasses
    bands: Bands
    projectors: tuple[HrfMismatchProjector, ...]  # one for each gap class
    common_weights: Floats  # (bands,): the inverse of the sample's mean spectrum
    shapes: Floats  # (bands, order + 1)
    # For effects by least squares, the packed products of the whole basis in each band.
    least_squares_grams: Floats | None = None
    dtype: type = np.float64

    @property
    def order(self) -> int:
        return int(self.shapes.shape[1]) - 1

    @cached_property
    def grams(self) -> Floats:
        """The regressors' products, as `(gap classes, bands, rank, rank)`."""
        return np.array([self.bands.grams(projector.design) for projector in self.projectors])

    def counts(self, gap_class: int, mismatched: bool) -> Floats:
        """Return the independent values in each band, once the flexible columns are out."""
        projector = self.projectors[gap_class]
        left = projector.observed - projector.leverages[int(mismatched)]
        return self.bands.add_up(np.maximum(left, 1e-3))

    def model(self, gap_class: int, mismatched: bool) -> BandModel:
        grams = packed.pack(self.grams[gap_class])
        return BandModel(self.shapes, self.counts(gap_class, mismatched), grams)


@dataclass(frozen=True)
class FitPlan:
    """How some voxels of one clock are fitted, and each decision that led to it."""

    group: SliceGroup  # its design ends with a column for each of `baseline_steps`
    noise_model: str
    baseline_steps: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # as frames
    frame_weights: FrameWeights | None = None
    # If the effects are means over long blocks, the columns that keep their shape out of the noise.
    block_shapes: Floats | None = None
    # Under "auto":
    passband: Passband | None = None
    noise_order: int = 0
    noise_memory: float = 0.0  # the seconds that the model's delays reach back
    filtered_least_squares: bool = False
    spectral: SpectralPlan | None = None  # large, so it is let go once the voxels are fitted
    decisions: tuple[Decision, ...] = ()

    def after(self, *decisions: Decision, **changes: Any) -> "FitPlan":
        return replace(self, decisions=(*self.decisions, *decisions), **changes)

    def with_baselines(self, steps: Indices) -> "FitPlan":
        """Return the plan with a new baseline from each of some frames on."""
        if not steps.size:
            return self
        columns = np.column_stack(step_columns(steps, self.group.kept.size))
        return replace(self, group=self.group.widened(columns), baseline_steps=steps)

    @property
    def trial_starts(self) -> Indices:
        """The frames that follow a long gap or a step of the baseline."""
        return np.union1d(self.group.clock.breaks, self.baseline_steps).astype(np.intp)

    @property
    def least_squares(self) -> bool:
        """Whether the effects are those of ordinary least squares, and not of GLS."""
        return (
            self.filtered_least_squares
            or self.block_shapes is not None
            or self.noise_model == "ols"
        )

    @property
    def stretches_heights(self) -> bool:
        """Whether heights follow each voxel's timing, which needs the GLS that these avoid."""
        return not self.filtered_least_squares and self.block_shapes is None

    @cached_property
    def readout_group(self) -> SliceGroup:
        """The group as time courses, single trials and seeds take it.

        If no stretch between jumps lasts half a period of the cosine drifts, those are set to zero,
        as they are left out for trials with gaps. With the baselines they could fit a slope within
        every trial, which a time course cannot be told from.
        """
        group = self.group
        if not self.baseline_steps.size:
            return group
        hertz = np.nan_to_num(cosine_frequencies(group.design, group.clock))
        hertz[group.responses.whole] = 0
        edges = np.r_[0, group.clock.slots[self.trial_starts], group.clock.n_slots]
        if 2 * np.diff(edges).max() * group.clock.step * hertz.max() >= 1:
            return group
        return group.with_design(group.design * (hertz == 0))

    @cached_property
    def noise_group(self) -> SliceGroup:
        """The group with the design whose residuals count as noise."""
        if self.block_shapes is None:
            return self.group
        return self.group.widened(self.block_shapes).without_flexible()
