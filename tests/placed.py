"""Simulated animals that are turned, shifted and differently sampled, in the current folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

import fusiglm
from fusiglm.workflows import run_study

from graphs import HRF
from small_study import EVENTS, put, response
from support import one, save_image, voxels

SHAPE, STEP = (36, 30, 14), 0.15
AFFINE = np.diag([STEP, STEP, STEP, 1.0])
MIDDLE = (np.array(SHAPE) - 1) * STEP / 2
LPS = np.diag([-1.0, -1, 1, 1])
EFFECT = 5.0
INPUTS = {"template": "template.nii.gz", "transform": "xfm/sub-{subject}.tfm"}


def centres(shape, affine):
    """Return the (x, y, z, 3) places of an image's voxels."""
    return np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


def anatomy(points, symmetric=False):
    waves = np.random.default_rng(0).normal(0, 2.5, (12, 4))
    offsets = points - MIDDLE
    offsets[..., 0] = np.abs(offsets[..., 0]) if symmetric else offsets[..., 0]
    return 1000 * np.exp(0.4 * np.sin(offsets @ waves[:, :3].T + waves[:, 3]).sum(axis=-1))


def responds(points):
    """An ellipsoid on the left of the brain."""
    return np.sum(((points - MIDDLE - [-1.1, 0, 0]) / [0.9, 1.1, 0.8]) ** 2, axis=-1) < 1


TRUTH = responds(centres(SHAPE, AFFINE))


def write_template(symmetric=False):
    return save_image("template.nii.gz", anatomy(centres(SHAPE, AFFINE), symmetric), None, AFFINE)


def write_itk(path, matrix):
    own = LPS @ matrix @ LPS
    Path(path).parent.mkdir(exist_ok=True)
    sitk.WriteTransform(sitk.AffineTransform(own[:3, :3].ravel(), own[:3, 3]), str(path))
    return str(path)


@dataclass
class Animal:
    shape: tuple
    affine: np.ndarray
    transform: np.ndarray  # from the template to the recording

    @classmethod
    def drawn(cls, seed, *, thin=False, plane=0.0):
        random = np.random.default_rng([17, seed])
        sizes = random.uniform(0.17, 0.26, 3)
        sizes[2] = 0.6 if thin else sizes[2]
        shape = np.ceil(np.array([5.0, 4.2, 0.1 if thin else 2.2]) / sizes).astype(int)
        affine, transform = np.diag([*sizes, 1.0]), np.eye(4)
        angles = [
            *random.normal(0, 1 if thin else 4, 2),
            random.choice([-1, 1]) * random.uniform(6, 14),
        ]
        transform[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        seen = MIDDLE + random.normal(0, [0.25, 0.25, 0.03]) + [0, 0, plane]
        transform[:3, 3] = (shape - 1) * sizes / 2 - transform[:3, :3] @ seen
        return cls(tuple(shape), affine, transform)

    @property
    def points(self):
        return centres(self.shape, np.linalg.inv(self.transform) @ self.affine)

    def frames(self, seed, effect=EFFECT, symmetric=False):
        noise = np.random.default_rng(seed).standard_normal((*self.shape, 240))
        change = effect * responds(self.points)[..., None] * response() + 3 * noise
        return (anatomy(self.points, symmetric)[..., None] * (1 + change / 100)).astype(np.float32)

    def write(self, name, seed, **options):
        """Write a BIDS run, such as "sub-01_ses-a", and its transform."""
        folders = "/".join(word for word in name.split("_") if word[:3] in ("sub", "ses"))
        put("s/task-x_events.tsv", EVENTS)
        write_itk(f"xfm/{name}.tfm", self.transform)
        path = f"s/{folders}/fusi/{name}_task-x_pwd.nii"
        return save_image(path, self.frames(seed, **options), 0.5, self.affine)


def write_study(n=4, *, thin=False, **options):
    write_template(options.get("symmetric", False))
    animals = [Animal.drawn(seed, thin=thin) for seed in range(n)]
    for seed, animal in enumerate(animals):
        animal.write(f"sub-{seed + 1:02d}", seed, **options)
    return animals


def model(inputs=(), first=(), **sections):
    return {
        "inputs": INPUTS | dict(inputs),
        "first_level": {"hrf_model": HRF, "noise_model": "ols", **dict(first)},
        "outputs": {"run_maps": False},
        **sections,
    }


def analyse(inputs=(), first=(), study="s", options=(), **sections):
    """Run the study, and return the text of its warnings."""
    result = run_study(study, "out", model(inputs, first, **sections), nprocs=1, **dict(options))
    return " ".join(notice["text"] for notice in result.notices if notice["level"] == "warning")


def result(folder, kind="effect"):
    return voxels(one(f"out/{folder}", f"*[!d]_stat-{kind}_statmap.nii.gz"))


def core(region=TRUTH):
    return ndimage.binary_erosion(region, iterations=2)


def dice(found, truth=TRUTH):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


def null_maps(random, n_animals, *, between, shared, thin):
    """Return the effects and variances on the template of animals in which nothing responds."""
    template, carried = fusiglm.load_map("template.nii.gz"), []
    for _ in range(n_animals):
        animal = Animal.drawn(random.integers(2**31), thin=thin)
        own, noise = ndimage.gaussian_filter(
            random.standard_normal((2, *animal.shape)), (0, shared, shared, 0), mode="wrap"
        )
        size = random.uniform(0.5, 2)
        effect = between * own / own.std() + size * noise / noise.std()
        variance = size**2 * random.chisquare(40, animal.shape) / 40
        paths = (
            save_image(f"{n}.nii", v, None, animal.affine) for n, v in enumerate((effect, variance))
        )
        carried.append(
            [fusiglm.apply_transform(path, template, animal.transform) for path in paths]
        )
    return tuple(map(list, zip(*carried, strict=True)))


def null_rates(seed, n_studies, n_animals, **kind):
    """Return the percent of false positives at 0.05 and 0.001: in one animal, "ols" and "mixed"."""
    random, pvalues = np.random.default_rng(seed), {"animal": [], "ols": [], "mixed": []}
    for _ in range(n_studies):
        effects, variances = null_maps(random, n_animals, **kind)
        pvalues["animal"].append(
            2 * stats.t.sf(np.abs(effects[0]) / np.sqrt(variances[0]), 40).ravel()
        )
        for method in ("ols", "mixed"):
            group = fusiglm.SecondLevelModel(method=method, min_coverage=0.6, n_jobs=1)
            group.fit(effects, variances=variances)
            pvalues[method].append(
                group.compute_contrast(output_type="pvalue", two_sided=True).values.ravel()
            )
    known = {name: (p := np.concatenate(each))[np.isfinite(p)] for name, each in pvalues.items()}
    return {name: (100 * np.mean(p < 0.05), 100 * np.mean(p < 0.001)) for name, p in known.items()}
