"""Very small simulated studies in the current folder, in which every voxel has an effect of 5%."""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import xarray as xr

import fusiglm
from fusiglm.workflows import run_study

from graphs import HRF
from support import save_image, save_table, voxels

ONSETS = [10, 35, 62, 90]
EVENTS = "onset\tduration\ttrial_type\n" + "".join(f"{onset}\t5\ta\n" for onset in ONSETS)
TIMES = np.arange(240) / 2
FOUR = ("01", "02", "03", "04")


def put(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
    return path


@cache
def response():
    table = pd.DataFrame({"onset": ONSETS, "duration": 5})
    return fusiglm.make_first_level_design_matrix(TIMES, table, HRF)["event"].to_numpy()


def frames(seed=0):
    noise = np.random.default_rng(seed).standard_normal((240, 1, 6, 7))
    return (100 + 5 * response()[:, None, None, None] + noise).astype(np.float32)


def nifti(path, seed=0, step=0.5):
    return save_image(path, frames(seed).T, step)


def stem(subject, folder="fusi", root="s"):
    return f"{root}/sub-{subject}/{folder}/sub-{subject}_task-x"


def bids(subjects=("01",), events=EVENTS):
    put("s/task-x_events.tsv", events)
    for seed, subject in enumerate(subjects):
        nifti(f"{stem(subject)}_pwd.nii.gz", seed)


def table(subjects, **columns):
    names = [nifti(f"r{seed}.nii", seed) for seed in range(len(subjects))]
    rows = {"subject": subjects, "recording": names, "events": put("ev.tsv", EVENTS)}
    return save_table("runs.tsv", rows | columns)


def store(values, times, attrs=(), coords=(), **options):
    put("s/task-x_events.tsv", EVENTS)
    time = xr.DataArray(times, dims="time", attrs=dict(attrs))
    array = xr.DataArray(values, {"time": time, **dict(coords)}, ("time", "k", "j", "i"), "pwd")
    array.to_zarr(f"{stem('01')}_pwd.zarr", consolidated=False, **options)
    return array


def analyse(study="s", first=(), dry_run=False, **sections):
    """Return each animal's median effect, the warnings, and all that was said."""
    first_level = {"hrf_model": HRF, "noise_model": "ols", **dict(first)}
    model = {"first_level": first_level, "outputs": {"run_maps": False}, **sections}
    result = run_study(study, "out", model, nprocs=1, dry_run=dry_run)
    paths = sorted(Path("out").glob("sub-*/*stat-effect_statmap.nii.gz"))
    return SimpleNamespace(
        effects={path.name[:-27]: round(np.nanmedian(voxels(path))) for path in paths},
        warnings=" ".join(n["text"] for n in result.notices if n["level"] == "warning"),
        said=" ".join(notice["text"] for notice in result.notices),
    )


def foreseen(study="s", first=(), **sections):
    return analyse(study, first, dry_run=True, **sections)


def design():
    return pd.read_csv(next(Path("out").glob("sub-*/*design.tsv")), sep="\t")
