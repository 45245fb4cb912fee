"""An animal's runs added up, and how well each response explains each of its voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.contrasts.selection import tube_factor
from fusiglm.core.errors import InputError
from fusiglm.core.response.family import Shape, coefficients_by_peak, peak_grid, splines
from fusiglm.core.response.probe import N_NULL_DIRECTIONS
from fusiglm.core.response.scores import LEVEL_PEAKS, Scores

_VOXELS_AT_ONCE = 1024
# A ratio with fewer degrees of freedom than this has no variance to speak of.
_FEWEST_DOF = 5.0


def _variance_of_t(dof: Floats) -> Floats:
    return 1 + 2 / (np.maximum(dof, _FEWEST_DOF) - 2)


def contracted(grams: Floats, left: Floats, right: Floats) -> Floats:
    """Return `(..., conditions, conditions)` products of the regressors of two responses."""
    return (grams @ right).swapaxes(-1, -2) @ left


def _pairwise(gram: Floats, left: Floats, right: Floats) -> Floats:
    """Do the same for each row of `left` with that row of `right`."""
    return np.einsum("cidp,pi->pcd", gram @ right.T, left)


def _whitening(grams: Floats) -> Floats:
    """Return matrices that make products with regressors independent; zero rows where none is."""
    values, vectors = np.linalg.eigh(grams)
    real = values > 1e-9 * np.maximum(values[..., -1:], np.finfo(float).tiny)
    return (vectors / np.sqrt(np.where(real, values, np.inf))[..., None, :]).mT


@dataclass(frozen=True)
class Panel:
    """Voxels that are on the same clock in every run, so that they share their regressors."""

    places: Indices  # in the arrays of the evidence
    gram: Floats
    dof: Floats


@dataclass(frozen=True)
class Scan:
    """One shape tried at many peaks, in every voxel."""

    peaks: Floats
    explained: Array  # (peaks, voxels): sums of squares
    levels: Array  # (peaks, voxels): what noise alone gives per condition
    dof: Floats  # (peaks,)
    rank: int
    length: float  # of the path that the regressors take over a sphere as the peak grows

    @property
    def ratios(self) -> Array:
        """The F ratio of each peak and voxel."""
        return self.explained / self.levels / self.rank

    def pvalues(self) -> Floats:
        """Return each voxel's p-value for a response at any peak."""
        ratios = self.ratios
        best, largest = ratios.argmax(axis=0), ratios.max(axis=0).astype(np.float64)
        plain = special.fdtrc(self.rank, self.dof[best], largest)
        return np.clip(plain * tube_factor(self.rank * largest, self.length), 1e-300, 1.0)


@dataclass(frozen=True)
class Evidence:
    """The scores of the voxels that all of an animal's runs have, added over those runs."""

    voxels: Indices
    panels: list[Panel]
    products: Array
    levels: Array
    null_scores: Array
    n_runs: int

    @classmethod
    def side_by_side(cls, parts: Sequence["Evidence"], sizes: Sequence[int]) -> "Evidence":
        """Join the evidence of grids of these sizes, and number their voxels through."""
        if len(parts) == 1:
            return parts[0]
        starts, places = np.cumsum([0, *sizes]), np.cumsum([0, *(p.voxels.size for p in parts)])
        return cls(
            voxels=np.hstack([part.voxels + starts[n] for n, part in enumerate(parts)]),
            panels=[
                replace(panel, places=panel.places + places[n])
                for n, part in enumerate(parts)
                for panel in part.panels
            ],
            products=np.concatenate([part.products for part in parts], axis=2),
            levels=np.hstack([part.levels for part in parts]),
            null_scores=np.hstack([part.null_scores for part in parts]),
            n_runs=round(np.mean([part.n_runs for part in parts])),
        )

    def take(self, places: Indices) -> "Evidence":
        """Return the evidence of some voxels, given by ascending place."""
        panels = [replace(p, places=np.flatnonzero(np.isin(places, p.places))) for p in self.panels]
        return replace(
            self,
            voxels=self.voxels[places],
            panels=[panel for panel in panels if panel.places.size],
            products=self.products[:, :, places],
            levels=self.levels[:, places],
            null_scores=self.null_scores[:, places],
        )

    def _effects(self, shape: Shape) -> Floats:
        """Return `(conditions, voxels)` effects, decorrelated and in units of their error."""
        kernel, effects = shape.coefficients(), np.zeros((len(self.products), self.voxels.size))
        for panel in self.panels:
            mix = _whitening(contracted(panel.gram, kernel, kernel))
            effects[:, panel.places] = mix @ (kernel @ self.products[:, :, panel.places])
        return effects

    def explained(self, shape: Shape) -> Floats:
        return np.sum(self._effects(shape) ** 2, axis=0)

    def worth(self, shape: Shape, weights: Floats) -> float:
        """Return the factor that turns a gain in weighted sums of squares into a chi-squared.

        What moves the fitted shape is the voxels' noise, added up in proportion to their effects.
        The null scores, added up alike, show how much larger shared noise makes that sum.
        """
        effects = self._effects(shape)
        sizes = np.sum(effects**2, axis=0)
        together = np.sum((self.null_scores @ (weights * effects).T) ** 2, axis=1)
        alone = self.null_scores**2 @ (weights**2 * sizes)
        # The first null directions are the nearest in frequency, where more noise may be shared.
        inflation = max(
            together[:n].sum() / alone[:n].sum()
            for n in (N_NULL_DIRECTIONS // 3, N_NULL_DIRECTIONS)
        )
        return float(weights @ sizes / (weights**2 @ sizes) / max(inflation, 1.0))

    def scan(self, shape: Shape, count: int) -> Scan:
        peaks, kernels = peak_grid(count), coefficients_by_peak(replace(shape, peak=1.0), count)
        explained = np.empty((count, self.voxels.size), np.float32)
        lengths, ranks = [], []
        for panel in self.panels:
            mixes = _whitening(_pairwise(panel.gram, kernels, kernels))
            for start in range(0, panel.places.size, _VOXELS_AT_ONCE):
                places = panel.places[start : start + _VOXELS_AT_ONCE]
                products = kernels @ self.products[:, :, places]
                explained[:, places] = np.sum((mixes @ products.swapaxes(0, 1)) ** 2, axis=1)
            ranks.append(max(int(mixes.any(axis=2).sum(axis=1).max()), 1))
            # Neighbouring peaks' regressors span spaces at a small angle to each other.
            overlaps = mixes[:-1] @ _pairwise(panel.gram, kernels[:-1], kernels[1:]) @ mixes[1:].mT
            cosines = np.sqrt(np.minimum(np.sum(overlaps**2, axis=(1, 2)) / ranks[-1], 1.0))
            lengths.append(float(np.arccos(cosines[cosines > 0]).sum()))
        between = np.array(
            [np.interp(np.log(peaks), np.log(LEVEL_PEAKS), row) for row in np.eye(LEVEL_PEAKS.size)]
        ).T
        levels = between.astype(np.float32) @ self.levels
        dof = between @ np.mean([panel.dof for panel in self.panels], axis=0)
        return Scan(peaks, explained, levels, dof, max(ranks), max(lengths))


class Tally:
    """Adds up runs as they come, so that only one is in memory at a time."""

    def __init__(self, n_conditions: int, n_voxels: int) -> None:
        self.products = np.zeros((n_conditions, len(splines()), n_voxels), np.float32)
        self.levels = np.zeros((LEVEL_PEAKS.size, n_voxels), np.float32)
        self.null_scores = np.zeros((N_NULL_DIRECTIONS, n_voxels), np.float32)
        self.clocks: list[Array] = []  # for each run, each voxel's clock; -1 if it has none
        self.grams: list[list[Floats]] = []
        self.dofs: list[list[Floats]] = []

    def add(self, run: Sequence[Scores]) -> None:
        clocks = np.full(self.levels.shape[1], -1, np.int32)
        for number, scores in enumerate(run):
            clocks[scores.voxels] = number
            self.products[:, :, scores.voxels] += scores.products
            self.levels[:, scores.voxels] += scores.levels * _variance_of_t(scores.dof)[:, None]
            self.null_scores[:, scores.voxels] += scores.null_scores
        self.clocks.append(clocks)
        self.grams.append([scores.gram for scores in run])
        self.dofs.append([scores.dof for scores in run])

    def evidence(self) -> Evidence:
        clocks, n_runs = np.array(self.clocks), len(self.clocks)
        voxels = np.flatnonzero((clocks >= 0).all(axis=0))
        if not voxels.size:
            raise InputError(
                "no voxel holds a signal in all the runs, so no response can be learned. "
                "Check the recordings and their masks."
            )
        patterns, owner = np.unique(clocks[:, voxels], axis=1, return_inverse=True)
        panels, levels = [], self.levels[:, voxels] / n_runs
        for number, pattern in enumerate(patterns.T):
            gram = np.sum([own[n] for own, n in zip(self.grams, pattern, strict=True)], axis=0)
            dof = np.sum([own[n] for own, n in zip(self.dofs, pattern, strict=True)], axis=0)
            places = np.flatnonzero(owner.ravel() == number)
            # A sum of t values varies more than one t with all their degrees of freedom.
            levels[:, places] /= _variance_of_t(dof)[:, None]
            panels.append(Panel(places, gram, dof))
        products, null_scores = self.products[:, :, voxels], self.null_scores[:, voxels]
        return Evidence(voxels, panels, products, levels, null_scores, n_runs)
