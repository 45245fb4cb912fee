import gzip
import hashlib
import json
import os
import pickle
import shutil
import subprocess
import sys

import pytest
from prov.model import ProvActivity, ProvDocument

from support import fusiglm, one, record


def test_every_output_goes_back_to_the_raw_files(reference):
    content = record(reference.out)
    steps = {step["name"]: step for step in content["steps"]}
    for path, entry in content["outputs"].items():
        assert hashlib.sha256((reference.out / path).read_bytes()).hexdigest() == entry["sha256"]
    assert set(reference.results) <= set(content["outputs"])

    def raw(name):
        for used in (entry for entries in steps[name]["inputs"].values() for entry in entries):
            if "step" in used:
                assert steps[used["step"]]["outputs"][used["output"]]["sha256"] == used["sha256"]
            yield from raw(used["step"]) if "step" in used else [used["path"]]

    maker = content["outputs"]["group/task-whisker_contrast-diff_test-mean_stat-z_statmap.nii.gz"][
        "step"
    ]
    assert set(raw(maker)) == {
        *map(str, reference.study.glob("sub-*/fusi/*")),
        str(reference.study / "task-whisker_pwd.json"),
    }
    assert {"python", "numpy", "fusiglm"} <= set(content["versions"])
    document = ProvDocument.deserialize(str(reference.out / "provenance.prov.json"))
    assert len(list(document.get_records(ProvActivity))) == len(steps)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    return path


def test_verify_names_each_flipped_or_missing_file(finished):
    assert fusiglm("verify", finished.out).status == 0
    output, source = (
        flip(one(finished.out, "group/*mean_stat-z*.gz")),
        flip(finished.file("01", "02", "pwd.nii.gz")),
    )
    gone, added = finished.file("02", "01", "events.tsv"), finished.file("03", "01", "pwd.json")
    gone.unlink()
    added.write_text("{}")
    found = fusiglm("verify", finished.out)
    assert found.status == 1
    assert set(found.text.splitlines()[:-1]) == {
        f"changed output: {output}",
        f"changed input: {source}",
        f"missing input: {gone}",
        f"new sidecar of an input: {added}",
    }


def test_rerun_needs_only_the_record_and_the_moved_data(finished, monkeypatch):
    finished.model.unlink()
    shutil.rmtree(finished.work)
    moved = finished.study.rename(finished.folder / "moved")
    shutil.copytree(moved / "sub-01", moved / "sub-09")
    assert "--study" in fusiglm("rerun", finished.out, finished.folder / "new").text
    assert fusiglm("verify", finished.out, "--study", moved).status == 0
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_: pytest.fail("something was unpickled"))
    again = fusiglm("rerun", finished.out, finished.folder / "new", "--study", moved)
    assert (again.status, "identical" in again.text) == (0, True)


def test_rerun_reports_differences_and_versions(finished):
    content, events = record(finished.out), finished.file("01", "01", "events.tsv")
    content["versions"]["scipy"] = "0.1"
    (finished.out / "provenance.json").write_text(json.dumps(content))
    events.write_text(events.read_text().replace("8.0\t", "4.0\t"))
    again = fusiglm("rerun", finished.out, finished.folder / "new")
    assert again.status == 1
    for expected in (
        f"changed input: {events}",
        "test-mean_stat-z_statmap.nii.gz: largest difference",
        "scipy 0.1 ->",
    ):
        assert expected in again.text
    assert "sub-02/" not in again.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outputs": {"../x": {"sha256": ""}}}, "outside"),
        ({"format_version": 99}, "Upgrade"),
        ({"steps": 3}, "incomplete"),
    ],
)
def test_an_unsound_record_is_refused(reference, tmp_path, change, message):
    (tmp_path / "provenance.json").write_text(json.dumps(record(reference.out) | change))
    found = fusiglm("verify", tmp_path)
    assert (found.status, message in found.text) == (2, True)


WATCH = """
import os, sys

def watch(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto"):
        open(os.environ["CONNECTIONS"], "a").write(f"{event} {arguments}")
        raise OSError("no network in this test")

open(os.environ["CONNECTIONS"], "a").write("watching\\n")
sys.addaudithook(watch)
"""


def test_no_environment_is_stored_and_no_connection_is_opened(fresh):
    (fresh.folder / "sitecustomize.py").write_text(WATCH)
    environment = {name: value for name, value in os.environ.items() if name != "NIPYPE_NO_ET"}
    environment |= {
        "PYTHONPATH": str(fresh.folder),
        "CONNECTIONS": str(fresh.folder / "seen"),
        "A_SECRET": "canary-7f3a",
    }
    command = [
        sys.executable,
        "-m",
        "fusiglm",
        "run",
        fresh.study,
        fresh.out,
        "--model",
        fresh.model,
        "--nprocs",
        "2",
    ]
    subprocess.run(command, env=environment, check=True)
    lines = (fresh.folder / "seen").read_text().splitlines()
    assert set(lines) == {"watching"}
    assert len(lines) >= 3
    for path in (path for path in fresh.folder.rglob("*") if path.is_file()):
        content = path.read_bytes()
        assert b"canary-7f3a" not in (
            gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
        ), path
