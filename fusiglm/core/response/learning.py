"""The one response that best explains an animal's responding voxels.

Whether anything responds is tested first. If nothing does, the response is not chosen by the data
at all, which keeps pure noise from being fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.selection import Search, Selection, tube_factor
from fusiglm.core.response.evidence import Evidence, Scan
from fusiglm.core.response.family import Shape
from fusiglm.core.response.latency import Latencies
from fusiglm.core.response.objective import N_PEAKS, Objective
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


def _pvalue_of_any(evidence: Evidence, scan: Scan, pvalues: Floats) -> float:
    """Combine the test of the strongest voxel with that of the mean over all of them."""
    focal = pvalues.min() * pvalues.size
    if pvalues.size == 1:
        return float(focal)
    means = scan.ratios.mean(axis=1, dtype=np.float64)
    best, count = int(np.argmax(means)), effective_count(evidence.null_scores)
    dof, level_dof = min(count * scan.rank, _MOST_DOF), max(scan.dof[best], 5.0)
    # The mean of many F ratios has the mean of one, and far more degrees of freedom.
    ratio = means[best] * (1 - 2 / level_dof) / (1 - 2 / (count * level_dof))
    diffuse = special.fdtrc(dof, count * level_dof, ratio)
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
    best = objective.climbed(objective.start, ["peak"])
    free = ["peak"]
    wider = objective.climbed(best, ["peak", "sharpness"])
    late = replace(wider, onset=0.4, sharpness=max(wider.sharpness / 3, 1.0))
    late = objective.climbed(late, ["peak", "sharpness", "onset"])
    if objective(late) > max(objective(wider), objective(best) + _WIDTH_GAIN) + _WIDTH_GAIN:
        best, wider, free = late, late, ["peak", "sharpness", "onset"]
    elif objective(wider) > objective(best) + _WIDTH_GAIN:
        best, free = wider, ["peak", "sharpness"]
    if not undershoot:
        return best, free
    everything = [*dict.fromkeys([*free, "sharpness"]), "undershoot", "trough"]
    starts = [replace(wider, undershoot=0.15, trough=trough) for trough in (5.0, 10.0)]
    full = max((objective.climbed(start, everything) for start in starts), key=objective)
    if objective(full) > objective(wider) * (1 + _UNDERSHOOT_SHARE) + _UNDERSHOOT_GAIN:
        return full, everything
    return best, free


def fit_shape(evidence: Evidence) -> Shape:
    """Return the shape of voxels that are already known to respond."""
    return _best_shape(Objective(evidence))[0]


def learn(evidence: Evidence, conditions: Sequence[str]) -> Learned:
    """Learn the response. `conditions` name those of the evidence; none, if they were merged."""
    scan = evidence.scan(Shape(), N_PEAKS)
    pvalues = scan.pvalues()
    pvalue = _pvalue_of_any(evidence, scan, pvalues)
    if not pvalue < LEVEL:
        return Learned(Shape(), pvalue)
    places = _responding(pvalues)
    responding = evidence.take(places)
    objective = Objective(responding)
    shape, free = _best_shape(objective)
    latencies = Latencies.of(evidence, shape)
    if latencies and shape.undershoot and not latencies.shape.undershoot:
        # A mix of early and late voxels passed for an undershoot that none of them has.
        shape, free = _best_shape(objective, undershoot=False)
    mixed = latencies is not None and latencies.missed_share(shape) > _MOST_MISSED
    if latencies and mixed:
        shape, free = latencies.compromise(), ["peak", "sharpness"]
    squares = special.ndtri(pvalues[places] / 2) ** 2
    # The time of the trough changes so little that it does not count as a further search.
    fitted = tuple("width" if name == "sharpness" else name for name in free if name != "trough")
    search = Search(
        scan.length, len(fitted), effective_count(responding.null_scores) * float(squares.mean())
    )
    rivals, n = objective.rivals(shape), len(conditions)
    # All runs share the error in the shape, but their variances will be added as independent.
    selection = Selection(
        search=search,
        conditions=tuple(conditions),
        slopes=objective.slopes(shape, free)[:, :n, :n] * np.sqrt(evidence.n_runs),
        rivals=np.reshape([rival.effects[:n, :n] for rival in rivals], (len(rivals), n, n)),
        delta_chi2=np.array([rival.delta_chi2 for rival in rivals]) / evidence.n_runs,
    )
    close = [r for r in rivals if r.delta_chi2 < _CLOSE_DELTA_CHI2 and r.share > _CLOSE_SHARE]
    return Learned(
        shape,
        pvalue,
        n_voxels=places.size,
        fitted=fitted,
        selection=selection,
        latencies=latencies,
        mixed=mixed,
        rival_peak=min(close, key=lambda rival: rival.delta_chi2).peak if close else None,
    )
