"""Fit plus one contrast, beside confusius and nilearn, and beside the arithmetic floor."""

from functools import partial

import confusius.glm
import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from workloads import SLICE, VOLUME, Workload, for_confusius

import fusiglm
from fusiglm.core.numerics.threads import map_blocks

from disturbed import as_recording, trials
from harness import agreement, extra_memory, interleave, row, speedup

TARGETS = {"ols": 4, "ar1": 30, "ar4": 20}


def estimator(package, run, design, noise_model, **options):
    model = package.FirstLevelModel(noise_model=noise_model).fit(
        run, design_matrices=design, **options
    )
    model.compute_contrast("a")
    return model


def nilearn(run, design, noise_model):
    """Use nilearn's array functions, which spare it the masking and copying of images."""
    labels, fits = run_glm(
        run.values.reshape(len(run), -1), design.to_numpy(), noise_model, n_jobs=1, random_state=0
    )
    return compute_contrast(labels, fits, np.eye(design.shape[1])[0]).z_score()


def floor(run, design):
    """One float64 product of the design and its lag with the data, in blocks on all cores."""
    values = run.values.reshape(len(run), -1)
    lagged = np.vstack([design.T, np.roll(design, 1, axis=0).T])
    map_blocks(
        lambda block: lagged @ values[:, block].astype(np.float64), values.shape[1], 256, None
    )


def disagreement(ours, theirs):
    pairs = [("a", "effect"), ("a", "variance"), ("a", "statistic"), (np.eye(2), "statistic")]
    maps = [
        [m.compute_contrast(c, output_type=kind).values for m in (ours, theirs)]
        for c, kind in pairs
    ]
    # Relative to each voxel's value, or to the typical one where it is near zero.
    return max(np.max(np.abs(a - b) / np.maximum(np.abs(b), np.median(np.abs(b)))) for a, b in maps)


def compare(workload):
    run, design, name = workload.array(), workload.design, workload.name
    theirs, kept = (
        for_confusius(run),
        np.flatnonzero(np.random.default_rng(0).random(len(run)) > 0.1),
    )
    estimator(fusiglm, run[..., :8], design, "auto")
    for model in ("ols", "ar1", "ar4", "auto"):
        extra = extra_memory(partial(estimator, fusiglm, run, design, model))
        row(f"{name}, {model}: memory above the input", f"{extra:.0f} MB", "300 MB", extra <= 300)
    for model, target in TARGETS.items():
        tasks = {
            "fusiglm": partial(estimator, fusiglm, run, design, model),
            "confusius": partial(estimator, confusius.glm, theirs, design, model),
            "nilearn": partial(nilearn, run, design, model),
        }
        if model == "ar1":
            tasks["floor"] = partial(floor, run, design)
            tasks["auto"] = partial(estimator, fusiglm, run, design, "auto")
            tasks["censored"] = partial(estimator, fusiglm, run, design, "auto", sample_masks=kept)
        seconds, answers = interleave(tasks)
        faster, slower = sorted(("confusius", "nilearn"), key=seconds.get)
        speedup(
            f"{name}, {model}",
            seconds["fusiglm"],
            seconds[faster],
            f"{slower} {seconds[slower]:.3g} s, {faster}",
            target,
        )
        agreement(
            f"{name}, {model}: difference from confusius",
            disagreement(answers["fusiglm"], answers["confusius"]),
            1e-6,
        )
        if model == "ar1":
            ratio = seconds["fusiglm"] / seconds["floor"]
            row(
                f"{name}, ar1 over the floor",
                f"{ratio:.1f}x (floor {seconds['floor']:.3g} s)",
                "at most 2x",
                ratio <= 2,
            )
            speedup(f"{name}, auto", seconds["auto"], seconds["confusius"], "confusius's ar1", 10)
            ratio = seconds["censored"] / seconds["auto"]
            row(
                f"{name}, auto with 10% censored, over auto",
                f"{ratio:.1f}x",
                "at most 3x",
                ratio <= 3,
            )


def learning(run, events, confounds, effect):
    model = fusiglm.FirstLevelModel("auto", noise_model="auto", effect=effect)
    return model.fit(run, events, confounds).compute_contrast("a")


def uneven():
    """Neither length is a round number, so no block or transform fits neatly."""
    workload = Workload("", (1, 1, 18500), 2650, 0.4, "a")
    run, design = workload.array(), workload.design
    # A tenth of the voxels respond, so that there is an HRF to learn.
    run.values[..., :1850] += design["a"].to_numpy(np.float32)[:, None, None, None]
    learned = partial(learning, run, workload.events, design.values[:, 1:7])
    tasks = {
        "auto": partial(estimator, fusiglm, run, design, "auto"),
        "auto with a learned HRF": partial(learned, "plateau"),
        "heights": partial(learned, "height"),
        "confusius": partial(estimator, confusius.glm, for_confusius(run), design, "ar1"),
    }
    seconds = interleave(tasks)[0]
    for name, target in (("auto", 6), ("auto with a learned HRF", 3.5)):
        work = f"18,500 voxels by 2650 frames, {name}"
        speedup(work, seconds[name], seconds["confusius"], "confusius's ar1", target)
    ratio = seconds["heights"] / seconds["auto with a learned HRF"]
    row("The same with heights, over plateaus", f"{ratio:.2f}x", "at most 1.15x", ratio <= 1.15)


def segments():
    """Trials of 30 s with gaps between them, each on its own baseline."""

    def task(count, noise_model):
        values = 100 + trials(count, 2.5, 4096, np.random.default_rng(0))
        run, events = as_recording(values.astype(np.float32), 2.5, 60.0)
        model = fusiglm.FirstLevelModel("mouse", noise_model=noise_model)
        return lambda: model.fit(run, events).compute_contrast("a")

    for model in ("auto", "ar1"):
        tasks = {count: task(count, model) for count in (20, 200)}
        tasks[20]()
        seconds = interleave(tasks)[0]
        ratio = seconds[200] / seconds[20]
        measured = f"{ratio:.1f}x ({seconds[200]:.3g} s; {seconds[20]:.3g} s)"
        row(f"200 segments over 20, 4096 voxels, {model}", measured, "at most 15x", ratio <= 15)


def main():
    compare(SLICE)
    compare(VOLUME)
    uneven()


def long_run():
    """Ten times the frames. A quarter of the slice is as much as confusius can fit in 24 GiB."""
    short, long = (Workload("", (1, 64, 64), frames, 0.4, "a") for frames in (3000, 30000))
    runs = {workload.n_frames: (workload.array(), workload.design) for workload in (short, long)}
    run, design = runs[30000]
    tasks = {
        (model, n): partial(estimator, fusiglm, *runs[n], model)
        for model in ("ar1", "auto")
        for n in runs
    }
    memory = {model: extra_memory(tasks[model, 30000]) for model in ("ar1", "auto")}
    seconds = interleave(
        tasks | {"confusius": partial(estimator, confusius.glm, for_confusius(run), design, "ar1")},
        1,
    )[0]
    for model, extra in memory.items():
        work = f"30,000 frames, {design.shape[1]} regressors, {model}"
        speedup(work, seconds[model, 30000], seconds["confusius"], "confusius's ar1", 1)
        row(
            f"{work}: time over that of 3000 frames",
            f"{seconds[model, 30000] / seconds[model, 3000]:.0f}x",
            "",
            None,
        )
        row(f"{work}: memory above the input", f"{extra:.0f} MB", "1000 MB", extra <= 1000)
