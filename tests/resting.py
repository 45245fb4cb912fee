"""Simulated resting runs whose correlations are known, made without fusiglm."""

import numpy as np
import pandas as pd
import xarray as xr

import fusiglm

from null_noise import censoring, noise
from support import save_table

NAMES = ["S1-L", "S1-R", "V1-L", "V1-R", "TH-L", "TH-R"]


def traces(values, rate=2.0, names=None):
    names = names or [f"r{number}" for number in range(values.shape[1])]
    coords = {"time": np.arange(len(values)) / rate, "region": names}
    return xr.DataArray(values, coords, ("time", "region"))


def correlated(random, edges, n_regions=6, n_frames=600, kind="ar + white"):
    """Return `(frames, regions)` noise at 2 Hz with the given r for some pairs, and else none."""
    truth = np.eye(n_regions)
    for (a, b), r in edges.items():
        truth[a, b] = truth[b, a] = r
    return noise(kind, 2.0, n_frames, n_regions, random) @ np.linalg.cholesky(truth).T


def edges(matrix):
    return np.asarray(matrix)[np.triu_indices(len(matrix), 1)]


def null_pvalues(
    kind, rate, n_frames, n_regions, random, censored=None, measure="correlation", band=None
):
    run = traces(noise(kind, rate, n_frames, n_regions, random), rate)
    kept = censored and censoring(censored, n_frames, random)
    found = fusiglm.estimate_connectivity(
        run, measure, band=band, sample_masks=kept, drift_model="cosine"
    )
    return edges(found["pvalue"])


def shifted_pvalues(run, random, n_voxels=60, **settings):
    """Return the p-values of real voxels at 0.3 s, each against others from minutes away."""
    half, chosen = len(run) // 2, random.choice(run.shape[1], n_voxels, replace=False)
    values = run[:, chosen].astype(float)
    later = np.roll(values[half : 2 * half], random.integers(half), axis=0)
    both = traces(np.c_[values[:half], later], 1 / 0.3)
    found = fusiglm.estimate_connectivity(both, drift_model="cosine", **settings)
    return found["pvalue"].values[:n_voxels, n_voxels:].ravel()


def null_group(random, n_regions=12, n_frames=300):
    """Return the matrices of 5 and 7 animals that differ only in how much of them is censored."""
    matrices = []
    for animal in range(12):
        values = noise("ar + white", 2.0, n_frames, n_regions, random)
        values += random.uniform(0.5, 1) * noise("ar", 2.0, n_frames, 1, random)
        kept = np.repeat(random.random(n_frames // 10) > (0.3 if animal < 5 else 0), 10)
        matrices.append(fusiglm.estimate_connectivity(traces(values), sample_masks=kept)["effect"])
    return matrices, pd.DataFrame({"genotype": ["ko"] * 5 + ["wt"] * 7})


def save_traces(path, values, names=NAMES):
    columns = dict(zip(names, values.T, strict=True))
    return save_table(path, {"time": np.arange(len(values)) / 2} | columns)


def study(n_animals=10, sessions=("vehicle", "drug"), n_frames=1200, seed=0):
    """Write tables of traces. Homotopic r is 0.7, but S1's is 0.2 in ko and V1's 0.1 under drug."""
    random, rows = np.random.default_rng(seed), []
    for animal in range(n_animals):
        for session in sessions:
            genotype, name = ("wt", "ko")[animal % 2], f"m{animal}_{session}.tsv"
            truth = {(0, 1): 0.2 if genotype == "ko" else 0.7, (4, 5): 0.7}
            truth[2, 3] = 0.1 if session == "drug" else 0.7
            save_traces(name, 100 + correlated(random, truth, n_frames=n_frames))
            rows.append([f"m{animal}", session, genotype, name])
    columns = ["subject", "session", "genotype", "recording"]
    return save_table("runs.tsv", pd.DataFrame(rows, columns=columns))
