"""Single trials and time courses of the slice workload, beside nilearn and beside a plain fit."""

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from workloads import SLICE

import fusiglm

from harness import agreement, interleave, row, speedup

N_TRIALS, N_TIMED = 200, 3


def nilearns_trials(values, events, noise_model):
    """Fit a model for each of the first few trials, by nilearn's fastest route."""
    found = []
    for index in range(N_TIMED):
        own = events.assign(trial_type=events.trial_type.mask(events.index == index, "trial"))
        design = make_first_level_design_matrix(SLICE.times, own, "spm")
        labels, fits = run_glm(values, design.to_numpy(), noise_model, n_jobs=1, random_state=0)
        weights = (design.columns == "trial") * 1.0
        found.append(compute_contrast(labels, fits, weights).effect_size())
    return np.array(found)


def main():
    random, run = np.random.default_rng(0), SLICE.array()
    onsets = 5 + 5.8 * np.arange(N_TRIALS) + random.uniform(-1.5, 1.5, N_TRIALS)
    names = random.choice(["a", "b"], N_TRIALS)
    events = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": names})
    values = run.values.reshape(len(run), -1)

    def fit(noise_model, **settings):
        return lambda: fusiglm.FirstLevelModel("spm", noise_model=noise_model, **settings).fit(
            run, events
        )

    fit("auto")()
    tasks = {
        "ols": fit("ols", single_trials=True),
        "nilearn": lambda: nilearns_trials(values, events, "ols"),
        "fit": fit("auto"),
        "trials": fit("auto", single_trials=True),
        "courses": fit("auto", time_courses=True),
    }
    seconds, answers = interleave(tasks)
    theirs = seconds["nilearn"] * N_TRIALS / N_TIMED
    speedup(f"{N_TRIALS} single trials under ols", seconds["ols"], theirs, "nilearn", 20)
    ours = answers["ols"].trial_effects_.values.reshape(N_TRIALS, -1)[:N_TIMED]
    error = np.std(ours - answers["nilearn"]) / np.std(ours)
    agreement("Single trials: RMS difference from nilearn, over their SD", error, 0.05)
    for name, work in {"trials": "single trials", "courses": "time courses"}.items():
        row(f"auto with {work}, over auto", f"{seconds[name] / seconds['fit']:.1f}x", "", None)
