"""The partial correlation of each voxel with a seed's mean signal, and its test.

Each seed is added to the run's design on its own, so seeds take nothing from each other or from the
conditions. The test is that of the seed's least-squares slope, under the voxel's own spectrum.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.seeded import seed_estimate
from fusiglm.core.numerics.threads import block_size, map_blocks
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.band import EXACT, Residualiser
from fusiglm.core.readouts.minque import Minque


def _mean_signal(groups: Sequence[SliceGroup], voxels: Indices, times: Floats) -> Floats:
    """Return the mean of some voxels at `times`, to which other clocks are interpolated."""
    total = np.zeros(times.size)
    for group in groups:
        series = group.series.take(np.isin(group.voxels, voxels))
        for start in range(0, series.voxels.size, 256):
            summed = series.take(slice(start, start + 256)).read().sum(axis=1)
            total += np.interp(times, group.clock.times[group.kept], summed)
    return total / voxels.size


class _Seed:
    """What a design leaves of a seed's signal, as a unit vector."""

    def __init__(self, direction: Floats, residualiser: Residualiser, group: SliceGroup) -> None:
        self.direction, vectors = direction, np.c_[residualiser.vectors, direction]
        self.minque = Minque(
            direction[None], vectors, group.slots, group.clock.n_slots, residualiser.passed
        )
        self.cosines = self.minque.cosines(direction[:, None])

    def fill(self, estimate: Estimate, voxels: Indices, residuals: Floats, cosines: Floats) -> None:
        """Correlate residuals of unit length."""
        r = self.direction @ residuals
        r[1 - r**2 < EXACT] = np.nan
        found, z = self.minque.variances(cosines - self.cosines * r), np.arctanh(r)
        # This variance gives Fisher's z the t value of the slope.
        variance = found.values[0] * np.where(r == 0, 1.0, z / r) ** 2
        estimate.fill(voxels, seed_estimate(z, variance, found.dof[0]))


def _correlate(
    group: SliceGroup,
    signals: Mapping[str, Floats],
    estimates: Mapping[str, Estimate],
    band: Sequence[float] | None,
    n_jobs: int | None,
) -> None:
    series, unit_residuals, seeds = group.series, Residualiser.of(group, band), {}
    for name, signal in signals.items():
        direction = unit_residuals((signal - signal[0])[:, None])[:, 0]
        if np.isfinite(direction).all():
            seeds[name] = _Seed(direction, unit_residuals, group)

    @np.errstate(all="ignore")
    def work(part: slice) -> None:
        block = series.take(part)
        residuals = unit_residuals(block.read(block.first()))
        cosines = next(iter(seeds.values())).minque.cosines(residuals)
        for name, seed in seeds.items():
            seed.fill(estimates[name], block.voxels, residuals, cosines)

    if seeds:
        map_blocks(work, series.voxels.size, block_size(8 * series.frames.size, 2**22), n_jobs)


def correlate_seeds(
    groups: Sequence[SliceGroup],
    seeds: Mapping[str, Indices],
    n_voxels: int,
    band: Sequence[float] | None,
    n_jobs: int | None,
) -> dict[str, Estimate]:
    """Return Fisher's z for each seed, which is given by its voxels."""
    estimates = {name: seed_estimate(*np.full((3, n_voxels), np.nan)) for name in seeds}
    for group in groups:
        if not group.voxels.size:
            continue
        times = group.clock.times[group.kept]
        signals = {name: _mean_signal(groups, own, times) for name, own in seeds.items()}
        _correlate(group, signals, estimates, band, n_jobs)
    return estimates
