import errno
import os
import random
import re
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from fusiglm.engine.locks import claiming
from fusiglm.engine.nodes.node import StepNode
from fusiglm.interfaces import FitFirstLevel

from support import blank, fusiglm, one, out_of_date, ran, record, results, save_image, spawn

linux = pytest.mark.skipif(sys.platform != "linux", reason="finds processes through /proc")


def start(case, *words):
    return spawn("run", case.study, case.out, "--model", case.model, *words)


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while process.poll() is None and not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def steps_done(case):
    return len(list(case.work.glob("study_wf/*/step.json")))


SEEDS = [pytest.param(seed, marks=pytest.mark.long if seed % 10 else ()) for seed in range(20)]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_run_resumes_to_the_same_bytes(fresh, reference, seed):
    chance, total = random.Random(seed), len(record(reference.out)["steps"])
    process = start(fresh, "--nprocs", 1 + (seed % 4 == 0))
    if seed < 15:
        wanted = chance.randrange(total * seed // 15, total * (seed + 1) // 15)
        wait_until(lambda: fresh.work.exists() and steps_done(fresh) >= wanted, process)
        time.sleep(chance.uniform(0, 0.03))
    else:
        folder = fresh.out / chance.choice(["sub-01", "sub-02", "sub-03", "group"])
        wait_until(folder.exists, process)
    process.kill()
    process.communicate(timeout=60)
    assert all(
        content == reference.results[name]
        for name, content in results(fresh.out).items()
        if "/." not in name
    )
    kept = steps_done(fresh)
    fresh.run()
    assert len(ran(fresh.out)) == total - kept
    assert results(fresh.out) == reference.results


@linux
def test_a_killed_worker_is_an_error_and_the_rest_finishes(fresh, reference):
    process = start(fresh, "--nprocs", 2)
    wait_until(lambda: steps_done(fresh) >= 3, process)
    children = [
        pid
        for task in Path(f"/proc/{process.pid}/task").iterdir()
        for pid in (task / "children").read_text().split()
    ]
    worker = next(
        pid for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()
    )
    os.kill(int(worker), signal.SIGKILL)
    text = process.communicate(timeout=120)[0]
    assert (process.returncode, text.count("worker process was killed")) == (1, 1)
    fresh.run()
    assert results(fresh.out) == reference.results


def test_a_second_run_is_refused_unless_its_subjects_differ(fresh):
    with claiming(fresh.out, ["01"]):
        assert "another fusiglm run" in fresh.run(status=2)
        assert "another fusiglm run" in fresh.run("--participant-label", "01", status=2)
        fresh.run("--participant-label", "02")
    with claiming(fresh.work, None):
        assert "another fusiglm run" in fresh.run("--participant-label", "02", status=2)


def test_jobs_for_different_subjects_run_at_once(fresh, reference):
    for process in [
        start(fresh, "--nprocs", 1, "--participant-label", *some) for some in (["01"], ["02", "03"])
    ]:
        assert process.wait(120) == 0, process.communicate()[0]
        process.stdout.close()
    fresh.run("--level", "group")
    assert results(fresh.out) == reference.results
    assert fusiglm("verify", fresh.out).status == 0


def test_one_failing_subject_stops_only_itself_and_the_group(finished, reference):
    path = finished.file("02", "01", "pwd.nii.gz")
    blank(path)
    text = finished.run(status=1)
    errors = [line for line in text.splitlines() if line.startswith("error")]
    assert len(errors) == 2
    assert str(path) in errors[0]
    assert Path(errors[1].split(" is ")[1]).is_file()
    assert [
        step["name"] for step in record(finished.out)["steps"] if step["status"] == "failed"
    ] == ["sub-02_task-whisker_run-01_fit"]
    assert results(finished.out) == reference.results
    stale = set(out_of_date(finished.out))
    assert {name for name in reference.results if name.startswith("group")} <= stale
    assert "sub-02/sub-02_task-whisker_contrast-diff_stat-z_statmap.nii.gz" in stale
    assert not [name for name in stale if re.search("sub-0[13]|run-02", name)]
    assert "This analysis is incomplete" in (finished.out / "report.html").read_text()


@linux
def test_a_write_that_finds_no_room_is_a_clear_error(fresh, reference):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    process = spawn(
        "run", fresh.study, fresh.out, "--model", fresh.model, "--nprocs", 1, preexec_fn=limit
    )
    text = process.communicate(timeout=120)[0]
    assert (process.returncode, "disk is full" in text, "Traceback" in text) == (1, True, False), (
        text
    )
    fresh.run()
    assert results(fresh.out) == reference.results


def test_a_full_output_disk_leaves_no_partial_map(finished, monkeypatch):
    def half_copy(source, target):
        Path(target).write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    shutil.rmtree(finished.out / "group")
    monkeypatch.setattr(shutil, "copyfile", half_copy)
    assert "disk is full" in finished.run(status=1)
    assert not list((finished.out / "group").iterdir())


def test_files_of_others_are_never_replaced(fresh):
    for name in ("model.toml", "group/task-whisker_contrast-diff_test-mean_clusters.tsv"):
        path = fresh.out / name
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
        assert f"{path}: fusiglm did not write" in fresh.run(status=2)
        assert path.read_text() == "mine"
        path.unlink()


def test_memory_is_estimated_from_the_header(tmp_path, reference):
    large = save_image(tmp_path / "large.nii", np.zeros((100, 100, 10, 200), "u1"), 1)
    small = one(reference.study, "sub-01/fusi/*run-01_pwd.nii.gz")
    estimates = [StepNode(FitFirstLevel(in_file=path), "fit").mem_gb for path in (small, large)]
    assert estimates[1] - estimates[0] > large.stat().st_size / 2**30
