"""The one response that best explains an animal's responding voxels.

Whether anything responds is tested first. If nothing does, the response is not chosen by the data
at all, which keeps pure noise from being fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.selection import Search, Selection, tube_factor
from fusiglm.core.response.evidence import Evidence, Scan
from fusiglm.core.response.family import Shape
from fusiglm.core.response.latency import Latencies
from fusiglm.core.response.objective import N_PEAKS, Objective, Rival, climb
from fusiglm.core.response.probe import effective_count

# How often pure noise may pass for a response.
LEVEL = 0.01
# A noise level is only good to a few percent, so a mean over voxels has no more dof than this.
_MOST_DOF = 300
# The gain in chi-squared that a width or an onset must bring. In simulation, shared noise made
# chance gains up to half as large again, so this is passed by chance in about 1% of animals.
_WIDTH_GAIN = 9.0
# An undershoot changes the scale of every effect, so it needs more, and also a share of the whole.
# In simulation, SPM's undershoot gained 2%, and slow noise that voxels share up to 0.4%.
_UNDERSHOOT_GAIN, _UNDERSHOOT_SHARE = 20.0, 0.005
# The share of the responding voxels that one shape may miss.
_MOST_MISSED = 0.1
# A rival is worth a warning if it is within a 95% interval, and explains most of the response.
_CLOSE_DELTA_CHI2, _CLOSE_SHARE = 4.0, 0.75

# The voxels' mean F ratio at each peak, and its two degrees of freedom.
_MeanRatios: TypeAlias = tuple[Floats, float, Floats]


@dataclass(frozen=True)
class Learned:
    shape: Shape
    pvalue: float  # of the test of any response
    n_voxels: int = 0  # that the shape was fitted to
    fitted: tuple[str, ...] = ()  # which of peak, width, onset and undershoot the data gave
    selection: Selection | None = None  # None if nothing responds
    latencies: Latencies | None = None  # None if no voxel responds clearly on its own
    mixed: bool = False  # whether the shape is a compromise between voxels that differ widely
    rival_peak: float | None = None  # of a shape that fits about as well, with other effects
    n_animals: int | None = None  # if it is a study's


@dataclass(frozen=True)
class Responding:
    """The voxels of an animal that respond most, and its tests of whether anything does."""

    evidence: Evidence  # of those voxels
    count: int  # of them, before any thinning
    focal: float  # the p-value of the strongest voxel, times the number of voxels
    diffuse: Floats  # at each peak, the z of the mean F ratio of all voxels
    length: float  # of the path over those peaks
    firmness: float  # the evidence for the response, as a squared z

    @classmethod
    def of(
        cls, evidence: Evidence, scan: Scan, pvalues: Floats, means: _MeanRatios
    ) -> "Responding":
        places = _responding(pvalues)
        own, squares = evidence.take(places), special.ndtri(pvalues[places] / 2) ** 2
        firmness = effective_count(own.null_scores) * float(squares.mean())
        ratios, *dofs = means
        diffuse = -special.ndtri(np.clip(special.fdtrc(*dofs, ratios), 1e-300, 1 - 1e-9))
        focal = float(pvalues.min() * pvalues.size)
        return cls(own, places.size, focal, diffuse, scan.length, firmness)

    def thinned(self, most: int) -> "Responding":
        stride = -(-self.count // most)
        return replace(self, evidence=self.evidence.take(np.arange(0, self.count, stride)))


def _mean_ratios(evidence: Evidence, scan: Scan) -> _MeanRatios:
    count, level_dof = effective_count(evidence.null_scores), np.maximum(scan.dof, 5.0)
    # The mean of many F ratios has the mean of one, and far more degrees of freedom.
    ratios = scan.ratios.mean(axis=1, dtype=np.float64)
    ratios *= (1 - 2 / level_dof) / (1 - 2 / (count * level_dof))
    return ratios, min(count * scan.rank, _MOST_DOF), count * level_dof


def _pvalue_of_any(scan: Scan, focal: float, means: _MeanRatios) -> float:
    """Combine the test of the strongest voxel with that of the mean over all of them."""
    ratios, dof, level_dof = means
    best = int(np.argmax(scan.ratios.mean(axis=1, dtype=np.float64)))
    ratio = ratios[best]
    diffuse = special.fdtrc(dof, level_dof[best], ratio)
    diffuse *= tube_factor(dof * max(ratio - 1, 0) ** 2 / ratio + 1, scan.length)
    return float(min(2 * focal, 2 * diffuse, 1.0))


def _responding(pvalues: Floats) -> Indices:
    """Return the strongest voxels: as many as say most about the shape, beyond their own noise."""
    order = np.argsort(pvalues, kind="stable")
    counts = np.arange(1, order.size + 1)
    excess = np.maximum(np.cumsum(2 * np.log((counts - 0.5) / order.size / pvalues[order])), 0)
    return np.sort(order[: np.argmax(excess**2 / (excess + 2 * counts)) + 1])


def _best_shape(objective: Objective, *, undershoot: bool = True) -> tuple[Shape, list[str]]:
    """Fit the peak, then each further feature if it gains enough. Name the parameters fitted."""
    best = climb(objective, objective.start, ["peak"])
    free = ["peak"]
    wider = climb(objective, best, ["peak", "sharpness"])
    late = replace(wider, onset=0.4, sharpness=max(wider.sharpness / 3, 1.0))
    late = climb(objective, late, ["peak", "sharpness", "onset"])
    if objective(late) > max(objective(wider), objective(best) + _WIDTH_GAIN) + _WIDTH_GAIN:
        best, wider, free = late, late, ["peak", "sharpness", "onset"]
    elif objective(wider) > objective(best) + _WIDTH_GAIN:
        best, free = wider, ["peak", "sharpness"]
    if not undershoot:
        return best, free
    everything = [*dict.fromkeys([*free, "sharpness"]), "undershoot", "trough"]
    starts = [replace(wider, undershoot=0.15, trough=trough) for trough in (5.0, 10.0)]
    full = max((climb(objective, start, everything) for start in starts), key=objective)
    if objective(full) > objective(wider) * (1 + _UNDERSHOOT_SHARE) + _UNDERSHOOT_GAIN:
        return full, everything
    return best, free


def fit_shape(evidence: Evidence) -> Shape:
    """Return the shape of voxels that are already known to respond."""
    return _best_shape(Objective.of(evidence))[0]


def selection_of(
    objective: Objective,
    shape: Shape,
    free: Sequence[str],
    rivals: Sequence[Rival],
    conditions: Sequence[str],
    n_runs: float,
    length: float,
    firmness: float,
) -> Selection:
    """Return what the p-values of an animal with `n_runs` must allow for."""
    # The time of the trough changes so little that it does not count as a further search.
    n, n_parameters = len(conditions), len(set(free) - {"trough"})
    # All runs share the error in the shape, but their variances will be added as independent.
    return Selection(
        search=Search(length, n_parameters, firmness),
        conditions=tuple(conditions),
        slopes=objective.slopes(shape, free)[:, :n, :n] * np.sqrt(n_runs),
        rivals=np.reshape([rival.effects[:n, :n] for rival in rivals], (len(rivals), n, n)),
        delta_chi2=np.array([rival.delta_chi2 for rival in rivals]) / n_runs,
    )


def close_rival(rivals: Sequence[Rival]) -> float | None:
    """Return the peak of the nearest rival that is worth a warning."""
    close = [r for r in rivals if r.delta_chi2 < _CLOSE_DELTA_CHI2 and r.share > _CLOSE_SHARE]
    return min(close, key=lambda rival: rival.delta_chi2).peak if close else None


def learn(evidence: Evidence, conditions: Sequence[str]) -> tuple[Learned, Responding]:
    """Learn the response. `conditions` name those of the evidence; none, if they were merged."""
    scan = evidence.scan(Shape(), N_PEAKS)
    pvalues, means = scan.pvalues(), _mean_ratios(evidence, scan)
    responding = Responding.of(evidence, scan, pvalues, means)
    focal = responding.focal
    pvalue = focal if pvalues.size == 1 else _pvalue_of_any(scan, focal, means)
    if not pvalue < LEVEL:
        return Learned(Shape(), pvalue), responding
    objective = Objective.of(responding.evidence)
    shape, free = _best_shape(objective)
    latencies = Latencies.of(evidence, shape)
    if latencies and shape.undershoot and not latencies.shape.undershoot:
        # A mix of early and late voxels passed for an undershoot that none of them has.
        shape, free = _best_shape(objective, undershoot=False)
    mixed = latencies is not None and latencies.missed_share(shape) > _MOST_MISSED
    if latencies and mixed:
        shape, free = latencies.compromise(), ["peak", "sharpness"]
    rivals = objective.rivals(shape)
    learned = Learned(
        shape,
        pvalue,
        n_voxels=responding.count,
        fitted=tuple("width" if name == "sharpness" else name for name in free if name != "trough"),
        selection=selection_of(
            objective,
            shape,
            free,
            rivals,
            conditions,
            evidence.n_runs,
            scan.length,
            responding.firmness,
        ),
        latencies=latencies,
        mixed=mixed,
        rival_peak=close_rival(rivals),
    )
    return learned, responding
