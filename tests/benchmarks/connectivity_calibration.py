"""The error rates of edges, in one animal and in a group, for docs/calibration.md."""

import numpy as np
import resting
from group_calibration import header, row

import fusiglm

from null_noise import KINDS, OTHER_KINDS, RATES, real_voxels
from support import public_data

BAND = (0.01, 0.1)


def _cell(each):
    usual, strict = ([100 * np.mean(p < level) for p in each] for level in (0.05, 0.001))
    span = f"{usual[0]:.1f}" if len(each) == 1 else f"{min(usual):.1f}-{max(usual):.1f}"
    return f"{span} / {max(strict):.2f}"


def edge_table():
    cases = {
        "Whole run": ([None], "correlation", [None], 100, 4),
        "Censored": (["scattered", "stretches"], "correlation", [None], 100, 4),
        "In a band": ([None], "correlation", [BAND], 100, 4),
        "Both": (["scattered", "stretches"], "correlation", [BAND], 100, 4),
        "Partial, 12 regions": ([None, "stretches"], "partial", [None, BAND], 12, 150),
    }
    header("Noise", *cases)
    random = np.random.default_rng(0)

    def cell(noise, patterns, kind, bands, n_regions, repeats):
        def draws(*case):
            return np.concatenate([resting.null_pvalues(noise, *case) for _ in range(repeats)])

        return _cell(
            [
                draws(*rate, n_regions, random, pattern, kind, band)
                for rate in RATES
                for pattern in patterns
                for band in bands
            ]
        )

    for noise in KINDS + OTHER_KINDS:
        row(noise, *(cell(noise, *case) for case in cases.values()))
    header("Real voxels, shifted", "Whole run", "In a band")
    for name, run in real_voxels(public_data()).items():
        each = (
            [resting.shifted_pvalues(run, random, band=b) for _ in range(200)] for b in (None, BAND)
        )
        row(name, *(_cell([np.array(own)]) for own in each))


def group_table(repeats=1000):
    statistics = ("max_t", "cluster_mass", "tfce")
    header("Variances", "fdr", *statistics)
    random, errors = np.random.default_rng(0), {None: [], "genotype": []}
    for _ in range(repeats):
        matrices, animals = resting.null_group(random)
        for groups, found in errors.items():
            group = fusiglm.SecondLevelModel(
                formula="1 + genotype", variance_groups=groups, n_jobs=1
            )
            z_map = group.fit(matrices, confounds=animals).compute_contrast("main(genotype)")
            pvalues = [
                group.permutation_test("main(genotype)", name, 500, cluster_forming_p=0.01)
                for name in statistics
            ]
            found.append(
                [len(fusiglm.threshold_map(z_map)[1]) > 0, *(p.min() <= 0.05 for p in pvalues)]
            )
    for groups, found in errors.items():
        row("Their own" if groups else "One", *(f"{r:.1f}" for r in 100 * np.mean(found, axis=0)))


PARTS = {"edges": edge_table, "edge-groups": group_table}
