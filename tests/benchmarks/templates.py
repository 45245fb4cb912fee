"""Twenty simulated animals' slices into a template the size of the Allen atlas at 50 microns."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk
from scipy import ndimage

os.environ["NIPYPE_NO_ET"] = "1"
from fusiglm.interfaces import ApplyTransform, ComputeContrast, FitSecondLevel

from harness import agreement, environment, interleave, peak_memory, row, speedup

N_ANIMALS, SHAPE, MIN_COVERAGE = 20, (160, 264, 228), 0.5
# The template's axes run down, back and across; a slice's across, down and through.
TO_SLICE = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])


def save(path, values, sizes):
    image = nibabel.Nifti1Image(values.astype(np.float32), np.diag([*sizes, 1]))
    image.header.set_xyzt_units("mm")
    image.to_filename(path)


def write_study():
    random, rows = np.random.default_rng(0), ["subject\teffect\tvariance\ttransform"]
    coarse = np.exp(random.standard_normal((21, 34, 29)))
    save(
        "template.nii.gz", ndimage.zoom(coarse, np.divide(SHAPE, coarse.shape), order=1), [0.05] * 3
    )
    signs = np.array([-1, -1, 1])
    for animal in range(N_ANIMALS):
        effect = random.standard_normal((128, 80, 1))
        effect[40:60, 20:40] += 3
        save(f"{animal}_effect.nii.gz", effect, (0.1, 0.1, 0.4))
        save(f"{animal}_variance.nii.gz", random.uniform(0.5, 1, effect.shape), (0.1, 0.1, 0.4))
        turn = sitk.Euler3DTransform((0, 0, 0), *np.radians(random.normal(0, 2, 3))).GetMatrix()
        matrix = np.reshape(turn, (3, 3)) @ (signs[:, None] * TO_SLICE * signs)
        centre = signs * [4, 6.6, 5.7]
        shift = signs * [6.4, 4, 0] - centre + random.normal(0, 0.1, 3)
        sitk.WriteTransform(sitk.AffineTransform(matrix.ravel(), shift, centre), f"{animal}.tfm")
        rows.append(f"{animal}\t{animal}_effect.nii.gz\t{animal}_variance.nii.gz\t{animal}.tfm")
    Path("maps.tsv").write_text("\n".join(rows))
    model = f'[inputs]\ntemplate = "template.nii.gz"\n[group]\nmin_coverage = {MIN_COVERAGE}\n'
    Path("model.toml").write_text(model)


def carry(root, folder, animal):
    step = ApplyTransform(
        contrast_file=root / f"{animal}_effect.nii.gz",
        variance_file=root / f"{animal}_variance.nii.gz",
        template_file=root / "template.nii.gz",
        transform_files=root / f"{animal}.tfm",
        check=False,
        entities={"sub": str(animal)},
    )
    return step.run(folder).outputs.contrast_file


def ours(each=map):
    """Return the group's effect, from the maps' files through the nodes."""
    root = Path.cwd()
    with tempfile.TemporaryDirectory(dir=root) as folder:
        files = list(each(partial(carry, root, folder), range(N_ANIMALS)))
        fit = FitSecondLevel(in_files=files, min_coverage=MIN_COVERAGE).run(folder).outputs.fit_file
        effect = ComputeContrast(fit_file=fit, contrast="intercept").run(folder).outputs.effect_file
        return Path(effect).replace(root / "group_effect.nii.gz")


def resampled(template, animal, kind):
    image, transform = (
        sitk.ReadImage(f"{animal}_{kind}.nii.gz"),
        sitk.ReadTransform(f"{animal}.tfm"),
    )
    return sitk.Resample(image, template, transform, sitk.sitkLinear, np.nan)


def theirs():
    template = sitk.ReadImage("template.nii.gz")
    for animal in range(N_ANIMALS):
        for kind in ("effect", "variance"):
            resampled(template, animal, kind)


def difference(path):
    template, total, count = sitk.ReadImage("template.nii.gz"), 0.0, 0
    for animal in range(N_ANIMALS):
        values = sitk.GetArrayFromImage(resampled(template, animal, "effect")).T
        total, count = total + np.nan_to_num(values).astype(float), count + np.isfinite(values)
    enough = count >= MIN_COVERAGE * N_ANIMALS
    found = nibabel.load(path).get_fdata()
    assert np.mean(np.isfinite(found) != enough) < 1e-6
    return np.nanquantile(np.abs(found[enough] - total[enough] / count[enough]), 0.9999)


def apart(*command):
    """Return the seconds and the peak memory of a process of its own."""
    start = time.perf_counter()
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    process = subprocess.Popen(
        command, env=environment(PYTHONPATH=paths), stdout=subprocess.DEVNULL
    )
    peak = peak_memory(process.wait, process.pid)
    assert process.returncode == 0
    return time.perf_counter() - start, peak


def main():
    work = f"{N_ANIMALS} slices to a template of 160 x 264 x 228"
    sys.path[:] = map(os.path.abspath, sys.path)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_study()
        # SimpleITK takes every core for each map; the scheduler gives each animal one.
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
            tasks = {"ours": partial(ours, workers.map), "theirs": theirs}
            interleave(tasks, 1)
            seconds, answers = interleave(tasks)
        speedup(f"{work}, and the group", seconds["ours"], seconds["theirs"], "SimpleITK", 1)
        agreement("Their mean: difference from SimpleITK", difference(answers["ours"]), 1e-5)
        peak = apart(sys.executable, "-c", "import templates; templates.ours()")[1]
        row(f"{work}, in one process: private memory", f"{peak:.0f} MB", "1000 MB", peak < 1000)
        words = ["run", "maps.tsv", "out", "--model", "model.toml", "--nprocs", "1"]
        total, peak = apart(sys.executable, "-m", "fusiglm", *words)
        measured = f"{peak:.0f} MB, {total:.0f} s"
        row(
            "The same by the command, on one core, with checks and report",
            measured,
            "1000 MB",
            peak < 1000,
        )
