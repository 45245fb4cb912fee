"""One response for a study, learned from the evidence of all its animals.

Animals need no common grid: each brings its responding voxels, and its own tests of any response.
The shape is fitted under the model of the heights, in which every voxel may stretch it. So animals,
conditions and regions that differ in latency do not widen it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.selection import tube_factor
from fusiglm.core.response.evidence import Evidence
from fusiglm.core.response.family import Shape, stretched_coefficients
from fusiglm.core.response.learning import (
    LEVEL,
    Learned,
    Responding,
    close_rival,
    selection_of,
)
from fusiglm.core.response.objective import Objective, climb, tempered
from fusiglm.core.response.stretch import LOG_STRETCHES, PRIOR

# An animal with this much evidence, as a chi-squared, has half the say of the clearest ones.
_HALF_SAY = 50.0
# The shape is refined on so many of each animal's voxels.
_MOST_FOR_SHAPE = 64
# So many shapes span the stretched responses of the other conditions.
_SHAPES_OF_OTHERS = 7
# The standard deviations of a weak prior about the default shape. It stands in for thresholds: a
# feature is fitted as far as the data support it.
_LOG_SHARPNESS_SD, _ONSET_SD, _LATE_SD, _TROUGH_SD = 0.4, 0.1, 0.15, 3.0
_FEATURES = ("sharpness", "onset", "undershoot", "trough")


@dataclass(frozen=True)
class AnimalEvidence:
    conditions: tuple[str, ...]  # none, if they were merged
    responding: Responding


def _pvalue_of_any(animals: Sequence[Responding]) -> float:
    """Combine the animals' strongest voxels as Fisher does, and their means as Stouffer does."""
    focal = np.minimum([animal.focal for animal in animals], 1.0)
    of_strongest = special.chdtrc(2 * focal.size, -2 * np.log(focal).sum())
    # At one peak for all, which is tried over its whole range.
    z = np.sum([animal.diffuse for animal in animals], axis=0).max() / np.sqrt(len(animals))
    # A mean square changes along the path faster than a t does, by the root of two.
    length = np.sqrt(2) * np.mean([animal.length for animal in animals])
    of_means = special.ndtr(-z) * tube_factor(np.maximum(z, 0.0) ** 2, length)
    return float(min(2 * of_strongest, 2 * of_means, 1.0))


def _on_conditions(animal: AnimalEvidence, conditions: Sequence[str]) -> Evidence:
    """Return an animal's evidence for each of a study's conditions, or else for their sum."""
    evidence = animal.responding.evidence
    mix = np.ones((1, len(evidence.products)))
    if conditions:
        mix = np.array([[name == own for own in animal.conditions] for name in conditions], float)
    return replace(
        evidence,
        panels=[
            replace(panel, gram=np.einsum("ac,cidj,bd->aibj", mix, panel.gram, mix, optimize=True))
            for panel in evidence.panels
        ],
        products=np.tensordot(mix, evidence.products, 1),
    )


def _one_condition_each(
    gram: Floats, products: Floats, flexible: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each condition's gram and products, less what the others explain with any timing.

    `flexible` are the `(splines, n)` coefficients of the shapes that the others may take.
    """
    count, size = gram.shape[:2]
    whole, flat = gram.reshape(count * size, -1), products.reshape(count * size, -1)
    for number in np.flatnonzero(np.einsum("cici->c", gram)):
        own = slice(number * size, (number + 1) * size)
        others = np.kron(np.delete(np.eye(count), number, axis=1), flexible)
        fitted = whole[own] @ others @ np.linalg.pinv(others.T @ whole @ others, 1e-9) @ others.T
        yield whole[own, own] - fitted @ whole[:, own], flat[own] - fitted @ flat


class _StretchedFit:
    """How well a shape explains some voxels, if each stretches it for each condition."""

    def __init__(self, animals: Sequence[Evidence], says: Floats, start: Shape) -> None:
        """`says` turn each animal's sums of squares into its part of a chi-squared."""
        kernels = stretched_coefficients(start, np.exp(LOG_STRETCHES)) * np.sqrt(PRIOR)[:, None]
        flexible = np.linalg.svd(kernels)[2][:_SHAPES_OF_OTHERS].T
        self.panels = []
        for evidence, say in zip(animals, says, strict=True):
            weights = tempered(evidence.scan(Shape(), PRIOR.size).explained.max(axis=0))
            for panel in evidence.panels:
                some = panel.places[:: -(-evidence.voxels.size // _MOST_FOR_SHAPE)]
                own = weights[some] * say * panel.places.size / some.size
                each = _one_condition_each(panel.gram, evidence.products[:, :, some], flexible)
                grams, products = map(np.array, zip(*each, strict=True))
                self.panels.append((grams, products, own))

    def _fit(self, shape: Shape) -> float:
        kernels, total = stretched_coefficients(shape, np.exp(LOG_STRETCHES)), 0.0
        for grams, products, weights in self.panels:
            energies = np.sum(kernels @ grams * kernels, axis=2, keepdims=True)
            explained = (kernels @ products) ** 2 / np.maximum(energies, 1e-9 * energies.max())
            logs = explained.swapaxes(0, 1) / 2 + np.log(PRIOR)[:, None, None]
            total += 2 * _log_total(logs).sum(axis=0) @ weights
        return total

    def __call__(self, shape: Shape) -> float:
        """Return twice the log posterior of a shape, up to a constant."""
        usual = Shape()
        departures = (
            np.log(shape.sharpness / usual.sharpness) / _LOG_SHARPNESS_SD,
            shape.onset / _ONSET_SD,
            shape.undershoot / _LATE_SD,
            (shape.trough - usual.trough) / _TROUGH_SD,
        )
        return float(self._fit(shape) - np.sum(np.square(departures)))


def _log_total(logs: Floats) -> Floats:
    # A clear response would otherwise lock on to one step, and roughen the objective.
    top, temper = logs.max(axis=0), 1 / (1 + np.maximum(logs.max(axis=0), 0) / 100)
    return np.asarray(top + np.log(np.exp((logs - top) * temper).sum(axis=0)) / temper)


def pool(animals: Sequence[AnimalEvidence]) -> Learned:
    pvalue = _pvalue_of_any([animal.responding for animal in animals])
    if not pvalue < LEVEL:
        return Learned(Shape(), pvalue, n_animals=len(animals))
    conditions: list[str] = []
    if all(animal.conditions for animal in animals):
        conditions = list(dict.fromkeys(name for each in animals for name in each.conditions))
    evidences = [_on_conditions(animal, conditions) for animal in animals]
    each = list(map(Objective.of, evidences))
    sizes = np.array([own(own.start) for own in each])
    says = 1 / (1 + sizes / _HALF_SAY)
    # With this factor a gain in the weighted sum is again a chi-squared.
    says *= (says @ sizes) / (says**2 @ sizes)
    objective = Objective.summed(each, says)
    stretched = _StretchedFit(evidences, says * [own.worth for own in each], objective.start)

    def refined(shape: Shape) -> Shape:
        # Stretches can make up for any peak, so that is the one which serves best without them.
        shape = climb(objective, shape, ["peak"])
        return climb(objective, climb(stretched, shape, _FEATURES, tails=True), ["peak"])

    starts = [objective.start, replace(objective.start, onset=0.3, sharpness=1.5)]
    shape, free = max(map(refined, starts), key=stretched), ["peak", *_FEATURES]
    firmness = sum(animal.responding.firmness for animal in animals)
    length = float(np.mean([animal.responding.length for animal in animals]))
    n_runs = float(np.mean([evidence.n_runs for evidence in evidences]))
    rivals = objective.rivals(shape)
    selection = selection_of(objective, shape, free, rivals, conditions, n_runs, length, firmness)
    return Learned(
        shape,
        pvalue,
        n_voxels=sum(animal.responding.count for animal in animals),
        fitted=("peak", "width", "onset", "undershoot"),
        selection=selection,
        rival_peak=close_rival(rivals),
        n_animals=len(animals),
    )
