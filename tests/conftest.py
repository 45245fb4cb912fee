import os
import shutil
from types import SimpleNamespace

import pytest
from hypothesis import settings

import fusiglm

import graphs
import support

os.environ["NIPYPE_NO_ET"] = "1"
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=200
)
settings.load_profile("seeded")

SMALL_MODEL = """
[first_level]
hrf_model = { name = "gamma", peak_delay = 2.0, dispersion = 0.6 }
[contrasts]
diff = "left - right"
"""


@pytest.fixture(scope="session")
def data():
    folder = support.public_data()
    if not folder.is_dir():
        pytest.skip("the public test data are absent; set FUSIGLM_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """A small simulated study, and the results of one fresh run of it."""
    folder = tmp_path_factory.mktemp("reference")
    study = fusiglm.simulate_study(
        folder / "study", n_subjects=3, n_runs=2, n_frames=240, shape=(12, 14)
    )
    study.model_file.write_text(SMALL_MODEL)
    support.analyse(study.path, folder / "out", study.model_file)
    return SimpleNamespace(
        folder=folder,
        study=study.path,
        model=study.model_file,
        out=folder / "out",
        results=support.results(folder / "out"),
    )


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Three simulated animals with one short run each, and the results of their first level."""
    folder = tmp_path_factory.mktemp("tiny")
    study = fusiglm.simulate_study(
        folder / "s", n_subjects=3, n_runs=1, shape=(8, 10), n_frames=240
    )
    fusiglm.workflows.run_study(study.path, folder / "first", graphs.MODEL, level="first", nprocs=1)
    return folder


@pytest.fixture
def project(tiny, tmp_path, monkeypatch):
    """A private copy of that study, as `s` in the current folder."""
    shutil.copytree(tiny / "s", tmp_path / "s")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def _case(folder):
    case = SimpleNamespace(
        folder=folder, study=folder / "study", out=folder / "out", work=folder / "out_work"
    )
    case.model = case.study / "code" / "model.toml"
    case.run = lambda *words, **options: support.analyse(
        case.study, case.out, case.model, *words, **options
    )
    case.file = lambda subject, run, ending: (
        case.study / f"sub-{subject}/fusi/sub-{subject}_task-whisker_run-{run}_{ending}"
    )
    return case


@pytest.fixture
def fresh(reference, tmp_path):
    """A private copy of the small study, not yet analysed."""
    shutil.copytree(reference.study, tmp_path / "study")
    return _case(tmp_path)


@pytest.fixture
def finished(reference, fresh):
    """The same, with its results and its cache."""
    shutil.copytree(reference.folder / "out_work", fresh.work)
    fresh.run()
    return fresh


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
