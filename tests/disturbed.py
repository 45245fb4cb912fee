"""Simulated data that are not steady, not whole or not unfiltered, for tests and calibration."""

import numpy as np
import pandas as pd
from scipy import signal

import fusiglm

import null_noise
from responses import MODEL, regressors
from support import as_run

# The share of its size that a drug's effect has reached, by the seconds since the injection.
COURSES = {
    "step": np.ones_like,
    "slow rise": lambda seconds: 1 - np.exp(-seconds / 240),
    "rise and decay": lambda seconds: seconds / 150 * np.exp(1 - seconds / 150),
}


def table(onsets, duration, name="a"):
    return pd.DataFrame(
        {"onset": np.array(onsets, float), "duration": duration, "trial_type": name}
    )


def sparse(design, seconds):
    """Designs that are on for a small share of the time, where unsteady noise does most harm."""
    if design == "block":
        return table(np.arange(20, seconds - 15, 50), 10.0)
    onsets = np.cumsum(np.random.default_rng(0).uniform(15, 25, 100))
    return table(onsets[onsets < seconds - 10], 2.0)


def unit_noise(rate, n_frames, n_voxels, random, kind="ar + white"):
    values = null_noise.noise(kind, rate, n_frames, n_voxels, random)
    return values / values.std()


def envelope(events, rate, n_frames, hrf=MODEL):
    """The response to some events, from zero to one, as a column."""
    column = regressors(events, hrf, rate, n_frames)[["a"]].to_numpy()
    return column / column.max()


def filtered(values, rate, low=None, high=None, order=3):
    """Keep a band, with a Butterworth filter run forward and backward."""
    edges = [edge for edge in (low, high) if edge]
    kind = "band" if low and high else "high" if low else "low"
    sections = signal.butter(order, np.squeeze(edges), kind, fs=rate, output="sos")
    return signal.sosfiltfilt(sections, values, axis=0)


def vasomotion(rate, n_frames, n_voxels, random, hertz=0.1, seconds=20.0):
    """A damped oscillation with a standard deviation of one."""
    radius, settling = np.exp(-1 / (seconds * rate)), int(5 * seconds * rate)
    poles = [1, -2 * radius * np.cos(2 * np.pi * hertz / rate), radius**2]
    shocks = random.standard_normal((n_frames + settling, n_voxels))
    values = signal.lfilter([1], poles, shocks, axis=0)[settling:]
    return values / values.std()


def trials(count, rate, n_voxels, random, seconds=30.0, spread=3.0, kind="ar + white"):
    """Return `(trials, frames, voxels)` independent noise, each trial on its own baseline."""
    n_frames = round(seconds * rate)
    values = np.array([unit_noise(rate, n_frames, n_voxels, random, kind) for _ in range(count)])
    return values + random.normal(0, spread, (count, 1, n_voxels))


def as_recording(values, rate, period=None):
    """Join trials, end to end or `period` seconds apart. Each has a 5 s stimulus after 10 s."""
    count, n_frames = values.shape[:2]
    starts = np.arange(count) * (period or n_frames / rate)
    times = (starts[:, None] + np.arange(n_frames) / rate).ravel()
    return as_run(np.concatenate(values)).assign_coords(time=times), table(starts + 10, 5.0)


def injection(size, course, rate, n_voxels, random, onset=600.0, seconds=1800.0):
    """Return a recording with slow noise, and the true mean change after `onset`, in percent."""
    times = np.arange(round(seconds * rate)) / rate
    rise = np.where(times >= onset, COURSES[course](np.maximum(times - onset, 0)), 0)
    memory = np.exp(-1 / (300 * rate))
    shocks = random.standard_normal((times.size, n_voxels))
    shocks[0] /= np.sqrt(1 - memory**2)
    slow = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)
    percent = np.outer(rise, size) + 3 * unit_noise(rate, times.size, n_voxels, random) + 1.5 * slow
    return as_run(500 * (1 + percent / 100), 1 / rate), size * rise[times >= onset].mean()


def fit(runs, events, hrf=MODEL, noise_model="auto", **settings):
    return fusiglm.FirstLevelModel(hrf, noise_model=noise_model, **settings).fit(runs, events)
