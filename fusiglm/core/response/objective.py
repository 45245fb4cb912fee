"""How well any one shape explains an animal's responding voxels, and how firmly they choose it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.numerics.basis import with_ridge
from fusiglm.core.response.evidence import Evidence, contracted
from fusiglm.core.response.family import EARLIEST, LATEST, Shape, peak_grid

N_PEAKS = 25
_BOUNDS = {
    "peak": (EARLIEST, LATEST),
    "sharpness": (0.7, 14.0),
    "onset": (0.0, 0.7),
    "undershoot": (0.0, 0.6),
    "trough": (3.0, 14.0),
}
# A voxel whose response is this many times its noise variance, a t near 8, has half the weight.
_HALF_WEIGHT = 60.0
# A rival's effects have less than this correlation with those of the shape that was chosen. With
# a larger delta chi-squared it could only lower a z that is above five.
_MOST_ALIKE, _LARGEST_DELTA_CHI2 = 0.85, 25.0


@dataclass(frozen=True)
class Rival:
    peak: float
    delta_chi2: float  # how much worse it fits, as a chi-squared
    share: float  # what it explains, over what the chosen shape does
    effects: Floats  # the matrix from the chosen shape's effects to its own


def tempered(squares: Array) -> Floats:
    """Return weights that keep a few vessels with vast responses from deciding for all voxels."""
    return np.asarray(1 / (1 + squares / _HALF_WEIGHT), np.float64)


def climb(
    objective: Callable[[Shape], float], start: Shape, free: Sequence[str], *, tails: bool = False
) -> Shape:
    """Maximise over the `free` parameters. With `tails`, the undershoot may be negative."""
    from scipy.optimize import minimize

    # With log(1 + x), every parameter is on about one scale, and zero is allowed.
    def shape_at(point: Floats) -> Shape:
        return replace(start, **dict(zip(free, np.expm1(point).tolist(), strict=True)))

    height, bounds = objective(start), _BOUNDS | ({"undershoot": (-0.6, 0.6)} if tails else {})
    found = minimize(
        lambda point: 100 * (height - objective(shape_at(point))) / abs(height),
        np.log1p([getattr(start, name) for name in free]),
        method="L-BFGS-B",
        bounds=np.log1p([bounds[name] for name in free]),
        options={"eps": 1e-6, "ftol": 1e-6},
    )
    # Rounding keeps the last digits of the sums from showing in the response.
    return replace(start, **dict(zip(free, np.expm1(found.x).round(3).tolist(), strict=True)))


@dataclass(frozen=True)
class Objective:
    """The sum of squares that a shape explains in some voxels, with each voxel's own effects."""

    grams: Floats  # one for each panel
    scatters: Floats  # the outer products of its voxels' weighted products
    worth: float  # what turns a gain into a chi-squared
    start: Shape

    @classmethod
    def of(cls, evidence: Evidence) -> "Objective":
        scan = evidence.scan(Shape(), N_PEAKS)
        scatters, weights = [], tempered(scan.explained.max(axis=0))
        start = Shape(peak=float(scan.peaks[np.argmax(scan.explained @ weights)]))
        for panel in evidence.panels:
            products = evidence.products[:, :, panel.places] * np.sqrt(weights[panel.places])
            flat = products.reshape(-1, panel.places.size)
            scatters.append((flat @ flat.T).reshape(panel.gram.shape))
        grams = np.array([panel.gram for panel in evidence.panels])
        return cls(grams, np.array(scatters), evidence.worth(start, weights), start)

    @classmethod
    def summed(cls, parts: Sequence["Objective"], weights: Floats) -> "Objective":
        scatters = [own.scatters * own.worth * w for own, w in zip(parts, weights, strict=True)]
        total = cls(np.vstack([own.grams for own in parts]), np.vstack(scatters), 1.0, Shape())
        return replace(total, start=max(Shape().at_peaks(peak_grid(N_PEAKS)), key=total))

    def _inverse(self, kernel: Floats) -> Floats:
        grams = with_ridge(contracted(self.grams, kernel, kernel))
        return np.asarray(np.linalg.inv(grams), np.float64)

    def __call__(self, shape: Shape) -> float:
        kernel = shape.coefficients()
        explained = self._inverse(kernel) * contracted(self.scatters, kernel, kernel)
        return float(explained.sum() * self.worth)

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

    def rivals(self, shape: Shape) -> list[Rival]:
        """Return the other peaks that fit nearly as well, with other conditions or another sign."""
        kernel, height, found = shape.coefficients(), self(shape), []
        inverse = self._inverse(kernel)
        effects = np.sum(inverse @ contracted(self.scatters, kernel, kernel) @ inverse, axis=0)
        for other in shape.at_peaks(peak_grid(N_PEAKS)):
            delta_chi2 = max(height - self(other), 0.0)
            if delta_chi2 > _LARGEST_DELTA_CHI2:
                continue
            own = other.coefficients()
            moves = np.mean(self._inverse(own) @ contracted(self.grams, own, kernel), axis=0)
            sizes = np.trace(effects) * np.trace(moves @ effects @ moves.T)
            if np.trace(moves @ effects) < _MOST_ALIKE * np.sqrt(sizes):
                # In units of the chosen shape's standard errors, since those are what a fit has.
                scale = np.sqrt(self._energy(own) / self._energy(kernel))
                found.append(Rival(other.peak, delta_chi2, 1 - delta_chi2 / height, scale * moves))
        return found

    def _energy(self, kernel: Floats) -> float:
        return float(np.einsum("pcc->", contracted(self.grams, kernel, kernel)))
