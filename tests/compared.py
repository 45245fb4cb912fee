"""Simulated animals whose responses have a known height and timing, made without fusiglm."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg, signal, stats

import fusiglm

import null_noise
from support import as_run

RATE, N_FRAMES = 2.5, 750
TIMES, _FINE = np.arange(N_FRAMES) / RATE, np.arange(0, 60, 0.02)
ONSETS = {
    1: 10 + np.cumsum(np.random.default_rng(0).uniform(9, 18, 20)) - 9,
    5: np.arange(15, 280, 30.0),
    20: np.arange(20, 280, 50.0),
}


def _gamma(peak):
    return stats.gamma.pdf(_FINE, 1 + 1 / 0.3, scale=0.3 * peak)


# The last three are no members of the family that fusiglm learns from.
SHAPES = {
    "gamma": _gamma,
    "undershoot": lambda peak: _gamma(peak) - 0.3 * stats.gamma.pdf(_FINE, 6, scale=1.6),
    "slow tail": lambda peak: _gamma(peak) + 0.4 * stats.gamma.pdf(_FINE, 2, scale=4 * peak**0.5),
    "inverse gamma": lambda peak: stats.invgamma.pdf(_FINE, 2.5, scale=3.5 * peak),
    "triangle": lambda peak: np.interp(_FINE, [0.3 * peak, peak, 2.2 * peak], [0, 1, 0]),
}


def events(duration, onsets=None, name="a"):
    onsets = ONSETS[duration] if onsets is None else onsets
    return pd.DataFrame({"onset": onsets, "duration": float(duration), "trial_type": name})


def response(duration, peak, shape="gamma", onsets=None):
    """Return the response to some events, of which one alone would reach a height of one."""
    one = signal.fftconvolve(duration > _FINE, SHAPES[shape](peak))
    lags = TIMES[:, None] - (ONSETS[duration] if onsets is None else np.asarray(onsets))
    return np.interp(lags, 0.02 * np.arange(one.size), one / one.max(), left=0, right=0).sum(axis=1)


def noise(n_voxels, random, shared=0.3):
    own, common = (null_noise.noise("ar + white", RATE, N_FRAMES, n, random) for n in (n_voxels, 1))
    return (np.sqrt(1 - shared) * own + np.sqrt(shared) * common) / np.sqrt(2)


@cache
def _precision():
    """Return that of the noise, once the constant and the slow cosines are taken out."""
    inverse = linalg.inv(null_noise.covariance("ar + white", RATE, N_FRAMES) / 2)
    drifts = np.cos(np.pi * np.outer(np.arange(N_FRAMES) + 0.5, np.arange(7)) / N_FRAMES)
    weighted = inverse @ drifts
    return inverse - weighted @ linalg.solve(drifts.T @ weighted, weighted.T)


def noise_for(z, regressor):
    """Return the size of noise under which a height of one has an expected z, with its true HRF."""
    return np.sqrt(regressor @ _precision() @ regressor) / z


def ideal_heights(values, regressor):
    """Return the estimates of GLS with the true response and the true noise."""
    weights = _precision() @ regressor
    return weights @ values / (weights @ regressor)


def animal(regressor, heights, size, random, n_silent=8):
    """The first voxels respond with the given heights, and the others do not."""
    values = size * noise(len(heights) + n_silent, random)
    values[:, : len(heights)] += np.outer(regressor, heights)
    return values


def fit(values, table, hrf, **settings):
    runs = [as_run(own, 1 / RATE) for own in (values if isinstance(values, list) else [values])]
    settings = {"noise_model": "auto", "effect": "height"} | settings
    return fusiglm.FirstLevelModel(hrf, **settings).fit(runs, table)


def learn(values, table):
    """What is learned of the HRF does not depend on the noise model, so this takes the quickest."""
    return fit(values, table, "auto", noise_model="ols", effect="plateau")


def shared_hrf(animals, table):
    with warnings.catch_warnings(action="ignore"):
        return fusiglm.pool_hrfs([learn(own, table) for own in animals])


def analyse(animals, table):
    """Return each animal's model under the shared HRF, with heights."""
    hrf = shared_hrf(animals, table)
    return [fit(values, table, hrf) for values in animals]


def maps(models, contrast="a", output_type="effect"):
    return np.array([m.compute_contrast(contrast, output_type=output_type).values for m in models])


def compare(duration, peaks, zs, paired, random, n_regions=12):
    """Simulate two groups of 8, or two sessions of 8, that differ in latency or in noise.

    Heights spread by 15% between animals. In the first `n_regions` they are equal on both sides,
    and in as many more the second side's are 30% lower. Return the p-values of both kinds, as
    fusiglm gives them and as the true responses would.
    """
    regressors, table = [response(duration, peak) for peak in peaks], events(duration)
    heights = 1 + 0.15 * random.standard_normal((2, 8, 2 * n_regions))
    if paired:
        heights[1] = heights[0]
    heights[1, :, n_regions:] *= 0.7
    sides = [
        [animal(x, own, noise_for(z, regressors[0]), random) for own in side]
        for x, z, side in zip(regressors, zs, heights, strict=True)
    ]
    animals = list(map(list, zip(*sides, strict=True))) if paired else [*sides[0], *sides[1]]
    hrf = shared_hrf(animals, table)
    ours = [maps([fit(values, table, hrf) for values in side]) for side in sides]
    ideal = [
        [ideal_heights(values, x) for values in side]
        for x, side in zip(regressors, sides, strict=True)
    ]
    test = stats.ttest_rel if paired else partial(stats.ttest_ind, equal_var=False)
    return np.array([test(*each).pvalue[: 2 * n_regions].reshape(2, -1) for each in (ours, ideal)])
