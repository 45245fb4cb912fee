"""Simulated runs whose event-locked responses are known exactly, and null runs for seeds."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import fusiglm

from null_noise import censoring, low_pass, noise
from support import as_run

SHAPES = {"a": (3.0, 5.0, 0.5), "b": (-2.0, 7.0, 0.6)}  # height, and the gamma's shape and scale
GAPS = {"rapid": (3, 9), "jittered": (12, 20), "regular": (32, 32), "sparse": (60, 75)}


def response(name, lags, duration=2.0):
    height, shape, scale = SHAPES[name]
    cumulative = stats.gamma(shape, scale=scale).cdf
    return height * (cumulative(lags) - cumulative(lags - duration))


def events(design, seconds, random):
    onsets = 10 + np.cumsum(np.append(0, random.uniform(*GAPS[design], 400)))
    onsets = onsets[onsets < seconds - 12]
    names = random.permutation(np.resize(list(SHAPES), onsets.size))
    return pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": names})


def signal(table, times, sizes=1.0):
    """`sizes` scale each `(events, voxels)` response."""
    each = np.array(
        [response(e.trial_type, times - e.onset, e.duration) for e in table.itertuples()]
    )
    return each.T @ (np.ones((len(table), 1)) * sizes)


def fit(runs, tables, *, sample_masks=None, confounds=None, **settings):
    settings = {"hrf_model": "mouse", "noise_model": "ols", "time_courses": (-5, 25)} | settings
    with warnings.catch_warnings(action="ignore"):
        model = fusiglm.FirstLevelModel(**settings)
        return model.fit(runs, tables, confounds, sample_masks=sample_masks)


def animal(design, kind, rates, n_voxels, random, *, censored=None, varying=0.0, size=1.0):
    """Return the time courses of one run of 400 s at each rate."""
    runs, tables, kept = [], [], []
    for rate in rates:
        count, table = int(400 * rate), events(design, 400, random)
        sizes = size + varying * random.standard_normal((len(table), n_voxels))
        values = signal(table, np.arange(count) / rate, sizes)
        runs.append(as_run(values + noise(kind, rate, count, n_voxels, random), 1 / rate))
        tables.append(table)
        kept.append(censoring(censored, count, random) if censored else np.arange(count))
    return fit(runs, tables, sample_masks=kept).time_courses_


def truth(courses):
    delays = courses.delay.values
    return np.array([response(name, delays) for name in courses.condition.values])[:, :, None]


def coverage(courses):
    """Return, for each point, the percentage of the voxels whose band holds the truth."""
    inside = (courses.ci_low.values <= truth(courses)) & (truth(courses) <= courses.ci_high.values)
    return 100 * inside.mean(axis=2)


def bias(courses):
    """Return the largest error of the voxels' mean curve, in percent of the peak."""
    error = np.abs(courses.effect.values.mean(axis=2, keepdims=True) - truth(courses))
    return 100 * np.max(error / np.abs(truth(courses)).max(axis=1, keepdims=True))


def seed_pvalues(kind, rate, n_frames, n_seeds, n_voxels, random, change=None):
    """Return the two-sided p-values of independent noise: ours, and those of Pearson's test."""
    values = noise(kind, rate, n_frames, n_seeds + n_voxels, random)
    values = low_pass(values, rate) if change == "low-passed" else values
    kept = np.arange(n_frames)
    kept = censoring(change, n_frames, random) if change in ("scattered", "stretches") else kept
    seeds = {str(n): np.arange(values.shape[1]) == n for n in range(n_seeds)}
    model = fit(as_run(values, 1 / rate), None, sample_masks=kept, seeds=seeds, time_courses=None)
    ours = [model.compute_contrast(f"seed_{n}", None, "pvalue", two_sided=True) for n in seeds]
    used = values[kept]
    plain = [stats.pearsonr(used[:, [n]], used[:, n_seeds:], axis=0).pvalue for n in range(n_seeds)]
    return np.array(ours)[:, n_seeds:], np.array(plain)
