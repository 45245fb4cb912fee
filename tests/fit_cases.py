"""Small simulated runs that between them take every automatic step of a first-level fit.

`python tests/fit_cases.py FILE` saves what the fusiglm on the path gives for them. The file in
tests/core/run/pinned was made so with release f0751cb.
"""

import sys
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import ndimage

import fusiglm

import null_noise
from disturbed import as_recording, envelope, filtered, sparse, table, trials, vasomotion
from responses import MISFITS, MODEL, N_FRAMES, RATE, events, noise, regressors
from support import as_run

SECONDS = N_FRAMES / RATE
QUANTITIES = ("effect", "variance", "dof")
CASES = {}


@dataclass(frozen=True)
class Case:
    run: object
    events: object = None
    settings: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    contrast: str = "a"

    def fit(self, **settings):
        settings = {"hrf_model": MODEL, "noise_model": "auto"} | self.settings | settings
        return fusiglm.FirstLevelModel(**settings).fit(self.run, self.events, **self.arguments)

    def maps(self, model):
        each = [model.compute_contrast(self.contrast, output_type=kind) for kind in QUANTITIES]
        return np.array([own.values.ravel() for own in each])


def case(function):
    CASES[function.__name__] = lambda: function(np.random.default_rng(0))
    return function


def power(values, rate=RATE):
    """As a scanner stores it: float32, far from zero."""
    return as_run((100 + values).astype(np.float32), 1 / rate)


def response(design, hrf=MODEL, n_frames=N_FRAMES):
    return regressors(design, hrf, n_frames=n_frames)[["a"]].to_numpy()


def mixed_noise(random, count):
    kinds = ("white", "ar", "ar + wave + white")
    return np.hstack([null_noise.noise(kind, RATE, N_FRAMES, count, random) for kind in kinds])


@case
def steady(random):
    values = noise(600, random) + response(events("block"))
    confounds = random.standard_normal((N_FRAMES, 3))
    return Case(power(values), events("block"), arguments={"confounds": confounds})


@case
def double_precision(random):
    return Case(as_run(noise(100, random), 1 / RATE), events("event"), contrast="a - b")


@case
def integers_in_percent(random):
    values = np.rint(2000 + 40 * noise(100, random)).astype(np.int16)
    return Case(as_run(values, 1 / RATE), events("block"), {"signal_scaling": "percent"})


@case
def three_traces(random):
    return Case(power(noise(3, random)), events("event"))


@case
def short_run(random):
    return Case(power(noise(100, random, n_frames=100)), table([10], 5.0))


@case
def mostly_background(random):
    values = noise(700, random) * (1 + envelope(sparse("block", SECONDS), RATE, N_FRAMES))
    values[:, random.random(700) < 0.8] = 0
    return Case(power(values), sparse("block", SECONDS))


@case
def polynomial_drifts(random):
    settings = {"drift_model": "polynomial", "drift_order": 3}
    return Case(power(noise(100, random)), events("block"), settings)


@case
def no_constant(random):
    design = regressors(events("block"), MODEL)[["a"]]
    run = as_run(noise(100, random).astype(np.float32), 1 / RATE)
    return Case(run, arguments={"design_matrices": design})


@case
def ready_made(random):
    design = regressors(events("block"), MODEL)
    design.insert(1, "movement", np.cumsum(random.standard_normal(N_FRAMES)))
    design.insert(2, "trans_x", ndimage.gaussian_filter1d(random.standard_normal(N_FRAMES), 4))
    values = noise(100, random) + 8 * response(events("block"), MISFITS["slower"])
    return Case(power(values), arguments={"design_matrices": design})


@case
def vast_drift(random):
    drift = 1e5 * np.cos(np.pi * (np.arange(N_FRAMES) + 0.5) / N_FRAMES)[:, None]
    return Case(power(noise(100, random) + drift), events("block"))


@case
def vast_drift_in_one_voxel(random):
    values = noise(100, random)
    values[:, 7] += 1e5 * np.cos(np.pi * (np.arange(N_FRAMES) + 0.5) / N_FRAMES)
    return Case(power(values), events("block"))


@case
def breathing(random):
    line = vasomotion(RATE, N_FRAMES, 300, random, hertz=0.7, seconds=60.0)
    return Case(power(noise(300, random) + 2 * line), events("event"))


@case
def blank_frames(random):
    run = power(noise(100, random))
    run[400:404] = 0
    return Case(run, events("block"))


@case
def few_censored(random):
    kept = null_noise.censoring("stretches", N_FRAMES, random)
    return Case(power(mixed_noise(random, 60)), events("block"), arguments={"sample_masks": kept})


@case
def many_censored(random):
    kept = random.random(N_FRAMES) > 0.22
    return Case(power(mixed_noise(random, 40)), events("event"), arguments={"sample_masks": kept})


@case
def segments(random):
    run, design = as_recording(100 + trials(10, RATE, 100, random), RATE, 100.0)
    return Case(run.astype(np.float32), design)


@case
def joined_trials(random):
    run, design = as_recording(100 + trials(12, RATE, 100, random), RATE)
    return Case(run.astype(np.float32), design)


@case
def jumps_at_a_condition(random):
    values = trials(8, RATE, 100, random, spread=10.0)
    design = table(np.arange(30, 240, 60), 30.0)
    return Case(power(np.concatenate(values)), design, {"hrf_model": None})


@case
def unsteady(random):
    design = sparse("block", SECONDS)
    return Case(power(noise(100, random) * (1 + envelope(design, RATE, N_FRAMES))), design)


@case
def unsteady_over_drifts(random):
    design = sparse("block", SECONDS)
    values = noise(100, random) * (1 + envelope(design, RATE, N_FRAMES))
    return Case(power(values + 0.3 * np.cumsum(random.normal(size=values.shape), 0)), design)


@case
def unsteady_in_some_voxels(random):
    design, values = sparse("event", SECONDS), noise(300, random)
    values[:, :100] *= 1 + 2 * envelope(design, RATE, N_FRAMES)
    values[500:] += random.normal(0, 10, 300)
    kept = null_noise.censoring("stretches", N_FRAMES, random)
    return Case(power(values), design, arguments={"sample_masks": kept})


@case
def low_passed(random):
    return Case(power(filtered(noise(100, random), RATE, high=0.3)), sparse("block", SECONDS))


@case
def deep_stopband_fitted_whole(random):
    run = as_run(filtered(noise(100, random), RATE, high=0.5, order=2).astype("f"), 1 / RATE)
    return Case(run, sparse("block", SECONDS), {"passband": "full"})


@case
def band_passed(random):
    return Case(power(filtered(noise(100, random), RATE, 0.05, 0.3)), events("event"))


@case
def given_band(random):
    values = filtered(noise(100, random), RATE, 0.05, 0.3)
    return Case(power(values), events("event"), {"passband": [0.05, 0.3]})


@case
def filter_behind_confounds(random):
    design = sparse("block", SECONDS)
    values = ndimage.gaussian_filter1d(noise(100, random) + 3 * response(design), 3, axis=0)
    return Case(power(values), design, arguments={"confounds": random.normal(size=(N_FRAMES, 24))})


@case
def fir(random):
    design = table(np.cumsum(random.uniform(8, 20, 22)), 0.4)
    settings = {"hrf_model": "fir", "fir_delays": range(12)}
    values = noise(100, random) + 10 * response(design)
    return Case(power(values), design, settings, contrast="a_delay_5")


@case
def fir_on_smoothed_frames(random):
    plain = fir(random)
    return replace(plain, run=plain.run.copy(data=ndimage.gaussian_filter1d(plain.run, 1, axis=0)))


@case
def mismatch_in_a_few(random):
    values = noise(200, random)
    values[:, :30] += 20 * response(events("event"), MISFITS["slower"])
    return Case(power(values), events("event"), contrast="b")


@case
def mismatch_in_all(random):
    values = noise(100, random) + 30 * response(events("event"), MISFITS["faster"])
    return Case(power(values), events("event"), contrast="b")


@case
def slight_mismatch_in_all(random):
    values = noise(200, random) + 1.5 * response(events("block"), MISFITS["slower"])
    return Case(power(values), events("block"))


@case
def mismatch_in_many_conditions(random):
    names = [*"abcdefgh"]
    labels = np.concatenate([random.permutation(names) for _ in range(4)])
    onsets = np.cumsum(random.uniform(8, 13, labels.size))
    design = pd.DataFrame({"onset": onsets, "duration": 4.0, "trial_type": labels})
    values = noise(100, random)
    shapes = regressors(design, MISFITS["faster"])[names].to_numpy()
    values[:, :40] += shapes @ random.uniform(0, 20, (8, 40))
    return Case(power(values), design)


@case
def slow_blocks(random):
    run = power(noise(100, random, n_frames=2250))
    return Case(run, table([150, 450, 750], 149.0), {"low_cutoff": "auto"})


@case
def phases(random):
    settings = {"hrf_model": "phases", "signal_scaling": "percent"}
    return Case(power(noise(100, random, n_frames=1500)), table([240], 360.0), settings)


@case
def learned_hrf(random):
    values = noise(200, random)
    values[:, :50] += 2 * response(events("block"), MISFITS["slower"])
    return Case(power(values), events("block"), {"hrf_model": "auto"})


def _under(noise_model, name):
    def make():
        own = CASES[name]()
        return replace(own, settings=own.settings | {"noise_model": noise_model})

    return make


for _model in ("ols", "ar1", "ar3"):
    for _name in ("few_censored", "segments", "unsteady", "no_constant", "phases"):
        CASES[f"{_name}_{_model}"] = _under(_model, _name)
CASES["short_run_reml"] = _under("reml", "short_run")

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    made = {name: make() for name, make in CASES.items()}
    np.savez_compressed(sys.argv[1], **{name: own.maps(own.fit()) for name, own in made.items()})
