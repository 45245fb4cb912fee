"""Small simulated inputs, dense textbook formulas, and ways to call the command."""

import contextlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.cli.main import main

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "fusiglm"]
AFFINE = np.diag([0.1, 0.2, 0.4, 1.0])


def blocks(duration=100.0, names=("a", "b")):
    onsets = np.arange(5.0, duration - 10, 14.0)
    labels = [names[index % len(names)] for index in range(onsets.size)]
    return pd.DataFrame({"onset": onsets, "duration": 5.0, "trial_type": labels})


def as_run(values, step=0.5, dims=None):
    dims = dims or ["z", "y", "x"][4 - values.ndim :]
    return xr.DataArray(
        values, dims=["time", *dims], coords={"time": np.arange(len(values)) * step}
    )


def noise_run(seed=0, shape=(200, 2, 3, 4), step=0.5):
    return as_run(100 + np.random.default_rng(seed).standard_normal(shape), step)


def save_image(path, values, step=None, affine=AFFINE, units=("mm", "sec")):
    """Save (x, y, z[, time]) values with nibabel."""
    image = nibabel.Nifti1Image(np.asarray(values), affine)
    image.header.set_xyzt_units(*units)
    if step is not None:
        image.header["pixdim"][4] = step
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return Path(path)


def blank(path):
    """Make a recording constant, which only a fit can notice."""
    image = nibabel.load(path)
    save_image(path, np.ones(image.shape, np.float32), image.header["pixdim"][4], image.affine)


def save_table(path, table):
    pd.DataFrame(table).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return Path(path)


def read_tsv(path):
    return pd.read_csv(path, sep="\t")


def voxels(path):
    return nibabel.load(path).get_fdata()


def one(folder, pattern):
    (path,) = Path(folder).glob(pattern)
    return path


def dense_ar_fit(design, y, order):
    """Yule-Walker on demeaned OLS residuals, then least squares on the filtered series."""
    n = len(y)
    errors = y - design @ np.linalg.lstsq(design, y)[0]
    errors = errors - errors.mean()
    lags = np.array([errors[k:] @ errors[: n - k] for k in range(order + 1)]) / n
    index = np.arange(order)
    rho = np.linalg.solve(lags[np.abs(index[:, None] - index)], lags[1:])
    filtering = np.eye(n) - sum(r * np.eye(n, k=-k) for k, r in enumerate(rho, start=1))
    return filtering @ design, filtering @ y


def fusiglm(*arguments):
    """Run the command in this process, on one core unless told otherwise."""
    words = [str(argument) for argument in arguments]
    if words[0] in ("run", "rerun", "demo") and "--nprocs" not in words:
        words += ["--nprocs", "1"]
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        status = main(words)
    return SimpleNamespace(status=status, text=output.getvalue())


def spawn(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def analyse(study, out, model, *arguments, status=0):
    """Run a study with a model given as TOML text or as a path."""
    if isinstance(model, str):
        text, model = model, Path(out).parent / "model-in.toml"
        model.write_text(text, encoding="utf-8")
    result = fusiglm("run", study, out, "--model", model, *arguments)
    assert result.status == status, result.text
    assert "Traceback" not in result.text
    return result.text


def record(out):
    return json.loads((Path(out) / "provenance.json").read_text())


def out_of_date(out):
    """Return why each of the visible files that the record marks is out of date."""
    kept = (entry for part in record(out)["kept"] for entry in part["outputs"].items())
    return {n: f["out_of_date"] for n, f in kept if f.get("out_of_date") and n[0] != "."}


def ran(out, interface=None):
    steps = [step for step in record(out)["steps"] if step["status"] == "ran"]
    return sorted(step["name"] for step in steps if interface in (None, step["interface"]))


def results(out):
    """Return the bytes of every map, table and sidecar of an output folder."""
    files = [path for folder in ("sub-*", "group") for path in Path(out).glob(f"{folder}/**/*")]
    return {str(path.relative_to(out)): path.read_bytes() for path in files if path.is_file()}


def wager_table(data, folder):
    """Write the table of maps of the wager2008 data."""
    source = data / "wager2008"
    success = read_tsv(source / "Wager_2008_emotionreg_behavioral_data.txt").iloc[:, 1]
    table = {"subject": range(1, 31), "effect": sorted(source.glob("*.img")), "success": success}
    return save_table(folder / "maps.tsv", table)


def public_data():
    return Path(os.environ.get("FUSIGLM_TEST_DATA", ROOT.parent / "shared" / "data"))
