"""The analysis that people run, over the floor of reading its files; and wide designs."""

import hashlib
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from isal import igzip
from studies import anew
from workloads import SLICE, Workload, for_confusius

import fusiglm
from fusiglm.core.run.phantom import brain_places, resting_power, vessel_map

from harness import call, interleave, row, speedup
from support import COMMAND, save_table

STUDY = Workload("study", SLICE.shape, SLICE.n_frames, SLICE.step, "ab")
USUAL = "censor_bursts = true\ncompcor = 5\nsmoothing_fwhm = 0.3\n"
CONTRASTS = '[contrasts]\na = "a"\nb = "b"\nd = "a - b"\n[outputs]\nrun_maps = false\n'
MODELS = {
    "auto, censoring, CompCor and smoothing": (f'hrf_model = "mouse"\n{USUAL}', 4.5),
    "no model file": (None, 7),
    "ar1 alone": ('hrf_model = "mouse"\nnoise_model = "ar1"\n', 2.5),
}


def responding(workload, seed):
    """Return frames in which a patch responds to each condition, with a burst every 100 s."""
    values, random = workload.array(seed).values, np.random.default_rng(seed)
    design = fusiglm.make_first_level_design_matrix(workload.times, workload.events, "mouse")
    for name, left in zip(workload.conditions, (20, 80), strict=False):
        values[:, :, 30:50, left : left + 20] += design[name].to_numpy(np.float32)[
            :, None, None, None
        ]
    # Vessels, which are what CompCor should find.
    values[:, :, 100:104] += 3 * random.standard_normal((len(values), 1, 4, 1), dtype=np.float32)
    values[random.choice(len(values), int(workload.times[-1] / 100), replace=False)] *= 1.5
    # An anatomy, so that motion and alignment are measured.
    values *= (resting_power(vessel_map(brain_places(workload.shape[1:]))) / 100).astype("f")
    return values


def write_study(study, n_runs=16):
    study.mkdir()
    save_table(study / "events.tsv", STUDY.events)
    for number in range(n_runs):
        stem = study / f"sub-{number // 2}/fusi/sub-{number // 2}_task-a_run-{number % 2}"
        stem.parent.mkdir(parents=True, exist_ok=True)
        image = nibabel.Nifti1Image(responding(STUDY, number).T, np.diag([0.1, 0.1, 0.4, 1]))
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = STUDY.step
        Path(f"{stem}_pwd.nii.gz").write_bytes(igzip.compress(image.to_bytes(), 1))
    for number, (model, _) in enumerate(MODELS.values()):
        if model:
            (study / f"model{number}.toml").write_text(f"[first_level]\n{model}{CONTRASTS}")


def hash_and_inflate(path):
    with path.open("rb") as file:
        hashlib.file_digest(file, "sha256")
    with igzip.open(path) as file:
        while file.read(2**22):
            pass


def floor(study):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(hash_and_inflate, study.rglob("*.nii.gz")))


def studies():
    with tempfile.TemporaryDirectory() as name:
        study, out = Path(name, "study"), Path(name, "out")
        write_study(study)
        tasks = {"floor": partial(floor, study)}
        for number, work in enumerate(MODELS):
            model = ["--model", study / f"model{number}.toml"] if MODELS[work][0] else []
            command = [*COMMAND, "run", study, out, *model]
            tasks[work] = partial(anew, out, *command)
            tasks[f"{work}, again"] = partial(call, *command)
        seconds = interleave(tasks)[0]
    for work, (_, target) in MODELS.items():
        ratio = seconds[work] / seconds["floor"]
        measured = f"{ratio:.1f}x ({seconds[work]:.3g} s; floor {seconds['floor']:.3g} s)"
        row(
            f"16 slice runs over the floor: {work}", measured, f"at most {target}x", ratio <= target
        )
        again = seconds[f"{work}, again"]
        share = again / seconds[work]
        row("The same command again", f"{share:.1%} ({again:.2f} s)", "7%", share <= 0.07)


def our_curves(run, events):
    model = fusiglm.FirstLevelModel("fir", fir_delays=range(40), noise_model="auto")
    model.fit(run, events)
    return [model.response_curve(name) for name in "ab"]


def their_curves(run, events):
    import confusius.glm

    model = confusius.glm.FirstLevelModel(hrf_model="fir", fir_delays=list(range(40)))
    model.fit(run, events)
    return [
        model.compute_contrast(f"{name}_delay_{delay}", output_type=kind)
        for name in "ab"
        for delay in range(40)
        for kind in ("effect", "variance")
    ]


def brief_events(n_conditions):
    onsets = np.cumsum(np.random.default_rng(0).uniform(6, 14, 108))
    names = [chr(97 + n % 26) * (1 + n // 26) for n in range(n_conditions)]
    order = np.random.default_rng(1).permutation(np.resize(names, onsets.size))
    return pd.DataFrame({"onset": onsets, "duration": 0.4, "trial_type": order})


def automatic(run, events):
    model = fusiglm.FirstLevelModel("mouse", noise_model="auto").fit(run, events)
    return model.compute_contrast("a")


def wide_designs():
    run, pair = SLICE.array(), brief_events(2)
    automatic(run[..., :8], pair)
    tasks = {
        "fir": partial(our_curves, run, pair),
        "confusius": partial(their_curves, for_confusius(run), pair),
        **{count: partial(automatic, run, brief_events(count)) for count in (1, 27)},
    }
    seconds = interleave(tasks)[0]
    work = "FIR of 2 x 40 delays under auto, with its curves"
    speedup(work, seconds["fir"], seconds["confusius"], "confusius's ar1", 4)
    ratio = seconds[27] / seconds[1]
    row("auto with 27 conditions, over one", f"{ratio:.1f}x", "at most 2.5x", ratio <= 2.5)
