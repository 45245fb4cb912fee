"""Time courses with their uncertainty, and their means over runs and over animals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.errors import InputError
from fusiglm.core.group.coverage import fewest_animals


@dataclass(frozen=True)
class Axes:
    """The conditions of some curves, and their seconds from the onset: even, and ascending."""

    conditions: tuple[str, ...]
    delays: Floats

    @classmethod
    def spanning(cls, each: Sequence["Axes"]) -> "Axes":
        delays = np.unique(np.concatenate([own.delays for own in each]))
        steps = np.concatenate([np.diff(delays), *(np.diff(own.delays) for own in each)])
        if not np.allclose(steps, steps[0], rtol=1e-4):
            raise InputError(
                "the time courses differ in their steps. Estimate all with one window and step."
            )
        return cls(tuple(dict.fromkeys(name for own in each for name in own.conditions)), delays)


@dataclass(frozen=True)
class Curves:
    """Arrays of `(conditions, delays, voxels)`, NaN where there is no estimate."""

    axes: Axes
    effect: Array
    variance: Array
    dof: Array

    @classmethod
    def empty(cls, axes: Axes, n_voxels: int) -> "Curves":
        shape = (3, len(axes.conditions), axes.delays.size, n_voxels)
        return cls(axes, *np.full(shape, np.nan, np.float32))

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.effect, self.variance, self.dof

    def placed(self, axes: Axes, voxels: Indices) -> "Curves":
        """Return these on wider axes. `voxels` are the places to take, or -1 for none."""
        rows = [axes.conditions.index(name) for name in self.axes.conditions]
        first = int(np.searchsorted(axes.delays, self.axes.delays[0]))
        whole, span = Curves.empty(axes, voxels.size), slice(first, first + self.axes.delays.size)
        for target, values in zip(whole.arrays, self.arrays, strict=True):
            target[rows, span] = values.take(voxels, axis=2)
            target[:, :, voxels < 0] = np.nan
        return whole

    def band(self) -> tuple[Array, Array]:
        """Return the 95% limits of each point."""
        # The quantile is slow to compute, and smooth in the inverse of the degrees of freedom.
        inverses = np.linspace(1e-3, 1, 2000) ** 2
        quantiles = np.interp(
            1 / np.maximum(self.dof, 1), inverses, special.stdtrit(1 / inverses, 0.975)
        )
        margin = quantiles.astype(np.float32) * np.sqrt(self.variance)
        return self.effect - margin, self.effect + margin

    def with_errors(self) -> dict[str, Array]:
        """Return the effects, their standard errors and their band, by their published names."""
        low, high = self.band()
        return {"effect": self.effect, "se": np.sqrt(self.variance), "ci_low": low, "ci_high": high}


@np.errstate(all="ignore")
def mean_of_runs(each: Iterable[Curves]) -> Curves:
    """Average independent estimates on the same axes, at each point those that have it."""
    sums = None
    for own in each:
        if sums is None:
            axes, sums = own.axes, np.zeros((4, *own.effect.shape))
        present, variance = np.isfinite(own.effect), own.variance.astype(np.float64)
        sums[0] += present
        sums[1:] += np.where(present, [own.effect, variance, variance**2 / own.dof], 0)
    assert sums is not None
    count, effect, variance, scatter = sums
    means = (effect / count, variance / count**2, variance**2 / scatter)
    return Curves(axes, *(values.astype(np.float32) for values in means))


@np.errstate(all="ignore")
def mean_of_animals(each: Iterable[Curves], min_coverage: float) -> Curves:
    """Average the points that enough of a condition's animals have, with their own scatter."""
    sums, having = None, []
    for own in each:
        if sums is None:
            axes, sums = own.axes, np.zeros((3, *own.effect.shape))
        # Welford's update.
        (count, mean, squares), present = sums, np.isfinite(own.effect)
        having.append(present.any(axis=(1, 2)))
        count += present
        change = np.where(present, own.effect - mean, 0)
        mean += change / np.maximum(count, 1)
        squares += change**2 * (count - 1) / np.maximum(count, 1)
    assert sums is not None
    count, mean, squares = sums
    found = (mean, squares / count / (count - 1), count - 1)
    fewest = np.array([fewest_animals(min_coverage, n) for n in np.sum(having, axis=0)])
    enough = count >= fewest[:, None, None]
    return Curves(axes, *(np.where(enough, own, np.nan).astype(np.float32) for own in found))
