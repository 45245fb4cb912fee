"""The tables of docs/calibration.md on unsteady, filtered, broken and slow data."""

import warnings
from functools import partial

import numpy as np
from hrf_calibration import header, row

import fusiglm

import disturbed
import null_noise
from disturbed import COURSES, as_recording, envelope, filtered, sparse, table, trials, unit_noise
from null_noise import KINDS, OTHER_KINDS, RATES, pvalues
from responses import MODEL, effect, regressors, said
from support import as_run

VOXELS = 10_000
RATE_NAMES = [f"{rate:g} Hz" for rate, _ in RATES]


def cell(*found):
    """The range at 0.05, and the worst at 0.001, of some sets of p-values."""
    fives = [100 * np.mean(np.less(p, 0.05)) for p in found]
    span = "-".join(dict.fromkeys(f"{rate:.1f}" for rate in (min(fives), max(fives))))
    return f"{span} / {max(100 * np.mean(np.less(p, 0.001)) for p in found):.2f}"


def _unsteady(change):
    def found(rate, n_frames, random):
        for design in ("block", "event"):
            events = sparse(design, n_frames / rate)

            def noise(kind="ar + white"):
                return unit_noise(rate, n_frames, VOXELS, random, kind)

            shapes = (envelope(events, rate, n_frames, hrf) for hrf in (MODEL, None))
            yield pvalues(disturbed.fit(as_run(change(noise, *shapes), 1 / rate), events), "a")

    return found


def _filtered(low, high):
    def found(rate, n_frames, random):
        values = filtered(unit_noise(rate, n_frames, VOXELS, random), rate, low, high)
        for design in ("block", "event"):
            events = null_noise.events(design, n_frames / rate)
            yield pvalues(disturbed.fit(as_run(values, 1 / rate), events), "a")

    return found


def _vasomotion(rate, n_frames, random):
    values = unit_noise(rate, n_frames, VOXELS, random)
    values += 5 * disturbed.vasomotion(rate, n_frames, VOXELS, random)
    for design in ("block", "event"):
        events = null_noise.events(design, n_frames / rate)
        yield pvalues(disturbed.fit(as_run(values, 1 / rate), events), "a")


def _joined(spread, period, count=12):
    def found(rate, _, random):
        values = trials(count, rate, VOXELS, random, spread=spread)
        yield pvalues(disturbed.fit(*as_recording(values, rate, period)), "a")

    return found


def _short(seconds, count, weighting="mean"):
    def found(rate, _, random):
        for kind in ("ar + white", "ar + wave + white"):
            values = trials(count, rate, VOXELS, random, seconds, kind=kind)
            runs = [as_run(each, 1 / rate) for each in values]
            yield pvalues(disturbed.fit(runs, table([10], 5.0), weighting=weighting), "a")

    return found


CASES = {
    "noise 1.5 times during the response": _unsteady(lambda n, shape, _: n() * (1 + shape / 2)),
    "noise 2 times during the response": _unsteady(lambda n, shape, _: n() * (1 + shape)),
    "noise 3 times during the stimulus": _unsteady(lambda n, _, box: n() * (1 + 2 * box)),
    "noise 1 to 3 times, by voxel": _unsteady(
        lambda n, shape, _: n() * (1 + shape * np.linspace(0, 2, VOXELS))
    ),
    "white noise added during the stimulus": _unsteady(
        lambda n, _, box: n() + 2 * box * n("white")
    ),
    "slow noise added during the response": _unsteady(
        lambda n, shape, _: n() + 2 * shape * n("ar")
    ),
    "high-passed at 0.02 Hz": _filtered(0.02, None),
    "high-passed at 0.05 Hz": _filtered(0.05, None),
    "band-passed, 0.01 to 0.2 Hz": _filtered(0.01, 0.2),
    "band-passed, 0.02 to 0.3 Hz": _filtered(0.02, 0.3),
    "vasomotion 5 times the noise": _vasomotion,
    "12 trials joined, baselines 1 SD apart": _joined(1.0, None),
    "12 trials joined, baselines 3 SD apart": _joined(3.0, None),
    "12 trials as segments": _joined(3.0, 60.0),
    "one run of 30 s": _short(30, 1),
    "one run of 60 s": _short(60, 1),
    "10 runs of 30 s, mean": _short(30, 10),
    "10 runs of 30 s, precision": _short(30, 10, "precision"),
    "40 trials as segments": _joined(3.0, 60.0, 40),
}


def disturbances():
    header("Data", *RATE_NAMES)
    random = np.random.default_rng(0)
    for name, found in CASES.items():
        row(name, *(cell(*found(rate, n_frames, random)) for rate, n_frames in RATES))


def _group(course, n_animals, size, random):
    models, truths = [], []
    for _ in range(n_animals):
        sizes = size + 3 * random.standard_normal(2000)
        run, truth = disturbed.injection(sizes, course, 1.0, sizes.size, random)
        events = table([600], 1200.0)
        models.append(disturbed.fit(run, events, "phases", signal_scaling="percent"))
        truths.append(truth / sizes * size)
    return fusiglm.SecondLevelModel().fit(models, "a"), np.mean(truths)


def injections():
    header("Course", "Animals", "Effect over the true mean", "Null")
    random = np.random.default_rng(1)
    for course in COURSES:
        for n_animals in (6, 12):
            group, truth = _group(course, n_animals, 18.0, random)
            nulls = [_group(course, n_animals, 0.0, random)[0] for _ in range(2)]
            found = np.concatenate([pvalues(null, "intercept") for null in nulls])
            row(course, n_animals, f"{effect(group, 'intercept').mean() / truth:.3f}", cell(found))


def _remarks(values, rate, events, confounds):
    model = fusiglm.FirstLevelModel(MODEL, noise_model="auto", low_cutoff="auto")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(as_run(values, 1 / rate), events, confounds).compute_contrast("a")
    return " ".join(str(each.message) for each in caught)


def doubts():
    """How often a warning comes with the cases that are out of bounds."""
    header("Data", *RATE_NAMES)
    random, words = np.random.default_rng(3), "a little too small"
    cases = {
        "slow noise added during the response": lambda noise, shape, _: (
            noise() + 2 * shape * noise(kind="ar")
        ),
        "high-passed at 0.02 Hz": lambda noise, _, rate: filtered(noise(), rate, 0.02),
        "band-passed, 0.02 to 0.3 Hz": lambda noise, _, rate: filtered(noise(), rate, 0.02, 0.3),
    }
    for name, make in cases.items():
        cells = []
        for rate, n_frames in RATES:
            noise, warned = partial(unit_noise, rate, n_frames, 100, random), []
            for design in ("block", "event") * 15:
                events = sparse(design, n_frames / rate)
                run = as_run(make(noise, envelope(events, rate, n_frames), rate), 1 / rate)
                warned.append(words in said(disturbed.fit, run, events)[1])
            cells.append(f"{np.mean(warned):.0%}")
        row(name, *cells)


def clean():
    signs = {
        "Absorbed": "absorb",
        "Slow": "cannot tell",
        "Unsteady": "changes with the task",
        "Jumps": "jumps",
        "Filtered": "pass filtered",
        "Global signal": "false effect",
    }
    header("Voxels", "Runs", *signs)
    random, kinds = np.random.default_rng(2), KINDS + OTHER_KINDS
    for n_voxels, count in ((1, 252), (3, 252), (300, 126)):
        texts = []
        for number in range(count):
            rate, n_frames = RATES[number % 3]
            events = null_noise.events(("block", "event")[number % 2], n_frames / rate)
            own, common = (
                unit_noise(rate, n_frames, n, random, kinds[number % 7]) for n in (n_voxels, 1)
            )
            values, confounds = own + random.uniform(0, 1.5) * common, None
            if number // 42 % 2:
                values[:, :30] += 2 * regressors(events, MODEL, rate, n_frames)[["a"]].to_numpy()
            elif n_voxels > 3:
                confounds = values.mean(axis=1)
            texts.append(_remarks(values, rate, events, confounds))
        shares = (np.mean([sign in text for text in texts]) for sign in signs.values())
        row(n_voxels, count, *(f"{share:.1%}" for share in shares))


PARTS = {part.__name__: part for part in (disturbances, doubts, injections, clean)}
