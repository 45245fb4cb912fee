"""Each way of installing, outside the checkout, followed by the demo."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, one

pytestmark = pytest.mark.packaging


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packaging")
    call("git", "clone", "--quiet", ROOT, folder / "clone")
    call(sys.executable, "-m", "build", "--outdir", folder / "dist", folder / "clone")
    call(sys.executable, "-m", "venv", folder / "venv")
    return folder


def read_only(site):
    """Return a command prefix under which `site` cannot be written, even by root."""
    if os.geteuid():
        call("chmod", "-R", "a-w", site)
        return []
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("root can write anywhere, and no mount namespace is available")
    return ["unshare", "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', site]


@pytest.mark.parametrize("source", ["sdist", "git", "wheel", "read-only wheel"])
def test_an_installed_package_runs_the_demo(folder, tmp_path, source):
    scripts = folder / "venv" / "bin"
    built = one(folder, "dist/*.tar.gz" if source == "sdist" else "dist/*.whl")
    call(scripts / "pip", "uninstall", "--yes", "fusiglm")
    call(
        scripts / "pip",
        "install",
        f"git+{(folder / 'clone').as_uri()}" if source == "git" else built,
    )
    site = one(folder, "venv/lib/*/site-packages")
    assert (site / "fusiglm" / "py.typed").exists()
    assert not (site / "workflows").exists()
    helped = call(scripts / "fusiglm", "--help", cwd=tmp_path).splitlines()
    manual, examples = (Path(line.partition(": ")[2]) for line in helped[-2:])
    assert manual.is_relative_to((folder / "venv").resolve())
    assert (manual.with_name("docs") / "running.md").is_file()
    assert (examples / "group_analysis.toml").is_file()
    prefix = read_only(site) if source.startswith("read-only") else []
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert "recovered" in call(
        *prefix, scripts / "fusiglm", "demo", "out", cwd=tmp_path, env=environment
    )
    assert Path(tmp_path, "out", "report.html").exists()
    assert bool(list(tmp_path.glob("cache/numba/*"))) == source.startswith("read-only")
