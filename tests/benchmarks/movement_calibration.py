"""What the settings for movement do to runs that lie still, and to runs that move."""

import moved
import nibabel
import numpy as np
from moved import labelled, measured, tissue

from fusiglm import FirstLevelModel, correct_motion, estimate_confounds

from support import public_data

N, SEEDS = 600, 20


def fit(run, events, careful):
    settings = {"noise_model": "auto", "signal_scaling": "percent"}
    if not careful:
        return FirstLevelModel(moved.HRF, **settings).fit(run, events), None
    kept = estimate_confounds(run, motion="auto", censor_bursts=True)[1]
    model = FirstLevelModel(moved.HRF, motion="auto", movement_confounds=True, **settings)
    return model.fit(run, events, sample_masks=kept), kept


def simulate(kind, image, events, random):
    """Return a run, and the true effect of each voxel."""
    course, dim = moved.response(N, events), np.argsort(np.argsort(-image.ravel())) / image.size
    truth = {
        "noise alone": 0 * image,
        "30% in a patch": 30.0 * moved.patch(image.shape),
        "up to 30% everywhere": 30 * dim.reshape(image.shape),
    }.get(kind, 4.0 * moved.patch(image.shape))
    changes = [(course, truth)]
    if kind == "an injection of 30%":
        changes.append(
            (np.clip(np.arange(N) - 200, 0, 60) / 60, 30 * random.uniform(0.5, 1, image.shape))
        )
    frames, sizes = tissue(image, N, random, changes), random.gamma(2, 0.15, len(events))
    if "shift" in kind:
        down = moved.during(N, events.onset, 5, sizes)
        frames = moved.shifted(frames, down, uneven=0.4 * ("uneven" in kind))
    if kind == "a drift of 2 voxels":
        frames = moved.shifted(frames, np.linspace(-1, 1, N))
    frames = measured(frames, random)
    if "bouts" in kind:
        level = moved.during(N, events.onset[::2], random.uniform(3, 7), 0.1)
        frames = moved.with_clutter(frames, level, random)
    return labelled(frames), truth


def runs():
    image = moved.real_vessels(public_data())[0][20:80:2, :, 20:60].swapaxes(0, 1)
    print("| Run | Corrected | Censored | Effect without; with | Null rate without | With |")
    print("|---" * 6 + "|")
    still = ["noise alone", "30% in a patch", "up to 30% everywhere", "an injection of 30%"]
    moving = [
        "a drift of 2 voxels",
        "shifts with the stimulus",
        "uneven shifts",
        "bouts in half of the trials",
    ]
    for kind in still + moving:
        effects, pvalues, corrected, censored = ([], []), ([], []), 0, []
        for seed in range(SEEDS):
            events = moved.trials(N, seed=seed)
            run, truth = simulate(kind, image, events, np.random.default_rng(seed))
            far = truth == 0
            far[:, 3:17, 3:19] &= not truth.any()
            for careful in (0, 1):
                model, kept = fit(run, events, careful)
                effect = model.compute_contrast("a", output_type="effect").values
                effects[careful].append(
                    np.nansum(effect * truth) / np.sum(truth**2 * np.isfinite(effect))
                )
                p = model.compute_contrast("a", output_type="pvalue", two_sided=True).values[far]
                pvalues[careful].extend(p[np.isfinite(p)])
            corrected += model.motion_[0].attrs["corrected"]
            censored.append(1 - kept.mean())
        sizes = "; ".join(f"{np.mean(each):.3f}" for each in effects) if truth.any() else ""
        rates = [
            f"{100 * np.mean(np.array(p) < 0.05):.1f} / {100 * np.mean(np.array(p) < 0.001):.2f}"
            if len(p) > 1000
            else ""
            for p in pvalues
        ]
        print(
            f"| {kind} | {corrected} | {np.mean(censored):.2%} | {sizes} | {' | '.join(rates)} |",
            flush=True,
        )


def accuracy():
    random, data = np.random.default_rng(0), public_data()
    print("| Images | Median error | Largest |\n|---|---|---|")
    for path in [*sorted(data.glob("nunez-angio/*.nii.gz")), *data.glob("rat-movie/*.nii.gz")]:
        image = nibabel.load(path)
        frames, spacing, own = (
            image.get_fdata().T,
            np.array(image.header.get_zooms()[2::-1], float),
            None,
        )
        if frames.ndim == 4:
            own = correct_motion(labelled(frames, spacing))[1][moved.PARAMETERS]
        else:
            frames = np.broadcast_to(frames, (60, *frames.shape))
        truth = moved.random_motion(len(frames), frames.shape[1:], spacing, random)
        run = measured(moved.moved(frames, truth, spacing), random, 8.0 * (own is None))
        table = correct_motion(labelled(run, spacing))[1]
        errors = moved.errors(table[moved.PARAMETERS], truth, frames.shape[1:], spacing, own)
        print(f"| {path.name} | {np.median(errors):.3f} | {errors.max():.3f} |")
    # The movie's own motion is not known, so its flash is also added to frames whose motion is.
    frames = correct_motion(labelled(frames, spacing))[0].fillna(0).values
    flash = np.maximum(frames[12] - (frames[11] + frames[13]) / 2, 0)
    run = moved.moved(np.broadcast_to(frames[9:12].mean(axis=0), frames.shape), truth, spacing)
    run = measured(run, random, 8.0)
    run[::3] += flash
    table = correct_motion(labelled(run, spacing))[1]
    errors = moved.errors(table[moved.PARAMETERS], truth, frames.shape[1:], spacing)[::3]
    print(f"| with the movie's flash | {np.median(errors):.3f} | {errors.max():.3f} |")


PARTS = {"movement": runs, "motion": accuracy}
