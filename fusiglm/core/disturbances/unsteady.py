"""Frame weights that steady noise whose size follows the task, for all voxels or for classes."""

from dataclasses import replace

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.drift import cosines
from fusiglm.core.disturbances.profiles import (
    LEVEL,
    Profiles,
    fast_squares,
    fit_log_scale,
    is_testable,
)
from fusiglm.core.noise.problem import FrameWeights, Problem
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import map_blocks

# A smaller ratio of standard deviations moves a false-positive rate by less than a point.
_LEAST_RATIO = 1.08
# Weights are rough if they span this ratio, and the fast noise follows less than this much of it.
_LARGE_RATIO, _LEAST_FOLLOWED = 1.5, 0.65
# The slowest noise: up to this many hertz, in so many cosines, and the least share that is scaled.
_SLOWEST, _FEWEST_SLOW, _MOST_SLOW, _LEAST_SHARE = 0.015, 6, 40, 0.3
# Voxels whose log ratios differ by this much, and by several standard errors, are weighted apart.
_RUNG, _ERRORS_PER_RUNG, _HIGHEST_RUNG = 0.3, 3.5, 4


def noise_ratio(weights: Floats) -> float:
    """Return the noise of the noisiest frames over that of the quietest."""
    low, high = np.percentile(weights, [0.5, 99.5])
    return float(high / low)


def _weights(log_scale: Floats | None) -> Floats | None:
    if log_scale is None or noise_ratio(np.exp(-log_scale)) < _LEAST_RATIO:
        return None
    return np.exp(-log_scale) * np.sqrt(np.mean(np.exp(2 * log_scale)))


def _slowest_noise_follows(problem: Problem, sample: Floats, weights: Floats) -> bool:
    """Say whether a sample's slowest cosines clearly come with their copies times the scale."""
    clock, scale = problem.stream.clock, 1 / weights
    count = max(int(2 * clock.n_slots * clock.step * _SLOWEST), _FEWEST_SLOW)
    orders = np.arange(1, min(count, _MOST_SLOW) + 1)
    slow = cosines(clock.slots[problem.stream.kept], clock.n_slots, orders)
    task = problem.stream.design[problem.stream.kept][:, problem.responses.whole]
    columns = np.c_[slow, slow * (scale / scale.mean() - 1)[:, None], task, np.ones(len(slow))]
    fitted = np.linalg.lstsq(columns, sample / sample.std(axis=0))[0]
    plain, copied = fitted[: orders.size], fitted[orders.size : 2 * orders.size]
    # One for noise that is scaled at all frequencies, and zero for drifts that are only added.
    shares = np.sum(plain * copied, axis=1) / np.sum(plain**2, axis=1)
    return bool(np.quantile(shares, 0.2) > _LEAST_SHARE)


def _weighted(problem: Problem, sample: Floats, log_scale: Floats | None) -> Problem:
    if (weights := _weights(log_scale)) is None:
        return problem
    nuisance = np.delete(problem.stream.design[problem.stream.kept], problem.responses.whole, 1)
    if _slowest_noise_follows(problem, sample, weights):
        nuisance = nuisance[:, :0]
    followed = fit_log_scale(fast_squares(problem, sample), -np.log(weights[1:-1, None]))[0]
    rough = bool(followed < _LEAST_FOLLOWED and noise_ratio(weights) > _LARGE_RATIO)
    spared = nuisance @ orthonormal_mix(nuisance)
    return replace(problem, weights=FrameWeights(weights, spared, rough))


def _rungs(
    profiles: Profiles, log_scale: Floats, sample: Floats, series: Series, n_jobs: int | None
) -> Indices | None:
    """Sort all voxels by how much their noise follows the task, if those of a sample differ."""
    steadied = profiles.innovations(sample, log_scale)
    course = steadied.per_bin(log_scale) / np.ptp(log_scale)
    course -= course.mean()
    error, count = float(2 * course @ course) ** -0.5, sample.shape[1]
    spread = np.var(course @ steadied.squares(sample)) * error**2 * count
    if count < 2 or spread < special.chdtri(count - 1, LEVEL):
        return None
    plain, width = profiles.innovations(sample, 0 * log_scale), max(_RUNG, _ERRORS_PER_RUNG * error)
    ladder = width * np.arange(_HIGHEST_RUNG + 1)

    def work(voxels: slice) -> Indices:
        block = series.take(voxels)
        # With a centred course, the likeliest rung is the one that leaves the least.
        left = np.exp(-2 * np.outer(ladder, course)) @ plain.squares(block.read(block.first()))
        return left.argmin(axis=0)

    return np.concatenate(map_blocks(work, series.voxels.size, 256, n_jobs))


def overall_weights(problem: Problem) -> Floats | None:
    """Return the weights that would steady the noise of all voxels, or None if it is steady."""
    if not is_testable(problem) or not (sample := problem.quiet_sample()).size:
        return None
    return _weights(Profiles(problem).fit(sample))


def steadied(problem: Problem, sample: Floats, n_jobs: int | None) -> list[Problem]:
    """Weight the frames if need be, apart for voxels whose noise follows the task more or less."""
    if not is_testable(problem):
        return [problem]
    profiles = Profiles(problem)
    log_scale = profiles.fit(sample)
    if log_scale is None or not np.ptp(log_scale):
        return [problem]
    rungs = _rungs(profiles, log_scale, sample, problem.series, n_jobs)
    if rungs is None:
        return [_weighted(problem, sample, log_scale)]
    parts = [problem.take(np.flatnonzero(rungs == rung)) for rung in np.unique(rungs)]
    samples = [part.quiet_sample() for part in parts]
    if not all(part.sample().size for part in parts):  # A rung has only voxels without noise.
        return [_weighted(problem, sample, log_scale)]
    pairs = zip(parts, samples, strict=True)
    return [_weighted(part, own, profiles.fit(own) if own.size else None) for part, own in pairs]
