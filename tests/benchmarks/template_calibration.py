"""The error rates of maps that were carried to a template, for docs/calibration.md."""

import itertools
import tempfile
import warnings
from contextlib import chdir

import aligned
import numpy as np
from group_calibration import header, row

from fusiglm import estimate_transform

import placed
from support import public_data


def null_table():
    header("Recordings", "Noise", "Animals differ", "One animal", "ols", "mixed")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        placed.write_template()
        for seed, (thin, shared, between) in enumerate(itertools.product((1, 0), (0, 1.5), (0, 1))):
            rates = placed.null_rates(seed, 100, 8, between=between, shared=shared, thin=thin)
            cells = [f"{usual:.1f} / {strict:.2f}" for usual, strict in rates.values()]
            kind = ("slices" if thin else "volumes", "smooth" if shared else "independent")
            row(*kind, "yes" if between else "no", "" if between else cells[0], *cells[1:])


def registration_table():
    print("| Image | Tried | Within 0.5 voxel | Median; largest | Silent misses | False warnings |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name in aligned.REAL:
            (values, affine), random = aligned.real(public_data(), name), np.random.default_rng(0)
            template, found = aligned.write("t.nii", values, affine), []
            voxel = np.sort(np.linalg.norm(affine[:3, :3], axis=0))[1]
            for _ in range(200 if 1 in values.shape else 50):
                truth = aligned.placement(random, values.shape, affine)
                image = aligned.another_animal(values, affine, truth, random)
                with warnings.catch_warnings(record=True, action="always") as said:
                    matrix = estimate_transform(aligned.write("r.nii", image, affine), template)
                found.append(
                    (aligned.error(matrix, truth, values.shape, affine) / voxel, len(said))
                )
            errors, warned = np.transpose(found)
            near, sizes = errors < 0.5, f"{np.median(errors):.2f}; {errors.max():.2f}"
            counts = np.sum(~near & (warned == 0)), np.sum(near & (warned > 0))
            row(name, *map(str, (len(found), f"{near.mean():.1%}", sizes, *counts)))


PARTS = {"templates": null_table, "registration": registration_table}
