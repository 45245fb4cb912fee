"""The tables of docs/calibration.md on wrong HRFs and on learned ones."""

import numpy as np
import pandas as pd

import fusiglm

import null_noise
from null_noise import pvalues
from responses import (
    MISFITS,
    MODEL,
    N_FRAMES,
    RATE,
    effect,
    events,
    fit,
    gamma,
    noise,
    peak_of,
    regressors,
    said,
)
from support import public_data, read_tsv

AMPLITUDES = (1, 3, 10, 30)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def rates(p):
    """Rates with their standard error, from `(runs, tests)` p-values that may share noise."""
    at_five = np.mean(np.less(p, 0.05), axis=1)
    error = 100 * at_five.std() / np.sqrt(len(at_five))
    return f"{100 * at_five.mean():.1f} ± {error:.1f} / {100 * np.mean(np.less(p, 0.001)):.2f}"


def span(values, form):
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def misfit():
    from calibration import peer_maps

    header("True shape", "Design", "Active", "auto", "Detected, %", "confusius ar1", "nilearn ar1")
    random = np.random.default_rng(0)
    for name, truth in MISFITS.items():
        for design in ("block", "event"):
            table = events(design).assign(trial_type="a")
            response = regressors(table, truth)[["a"]].to_numpy()
            for active in (200, 2000):
                base, ours, found, theirs = noise(2000, random), [], [], []
                for amplitude in AMPLITUDES:
                    # Each noise is used with both signs, so that it cancels in the mean effect.
                    pair = [sign * base for sign in (1, -1)]
                    for values in pair:
                        values[:, :active] += amplitude * response
                    models = [fit(values, table, MODEL) for values in pair]
                    ours.append(np.mean([effect(m)[:active] for m in models]) / amplitude)
                    found.append(100 * np.mean([pvalues(m, "a")[:active] < 0.05 for m in models]))
                    matrix = models[0].design_matrices_[0]
                    maps = [peer_maps(values[:, :200], RATE, matrix, "effect") for values in pair]
                    theirs.append(np.mean(maps, axis=(0, 2)) / amplitude)
                row(
                    name,
                    design,
                    f"{active / 2000:.0%}",
                    span(ours, ".2f"),
                    ", ".join(f"{share:.0f}" for share in found),
                    *(span(own, ".2f") for own in np.transpose(theirs)),
                )


def _share_warned(truth, amplitude, designs, noise_model, shape, random):
    n_voxels, active, count = shape
    warned = []
    for number in range(count):
        table = events(designs[number % len(designs)]).assign(trial_type="a")
        values = noise(n_voxels, random, shared=0.5 * (number % 4 > 1))
        values[:, :active] += amplitude * regressors(table, truth)[["a"]].to_numpy()
        text = said(fit, values, table, MODEL, noise_model=noise_model)[1]
        warned.append("do not follow" in text)
    return f"{np.mean(warned):.1%}"


def warnings():
    header("True shape", "Design", "Amplitude", "3 voxels: auto, ar1", "20 of 1000: auto, ar1")
    random, both = np.random.default_rng(1), ("block", "event")
    cases = [("the model's", both, amplitude, 200) for amplitude in (0, 1, 10)]
    cases += [("slower", ("block",), 3, 20), ("slower", ("event",), 10, 20)]
    for name, designs, amplitude, count in cases:
        truth = MISFITS.get(name, MODEL)
        cells = [
            ", ".join(
                _share_warned(truth, amplitude, designs, noise_model, shape, random)
                for noise_model in ("auto", "ar1")
            )
            for shape in ((3, 3, count), (1000, 20, max(count // 2, 20)))
        ]
        row(name, ", ".join(designs), amplitude, *cells)


def leaks():
    header("Noise where a responds", "Elsewhere", "1 s events", "4 s events", "15 s blocks")
    random = np.random.default_rng(6)
    for own, others in (("ar + white", "ar + white"), ("ar", "white"), ("white", "ar")):
        cells = []
        for duration, count in ((1.0, 40), (4.0, 15), (15.0, 5)):
            found = []
            for _ in range(12):
                onsets, names = random.uniform(0, 340, 2 * count), ["a", "b"] * count
                table = pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": names})
                response = regressors(table, gamma(1.0))[["a"]].to_numpy()
                kinds = (own, others, others)
                values = np.hstack(
                    [null_noise.noise(k, RATE, N_FRAMES, 500, random) for k in kinds]
                )
                values[:, :500] += 5 * response / response.std()
                found.append(pvalues(fit(values, table, MODEL), "b")[:500])
            cells.append(rates(found))
        row(own, others, *cells)


def shams():
    if not (folder := public_data() / "erol2022").is_dir():
        print("\nNo sham designs: set FUSIGLM_TEST_DATA to the folder of the public data.")
        return
    header("HRF", "Alone", "Beside the real events")
    traces, real = fusiglm.load_recording(folder / "traces.tsv"), read_tsv(folder / "events.tsv")
    random = np.random.default_rng(7)
    for hrf in ("verhoef2025", "auto"):
        model, cells = fusiglm.FirstLevelModel(hrf, noise_model="auto"), []
        for others in ([], [real]):
            found = []
            for _ in range(400):
                onsets = random.uniform(0, 345, 20)
                sham = pd.DataFrame({"onset": onsets, "duration": 4.0, "trial_type": "sham"})
                found.append(pvalues(model.fit(traces, pd.concat([*others, sham])), "sham"))
            cells.append(rates(found))
        row(hrf, *cells)


def _null_pvalues(n_voxels, shared, count, random):
    found = []
    for number in range(count):
        table = events(("two blocks", "event")[number % 2])
        model = fit(noise(n_voxels, random, shared), table, "auto")
        found.append(np.concatenate([pvalues(model, c) for c in ("a", "b", ["a", "b"])]))
    return found


def nulls():
    header("Voxels", "Shared noise", "Runs", "Rate")
    random = np.random.default_rng(2)
    cases = ((1, 0, 2000), (3, 0, 800), (3, 0.9, 1000), (5000, 0, 10), (5000, 0.9, 250))
    for n_voxels, shared, count in cases:
        row(n_voxels, f"{shared:.0%}", count, rates(_null_pvalues(n_voxels, shared, count, random)))


def beside():
    header("Voxels", "Shared noise", "Design", "b, beside a real a", "a - b, both real")
    random = np.random.default_rng(3)
    cases = ((1, 0, 1000), (3, 0.9, 400), (1000, 0, 12))
    for n_voxels, shared, count in cases:
        for design in ("adjacent", "two blocks", "event"):
            table, cells = events(design), []
            for real, contrast in ((["a"], "b"), (["a", "b"], "a - b")):
                found = []
                for _ in range(count):
                    truth = gamma(np.exp(random.uniform(np.log(0.7), np.log(6))))
                    columns = regressors(table, truth)[real].to_numpy()
                    # From a response that is barely found to one that is plain.
                    size = np.exp(random.uniform(np.log(0.3), np.log(2))) / columns[:, 0].std()
                    values = noise(n_voxels, random, shared) + size * columns.sum(1, keepdims=True)
                    found.append(pvalues(fit(values, table, "auto"), contrast))
                cells.append(rates(found))
            row(n_voxels, f"{shared:.0%}", design, *cells)


def groups():
    header("Voxels", "Groups of 8", "ols", "mixed")
    random, table = np.random.default_rng(4), events("two blocks")
    for n_voxels, shared, count in ((3, 0.5, 200), (1000, 0.0, 8)):
        found = {"ols": [], "mixed": []}
        for _ in range(count):
            models = [fit(noise(n_voxels, random, shared), table, "auto") for _ in range(8)]
            for method, own in found.items():
                fits = [fusiglm.SecondLevelModel(method=method).fit(models, c) for c in "ab"]
                own.append(np.concatenate([pvalues(group, "intercept") for group in fits]))
        row(n_voxels, count, *map(rates, found.values()))


def recovery():
    header("True HRF", "Design", "Voxels", "True z", "z over it", "Peak's error", "Within 2 SE")
    random = np.random.default_rng(5)
    truths = {f"gamma, {peak:g} s": gamma(peak) for peak in (0.7, 1.5, 3, 6)}
    truths |= {"wide gamma, 1 s": gamma(1.0, 0.8), "mouse": "mouse", "spm": "spm"}
    for name, truth in truths.items():
        for design in ("block", "event"):
            table = events(design).assign(trial_type="a")
            response = regressors(table, truth)[["a"]].to_numpy()
            for n_voxels, active, size, count in ((3, 3, 1.0, 30), (2000, 200, 0.5, 4)):
                zscores, errors, covered = [], [], []
                for _ in range(count):
                    values = noise(n_voxels, random)
                    values[:, :active] += size * response / response.std()
                    learned, known = (fit(values, table, hrf) for hrf in ("auto", truth))
                    zscores.append([m.compute_contrast("a")[:active] for m in (learned, known)])
                    errors.append(abs(peak_of(learned) / peak_of(known) - 1))
                    own = learned.time_to_peak_.isel(x=slice(active)).dropna("x")
                    covered += list(abs(own.seconds - peak_of(known)).values < 2 * own.se.values)
                ours, best = np.mean(zscores, axis=(0, 2))
                cells = [
                    f"{ours / best:.0%}",
                    f"{np.median(errors):.0%}",
                    f"{np.mean(covered):.0%}",
                ]
                row(name, design, f"{active} of {n_voxels}", f"{best:.1f}", *cells)


PARTS = {
    part.__name__: part
    for part in (misfit, leaks, warnings, nulls, beside, groups, shams, recovery)
}
