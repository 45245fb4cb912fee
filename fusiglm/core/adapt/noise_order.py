"""The lowest order of the noise model that fits a sample of voxels, by score tests."""

from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.adapt.plan import SpectralPlan
from fusiglm.core.adapt.sample import SampleNoise, standardised
from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.noise.reml import BandModel, BandSums
from fusiglm.core.numerics import packed
from fusiglm.core.numerics.series import columns_of
from fusiglm.core.numerics.threads import map_blocks

STEP = AdaptiveStep(
    "noise_order",
    measure="the lowest order that fits as well as the highest, which is the threshold",
    methods="the order of the noise model was lowered as far as score tests allowed",
)
_ORDERS = (0, 1, 2, 3, 4, 6, 8, 11)
_VOXELS_AT_ONCE = 264


@dataclass(frozen=True)
class SampleFit:
    """Some voxels after a ReML fit, as `(bands, voxels)` arrays."""

    model: BandModel
    weights: Floats
    power: Floats
    spare: Floats

    def scores(self, shapes: Floats) -> Floats:
        """Return the standardised scores of those of `shapes` that the fit left out."""
        score = shapes.T @ (self.spare / self.weights - self.power)
        factor = replace(self.model, shapes=shapes).information(self.spare, 1 / self.weights)
        return packed.half_solve(factor, score)[self.model.shapes.shape[1] :] / np.sqrt(2)


@dataclass(frozen=True)
class SampleSums:
    """A sample's band sums, in blocks of voxels that share a model."""

    blocks: list[tuple[BandModel, BandSums]]
    n_jobs: int | None

    @classmethod
    def of(cls, noise: SampleNoise, plan: SpectralPlan, n_jobs: int | None) -> "SampleSums":
        cosines, blocks = standardised(noise.cosines), []
        for number, projector in enumerate(plan.projectors):
            members = np.flatnonzero(noise.gap_class == number)
            sums = plan.bands.sums(columns_of(cosines, members), projector.design)
            for mismatched in (False, True):
                which = np.flatnonzero(noise.mismatched[members] == mismatched)
                for start in range(0, which.size, _VOXELS_AT_ONCE):
                    block = sums.take(which[start : start + _VOXELS_AT_ONCE])
                    blocks.append((plan.model(number, mismatched), block))
        return cls(blocks, n_jobs)

    def fit(self, shapes: Floats) -> list[SampleFit]:
        @np.errstate(all="ignore")
        def work(one: slice) -> SampleFit:
            model, sums = self.blocks[one.start]
            model = replace(model, shapes=shapes)
            weights = shapes @ model.estimate(sums)
            return SampleFit(model, weights, *model.solve(weights, sums))

        return map_blocks(work, len(self.blocks), 1, self.n_jobs)


def _fits_as_well(sample: SampleSums, shapes: Floats, order: int) -> bool:
    scores = np.hstack([fit.scores(shapes) for fit in sample.fit(shapes[:, : order + 1])])
    extra, n = scores.shape
    # The first catches a slight lack of fit that voxels share, the second any in a minority.
    shared, own = np.sum(np.nanmean(scores, axis=1) ** 2), np.nanmean(np.sum(scores**2, axis=0))
    return bool(shared < 0.02 + 1.5 * extra / n and own < extra + 3 * np.sqrt(2 * extra / n))


def lower_order(sample: SampleSums, shapes: Floats, switches: Switches) -> tuple[Floats, Decision]:
    order = highest = shapes.shape[1] - 1
    for candidate in _ORDERS:
        if candidate < highest and _fits_as_well(sample, shapes, candidate):
            order = candidate
            break
    decision = STEP.decide(switches, order, highest, indicated=order < highest)
    return shapes[:, : order + 1].copy() if decision.fired else shapes, decision
