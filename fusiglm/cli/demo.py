"""`fusiglm demo`."""

import tomllib
from argparse import Namespace
from pathlib import Path

import numpy as np

from fusiglm.cli import run
from fusiglm.engine.locks import claiming
from fusiglm.io.images.recordings import read_map
from fusiglm.io.studies.model_file import model_text
from fusiglm.io.text import write_atomically
from fusiglm.models.simulated_rig import N_ANIMALS, simulate_rig
from fusiglm.models.simulation import SimulatedStudy, simulate_study


def demo_study(path: Path) -> SimulatedStudy:
    study = simulate_study(
        path,
        hrf_between_sd=0.3,
        hrf_region_sd=0.1,
        shared_noise=0.5,
        fade=0.2,
        shift_sd=0.25,
        turn_sd=4.0,
        drift=0.15,
        task_shift=0.04,
        flashes=2.0,
    )
    model = tomllib.loads(study.model_file.read_text("utf-8"))
    model["first_level"] |= {"hrf_model": "shared", "effect": "height"}
    model["inputs"]["transform"] = "auto"
    model["time_courses"] = {"window": [-5, 25]}
    write_atomically(study.model_file, model_text(model).encode())
    return study


def command(arguments: Namespace) -> int:
    out = arguments.out
    if arguments.rig:
        simulate_rig(out)
        print(f"Wrote {N_ANIMALS} simulated mice, which {out / 'runs.tsv'} lists.")
        return 0
    print(f"Simulating 8 animals with 2 runs each in {out / 'sourcedata'}. The data are simulated.")
    with claiming(out, None):
        study = demo_study(out / "sourcedata")
    run.command(Namespace(**vars(arguments), study=study.path, model=study.model_file))
    for name, region in study.truth.items():
        stem = f"task-whisker_contrast-{name}_test-mean_desc-thresholded_stat-z_statmap.nii.gz"
        zscore, truth = np.nan_to_num(read_map(out / "group" / stem)[0]), region.values.ravel()
        print(
            f"{name}: the group map recovered {np.mean(zscore[truth] > 0):.0%} of the "
            f"{truth.sum()} "
            f"simulated active voxels, and marked {np.count_nonzero(zscore[~truth])} of the "
            f"{np.sum(~truth)} others."
        )
    return 0
