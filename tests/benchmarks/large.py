"""Recordings of 0.6 and 6 GB through the fit node, in each format, with smoothing."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from workloads import SLICE, VOLUME, Workload

from fusiglm.io.images.grid import Grid
from fusiglm.io.images.nifti import write_recording

from harness import call, environment, peak_memory, row
from support import one, save_table

FIT = """
import sys, time
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces import FitFirstLevel
import fusiglm.models.fitting
prepare_kernels("run.first_level")
start = time.perf_counter()
settings = {"noise_model": sys.argv[2], "smoothing_fwhm": 0.3, "num_threads": 2}
FitFirstLevel(in_file=sys.argv[1], design_file="design.tsv", **settings).run()
print(time.perf_counter() - start)
"""


def write(workload, path):
    if path.suffix != ".zarr":
        grid = Grid(("k", "j", "i"), workload.shape, np.diag([0.1, 0.1, 0.1, 1]).tolist(), "mm")
        return write_recording(
            path, workload.frames(), workload.n_frames, np.float32, grid, workload.step
        )
    coords = {dim: np.arange(n) * 0.1 for dim, n in zip("zyx", workload.shape, strict=True)}
    xr.Dataset(coords=coords | {"time": workload.times}).to_zarr(path, consolidated=False)
    shape, chunks = (workload.n_frames, *workload.shape), (10, *VOLUME.shape)
    stored = zarr.open_group(path).create_array(
        "pwd", shape=shape, chunks=chunks, dtype="f4", dimension_names=["time", *"zyx"]
    )
    frames = workload.frames()
    for start in range(0, workload.n_frames, 10):
        stored[start : start + 10] = np.array([next(frames) for _ in range(10)])


def fit(workload, name, noise_model="ar1"):
    """Return the seconds, the private memory in MB, and the fit's size over the recording's."""
    folder = Path(tempfile.mkdtemp())
    try:
        write(workload, folder / name)
        save_table(folder / "design.tsv", workload.design)
        call("sync") if shutil.which("sync") else None
        command = [sys.executable, "-W", "ignore", "-c", FIT, name, noise_model]
        with subprocess.Popen(
            command, cwd=folder, env=environment(), stdout=subprocess.PIPE
        ) as process:
            memory = peak_memory(process.wait, process.pid)
            seconds = float(process.stdout.read())
        stored = one(folder, "*fit.nc").stat().st_size
        return seconds, memory, stored / (4 * workload.n_frames * np.prod(workload.shape))
    finally:
        shutil.rmtree(folder)


def main():
    tenfold = Workload("", (80, 128, 128), VOLUME.n_frames, VOLUME.step, "ab")
    for name in ("run.nii", "run.nii.gz", "run.zarr"):
        small, (seconds, memory, _) = fit(VOLUME, name)[0], fit(tenfold, name)
        most_memory, most_time = (500, 11) if name == "run.nii" else (1000, 12)
        row(
            f"6.3 GB as {name[3:]}, smoothed: private memory",
            f"{memory:.0f} MB",
            f"{most_memory} MB",
            memory < most_memory,
        )
        row(
            f"6.3 GB as {name[3:]}: time over that of 0.63 GB",
            f"{seconds / small:.1f}x ({seconds:.0f} s)",
            f"at most {most_time}x",
            seconds <= most_time * small,
        )


def stored_size():
    for workload in (SLICE, VOLUME):
        shares = [fit(workload, "run.nii", noise_model)[2] for noise_model in ("ar1", "auto")]
        row(
            f"{workload.name}: a stored fit over the recording, ar1 and auto",
            f"{shares[0]:.1%}, {shares[1]:.1%}",
            "10%",
            max(shares) <= 0.1,
        )
