import json
import subprocess
import sys

import h5py
import nibabel
import numpy as np
import pytest
from scipy.io import savemat

from support import fusiglm

ARRAY = np.random.default_rng(0).random((3, 4, 10)).astype(np.float32)
OPTIONS = ("--axes", "y,x,t", "--rate", "2.5", "--voxel-size", "0.1", "0.2")


def loaded_by(code):
    probe = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", probe], capture_output=True, text=True, check=True
        ).stdout.split()
    )


@pytest.mark.parametrize(
    "code", ["import fusiglm", "from fusiglm.cli.main import main; main(['--help'])"]
)
def test_importing_and_asking_for_help_load_nothing_heavy(code):
    assert not loaded_by(code) & {"nipype", "numba", "matplotlib", "sklearn"}


def test_every_public_name_resolves():
    import fusiglm as package

    assert all(getattr(package, name).__doc__ for name in package.__all__)


@pytest.mark.parametrize(
    "words",
    [
        ["--version"],
        *([name, "--help"] for name in ("demo", "init", "run", "verify", "rerun", "convert")),
    ],
)
def test_help_and_version_succeed(words):
    with pytest.raises(SystemExit, match="0"):
        fusiglm(*words)


def test_init_lists_what_the_study_holds(reference):
    text = fusiglm("init", reference.study).text
    assert all(word in text for word in ('task = "whisker"', "'left'", "'right'", "'age'"))


def save(path, form):
    if form == "v5":
        savemat(path, {"scan": {"I": ARRAY, "note": "text"}, "other": np.ones(3)})
    elif form == "npy":
        np.save(path, ARRAY)
    else:
        with h5py.File(path, "w", userblock_size=512 * (form == "v7.3")) as file:
            file["scan/I"], file["other"] = ARRAY.T if form == "v7.3" else ARRAY, np.ones(3)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file" * (form == "v7.3"))
    return path


@pytest.mark.parametrize(
    ("form", "variable"), [("v5", "scan.I"), ("v7.3", "scan.I"), ("h5", "scan/I"), ("npy", "array")]
)
def test_convert_lists_then_writes_nifti_with_a_sidecar(tmp_path, form, variable):
    source, target = save(tmp_path / f"in.{form}", form), tmp_path / "out.nii.gz"
    assert f"{variable}: shape (3, 4, 10)" in fusiglm("convert", source).text
    refused = fusiglm("convert", source, target, "--variable", variable, *OPTIONS[2:])
    assert (refused.status, "--axes" in refused.text, target.exists()) == (2, True, False)
    assert fusiglm("convert", source, target, "--variable", variable, *OPTIONS).status == 0
    image = nibabel.load(target)
    np.testing.assert_array_equal(image.get_fdata()[:, :, 0], ARRAY.transpose(1, 0, 2))
    np.testing.assert_allclose(image.header.get_zooms(), [0.1, 0.2, 0.1, 0.4])
    assert json.loads((tmp_path / "out.json").read_text()) == {"RepetitionTime": 0.4}
    assert (
        "is not replaced"
        in fusiglm("convert", source, target, "--variable", variable, *OPTIONS).text
    )


@pytest.mark.parametrize("axes", ["x,y", "x,y,z", "x,x,t"])
def test_convert_refuses_axes_that_do_not_fit(tmp_path, axes):
    refused = fusiglm(
        "convert", save(tmp_path / "in.npy", "npy"), tmp_path / "out.nii", *OPTIONS, "--axes", axes
    )
    assert (refused.status, "(3, 4, 10)" in refused.text) == (2, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--nprocs", "0"], "positive"),
        (["--plugin", "SLURMGraph"], "not supported"),
        (["--participant-label", "9"], "no run has sub-9"),
    ],
)
def test_bad_usage_exits_with_two(fresh, words, message):
    assert message in fresh.run(*words, status=2)
