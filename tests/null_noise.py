"""The null battery: simulated noise with a known covariance, and designs to test on it."""

import numpy as np
import pandas as pd
from scipy import fft, linalg, signal, stats

import fusiglm

from support import as_run

RATES = ((1.0, 300), (2.5, 900), (10.0, 3000))
KINDS = ("white", "ar", "ar + white", "ar + wave + white")
OTHER_KINDS = ("slow + white", "breathing", "1/f")


def _components(kind, rate):
    """Return each independent component's standard deviation and AR polynomial."""

    def ar(seconds):
        return [1, -np.exp(-1 / (seconds * rate))]

    def wave(hertz, seconds):
        radius = np.exp(-1 / (seconds * rate))
        return [1, -2 * radius * np.cos(2 * np.pi * hertz / rate), radius**2]

    return {
        "white": [(1, [1])],
        "ar": [(1, ar(2))],
        "ar + white": [(1, ar(3)), (1, [1])],
        "ar + wave + white": [(1, ar(3)), (0.7, wave(0.1, 10)), (0.7, [1])],
        "slow + white": [(0.4, ar(10)), (1, [1])],
        "breathing": [(1, ar(3)), (1, wave(0.33, 20)), (0.5, [1])],
        "1/f": [(1, ar(seconds)) for seconds in (0.1, 0.5, 2.5, 12)],
    }[kind]


def _impulse(polynomial, rate):
    return signal.lfilter([1], polynomial, np.eye(1, int(300 * rate))[0])


def noise(kind, rate, n_frames, n_voxels, random):
    total = np.zeros((n_voxels, n_frames))
    for deviation, polynomial in _components(kind, rate):
        shocks = random.standard_normal((n_voxels, n_frames + int(60 * rate)), dtype=np.float32)
        gain = deviation / np.linalg.norm(_impulse(polynomial, rate))
        total += signal.lfilter([gain], polynomial, shocks)[:, -n_frames:]
    return np.ascontiguousarray(total.T)


def covariance(kind, rate, n_frames):
    lags = np.zeros(n_frames)
    for deviation, polynomial in _components(kind, rate):
        impulse = _impulse(polynomial, rate)
        own = signal.correlate(impulse, impulse)[impulse.size - 1 :][:n_frames]
        lags[: own.size] += deviation**2 * own / own[0]
    return linalg.toeplitz(lags)


def low_pass(values, rate):
    return signal.filtfilt(*signal.butter(4, 0.2, fs=rate), values, axis=0)


def events(design, duration):
    if design == "event":
        onsets = np.cumsum(np.random.default_rng(0).uniform(4, 12, 100))
        onsets, length = onsets[onsets < duration - 10], 1.0
        names = np.random.default_rng(1).choice(["a", "b"], onsets.size)
    else:
        onsets, length = np.arange(15.0, duration - 15, 30.0), 15.0
        names = ["ab"[index % 2] if design == "two blocks" else "a" for index in range(onsets.size)]
    return pd.DataFrame({"onset": onsets, "duration": length, "trial_type": names})


def censoring(pattern, n_frames, random):
    """Keep 90% of the frames, losing single ones or five stretches."""
    if pattern == "scattered":
        return np.sort(random.choice(n_frames, n_frames * 9 // 10, replace=False))
    length = n_frames // 50
    lost = random.choice(50, 5, replace=False)[:, None] * length + np.arange(length)
    return np.setdiff1d(np.arange(n_frames), lost)


def fit(runs, rate, design, noise_model="auto", **options):
    model = fusiglm.FirstLevelModel("verhoef2025", noise_model=noise_model)
    arrays = [as_run(values, 1 / rate) for values in runs]
    return model.fit(arrays, events(design, len(runs[0]) / rate), **options)


def pvalues(model, contrast):
    return model.compute_contrast(contrast, output_type="pvalue", two_sided=True).values


def assert_calibrated(p, most=0.065):
    """Fail only if a count is implausible at the bounds on its rate."""
    assert np.isfinite(p).all()
    assert (
        stats.binom.ppf(1e-3, p.size, 0.035)
        <= np.sum(p < 0.05)
        <= stats.binom.isf(1e-3, p.size, most)
    )
    assert np.sum(p < 0.001) <= stats.binom.isf(1e-3, p.size, 0.0025)


def real_voxels(data):
    """Return the two `(frames, voxels)` runs of nunez-voxels by name."""
    return {path.stem: np.load(path) for path in sorted((data / "nunez-voxels").glob("*.npy"))}


def redrawn(values, random):
    """Return a new draw of noise like that of some voxels, in its spectrum and in what they share.

    Each cosine becomes a random mix of those within about half an octave, alike in all voxels.
    """
    octaves = np.log2(np.arange(1, len(values) + 1))
    nearness = np.exp(-2 * (octaves[:, None] - octaves[1:]) ** 2)
    mix = np.sqrt(nearness / nearness.sum(axis=1, keepdims=True))
    cosines = fft.dct(values.astype(float), axis=0, norm="ortho")[1:]
    return fft.idct(mix * random.standard_normal(mix.shape) @ cosines, axis=0, norm="ortho")


def sham_pvalues(values, design, noise_model, random):
    """Return the p-values of sham "blocks" or "events" at random times, in frames of 0.3 s."""
    duration, pause = {"blocks": (15.0, (10, 30)), "events": (2.0, (6, 18))}[design]
    onsets = np.cumsum(duration + random.uniform(*pause, 100)) - duration
    table = pd.DataFrame({"onset": onsets[onsets < 0.3 * len(values) - 10], "duration": duration})
    model = fusiglm.FirstLevelModel("verhoef2025", noise_model=noise_model)
    return pvalues(model.fit(as_run(values, 0.3), table), "event")
