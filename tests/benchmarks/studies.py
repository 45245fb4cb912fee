"""Whole studies through the command: speed, reruns, the report, scheduling and first use."""

import shutil
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
from isal import igzip
from workloads import SLICE

import fusiglm
from fusiglm.cli.demo import demo_study
from fusiglm.engine.nodes.step import Step
from fusiglm.report import registration
from fusiglm.workflows import analysis, run_study

from harness import agreement, call, interleave, row, speedup
from support import COMMAND, one, save_table, voxels

MODEL = '[first_level]\nhrf_model = "verhoef2025"\nnoise_model = "ar1"\nsignal_scaling = "none"\n'


def write_slice_study(study):
    study.mkdir()
    save_table(study / "events.tsv", SLICE.events)
    for number in range(16):
        stem = study / f"sub-{number // 2}/fusi/sub-{number // 2}_task-a_run-{number % 2}"
        stem.parent.mkdir(parents=True, exist_ok=True)
        image = nibabel.Nifti1Image(SLICE.array(number).values.T, np.diag([0.1, 0.1, 0.4, 1]))
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = SLICE.step
        Path(f"{stem}_pwd.nii.gz").write_bytes(igzip.compress(image.to_bytes(), 1))
        Path(f"{stem}_pwd.json").write_text(f'{{"RepetitionTime": {SLICE.step}}}')
        save_table(f"{stem}_desc-confounds_timeseries.tsv", SLICE.design.filter(like="confound"))
    # At exactly 0.01 Hz, rounding in the frame times makes confusius drop the last cosine.
    (study / "model.toml").write_text(MODEL + 'confounds = ["*"]\nlow_cutoff = 0.0101')


def anew(out, *command):
    for folder in (out, f"{out}_work"):
        shutil.rmtree(folder, ignore_errors=True)
    return call(*command)


def main():
    with tempfile.TemporaryDirectory() as name:
        study, ours, theirs = (Path(name, part) for part in ("study", "ours", "theirs"))
        write_slice_study(study)
        command = [*COMMAND, "run", study, ours, "--model", study / "model.toml"]
        script = [sys.executable, Path(__file__).with_name("confusius_study.py"), study, theirs]
        tasks = {
            "first": partial(anew, ours, *command),
            "again": partial(call, *command),
            "peer": partial(call, *script),
        }
        seconds = interleave(tasks)[0]
        speedup(
            "A study of 16 slice runs, files to group maps",
            seconds["first"],
            seconds["peer"],
            "confusius script",
            5,
        )
        share = seconds["again"] / seconds["first"]
        row(
            "The same command again", f"{share:.1%} ({seconds['again']:.2f} s)", "10%", share <= 0.1
        )
        z, peer = (
            voxels(one(ours, "group/*mean_stat-z_statmap.nii.gz")),
            voxels(theirs / "group_zscore.nii.gz"),
        )
        agreement(
            "The study's group z: RMS difference from confusius",
            np.sqrt(np.mean((z - peer) ** 2)),
            0.02,
        )


class Stopwatch(Counter):
    """Adds up the seconds spent in the steps of each class, and in the other drawing."""

    def around(self, function, name):
        def timed(first, *rest):
            start = time.perf_counter()
            try:
                return function(first, *rest)
            finally:
                self[name or type(first).__name__] += time.perf_counter() - start

        return timed

    def drawing(self, module, name):
        return mock.patch.object(module, name, self.around(getattr(module, name), f"Draw {name}"))

    def run(self, study, out):
        with (
            mock.patch.object(Step, "execute", self.around(Step.execute, None)),
            self.drawing(analysis, "render_report"),
            self.drawing(registration, "registration_section"),
            self.drawing(registration, "coverage_section"),
        ):
            start = time.perf_counter()
            result = run_study(study.path, out, study.model_file, nprocs=1)
        return time.perf_counter() - start, len(result.steps)


def report():
    with tempfile.TemporaryDirectory() as name:
        watch = Stopwatch()
        total = watch.run(demo_study(Path(name, "demo")), Path(name, "out"))[0]
        drawing = sum(seconds for step, seconds in watch.items() if step.startswith("Draw"))
        row(
            "Drawing, as a share of the demo's run",
            f"{drawing / total:.0%} ({drawing:.1f} s of {total:.1f} s)",
            "at most 10%",
            drawing <= 0.1 * total,
        )
        study = fusiglm.simulate_study(
            Path(name, "large"), n_subjects=50, n_frames=300, shape=(128, 128)
        )
        run_study(study.path, Path(name, "large-out"), study.model_file)
        size = Path(name, "large-out", "report.html").stat().st_size / 1e6
        row("The report of 100 runs, 128 x 128, 3 contrasts", f"{size:.1f} MB", "25 MB", size < 25)


def scheduling():
    """Time everything but the steps' own work: checks, graph, hashing, records and publishing."""
    from fusiglm.interfaces.figures import DrawResult, DrawRun

    def no_figure(step, folder):
        return {}

    costs = {}
    for n_runs in (100, 1000):
        with tempfile.TemporaryDirectory() as name:
            study = fusiglm.simulate_study(
                Path(name, "study"), n_subjects=n_runs // 2, n_frames=150, shape=(4, 4)
            )
            study.model_file.write_text(MODEL + '[contrasts]\nleft = "left"')
            watch = Stopwatch()
            # Drawing would take most of the time, and none of it is scheduling.
            with (
                mock.patch.object(DrawRun, "run_step", no_figure),
                mock.patch.object(DrawResult, "run_step", no_figure),
            ):
                total, n_nodes = watch.run(study, Path(name, "out"))
            costs[n_runs] = 1000 * (total - watch.total()) / n_nodes
            row(
                f"Scheduling per node, {n_runs} runs ({n_nodes} nodes)",
                f"{costs[n_runs]:.1f} ms",
                "15 ms",
                costs[n_runs] <= 15,
            )


def first_use():
    code = (
        "from fusiglm.interfaces.kernels import prepare_kernels as p; p('run.first_level'); "
        "p('inference.permutation')"
    )
    with tempfile.TemporaryDirectory() as name:
        cold = partial(call, sys.executable, "-c", code, NUMBA_CACHE_DIR=f"{name}/one")
        seconds = interleave({"cold": cold}, 1)[0]["cold"]
        row(
            "First use: importing and compiling every kernel",
            f"{seconds:.1f} s",
            "20 s",
            seconds < 20,
        )
        study = fusiglm.simulate_study(Path(name, "study"), n_subjects=2, shape=(8, 8))
        command = [
            *COMMAND,
            "run",
            study.path,
            f"{name}/out",
            "--model",
            study.model_file,
            "--nprocs",
            2,
        ]
        count = call(*command, NUMBA_CACHE_DIR=f"{name}/two").count("compiling")
        row("First use: processes that compile, of two workers", count, "1", count == 1)
