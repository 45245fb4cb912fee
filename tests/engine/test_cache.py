"""A rerun gives what a fresh run would, and recomputes only what changed."""

import os
import shutil
import time

import pytest

import fusiglm
from fusiglm.engine import digests

from support import analyse, one, out_of_date, ran, record, results


def fresh_results(case):
    analyse(case.study, case.folder / "other", case.model)
    return results(case.folder / "other")


@pytest.fixture
def reads(monkeypatch):
    """The files that are hashed, by a process that remembers nothing at first."""
    seen, read = [], digests._read
    monkeypatch.setattr(digests, "_read", lambda path: seen.append(path) or read(path))
    monkeypatch.setattr(digests, "_known", {})
    return seen


def test_nothing_changed_or_only_touched_runs_nothing_and_reads_once(finished, reads):
    finished.run()
    assert ran(finished.out) == []
    assert not [path for path in reads if path.endswith("pwd.nii.gz")]
    touched = finished.file("01", "01", "pwd.nii.gz")
    touched.touch()
    time.sleep(0.05)
    finished.run()
    assert ran(finished.out) == []
    assert [path for path in reads if path.endswith("pwd.nii.gz")] == [str(touched)]


def test_a_first_run_hashes_each_recording_once(fresh, reads):
    time.sleep(0.05)
    fresh.run("--participant-label", "02")
    assert sorted(p for p in reads if p.endswith("pwd.nii.gz")) == [
        str(fresh.file("02", run, "pwd.nii.gz")) for run in ("01", "02")
    ]


@pytest.mark.parametrize("edit", ["events", "sidecar"])
def test_a_hidden_edit_reruns_only_what_depends_on_it(finished, edit):
    path = finished.file("02", "01", "events.tsv")
    if edit == "events":
        before = path.stat()
        path.write_text(path.read_text().replace("8.0\t", "7.0\t", 1))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    else:
        path = finished.file("02", "01", "pwd.json")
        path.write_text('{"DelayAfterTrigger": 1.0}')
    assert f"run-01_design: {path} changed" in finished.run("--dry-run")
    finished.run()
    assert ran(finished.out, "FitFirstLevel") == ["sub-02_task-whisker_run-01_fit"]
    assert all(
        name.startswith(("sub-02", "group")) and "run-02" not in name for name in ran(finished.out)
    )
    assert results(finished.out) == fresh_results(finished)


def test_an_edit_that_changes_no_result_stops_at_once(finished):
    path = finished.file("02", "01", "events.tsv")
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    finished.run()
    assert ran(finished.out) == [
        "sub-02_task-whisker_run-01_design",
        "sub-02_task-whisker_run-01_figure",
        "sub-02_task-whisker_run-01_quality",
    ]


def test_a_new_contrast_refits_nothing_and_a_removed_one_leaves_only_the_users_files(
    finished, reference
):
    original = finished.model.read_text()
    finished.model.write_text(original + 'extra = "left"\n')
    finished.run()
    assert ran(finished.out, "FitFirstLevel") == ran(finished.out, "BuildDesign") == []
    edited, mine = (
        one(finished.out, "group/*extra*clusters.tsv"),
        finished.out / "group" / "contrast-extra_notes.txt",
    )
    for path in (edited, mine):
        path.write_text("mine")
    finished.model.write_text(original)
    assert "kept because it has been edited" in finished.run()
    assert results(finished.out) == reference.results | {
        f"group/{p.name}": b"mine" for p in (edited, mine)
    }
    assert len(list(finished.out.glob("provenance/*.json"))) == 2


def test_subjects_come_and_go(finished, reference):
    fusiglm.simulate_study(finished.folder / "more", n_subjects=4, n_frames=240, shape=(12, 14))
    shutil.copytree(finished.folder / "more" / "sub-04", finished.study / "sub-04")
    finished.run()
    assert all(name.startswith(("sub-04", "group")) for name in ran(finished.out))
    shutil.rmtree(finished.study / "sub-04")
    finished.run()
    assert not (finished.out / "sub-04").exists()
    assert results(finished.out) == reference.results


def test_a_new_library_version_reruns_and_says_so(finished, monkeypatch):
    from fusiglm.engine.versions import versions

    monkeypatch.setitem(versions(), "numpy", "0.0")
    assert "the version of numpy changed" in finished.run("--dry-run")


@pytest.mark.parametrize("damage", ["delete", "truncate"])
def test_any_damaged_file_in_the_work_folder_is_made_good(finished, reference, damage):
    paths = [
        p
        for p in sorted(finished.work.rglob("*"))
        if p.is_file()
        and not any(n in str(p.relative_to(finished.work)) for n in ("sub-02", "sub-03", "run-02"))
    ]
    assert {"fit.nc", "step.json", "digests.json", "zscore.nii.gz"} <= {path.name for path in paths}
    # One file of every node at a time, until each file has had its turn.
    folders = {
        folder: [p for p in paths if p.parent == folder] for folder in {p.parent for p in paths}
    }
    for turn in range(max(map(len, folders.values()))):
        for path in (files[turn] for files in folders.values() if turn < len(files)):
            path.unlink() if damage == "delete" else os.truncate(path, path.stat().st_size // 2)
        shutil.rmtree(finished.out)
        finished.run()
        assert results(finished.out) == reference.results


def test_published_maps_are_restored_without_running_anything(finished, reference):
    one(finished.out, "group/*mean_stat-z_statmap.nii.gz").unlink()
    one(finished.out, "group/*mean_stat-t_statmap.nii.gz").write_bytes(b"edited")
    finished.run()
    assert ran(finished.out) == []
    assert results(finished.out) == reference.results


def test_a_moved_work_folder_still_serves(finished, reference):
    moved = finished.work.rename(finished.folder / "moved é")
    shutil.rmtree(one(moved, "study_wf/group*_fit"))
    finished.run("-w", moved)
    assert [
        step["interface"] for step in record(finished.out)["steps"] if step["status"] == "ran"
    ] == ["FitSecondLevel"]
    assert results(finished.out) == reference.results


def test_a_dry_run_writes_nothing(fresh):
    assert "it has no stored result" in fresh.run("--dry-run")
    assert [path.name for path in fresh.folder.iterdir()] == ["study"]


def test_participant_jobs_then_the_group_equal_one_run(fresh, reference):
    fresh.run("--participant-label", "01", "sub-03", "-w", fresh.folder / "a")
    assert "subject '02' is missing" in fresh.run("--level", "group", status=2)
    fresh.run("--participant-label", "02", "-w", fresh.folder / "b")
    fresh.run("--level", "group")
    assert all(step["name"].startswith("group") for step in record(fresh.out)["steps"])
    assert results(fresh.out) == reference.results
    path = fresh.file("03", "02", "events.tsv")
    path.write_text(path.read_text().replace("8.0\t", "7.0\t", 1))
    assert "subject '03'" in fresh.run("--level", "group", status=2)
    fresh.run("--participant-label", "03", "-w", fresh.folder / "a")
    assert {name.partition("/")[0] for name in out_of_date(fresh.out)} == {"group"}
