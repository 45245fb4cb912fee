"""How a simulated animal moves: a slow drift, jolts with the stimuli, and flashes of clutter."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats

_TRIALS_WITH_A_JOLT = 0.6
_FLASHES_IN_A_JOLT = 10  # times as often as at rest


def _shifting(shifts: Floats, length: int) -> Floats:
    """Return a matrix for each shift in voxels, by Keys's cubic convolution. Edges are repeated."""
    whole, part = np.divmod(-shifts, 1)
    weights = np.array([[0, -1, 2, -1], [2, 0, -5, 3], [0, 1, 4, -3], [0, 0, -1, 1]]) / 2
    matrices = np.zeros((shifts.size, length, length))
    frames, rows = np.ogrid[: shifts.size, :length]
    for offset, weight in enumerate(weights @ part ** np.arange(4)[:, None], start=-1):
        columns = np.clip(rows + whole[:, None].astype(int) + offset, 0, length - 1)
        matrices[frames, rows, columns] += weight[:, None]
    return matrices


@dataclass(frozen=True)
class Movement:
    shifts: Floats  # (frames, 2), in voxels: down and across
    flashes: Floats  # (frames,): the clutter, in units of the median power

    @classmethod
    def draw(
        cls,
        times: Floats,
        trials: Floats,
        sizes: tuple[float, float, float],
        random: np.random.Generator,
    ) -> "Movement":
        """`trials` are onsets and durations.

        `sizes` are the drift and the jolt in voxels, and the flashes in a minute.
        """
        drift, jolt, flashes = sizes
        amount = np.zeros(times.size)
        for onset, duration in trials[random.random(len(trials)) < _TRIALS_WITH_A_JOLT]:
            length = max(duration, 2.0) * random.uniform(0.5, 1.2)
            amount[(times >= onset) & (times < onset + length)] = random.gamma(4, 0.25)
        angles = random.uniform(0, 2 * np.pi), random.normal(0, 0.4)
        directions = np.array([np.cos(angles), np.sin(angles)]).T
        shifts = np.c_[drift * np.linspace(-0.5, 0.5, times.size), jolt * amount] @ directions
        chance = 1 + (_FLASHES_IN_A_JOLT - 1.0) * (jolt * amount > 0)
        chance *= flashes * np.ptp(times) / 60 / chance.sum()
        return cls(
            shifts, (random.random(times.size) < chance) * random.lognormal(0.7, 0.5, times.size)
        )

    def applied(self, power: Floats, random: np.random.Generator) -> Floats:
        """Return `(frames, depth, width)` positive power, moved and with its flashes."""
        if self.shifts.any():
            down, across = map(_shifting, self.shifts.T, power.shape[1:])
            power = np.exp(down @ np.log(power) @ across.mT)
        for frame in np.flatnonzero(self.flashes):
            speckle = random.gamma(4, 0.25, power.shape[1:])
            power[frame] += self.flashes[frame] * np.median(power[frame]) * speckle
        return power
