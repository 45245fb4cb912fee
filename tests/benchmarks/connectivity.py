"""The matrices of 300 regions in 20 animals, against nilearn's cleaning and ConnectivityMeasure."""

import tempfile
import time
from contextlib import chdir

import numpy as np
import resting
from nilearn import signal
from nilearn.connectome import ConnectivityMeasure

import fusiglm
from fusiglm.workflows import run_study

from harness import agreement, interleave, row, speedup
from null_noise import noise
from support import save_table

N_ANIMALS, N_REGIONS = 20, 300


def _animals(n_frames, n_regions=N_REGIONS):
    random = np.random.default_rng(0)
    return [
        100
        + noise("ar + white", 2, n_frames, n_regions, random)
        + noise("ar", 2, n_frames, 1, random)
        for _ in range(N_ANIMALS)
    ]


def _compare(n_frames, kind, band):
    animals = _animals(n_frames)
    confounds = np.random.default_rng(1).standard_normal((n_frames, 6))
    runs, filters = list(map(resting.traces, animals)), {}
    if band:
        filters = {"high_pass": band[0], "low_pass": band[1], "t_r": 0.5}

    def ours():
        return [
            fusiglm.estimate_connectivity(r, kind, band=band, confounds=confounds) for r in runs
        ]

    def theirs():
        cleaned = [
            signal.clean(
                own, confounds=confounds, detrend=False, standardize="zscore_sample", **filters
            )
            for own in animals
        ]
        name = "partial correlation" if kind == "partial" else kind
        return ConnectivityMeasure(kind=name).fit_transform(cleaned)

    seconds, answers = interleave({"ours": ours, "theirs": theirs})
    work = f"{kind}, {n_frames} frames{', in a band' if band else ''}"
    speedup(work, seconds["ours"], seconds["theirs"], "nilearn", 1)
    if kind == "correlation" and not band:
        pair = answers["ours"][0]["correlation"], answers["theirs"][0]
        agreement(f"{work}: 1 - r", 1 - np.corrcoef(*map(resting.edges, pair))[0, 1], 1e-9)


def _study(n_regions):
    names = [f"r{number}" for number in range(n_regions)]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        each = enumerate(_animals(1200, n_regions))
        paths = [resting.save_traces(f"{number}.tsv", own, names) for number, own in each]
        study = save_table("runs.tsv", {"subject": range(N_ANIMALS), "recording": paths})
        start = time.perf_counter()
        steps = run_study(study, "out", {"connectivity": {}}).steps
        return len(steps), time.perf_counter() - start


def main():
    for n_frames in (600, 3000):
        for kind, band in [("correlation", None), ("correlation", (0.01, 0.1)), ("partial", None)]:
            _compare(n_frames, kind, band)
    (few, quick), (many, slow) = _study(3), _study(N_REGIONS)
    measured = f"{many} steps in {slow:.0f} s; with 3 regions, {few} in {quick:.0f} s"
    row("A study of 300 regions", measured, "no more steps", many <= few)
