"""Simulated responses of known shape, for the tests and the calibration of HRFs."""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

import fusiglm

import null_noise
from support import as_run

RATE, N_FRAMES = 2.5, 900


def gamma(peak, dispersion=None):
    return {"name": "gamma", "peak_delay": peak, "dispersion": dispersion or 0.3 * peak}


def adapting(dt, oversampling=50):
    """The 2 s gamma, whose response to a block falls to 40% with a time constant of 6 s."""
    kernel, memory = fusiglm.gamma_hrf(dt, oversampling, 60, 2, 0.6), np.exp(-dt / oversampling / 6)
    return kernel - 0.6 * signal.lfilter([1 - memory], [1, -memory], kernel)


MODEL = gamma(2.0)
MISFITS = {
    "slower": "verhoef2025",
    "faster": gamma(0.7),
    "adapting": adapting,
    "undershooting": {"name": "gamma_difference", "delay": 2.6, "dispersion": 0.6}
    | {"undershoot": 9.0, "ratio": 0.45},
}


def events(design, duration=N_FRAMES / RATE):
    """The designs of the null battery, and one in which b always follows a at once."""
    if design != "adjacent":
        return null_noise.events(design, duration)
    onsets = np.arange(10.0, duration - 20, 25.0)
    table = pd.DataFrame({"onset": onsets, "duration": 5.0, "trial_type": "a"})
    return pd.concat([table, table.assign(onset=onsets + 5, trial_type="b")])


def regressors(table, hrf, rate=RATE, n_frames=N_FRAMES):
    return fusiglm.make_first_level_design_matrix(np.arange(n_frames) / rate, table, hrf)


def noise(n_voxels, random, shared=0.0, rate=RATE, n_frames=N_FRAMES):
    """AR(1) plus white noise with a variance of one, of which all voxels share the part given."""
    own, common = (
        null_noise.noise("ar + white", rate, n_frames, count, random) for count in (n_voxels, 1)
    )
    return (np.sqrt(1 - shared) * own + np.sqrt(shared) * common) / np.sqrt(2)


def fit(values, table, hrf, rate=RATE, noise_model="auto", **settings):
    model = fusiglm.FirstLevelModel(hrf, noise_model=noise_model, **settings)
    return model.fit(as_run(values, 1 / rate), table)


def said(call, *arguments, **options):
    """Return what a call returns, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    ours = [str(each.message) for each in caught if each.category is fusiglm.FusiglmWarning]
    return result, " ".join(ours)


def warned(call, *arguments, **options):
    return said(call, *arguments, **options)[1]


def effect(model, contrast="a"):
    return model.compute_contrast(contrast, output_type="effect").values


def peak_of(model):
    return float(model.hrf_.idxmax())
