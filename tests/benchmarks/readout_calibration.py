"""The coverage of time courses and the error rates of seed maps, for docs/calibration.md."""

import numpy as np
from group_calibration import header, row

import fusiglm

import locked
from null_noise import KINDS, OTHER_KINDS, RATES

MIXED_RATES = (1.0, 2.5, 7.0)


def _covered(each):
    rates = np.array(list(map(locked.coverage, each))).mean(axis=0)
    return f"{rates.mean():.1f} ({rates.min():.1f})"


def course_table():
    cases = {
        "Mixed rates": {},
        "One run": {"rates": (2.5,)},
        "White noise": {"kind": "white"},
        "1/f": {"kind": "1/f"},
        "Censored": {"censored": "stretches"},
        "Trials vary": {"varying": 1.0},
    }
    header("Seconds between events", "Bias", *cases, "Group of 6")
    random = np.random.default_rng(0)
    for design, (shortest, longest) in locked.GAPS.items():
        usual = {"kind": "ar + wave + white", "rates": MIXED_RATES, "n_voxels": 1000}

        def animals(count, design=design, usual=usual, **changes):
            return [locked.animal(design, random=random, **usual | changes) for _ in range(count)]

        cells = [_covered(animals(4, **changes)) for changes in cases.values()]
        sizes = 1 + 0.3 * random.standard_normal((6, 2000))
        group = [animals(1, size=size, n_voxels=2000)[0] for size in sizes]
        mean = fusiglm.average_time_courses(group)
        gaps = f"{shortest} to {longest}" if shortest < longest else str(shortest)
        row(gaps, f"{locked.bias(mean):.1f}", *cells, _covered([mean]))


def seed_table():
    changes = (None, "low-passed", "scattered", "stretches")
    header(
        "Noise", "Pearson", "Seed maps", "Low-passed", "Censored singly", "Censored in stretches"
    )
    random = np.random.default_rng(0)
    for kind in KINDS + OTHER_KINDS:
        found = [
            [locked.seed_pvalues(kind, *rate, 20, 2000, random, change) for rate in RATES]
            for change in changes
        ]
        cells = [[plain for _, plain in found[0]], *([ours for ours, _ in own] for own in found)]
        usual = [[100 * np.mean(p < 0.05) for p in each] for each in cells]
        strict = [max(100 * np.mean(p < 0.001) for p in each) for each in cells]
        row(
            kind,
            *(f"{min(a):.1f}-{max(a):.1f} / {b:.2f}" for a, b in zip(usual, strict, strict=True)),
        )


PARTS = {"courses": course_table, "seeds": seed_table}
