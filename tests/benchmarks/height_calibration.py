"""Heights under a shared HRF: their size, comparisons between them, and their null rates."""

import numpy as np
import pandas as pd
from hrf_calibration import header, rates, row
from scipy import stats

import fusiglm

import compared
import null_noise
from compared import SHAPES, analyse, animal, events, ideal_heights, maps, noise_for, response
from support import as_run, public_data


def heights():
    """The mean height, over that of GLS with the true response in the same data."""
    header("Shape", "Stimulus", "z = 2", "z = 5", "z = 15")
    random = np.random.default_rng(0)

    def ratio(shape, duration, peak, z):
        x, ours, ideal = response(duration, peak, shape), [], []
        for _ in range(4 if z < 5 else 1):
            animals = [animal(x, np.ones(24), noise_for(z, x), random) for _ in range(8)]
            ours.append(maps(analyse(animals, events(duration)))[:, :24])
            ideal.append([ideal_heights(values[:, :24], x) for values in animals])
        return np.mean(ours) / np.mean(ideal)

    for shape in SHAPES:
        for duration in (1, 5, 20):
            found = [[ratio(shape, duration, peak, z) for peak in (0.7, 2, 4)] for z in (2, 5, 15)]
            row(shape, f"{duration} s", *(f"{min(own):.2f} to {max(own):.2f}" for own in found))


def height_timing():
    """The height, and the share of the delay, of responses 1.5 times as fast or slow as the HRF."""
    header("Stimulus", "z = 2", "z = 5", "z = 15")
    random = np.random.default_rng(0)

    def recovered(duration, peak, stretch, z):
        hrf = {"name": "gamma", "peak_delay": peak, "dispersion": 0.3 * peak}
        x, size = response(duration, stretch * peak), noise_for(z, response(duration, peak))
        values = size * compared.noise(1000, random, 0.0) + x[:, None]
        models = [compared.fit(values, events(duration), hrf)]
        delay = maps(models, "a_time_to_peak").mean() - peak
        return maps(models).mean(), delay / (stretch * peak - peak)

    for duration in (1, 5, 20):
        cells = []
        for z in (2, 5, 15):
            found = [recovered(duration, p, s, z) for p in (0.7, 2, 4) for s in (1 / 1.5, 1.5)]
            cells.append("; ".join(f"{min(v):.2f} to {max(v):.2f}" for v in np.transpose(found)))
        row(f"{duration} s", *cells)


def comparisons():
    header(
        "What differs", "Stimulus", "Design", "Equal, %", "True HRFs", "30% apart, %", "True HRFs"
    )
    kinds = {
        "noise, z of 9 and 3": ((1.5, 1.5), (9, 3)),
        "peaks of 1 and 2 s, z of 6": ((1.0, 2.0), (6, 6)),
        "peaks of 1 and 2 s, z of 3": ((1.0, 2.0), (3, 3)),
    }
    for name, (peaks, zs) in kinds.items():
        for duration in (1, 5, 20):
            for paired in (False, True):
                random = np.random.default_rng(duration)
                found = [
                    compared.compare(duration, peaks, zs, paired, random, 60) for _ in range(8)
                ]
                shares = 100 * np.mean(np.array(found) < 0.05, axis=(0, 3))
                cells = [f"{share:.1f}" for share in shares.T.ravel()]
                row(name, f"{duration} s", "paired" if paired else "8 v 8", *cells)


def _under_defaults(runs, table):
    def fit(run, hrf, noise_model, effect):
        return fusiglm.FirstLevelModel(hrf, noise_model=noise_model, effect=effect).fit(run, table)

    hrf = fusiglm.pool_hrfs([fit(run, "auto", "ols", "plateau") for run in runs])
    return [fit(run, hrf, "auto", "height") for run in runs]


def height_nulls():
    """The null battery, with 8 animals of 1250 voxels in each case."""
    header("Design", "Rate", "One animal", "Worst at 0.001", "Group", "At 0.001")
    for design in ("block", "event"):
        for rate, n_frames in null_noise.RATES:
            single, group = [], []
            for kind in (*null_noise.KINDS, *null_noise.OTHER_KINDS):
                random = np.random.default_rng(0)
                runs = [null_noise.noise(kind, rate, n_frames, 1250, random) for _ in range(8)]
                table = null_noise.events(design, n_frames / rate)
                models = _under_defaults([as_run(values, 1 / rate) for values in runs], table)
                single.append(np.ravel([null_noise.pvalues(model, "a") for model in models]))
                group.append(stats.ttest_1samp(maps(models), 0).pvalue)
            at = 100 * np.mean(np.array(single) < 0.05, axis=1)
            worst = 100 * np.mean(np.array(single) < 0.001, axis=1).max()
            of_groups = [f"{100 * np.mean(np.array(group) < p):.2f}" for p in (0.05, 0.001)]
            row(
                design,
                f"{rate:g} Hz",
                f"{at.min():.1f} to {at.max():.1f}",
                f"{worst:.2f}",
                *of_groups,
            )


def height_beside():
    """A null condition beside a strong one, and two that are equally high but differ in timing."""
    header("Events", "b, beside a real a", "a - b, with b twice as slow")
    for duration in (1, 5):
        random, beside, equal = np.random.default_rng(0), [], []
        for _ in range(12):
            onsets = 10 + np.cumsum(random.uniform(duration + 2, duration + 10, 60))
            onsets = onsets[onsets < 285]
            is_a = random.permutation(onsets.size) % 2 == 0
            table = events(duration, onsets, np.where(is_a, "a", "b"))
            a, b = (response(duration, p, onsets=onsets[own]) for p, own in ((1, is_a), (2, ~is_a)))
            size = noise_for(8, a)
            animals = [size * compared.noise(400, random, 0.0) + a[:, None] for _ in range(4)]
            for values in animals:
                values[:, 200:] += b[:, None]
            for model in analyse(animals, table):
                beside.append(null_noise.pvalues(model, "b")[:200])
                equal.append(null_noise.pvalues(model, "a - b")[200:])
        row(f"{duration} s", rates(np.array(beside)), rates(np.array(equal)))


def height_shams():
    """Sham events in real data. Whatever the shams learn by chance is used, as it would be."""
    header("Data", "Rate")
    random, folder = np.random.default_rng(0), public_data() / "erol2022"
    traces = fusiglm.load_recording(folder / "traces.tsv")
    real, alone, beside = pd.read_csv(folder / "events.tsv", sep="\t"), [], []
    for _ in range(600):
        sham = events(4, np.sort(random.uniform(0, 345, 20)), "sham")
        for found, table in ((alone, sham), (beside, pd.concat([real, sham]))):
            found.append(null_noise.pvalues(_under_defaults([traces], table)[0], "sham"))
    row("erol2022, shams alone", rates(np.array(alone)))
    row("erol2022, beside the real events", rates(np.array(beside)))
    runs, found = (
        [as_run(v[:, ::4], 0.3) for v in null_noise.real_voxels(public_data()).values()],
        [],
    )
    for _ in range(300):
        onsets = np.cumsum(random.uniform(8, 20, 30))
        models = _under_defaults(runs, events(2, onsets[onsets < 212]))
        found.append(np.hstack([null_noise.pvalues(model, "a") for model in models]))
    row("nunez-voxels, 2 s events", rates(np.array(found)))


def pooling():
    """How often a response is found: by one animal, and by eight together."""
    header("Single-animal z", "Voxels", "One animal, %", "Eight, %")
    x, table = response(1, 0.8), events(1)
    for z, n_responding, n_silent, count in ((0, 4, 8, 300), (0, 0, 1000, 100), (2, 4, 8, 40)):
        random, alone, together = np.random.default_rng(0), [], []
        for _ in range(count):
            heights = np.full(n_responding, float(z > 0))
            animals = [animal(x, heights, noise_for(z or 1, x), random, n_silent) for _ in range(8)]
            models = [compared.learn(own, table) for own in animals]
            alone += [model._fits[0].selection is not None for model in models]
            together.append(fusiglm.pool_hrfs(models).attrs["selection"] != "null")
        voxels = f"{n_responding * (z > 0)} of {n_responding + n_silent}"
        row(z, voxels, f"{100 * np.mean(alone):.1f}", f"{100 * np.mean(together):.1f}")


_SIZES = (heights, height_timing, comparisons)
_NULLS = (height_nulls, height_beside, height_shams, pooling)
PARTS = {part.__name__: part for part in (*_SIZES, *_NULLS)}
