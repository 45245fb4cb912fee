"""Kernels, regressors and arrays beside confusius's, and the time of a long design."""

import tempfile
from functools import partial
from pathlib import Path

import confusius
import confusius.glm
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix as nilearn_design
from workloads import SLICE, Workload, for_confusius

import fusiglm

from harness import agreement, interleave, row, speedup


def exchange_with_confusius():
    workload = Workload("", (2, 16, 16), 300, 0.5, "a")
    run = for_confusius(workload.array())
    model = fusiglm.FirstLevelModel("spm", smoothing_fwhm=0.3, mask=run.isel(time=0, drop=True) > 0)
    found = model.fit(run, workload.events).compute_contrast("a")
    confusius.plotting.plot_volume(found)
    with tempfile.TemporaryDirectory() as folder:
        confusius.save(found, Path(folder, "theirs.nii.gz"))
        fusiglm.save_map(found, Path(folder, "ours.nii.gz"))
        theirs, ours = (
            confusius.load(Path(folder, f"{name}.nii.gz")).load() for name in ("theirs", "ours")
        )
    same = np.allclose(theirs, found, atol=1e-5) and all(
        np.allclose(ours[c], theirs[c]) for c in "xyz"
    )
    row(
        "confusius plots and saves a map of its own array",
        "same values and geometry" if same else "differs",
        "works",
        same,
    )


def main():
    names = [name for name in confusius.glm.__all__ if name.endswith("_hrf")]
    errors = [
        np.abs(getattr(fusiglm, n)(dt) - getattr(confusius.glm, n)(dt)).max()
        for n in names
        for dt in (0.1, 0.4, 2.5)
    ]
    agreement("HRF kernels: difference from confusius", max(errors), 1e-10)
    errors = []
    for hrf in ("spm", "glover", "verhoef2025", "claron2021"):
        ours, theirs = (
            p.make_first_level_design_matrix(SLICE.times, SLICE.events, hrf)
            for p in (fusiglm, confusius.glm)
        )
        ours = ours[theirs.columns]
        errors.append(((ours - theirs).abs().max() / theirs.abs().max()).max())
    agreement("Block regressors: difference from confusius, over their peak", max(errors), 0.02)
    exchange_with_confusius()
    events = pd.DataFrame(
        {"onset": np.linspace(5, 2980, 500), "duration": 1.0, "trial_type": ["a", "b"] * 250}
    )
    builders = {
        "fusiglm": fusiglm.make_first_level_design_matrix,
        "confusius": confusius.glm.make_first_level_design_matrix,
        "nilearn": nilearn_design,
    }
    seconds = interleave(
        {name: partial(f, np.arange(30000) * 0.1, events, "spm") for name, f in builders.items()}
    )[0]
    faster = min(("confusius", "nilearn"), key=seconds.get)
    speedup(
        "A design of 500 events over 30,000 frames", seconds["fusiglm"], seconds[faster], faster, 10
    )
