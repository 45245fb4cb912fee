"""Whether the groups or sessions that are compared differ in how much the animals move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from fusiglm.core.errors import warn

_FEWEST_ANIMALS = 3
# A difference counts if it is of this factor, and holds in this share of the pairs of animals.
_LEAST_RATIO, _MOST_PAIRS = 1.25, 0.8


@dataclass(frozen=True)
class Amount:
    """A measure of movement."""

    name: str
    form: str  # how a value is written
    least: float  # the smallest difference that could matter


def _difference(more: Mapping[str, float], less: Mapping[str, float], amount: Amount) -> str | None:
    """Describe the values of two sets of animals, if the first are clearly larger."""
    if min(len(more), len(less)) < _FEWEST_ANIMALS:
        return None
    both = [animal for animal in more if animal in less]
    if len(both) >= _FEWEST_ANIMALS:
        share = np.mean([more[animal] > less[animal] for animal in both])
    else:
        share = np.greater.outer([*more.values()], [*less.values()]).mean()
    high, low = (float(np.median([*each.values()])) for each in (more, less))
    if share < _MOST_PAIRS or high < max(_LEAST_RATIO * low, low + amount.least):
        return None
    return f"{amount.name} {amount.form.format(high)} against {amount.form.format(low)}"


def warn_of_unequal_movement(
    factor: str,
    levels: Sequence[str | None],
    animals: Sequence[str],
    amounts: Mapping[Amount, Sequence[float | None]],
) -> None:
    """Each run has a level of the factor, an animal, and a value of each amount."""

    def means(level: str, values: Sequence[float | None]) -> dict[str, float]:
        found: dict[str, list[float]] = {}
        for own, animal, value in zip(levels, animals, values, strict=True):
            if own == level and value is not None:
                found.setdefault(animal, []).append(value)
        return {animal: float(np.mean(each)) for animal, each in found.items()}

    for more, less in permutations(dict.fromkeys(filter(None, levels)), 2):
        each = [_difference(means(more, v), means(less, v), a) for a, v in amounts.items()]
        if any(each):
            warn(
                f"animals move more with {factor} {more!r} than with {less!r} (median "
                f"{'; '.join(filter(None, each))}), so a difference between those may be one of "
                "movement. Report this, and see whether the result holds without the most "
                "restless runs, which [inputs] exclude_if leaves out."
            )
            return
