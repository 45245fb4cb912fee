"""Permutation tests of wager2008, beside nilearn's permuted_ols and the tfce package."""

import os
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import tfce
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols

import fusiglm
from fusiglm.core.inference import enhancement

from harness import agreement, extra_memory, interleave, row, speedup
from support import ROOT

# Each method's target, nilearn's settings, and the permutations that each tool is timed on.
METHODS = {
    "max_t": (15, {}, 4000, 2000),
    "cluster_mass": (5, {"threshold": 0.001}, 2000, 1000),
    "tfce": (15, {"tfce": True}, 600, 60),
}


def main():
    folder = Path(os.environ.get("FUSIGLM_TEST_DATA", ROOT.parent / "shared" / "data"), "wager2008")
    if not folder.is_dir():
        row("Permutations", "skipped: set FUSIGLM_TEST_DATA", "", None)
        return
    paths = sorted(folder.glob("*.img"))
    model = fusiglm.SecondLevelModel().fit([fusiglm.load_map(path) for path in paths])
    maps = np.array([nibabel.load(path).get_fdata().squeeze() for path in paths])
    mask = np.isfinite(maps).all(axis=0)
    masker = NiftiMasker(nibabel.Nifti1Image(mask.astype(np.uint8), np.eye(4))).fit()
    theirs = partial(
        permuted_ols,
        np.ones((30, 1)),
        maps[:, mask],
        model_intercept=False,
        masker=masker,
        n_jobs=-1,
        verbose=0,
    )
    theirs(n_perm=4)
    for name, (target, settings, n_ours, n_theirs) in METHODS.items():
        model.permutation_test(statistic=name, n_permutations=1)
        ours = partial(model.permutation_test, statistic=name, n_permutations=n_ours)
        seconds = interleave(
            {"ours": ours, "theirs": partial(theirs, n_perm=n_theirs, **settings)}
        )[0]
        speedup(
            f"1000 permutations, {name}",
            1000 * seconds["ours"] / n_ours,
            1000 * seconds["theirs"] / n_theirs,
            "nilearn",
            target,
        )
    few, many = (
        extra_memory(partial(model.permutation_test, n_permutations=n)) for n in (1000, 50000)
    )
    row(
        "Permutations: memory for 1000, and 50,000",
        f"{few:.0f} MB, {many:.0f} MB",
        "no growth",
        many < few + 10,
    )
    t = np.nan_to_num(model.compute_contrast(output_type="statistic").values.T)
    neighbours = enhancement.neighbour_table(mask, (True,) * 3)
    tasks = {
        "ours": partial(enhancement.tfce, t[mask], neighbours),
        "theirs": partial(tfce.tfce, t, connectivity=6),
    }
    seconds, found = interleave(tasks, 15)
    speedup("TFCE of one map", seconds["ours"], seconds["theirs"], "the tfce package", 1)
    agreement(
        "TFCE: difference from that package",
        np.abs(found["ours"] - np.abs(found["theirs"][mask])).max() / found["ours"].max(),
        1e-5,
    )
