"""What Windows lacks or limits, as far as another system can show it, and a damaged numba cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from fusiglm.workflows import run_study

import graphs
from support import COMMAND, results, save_table

HIDE = "import sys\nsys.modules.update(dict.fromkeys(['pwd', 'fcntl', 'resource', 'grp']))\n"


def without_unix(folder, *words):
    """Run the command, whose workers also import sitecustomize."""
    (folder / "sitecustomize.py").write_text(HIDE)
    names = ("LOGNAME", "USER", "LNAME", "USERNAME")
    environment = {name: value for name, value in os.environ.items() if name not in names}
    environment["PYTHONPATH"] = str(folder)
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.long
def test_a_study_runs_on_two_cores_without_the_modules_of_unix(fresh, reference):
    without_unix(fresh.folder, "run", fresh.study, fresh.out, "--model", fresh.model, "--nprocs=2")
    assert results(fresh.out) == reference.results


@pytest.mark.long
def test_the_demo_runs_verifies_and_repeats_without_them(tmp_path):
    assert "recovered" in without_unix(tmp_path, "demo", tmp_path / "demo")
    without_unix(tmp_path, "verify", tmp_path / "demo")
    assert "identical" in without_unix(tmp_path, "rerun", tmp_path / "demo", tmp_path / "again")


def test_work_paths_stay_short_whatever_the_labels(project, monkeypatch):
    opened, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda a, b: opened.append(Path(a)) or replace(a, b))
    recordings, events = zip(*map(graphs.files, ["01", "02"]), strict=True)
    labels = {"subject": ["a" * 39 + "1", "a" * 39 + "2"], "session": "b" * 40, "task": "c" * 40}
    table = save_table("runs.tsv", labels | {"recording": recordings, "events": events})
    model = graphs.with_settings(hrf_model="auto") | {"contrasts": {"d" * 40: "left"}}
    run_study(table, "out", model | {"group": {"method": "mixed"}}, nprocs=1)
    work = project / "out_work"
    paths = [path for path in [*opened, *work.rglob("*")] if path.is_relative_to(work)]
    assert max(len(str(path.relative_to(work))) for path in paths) <= 100
    assert len(list(Path("out").glob("sub-*/*contrast.nc"))) == 2


KERNEL = """
from fusiglm.core.numerics.jit import kernel

@kernel("f8")
def tripled(value):
    return 3 * value
"""


def test_a_damaged_numba_cache_is_compiled_anew(tmp_path):
    def compiles():
        command = [sys.executable, "-c", "import own; print(own.tripled(2.0))"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, env=environment
        )
        assert done.stdout == "6.0\n", done.stderr
        return "compiling" in done.stderr

    (tmp_path / "own.py").write_text(KERNEL)
    assert compiles()
    for pattern in ("*.nbi", "*.nbc"):
        (path,) = (tmp_path / "cache").rglob(pattern)
        content = path.read_bytes()
        path.write_bytes(content[:200] + bytes(50) + content[250:])
        assert compiles()
    assert not compiles()
