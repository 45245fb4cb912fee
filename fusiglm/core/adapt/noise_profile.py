"""The time course of noise whose size follows the task, as when an animal moves.

The log of the noise's standard deviation is a sum of the conditions' columns, with leads and lags
if those fit better. It is fitted to residuals that are averaged over about a second and then
whitened, so that it describes the noise at the frequencies where responses lie.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.flexible import shifted
from fusiglm.core.noise.autoregression import yule_walker
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.preparation.slice_group import SliceGroup

_BIN_SECONDS, _ORDER = 1.0, 4
_SLOWER = (3, 3, 5)  # the bins that are averaged for each look at the slow noise
_SHIFTS = (-3.0, -2.0, -1.0, 1.5, 4.0)
_MOST_APART = 4
# Taken to be in the noise, so that whitening does not blow up a filter's stopband.
_WHITE_FLOOR = 0.02
# How often steady noise may pass for unsteady.
LEVEL = 0.01
_FEWEST_BINS = 60
# The baselines of many segments leave less than this share of a design's entries non-zero.
_SPARSE_SHARE = 0.1


def _binned(values: Floats, width: int) -> Floats:
    count = len(values) // width
    return values[: count * width].reshape(count, width, *values.shape[1:]).mean(axis=1)


def _binning(weights: Floats, width: int) -> sparse.csr_array:
    """Return the matrix that weights the frames, and then averages them in bins."""
    starts = np.arange(0, weights.size + 1, width)
    entries = weights[: starts[-1]] / width, np.arange(starts[-1]), starts
    return sparse.csr_array(entries, (starts.size - 1, weights.size))


@dataclass(frozen=True)
class _Innovations:
    """Takes `(frames, voxels)` values to squared residuals that are independent if steady."""

    width: int
    rows: Indices  # the bins that are used
    whitening: sparse.csr_array  # from frames to those bins
    fitted: Floats  # orthonormal

    @classmethod
    def of(
        cls, sample: Floats, columns: Any, skipped: Floats, weights: Floats, width: int
    ) -> "_Innovations":
        """`columns` may be sparse. `skipped` counts the frames missing just before each one."""
        binning = _binning(weights, width)
        design, data = binning @ columns, binning @ sample
        mix = orthonormal_mix(design)
        left = data - design @ (mix @ (mix.T @ (design.T @ data)))
        left /= np.maximum(left.std(axis=0), np.finfo(float).tiny)
        lagged = [np.vdot(left[lag:], left[: len(left) - lag]) for lag in range(_ORDER + 1)]
        lagged[0] *= 1 + _WHITE_FLOOR
        taps = np.r_[1, -yule_walker(np.array(lagged)[:, None])[:, 0]]
        # Across a gap the noise seems to leap, and gaps often follow the task.
        gaps = _binned(skipped, width) >= 0.5
        rows = np.flatnonzero(np.convolve(gaps, np.ones(3))[: gaps.size] == 0)
        rows = rows[rows >= _ORDER]
        filtering = sparse.diags_array(taps, offsets=-np.arange(taps.size), shape=[gaps.size] * 2)
        whitening = filtering.tocsr()[rows] @ binning
        white = whitening @ columns
        return cls(width, rows, whitening, white @ orthonormal_mix(white))

    @cached_property
    def free(self) -> Floats:
        return np.maximum(1 - np.einsum("bc,bc->b", self.fitted, self.fitted), 0.0)

    def per_bin(self, columns: Floats) -> Floats:
        return _binned(columns, self.width)[self.rows]

    @np.errstate(all="ignore")
    def squares(self, values: Floats) -> Floats:
        """Each voxel's are scaled to a mean of one. What leverage takes is given back."""
        white = self.whitening @ values
        squares = (white - self.fitted @ (self.fitted.T @ white)) ** 2
        squares += np.outer(1 - self.free, squares.sum(axis=0) / self.free.sum())
        return np.nan_to_num(squares / squares.mean(axis=0), nan=1.0)


def fit_log_scale(squares: Floats, columns: Floats) -> Floats:
    """Fit the log of the root of `(bins,)` squares, as gamma variables, by Fisher scoring."""
    design = np.c_[np.ones(len(columns)), columns]
    solver, coefficients = np.linalg.pinv(design, 1e-4), np.zeros(design.shape[1])
    for _ in range(10):
        step = solver @ (squares * np.exp(-2 * design @ coefficients) - 1) / 2
        coefficients += step / max(np.abs(design @ step).max() / 0.5, 1.0)
    return coefficients[1:]


def _pvalue(squares: Floats, given: Floats, tested: Floats) -> float:
    """Test whether some columns explain the size of the residuals, beyond those given."""
    sizes, ones = np.sqrt(squares), np.ones(len(squares))
    fewer, more = (x @ orthonormal_mix(x) for x in (np.c_[ones, given], np.c_[ones, given, tested]))
    left = sizes - more @ (more.T @ sizes)
    count, dof = more.shape[1] - fewer.shape[1], len(sizes) - more.shape[1]
    if not count or not left.any():
        return 1.0
    gain = np.sum((more.T @ sizes) ** 2) - np.sum((fewer.T @ sizes) ** 2)
    # Filtered or bursty noise makes neighbouring sizes alike, so that they count as fewer.
    alike = 1 + 2 * max(sum(left[lag:] @ left[:-lag] for lag in (1, 2)) / (left @ left), 0.0)
    return float(special.fdtrc(count, dof, max(gain, 0) / count / (left @ left / dof) / alike))


def fast_squares(group: SliceGroup, sample: Floats) -> Floats:
    """Return the mean squared second difference of residuals, at all frames but the outer two."""
    squares = np.diff(group.beyond_responses(sample), 2, axis=0) ** 2
    return np.mean(squares / np.maximum(squares.mean(axis=0), np.finfo(float).tiny), axis=1)


def is_testable(group: SliceGroup) -> bool:
    n_frames, step = group.series.frames.size, group.clock.step
    return bool(group.responses.main.size) and n_frames * min(step, _BIN_SECONDS) > _FEWEST_BINS


class NoiseProfiles:
    """The time courses that the size of a slice group's noise may follow."""

    def __init__(self, group: SliceGroup, trial_starts: Indices) -> None:
        self.group, self.width = group, max(round(_BIN_SECONDS / group.clock.step), 1)
        task = group.design @ group.responses.contrasts(group.design.shape[1]).T
        task = task.sum(axis=1, keepdims=True) if task.shape[1] > _MOST_APART else task
        task = task / np.maximum(np.ptp(task, axis=0), np.finfo(float).tiny)
        shifts = sorted({round(seconds / group.clock.step) for seconds in _SHIFTS} - {0}) or [1]
        # Each condition's column, alone and with its shifted copies.
        self.candidates = []
        for column in task.T:
            with_copies = np.c_[column, shifted(column, group.clock.step, shifts).T]
            self.candidates += [with_copies[group.kept, :1], with_copies[group.kept]]
        vectors = group.basis.vectors
        self.columns: Any = np.c_[vectors, group.flexible.common]
        if np.count_nonzero(vectors) < _SPARSE_SHARE * vectors.size:
            # Sparse columns are only quick through their cross-products, which need distinct ones.
            self.columns = sparse.csr_array(np.c_[vectors, group.flexible_vectors])
        slots = group.clock.slots.astype(np.float64)
        for start in trial_starts:
            slots[start:] += max(_SLOWER) * self.width
        self.skipped = np.diff(slots[group.kept], prepend=np.inf).clip(1, None) - 1

    def innovations(self, sample: Floats, log_scale: Floats, factor: int = 1) -> _Innovations:
        weights, width = np.exp(-log_scale), factor * self.width
        return _Innovations.of(sample, self.columns, self.skipped, weights, width)

    def _chosen(self, found: _Innovations, squares: Floats) -> Floats:
        """Add candidates for as long as one clearly helps. Others would only fit the bursts."""
        columns, left = np.empty((self.skipped.size, 0)), dict(enumerate(self.candidates))
        while left:
            given = found.per_bin(columns)
            pvalues = {key: _pvalue(squares, given, found.per_bin(x)) for key, x in left.items()}
            best = min(pvalues, key=pvalues.__getitem__)
            if pvalues[best] >= LEVEL / len(self.candidates):
                break
            columns = np.c_[columns, left.pop(best)]
        return columns

    def fit(self, sample: Floats) -> Floats | None:
        """Return the log of each frame's noise, if it follows the task."""
        log_scale = np.zeros(len(sample))
        found = self.innovations(sample, log_scale)
        if found.free.sum() < _FEWEST_BINS:
            return None
        squares = found.squares(sample).mean(axis=1)
        if not (columns := self._chosen(found, squares)).size:
            return None
        # Whitening smears noise that is unsteady, so the fit is repeated on what it has steadied.
        for _ in range(4):
            log_scale = log_scale + columns @ fit_log_scale(squares, found.per_bin(columns))
            per_bin = found.per_bin(log_scale)
            log_scale = np.clip(log_scale, per_bin.min(), per_bin.max())
            found = self.innovations(sample, log_scale)
            squares = found.squares(sample).mean(axis=1)
        # A response that varies from trial to trial leaves the fast noise alone, and is no noise.
        fast = fast_squares(self.group, sample)
        if _pvalue(fast, columns[1:-1, :0], log_scale[1:-1, None]) >= LEVEL:
            return None
        return self._scaled_for_slow_noise(sample, log_scale)

    def _scaled_for_slow_noise(self, sample: Floats, log_scale: Floats) -> Floats:
        """Rescale a profile if the slower noise, which decides most tests, follows it otherwise."""
        for factor in _SLOWER:
            found = self.innovations(sample, log_scale, factor)
            if found.free.sum() < _FEWEST_BINS / 2:
                break
            squares, course = found.squares(sample).mean(axis=1), found.per_bin(log_scale[:, None])
            if _pvalue(squares, course[:, :0], course) < LEVEL:
                log_scale = log_scale * (1 + np.clip(fit_log_scale(squares, course)[0], -0.2, 0.5))
        return log_scale
