"""Motion on 128 x 128 frames against confusius, the test of a still run, and 6 GB that move."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import moved
import numpy as np
from confusius.registration import register_volumewise
from confusius.xarray import create_voxeldata
from scipy import ndimage

from fusiglm import correct_motion
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.nifti import write_recording
from fusiglm.io.images.recordings import open_recording
from fusiglm.models.motion import measure_motion

from harness import environment, interleave, peak_memory, row, speedup
from support import public_data, save_image, save_table

SPACING, PEER_FRAMES = np.array([0.4, 0.1, 0.1]), 12
LARGE = """
from fusiglm.interfaces import CorrectMotion, FitFirstLevel
made = CorrectMotion(in_file="run.nii", motion="auto", write_frames=False, num_threads=2).run()
assert '"Corrected": true' in open(made.outputs.summary_file).read()
files = {"in_file": "run.nii", "motion_file": made.outputs.motion_file, "design_file": "design.tsv"}
FitFirstLevel(**files, num_threads=2).run()
"""


def anatomy():
    image = moved.real_vessels(public_data())[0][:, 0]
    return np.exp(ndimage.zoom(np.log(image), np.divide(128, image.shape)))[None]


def against_confusius():
    random, image = np.random.default_rng(0), anatomy()
    truth = moved.random_motion(1000, image.shape, SPACING, random, voxels=1.5, degrees=1)
    frames = moved.moved(np.broadcast_to(image, (1000, *image.shape)), truth, SPACING)
    run = moved.labelled(moved.measured(frames, random, 8.0), SPACING)
    few = create_voxeldata(
        run.values[:PEER_FRAMES],
        dims=("time", *"kji"),
        time=run.time.values[:PEER_FRAMES],
        spacing=tuple(SPACING),
    )
    correct_motion(run[:50])
    seconds, found = interleave(
        {
            "ours": lambda: correct_motion(run, n_jobs=1)[1],
            "theirs": lambda: register_volumewise(few, n_jobs=1, show_progress=False),
        }
    )
    # One of its frames is the reference.
    per_frame = seconds["ours"] / 1000, seconds["theirs"] / (PEER_FRAMES - 1)
    speedup("A frame measured and corrected, on one core", *per_frame, "confusius", 500)
    # Its parameters have other conventions, so its error is the motion that its frames still have.
    inner = found["theirs"].values[..., 6:-6, 6:-6]
    left = correct_motion(moved.labelled(inner, SPACING), "measure")[1][moved.PARAMETERS]
    peer = moved.errors(left, np.zeros(left.shape), inner.shape[1:], SPACING).mean()
    ours = moved.errors(found["ours"][moved.PARAMETERS], truth, image.shape, SPACING).mean()
    row("Its mean error in voxels", f"{ours:.3f}; confusius {peer:.3f}", "no greater", ours <= peer)


def still_run(folder):
    image = anatomy().astype(np.float32)
    noise = np.random.default_rng(0).gamma(150, 1 / 150, (3000, *image.shape)).astype(np.float32)
    path = save_image(folder / "still.nii.gz", (image * noise).T, 0.4)
    loaded = open_recording(path).loaded()
    seconds, found = interleave(
        {
            "inflate": lambda: open_recording(path).matrix(),
            "measure": lambda: measure_motion(loaded, "auto", n_jobs=1),
        }
    )
    assert not found["measure"].moves
    ratio = seconds["measure"] / seconds["inflate"]
    row(
        "Finding that 3000 frames are still, over inflating them",
        f"{ratio:.2f}x ({seconds['measure']:.2f} s)",
        "under 1x",
        ratio < 1,
    )


def large(folder):
    shape, random = (80, 128, 128), np.random.default_rng(0)
    image = moved.vessels(shape).astype(np.float32)
    places = [image, ndimage.shift(image, (0, 0.7, 0.3), order=1, mode="nearest")]
    frames = (
        places[n % 40 > 30] * (1 + 0.05 * random.standard_normal(shape, np.float32))
        for n in range(1200)
    )
    grid = Grid(("k", "j", "i"), shape, np.diag([0.1, 0.1, 0.1, 1]).tolist(), "mm")
    write_recording(folder / "run.nii", frames, 1200, np.float32, grid, 0.5)
    save_table(folder / "design.tsv", {"a": np.arange(1200) // 30 % 2, "constant": np.ones(1200)})
    command, start = [sys.executable, "-W", "ignore", "-c", LARGE], time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment()) as process:
        memory = peak_memory(process.wait, process.pid)
    assert not process.returncode
    measured = f"{memory:.0f} MB ({time.perf_counter() - start:.0f} s)"
    row("6.3 GB measured, corrected and fitted: private memory", measured, "1000 MB", memory < 1000)


def main():
    against_confusius()
    with tempfile.TemporaryDirectory() as folder:
        still_run(Path(folder))
        large(Path(folder))
