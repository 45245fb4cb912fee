"""The one response that best explains an animal's responding voxels.

Whether anything responds is tested first. If nothing does, the response is not chosen by the data
at all, which keeps pure noise from being fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.contrasts.selection import Search, Selection, tube_factor
from fusiglm.core.response.evidence import Evidence, Scan, contracted
from fusiglm.core.response.family import EARLIEST, LATEST, Shape
from fusiglm.core.response.probe import effective_count

# How often pure noise may pass for a response.
LEVEL = 0.01
_N_PEAKS = 25
# A noise level is only good to a few percent, so a mean over voxels has no more dof than this.
_MOST_DOF = 300
_BOUNDS = {
    "peak": (EARLIEST, LATEST),
    "sharpness": (0.7, 14.0),
    "onset": (0.0, 0.7),
    "undershoot": (0.0, 0.6),
    "trough": (3.0, 14.0),
}
# The gain in chi-squared that a width or an onset must bring. In simulation, shared noise made
# chance gains up to half as large again, so this is passed by chance in about 1% of animals.
_WIDTH_GAIN = 9.0
# An undershoot changes the scale of every effect, so it needs more, and also a share of the whole.
# In simulation, SPM's undershoot gained 2%, and slow noise that voxels share up to 0.4%.
_UNDERSHOOT_GAIN, _UNDERSHOOT_SHARE = 20.0, 0.005
# A voxel whose response is this many times its noise variance, a t near 8, has half the weight.
_HALF_WEIGHT = 60.0


@dataclass(frozen=True)
class Learned:
    shape: Shape
    pvalue: float  # of the test of any response
    n_voxels: int = 0  # that the shape was fitted to
    fitted: tuple[str, ...] = ()  # which of peak, width, onset and undershoot the data gave
    selection: Selection | None = None  # None if nothing responds


def _pvalue_of_any(evidence: Evidence, scan: Scan, pvalues: Floats) -> float:
    """Combine the test of the strongest voxel with that of the mean over all of them."""
    focal = pvalues.min() * pvalues.size
    if pvalues.size == 1:
        return float(focal)
    means = scan.ratios.mean(axis=1, dtype=np.float64)
    best, count = int(np.argmax(means)), effective_count(evidence.shams)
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


def tempered(squares: Array) -> Floats:
    """Return weights that keep a few vessels with vast responses from deciding for all voxels."""
    return np.asarray(1 / (1 + squares / _HALF_WEIGHT), np.float64)


class _Objective:
    """The sum of squares that a shape explains in some voxels, with each voxel's own effects."""

    def __init__(self, evidence: Evidence) -> None:
        scan = evidence.scan(Shape(), _N_PEAKS)
        grams, scatters, weights = [], [], tempered(scan.explained.max(axis=0))
        self.start = Shape(peak=float(scan.peaks[np.argmax(scan.explained @ weights)]))
        self.worth = evidence.worth(self.start, weights)
        for panel in evidence.panels:
            products = evidence.products[:, :, panel.places] * np.sqrt(weights[panel.places])
            flat = products.reshape(-1, panel.places.size)
            grams.append(panel.gram)
            scatters.append((flat @ flat.T).reshape(panel.gram.shape))
        self.grams, self.scatters = np.array(grams), np.array(scatters)

    def _inverse(self, kernel: Floats) -> Floats:
        grams = contracted(self.grams, kernel, kernel)
        # The ridge stands in for a condition that is empty, or the same as another.
        ridge = 1e-10 * np.trace(grams, axis1=1, axis2=2) + np.finfo(float).tiny
        return np.linalg.inv(grams + ridge[:, None, None] * np.eye(grams.shape[1]))

    def __call__(self, shape: Shape) -> float:
        kernel = shape.coefficients()
        explained = self._inverse(kernel) * contracted(self.scatters, kernel, kernel)
        return float(explained.sum() * self.worth)

    def climbed(self, start: Shape, free: Sequence[str]) -> Shape:
        from scipy.optimize import minimize

        # With log(1 + x), every parameter is on about one scale, and zero is allowed.
        def shape_at(point: Floats) -> Shape:
            return replace(start, **dict(zip(free, np.expm1(point).tolist(), strict=True)))

        height = self(start)
        found = minimize(
            lambda point: 100 * (1 - self(shape_at(point)) / height),
            np.log1p([getattr(start, name) for name in free]),
            method="L-BFGS-B",
            bounds=np.log1p([_BOUNDS[name] for name in free]),
            options={"eps": 1e-6, "ftol": 1e-6},
        )
        # Rounding keeps the last digits of the sums from showing in the response.
        return replace(start, **dict(zip(free, np.expm1(found.x).round(3).tolist(), strict=True)))

    def slopes(self, shape: Shape, free: Sequence[str]) -> Floats:
        """Return how the effects move with one standard error of each independent parameter."""
        kernel, changes = shape.coefficients(), []
        for name in free:
            value = getattr(shape, name)
            step = 1e-4 * (1 + value)
            changes.append((replace(shape, **{name: value + step}).coefficients() - kernel) * 1e4)
        inverse = self._inverse(kernel)
        effects = inverse @ contracted(self.scatters, kernel, kernel) @ inverse
        crossed = [contracted(self.grams, kernel, change) for change in changes]
        moves = np.array([inverse @ each for each in crossed])
        # The identity stands for the parameters' bounds, where the data say little.
        information = np.eye(len(free))
        for i, j in np.ndindex(information.shape):
            beyond = contracted(self.grams, changes[i], changes[j]) - crossed[i].mT @ moves[j]
            information[i, j] += self.worth * np.sum(beyond * effects)
        errors = np.linalg.inv(np.linalg.cholesky((information + information.T) / 2))
        return np.tensordot(errors, moves.mean(axis=1), 1)


def _best_shape(objective: _Objective) -> tuple[Shape, list[str]]:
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
    everything = [*dict.fromkeys([*free, "sharpness"]), "undershoot", "trough"]
    starts = [replace(wider, undershoot=0.15, trough=trough) for trough in (5.0, 10.0)]
    full = max((objective.climbed(start, everything) for start in starts), key=objective)
    if objective(full) > objective(wider) * (1 + _UNDERSHOOT_SHARE) + _UNDERSHOOT_GAIN:
        return full, everything
    return best, free


def fit_shape(evidence: Evidence) -> Shape:
    """Return the shape of voxels that are already known to respond."""
    return _best_shape(_Objective(evidence))[0]


def learn(evidence: Evidence, conditions: Sequence[str]) -> Learned:
    """Learn the response. `conditions` name those of the evidence; none, if they were merged."""
    scan = evidence.scan(Shape(), _N_PEAKS)
    pvalues = scan.pvalues()
    pvalue = _pvalue_of_any(evidence, scan, pvalues)
    if not pvalue < LEVEL:
        return Learned(Shape(), pvalue)
    places = _responding(pvalues)
    responding = evidence.take(places)
    objective = _Objective(responding)
    shape, free = _best_shape(objective)
    squares = special.ndtri(pvalues[places] / 2) ** 2
    # The time of the trough changes so little that it does not count as a further search.
    fitted = tuple("width" if name == "sharpness" else name for name in free if name != "trough")
    search = Search(
        scan.length, len(fitted), effective_count(responding.shams) * float(squares.mean())
    )
    # All runs share the error in the shape, but their variances will be added as independent.
    slopes = objective.slopes(shape, free) * np.sqrt(evidence.n_runs)
    slopes = slopes[:, : len(conditions), : len(conditions)]
    return Learned(shape, pvalue, places.size, fitted, Selection(search, (*conditions,), slopes))
