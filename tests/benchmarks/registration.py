"""Registration of real images against confusius and SimpleITK, and a study's own template."""

import tempfile
import time
from contextlib import chdir

import aligned
import confusius
import numpy as np
import SimpleITK as sitk
from confusius import registration
from scipy import ndimage

import fusiglm

from harness import agreement, row
from support import public_data

LPS = np.diag([-1.0, -1, 1, 1])
FAILED = 0.5  # voxels


def by_confusius():
    """In dB, at three resolutions and a learning rate of 1: the best of ten settings tried."""
    moving, fixed = (confusius.load(path).compute() for path in ("r.nii", "t.nii"))
    scales = {"fixed_intensity_scaling": "db", "moving_intensity_scaling": "db"}
    matrix = registration.register_volume(
        moving,
        fixed,
        use_multi_resolution=True,
        learning_rate=1.0,
        resample=False,
        sitk_threads=1,
        **scales,
    )[1]
    return matrix[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])]


def by_simpleitk():
    """Its tutorial's three levels, on the correlation of the logarithms."""
    images = [sitk.ReadImage(path, sitk.sitkFloat32) for path in ("t.nii", "r.nii")]
    images = [
        sitk.Log(image + 0.02 * float(np.median(sitk.GetArrayViewFromImage(image))))
        for image in images
    ]
    is_slice = 1 in images[0].GetSize()
    images = [image[:, 0, :] for image in images] if is_slice else images
    start = sitk.Euler2DTransform() if is_slice else sitk.Euler3DTransform()
    start = sitk.CenteredTransformInitializer(
        *images, start, sitk.CenteredTransformInitializerFilter.GEOMETRY
    )
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(0.5, 1e-3, 200, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([0.3, 0.1, 0])
    method.SetInitialTransform(start)
    found = method.Execute(*images)
    axes, matrix = [0, 2] if is_slice else [0, 1, 2], np.eye(4)
    matrix[axes, 3] = found.TransformPoint([0.0] * len(axes))
    for axis, point in zip(axes, np.eye(len(axes)), strict=True):
        matrix[axes, axis] = found.TransformPoint(point) - matrix[axes, 3]
    return LPS @ matrix @ LPS


TOOLS = {
    "fusiglm": lambda: fusiglm.estimate_transform("r.nii", "t.nii"),
    "confusius": by_confusius,
    "SimpleITK": by_simpleitk,
}


def timed(tool):
    start = time.perf_counter()
    try:
        matrix = tool()
    except RuntimeError:  # ITK gives up when the images no longer overlap.
        matrix = np.eye(4)
    return matrix, time.perf_counter() - start


def known_places(name):
    (values, affine), random = aligned.real(public_data(), name), np.random.default_rng(0)
    values = values + 0.02 * np.median(values)
    aligned.write("t.nii", values, affine)
    voxel, found = np.sort(np.linalg.norm(affine[:3, :3], axis=0))[1], {tool: [] for tool in TOOLS}
    for _ in range(20 if 1 in values.shape else 4):
        truth = aligned.placement(random, values.shape, affine)
        aligned.write("r.nii", aligned.another_animal(values, affine, truth, random), affine)
        for tool, run in TOOLS.items():
            matrix, seconds = timed(run)
            found[tool].append(
                (aligned.error(matrix, truth, values.shape, affine) / voxel, seconds)
            )
    scores = {
        t: (np.sum(np.array(r)[:, 0] > FAILED), *np.median(r, axis=0)) for t, r in found.items()
    }
    text = "; ".join(f"{tool} {n}, {e:.2f}, {s:.2f} s" for tool, (n, e, s) in scores.items())
    met = np.all(np.array(scores["fusiglm"]) <= np.min(list(scores.values()), axis=0))
    row(f"{name}: failures of {len(found['fusiglm'])}, median error, time", text, "the least", met)


def two_angiograms():
    """Nobody knows the truth, so the fit is judged by two correlations of the logarithms."""
    (own, own_affine), (other, affine) = (
        aligned.real(public_data(), n) for n in list(aligned.REAL)[-2:]
    )
    own, other = (values + 0.02 * np.median(values) for values in (own, other))
    aligned.write("r.nii", own, own_affine), aligned.write("t.nii", other, affine)
    logs = np.log(own), np.log(other)
    bands = [
        each - ndimage.gaussian_filter(each, 0.4 / np.diag(a)[:3])
        for each, a in zip(logs, (own_affine, affine), strict=True)
    ]
    cells = []
    for tool, run in TOOLS.items():
        (matrix, seconds), fits = timed(run), []
        for moving, fixed in (logs, bands):
            shown = aligned.seen(fixed, affine, matrix, np.nan, (own.shape, own_affine))
            both = np.isfinite(shown)
            fits.append(np.corrcoef(moving[both], shown[both])[0, 1])
        cells.append(f"{tool} {fits[0]:.2f}, {fits[1]:.2f}, {seconds:.1f} s")
    row("Two real angiograms: r of the images, of their vessels, time", "; ".join(cells), "", None)


def template_of_twenty():
    (values, affine), random = aligned.real(public_data(), "slice 4"), np.random.default_rng(0)
    paths = []
    for n in range(20):
        matrix = aligned.placement(random, values.shape, affine, 1.0, 8)
        paths.append(
            aligned.write(
                f"{n}.nii", aligned.another_animal(values, affine, matrix, random, 0.2), affine
            )
        )
    seconds = timed(lambda: fusiglm.build_template(paths, [n // 2 for n in range(20)]))[1]
    row("A template of 20 slices of 10 animals", f"{seconds:.1f} s", "", None)


def warps_of_confusius():
    random = np.random.default_rng(0)
    affine = aligned.CUBIC @ np.diag([-1, 1, 1.5, 1]) + 0.4 * np.eye(4, k=3)
    mean = confusius.load(aligned.write("r.nii", aligned.vessels(aligned.VOLUME), affine)).compute()
    start = np.eye(4)
    start[:3] += random.normal(0, 0.03, (3, 4))
    options = {"mesh_size": (2, 2, 2), "number_of_iterations": 1, "initialization": start}
    spline = registration.register_volume(mean, mean, transform_type="bspline", **options)[1]
    spline = spline.copy(data=0.3 * random.normal(size=spline.shape))
    confusius.save(theirs := registration.resample_like(mean, mean, spline), "t.nii")
    field = registration.sample_displacement_field_like(spline, theirs)
    for name, warp in (("B-spline", spline), ("field", field)):
        confusius.save(warp, "warp.nii.gz")
        ours = fusiglm.apply_transform("r.nii", "t.nii", "warp.nii.gz").values
        agreement(
            f"confusius's {name}", np.nanpercentile(np.abs(ours / theirs.values - 1), 99), 1e-4
        )


def main():
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        warps_of_confusius()
        for name in aligned.REAL:
            known_places(name)
        two_angiograms()
        template_of_twenty()
