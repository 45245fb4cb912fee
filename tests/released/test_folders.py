"""Output folders that a release wrote can be verified, repeated and updated."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from fusiglm.workflows import run_study

import graphs
from graphs import contents
from support import ROOT, fusiglm, out_of_date, record

# Each release, and the kinds of file that have been added since.
RELEASES = {
    "9f737ce": ("_stat-r_statmap.", "_figure.svg", "_desc-clusters_dseg."),
    "f0751cb": (),
}
PROGRAM = f"""
import glob, fusiglm
from fusiglm.workflows import init_first_level_wf, run_study, run_workflow
assert "release" in fusiglm.__file__
run_study("s", "out", {graphs.MODEL!r}, nprocs=1)
workflow = init_first_level_wf({graphs.MODEL!r}, 1, subject="02")
workflow.inputs.inputnode.in_files = [os.path.abspath(glob.glob("s/sub-02/*/*.gz")[0])]
workflow.inputs.inputnode.events_files = [os.path.abspath(glob.glob("s/sub-02/*/*.tsv")[0])]
run_workflow(workflow, "custom", nprocs=1)
"""


def names_in_release(folder, commit):
    return {name for name in contents(folder) if not any(kind in name for kind in RELEASES[commit])}


@pytest.mark.long
@pytest.mark.parametrize("commit", RELEASES)
def test_a_releases_folders(project, commit):
    archive = subprocess.run(["git", "archive", commit, "fusiglm"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout does not have the release's commit")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall("release", filter="data")
    environment = os.environ | {"PYTHONPATH": str(project / "release")}
    subprocess.run([sys.executable, "-c", f"import os\n{PROGRAM}"], env=environment, check=True)
    before = {name: contents(name) for name in ("out", "custom")}
    assert [fusiglm("verify", name).status for name in before] == [0, 0]
    assert "maps and tables" in fusiglm("rerun", "out", "again").text
    assert names_in_release("again", commit) == before["out"].keys()

    run_study("s", "out", graphs.MODEL, participants=["01"], nprocs=1)
    others = {name: data for name, data in before["out"].items() if "sub-01" not in name}
    assert others.items() <= contents("out").items()
    assert out_of_date("out").keys() == others.keys()
    assert fusiglm("verify", "out").status == 0
    run_study("s", "out", graphs.MODEL, nprocs=1)
    assert (contents("out"), record("out")["kept"]) == (contents("again"), [])

    graphs.ours(graphs.first_level("02", n_runs=1, subject="02"), "custom")
    assert names_in_release("custom", commit) == before["custom"].keys()
    assert record("custom")["kept"] == []
    assert Path("custom/provenance/provenance-0001.json").exists()
