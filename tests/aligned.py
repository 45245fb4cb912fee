"""Images of vessels that lie in known places, made without fusiglm. Arrays are (x, y, z)."""

import nibabel
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.transform import Rotation

from small_study import EVENTS, put, response
from support import save_image

SLICE, VOLUME = (56, 48, 1), (36, 30, 24)
AFFINE = np.diag([0.1, 0.1, 0.4, 1.0])
CUBIC = np.diag([0.1, 0.1, 0.1, 1.0])
REAL = {
    "slice 3": "nunez-angio/sub-CR022_slice03_at-1.0mm_mean.nii.gz",
    "slice 4": "nunez-angio/sub-CR022_slice04_at-1.4mm_mean.nii.gz",
    "rat": "rat-movie/sub-rat75_pwd.nii.gz",
    "opioids": "opioids-template/template.nii.gz",
    "angiogram": "nunez-angio/sub-CR022_angio.nii.gz",
    "other angiogram": "angio-b/angio.nii.gz",
}


def real(data, name):
    image = nibabel.load(data / REAL[name])
    values = image.get_fdata()
    # That template's header has an sform in other units than its voxel sizes.
    affine = np.diag([0.11, 0.4, 0.1, 1]) if name == "opioids" else image.affine
    return np.median(values, axis=-1) if values.ndim == 4 else values, affine


def vessels(shape=SLICE, seed=0):
    random = np.random.default_rng([5, seed])
    fine, broad = (ndimage.gaussian_filter(random.normal(size=shape), s) for s in (1.2, 3))
    return 1e3 * np.exp(0.6 * fine / fine.std() + 0.4 * broad / broad.std())


def placement(random, shape, affine, mm=1.5, degrees=15.0):
    """Return a rigid transform from the template to a recording, within the plane of a slice."""
    long, centre = np.array(shape) > 1, affine[:3] @ np.r_[(np.array(shape) - 1) / 2, 1]
    axis, shift = random.normal(size=3) * (~long | long.all()), random.normal(size=3) * long
    turn = axis / np.linalg.norm(axis) * np.radians(random.uniform(0, degrees))
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre
    matrix[:3, 3] += shift / np.linalg.norm(shift) * random.uniform(0, mm)
    return matrix


def seen(values, affine, matrix, outside=0.0, grid=None):
    """Return an image as a recording shows it: on the same grid, or on a (shape, affine)."""
    shape, own = grid or (values.shape, affine)
    indices = np.linalg.inv(affine) @ np.linalg.inv(matrix) @ own
    long = np.array(values.shape) > 1
    places = np.tensordot(indices[:3, :3], np.indices(shape), 1) + indices[:3, 3, None, None, None]
    return ndimage.map_coordinates(values.squeeze(), places[long], cval=outside)


def another_animal(values, affine, matrix, random, differ=0.35, grid=None):
    """Return a mean image with another gain, some noise, and vessels of other strengths."""
    texture = ndimage.gaussian_filter(random.normal(size=values.shape), 1.2)
    logs = np.log(values + 0.02 * np.median(values)) + differ * texture / texture.std()
    image = np.exp(seen(logs, affine, matrix, np.percentile(logs, 10), grid))
    return image * random.gamma(400, 1 / 400, image.shape) * random.lognormal(0, 2)


def error(found, truth, shape, affine):
    """Return how far apart two transforms put a recording's voxels, as a root mean square in mm."""
    points = affine @ np.indices((*shape, 2)).reshape(4, -1)[:, 1::14]
    apart = (np.linalg.inv(found) - np.linalg.inv(truth)) @ points
    return np.sqrt(np.mean(np.sum(apart**2, axis=0)))


def write(path, values, affine=AFFINE):
    return save_image(path, values.astype(np.float32), None, affine)


PATCH = np.zeros(SLICE)
PATCH[18:28, 16:26] = 1


def write_study(n=4, sessions=("a",), planes=None, mm=0.6, degrees=8.0):
    """Write a table of runs whose patch responds by 5%. Return each run's transform."""
    random, rows, truth = np.random.default_rng(3), [], {}
    put("events.tsv", EVENTS)
    write("template.nii.gz", vessels())
    for animal in range(n):
        for session in sessions:
            name, matrix = f"m{animal}_{session}", placement(random, SLICE, AFFINE, mm, degrees)
            plane = vessels(seed=planes[animal] if planes else 0)
            mean = another_animal(plane, AFFINE, matrix, random, 0.15)
            change = 5 * seen(PATCH, AFFINE, matrix)[..., None] * response()
            frames = mean[..., None] * (1 + (change + random.normal(0, 2, change.shape)) / 100)
            save_image(f"{name}.nii", frames.astype(np.float32), 0.5, AFFINE)
            rows.append((f"m{animal}", session, f"{name}.nii", "events.tsv"))
            truth[name] = matrix
    table = pd.DataFrame(rows, columns=["subject", "session", "recording", "events"])
    table.to_csv("runs.tsv", sep="\t", index=False)
    return truth
