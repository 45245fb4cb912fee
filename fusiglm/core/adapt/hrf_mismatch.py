"""Flexible columns that keep a response of another shape than the HRF's out of the noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.adapt import crosstalk
from fusiglm.core.adapt.projector import HrfMismatchProjector, level_weights
from fusiglm.core.adapt.sample import SampleNoise, SampleSpectra, standardised
from fusiglm.core.arrays import Array, Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.design.flexible import FlexibleColumns
from fusiglm.core.noise.bands import Bands
from fusiglm.core.noise.cosine_design import CosineDesign
from fusiglm.core.noise.cosines import to_cosines
from fusiglm.core.noise.gaps import GapClasses
from fusiglm.core.noise.reml import BandModel, BandSums
from fusiglm.core.numerics.blocks import SAMPLE_BLOCK, product
from fusiglm.core.numerics.series import columns_of, set_columns
from fusiglm.core.numerics.threads import map_blocks

STEP = AdaptiveStep(
    "hrf_mismatch",
    measure="flexible columns that the run affords",
    methods="the noise was estimated from what a flexible response to each condition left",
)
# A voxel has a mismatch if the flexible columns take this many times what noise would give them.
_CLEAR_MISMATCH = 6.0
# If the typical voxel is over this lower ratio, the form of the noise is chosen without any of it.
_SHARED_MISMATCH = 1.15
# More than this share of the sample would not seem to have one by chance.
_MANY_MISMATCHED = 0.03


def without_clear_mismatch(
    cosines: Array, gamma: Floats, design: CosineDesign, flexible: FlexibleColumns
) -> Array:
    """Return the cosines of the voxels with no clear mismatch, as judged under white noise.

    If few are left, return all with theirs taken out. That leaves holes in the spectrum. The
    `cosines` are those of the residuals in the kept frames, side by side.
    """
    if not flexible.values.size:
        return cosines
    basis, columns = to_cosines(design.basis.vectors), flexible.mapped(to_cosines)
    to_theta, ones = design.basis.columns.to_theta, np.ones(len(cosines))
    projector = HrfMismatchProjector(basis, columns, to_theta, ones, ones, crosstalk=False)
    left, explained = projector.remove_all(cosines, gamma)
    level = product(level_weights(projector.leverages[1], projector.free)[0], left**2)
    clear = explained > _CLEAR_MISMATCH * projector.vectors.shape[1] * level
    if clear.mean() <= 0.5:
        return columns_of(cosines, np.flatnonzero(~clear))
    return np.where(clear, left, cosines)


def _sample_noise(
    spectra: SampleSpectra,
    projectors: Sequence[HrfMismatchProjector],
    n_jobs: int | None,
    *,
    everywhere: bool = False,
) -> SampleNoise:
    cosines, count = np.empty_like(spectra.residuals), spectra.gap_class.size
    noise = SampleNoise(cosines, spectra.gap_class, np.empty(count, bool), np.empty(count))

    def work(voxels: slice) -> None:
        for number in np.unique(spectra.gap_class[voxels]):
            inside = np.flatnonzero(spectra.gap_class[voxels] == number)
            which = voxels.start + inside
            residuals = columns_of(spectra.residuals[:, voxels], inside)
            cleaned = projectors[number].remove(
                residuals, spectra.gamma[:, which], everywhere=everywhere
            )
            set_columns(cosines[:, voxels], inside, cleaned.noise)
            noise.mismatched[which] = cleaned.mismatched
            noise.further_ratios[which] = cleaned.further_ratios

    map_blocks(work, count, SAMPLE_BLOCK, n_jobs)
    return noise


@dataclass(frozen=True)
class MismatchPlan:
    projectors: tuple[HrfMismatchProjector, ...]
    common_weights: Floats
    noise: SampleNoise
    decisions: tuple[Decision, ...]


def _common_weights(bands: Bands, spectra: Array, free: Floats) -> Floats:
    """Return the inverse of the mean spectrum, of which the share `free` of each cosine is left."""
    scaled = standardised(spectra)
    power = bands.add_up(
        np.einsum("kv,kv->k", scaled, scaled)[:, None] / np.float64(scaled.shape[1])
    )
    model = BandModel(bands.shapes, bands.add_up(np.maximum(free, 0.05)), np.empty((len(power), 0)))
    return bands.shapes @ model.estimate(BandSums(power, np.empty((len(power), 0, 1))))[:, 0]


def plan_mismatch(
    spectra: SampleSpectra,
    clean: Array,
    design: CosineDesign,
    regressors: Sequence[Floats],
    flexible: FlexibleColumns,
    gaps: GapClasses,
    bands: Bands,
    switches: Switches,
    n_jobs: int | None,
) -> MismatchPlan:
    """Build each gap class's projector, under the mean spectrum of the `clean` cosines.

    `regressors` are the cosines of the design in each gap class.
    """
    usual = int(np.argmax(np.bincount(spectra.gap_class)))
    free = gaps.imputers[usual].observed - np.sum(regressors[usual] ** 2, axis=1)
    columns = [flexible.mapped(design.without_drifts).mapped(own.cosines) for own in gaps.imputers]
    to_theta = design.basis.columns.to_theta[:, design.n_drift :]
    corrects = crosstalk.STEP.is_on(switches)

    def projectors_under(weights: Floats) -> tuple[HrfMismatchProjector, ...]:
        return tuple(
            HrfMismatchProjector(
                x, own, to_theta, bands.by_cosine(weights), imputer.observed, crosstalk=corrects
            )
            for x, own, imputer in zip(regressors, columns, gaps.imputers, strict=True)
        )

    weights = _common_weights(bands, clean, free)
    projectors = projectors_under(weights)
    noise = _sample_noise(spectra, projectors, n_jobs)
    if (share := float(noise.mismatched.mean())) > _MANY_MISMATCHED:
        # The weights decide the effects of these voxels, so no mismatch may be left in them.
        free = free - np.array([1 - share, share]) @ projectors[usual].leverages
        for number, projector in enumerate(projectors):
            which = np.flatnonzero(noise.gap_class == number)
            beyond = projector.beyond_design(columns_of(noise.cosines, which))
            set_columns(noise.cosines, which, beyond)
        weights = _common_weights(bands, noise.cosines, free)
        projectors = projectors_under(weights)
        noise = _sample_noise(spectra, projectors, n_jobs)
    # A slight mismatch that many voxels share would pass for peaks in the noise.
    is_shared = bool(np.median(noise.further_ratios[noise.gap_class == usual]) > _SHARED_MISMATCH)
    if is_shared:
        noise = _sample_noise(spectra, projectors, n_jobs, everywhere=True)
    bias = np.linalg.norm(projectors[usual].possible_crosstalk, axis=0).max(initial=0)
    decisions = (
        STEP.decide(
            switches,
            projectors[usual].vectors.shape[1],
            0,
            ShareOfVoxels=share,
            SharedByMost=is_shared,
        ),
        crosstalk.STEP.decide(switches, bias, 0),
    )
    return MismatchPlan(projectors, weights, noise, decisions)
