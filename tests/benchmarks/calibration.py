"""Print the tables of docs/calibration.md, or those named: `make calibration`."""

import sys
import warnings

import confusius.glm
import connectivity_calibration
import disturbed_calibration
import group_calibration
import height_calibration
import hrf_calibration
import movement_calibration
import numpy as np
import readout_calibration
import template_calibration
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import linalg, stats
from workloads import for_confusius

from null_noise import (
    KINDS,
    OTHER_KINDS,
    RATES,
    censoring,
    covariance,
    fit,
    low_pass,
    noise,
    pvalues,
    real_voxels,
    redrawn,
    sham_pvalues,
)
from support import as_run, public_data

VOXELS = 20_000


def rates(p):
    return np.array([100 * np.mean(p < 0.05), 100 * np.mean(p < 0.001)])


def cell(pair):
    return f"{pair[0]:.1f} / {pair[1]:.2f}"


def span(pairs):
    return f"{np.min(pairs, 0)[0]:.1f}-{np.max(pairs, 0)[0]:.1f} / {np.max(pairs, 0)[1]:.2f}"


def peer_maps(values, rate, design, output_type):
    """Return the "zscore" or "effect" of condition a under AR(1), by confusius and by nilearn."""
    labels, fits = run_glm(values, design.to_numpy(), "ar1")
    theirs = compute_contrast(labels, fits, np.eye(design.shape[1])[0])
    model = confusius.glm.FirstLevelModel(noise_model="ar1")
    model.fit(
        for_confusius(as_run(values[:, None, None], 1 / rate, ["k", "j", "i"])),
        design_matrices=design,
    )
    return [
        model.compute_contrast("a", output_type=output_type).values.ravel(),
        theirs.z_score() if output_type == "zscore" else theirs.effect_size().ravel(),
    ]


def peers(values, rate, design):
    maps = peer_maps(values, rate, design, "zscore")
    return [cell(rates(2 * stats.norm.sf(np.abs(z)))) for z in maps]


def inefficiency(model, true_covariance):
    design = model.design_matrices_[0]
    best = np.linalg.inv(design.T @ linalg.solve(true_covariance, design, assume_a="pos"))[0, 0]
    return model.compute_contrast(design.columns[0], output_type="effect").std().item() / np.sqrt(
        best
    )


def case(kind, rate, n_frames, random):
    values, second = (noise(kind, rate, n_frames, VOXELS, random) for _ in range(2))
    single = {design: fit([values], rate, design) for design in ("block", "two blocks", "event")}
    both = [fit([values, second], rate, design) for design in ("two blocks", "event")]
    others = [
        rates(pvalues(m, c))
        for m in (single["two blocks"], single["event"], *both)
        for c in ("a", ["a", "b"])
    ]
    kept = [censoring(pattern, n_frames, random) for pattern in ("scattered", "stretches")]
    censored = [
        rates(pvalues(fit([values], rate, d, sample_masks=k), "a"))
        for k in kept
        for d in ("block", "event")
    ]
    true_covariance = covariance(kind, rate, n_frames)
    return [
        f"{kind}, {rate:g} Hz",
        *peers(values[:, :10_000], rate, single["block"].design_matrices_[0]),
        cell(rates(pvalues(single["block"], "a"))),
        span(others),
        span(censored),
        cell(rates(pvalues(fit([low_pass(values, rate)], rate, "block"), "a"))),
        f"{max(inefficiency(model, true_covariance) for model in single.values()):.2f}",
    ]


def noise_table():
    print(
        "| Noise | confusius ar1 | nilearn ar1 | auto | auto, other tests | auto, "
        "censored | auto, low-passed | SD over GLS |"
    )
    print("|---" * 8 + "|")
    random = np.random.default_rng(0)
    for kind in KINDS + OTHER_KINDS:
        for rate, n_frames in RATES:
            print("| " + " | ".join(case(kind, rate, n_frames, random)) + " |", flush=True)


def sham_cell(run, design, model, random, *, anew=False):
    each = (redrawn(run, random) if anew else run for _ in range(600))
    return cell(rates(np.array([sham_pvalues(values, design, model, random) for values in each])))


def real_table():
    print("| Run | Model | Events | Blocks | Blocks, redrawn |\n" + "|---" * 5 + "|")
    for name, run in real_voxels(public_data()).items():
        for model in ("auto", "ar1"):
            random = np.random.default_rng(1)
            cells = [sham_cell(run, design, model, random) for design in ("events", "blocks")]
            cells.append(sham_cell(run, "blocks", model, random, anew=True))
            print("| " + " | ".join([name, model, *cells]) + " |", flush=True)
        own = [
            100 * np.mean([sham_pvalues(draw, "blocks", "auto", random) < 0.05 for _ in range(60)])
            for draw in [redrawn(run[:, ::4], random) for _ in range(20)]
        ]
        spread = f"{min(own):.1f} to {max(own):.1f}, SD {np.std(own, ddof=1):.1f}"
        print(f"| {name} | auto, in each of 20 draws | | | {spread} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"noise": noise_table, "real": real_table}
    parts |= disturbed_calibration.PARTS | hrf_calibration.PARTS | height_calibration.PARTS
    parts |= group_calibration.PARTS | template_calibration.PARTS | readout_calibration.PARTS
    parts |= movement_calibration.PARTS | connectivity_calibration.PARTS
    for name in sys.argv[1:] or parts:
        parts[name]()
