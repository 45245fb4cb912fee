"""Slurm's failures, played by scripts that stand in for sbatch, squeue and scancel."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest

from fusiglm.workflows import WorkflowError, run_study

import graphs
from support import results, spawn

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
ONE = graphs.MODEL | {"inputs": {"subject": "01"}}
ACCEPT = 'echo "$@" >> "$CALLS/sbatch"; echo Submitted batch job 77'
RUN = 'for last; do :; done; (sleep 1; sh "$last") >/dev/null 2>&1 &\n' + ACCEPT


@pytest.fixture
def commands(project, monkeypatch):
    def write(**bodies):
        for name, body in ({"squeue": "echo 77", "scancel": ":"} | bodies).items():
            path = project / "bin" / name
            path.parent.mkdir(exist_ok=True)
            path.write_text(f"#!/bin/sh\n{body}\n")
            path.chmod(0o755)

    monkeypatch.setenv("PATH", str(project / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("CALLS", str(project))
    return write


def submit(**arguments):
    run_study("s", "out", ONE, work_dir="my work", plugin="SLURM", plugin_args=arguments)


def test_a_rejected_job_shows_what_sbatch_said(commands):
    commands(sbatch="echo 'sbatch: error: invalid partition specified: shrot' >&2; exit 1")
    with pytest.raises(WorkflowError, match="invalid partition specified: shrot"):
        submit(retry_timeout=0)


def test_a_failing_squeue_is_outlived_and_a_templates_lines_are_respected(commands, tiny):
    commands(sbatch=RUN, squeue='echo >> "$CALLS/squeue"; echo Socket timed out >&2; exit 1')
    Path("template.sh").write_text("#!/bin/sh\n#SBATCH --mem-per-cpu=9G\n#SBATCH -J mine\n")
    submit(template="template.sh", sbatch_args="--constraint=fast")
    assert Path("squeue").exists()
    assert results("out").items() <= results(tiny / "first").items()
    assert len(results("out")) > 20
    options = [word.partition("=")[0] for word in Path("sbatch").read_text().split()]
    assert [o for o in options if o[0] == "-"] == ["--cpus-per-task", "--output", "--constraint"]


def test_a_job_is_followed_to_its_cluster_whatever_squeue_is_set_to_show(commands, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    shown = 'echo "$@" > "$CALLS/squeue"\n'
    shown += '[ -z "$SQUEUE_PARTITION" -a $1 = --clusters=far ] && echo 77; :'
    commands(sbatch=RUN + " on cluster far", squeue=shown)
    submit(job_finished_timeout=0)
    assert Path("squeue").read_text() == "--clusters=far -j 77\n"


def test_a_job_that_dies_is_a_failure_with_its_last_words(commands):
    log = 'for last; do :; done; echo oom-kill > "${last%.sh}.out"\n'
    commands(sbatch=log + ACCEPT, squeue="echo Invalid job id specified >&2; exit 1")
    with pytest.raises(WorkflowError, match="job 77 ended with no result: oom-kill"):
        submit(job_finished_timeout=0)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_our_jobs_are_cancelled_when_we_are_stopped(commands, name):
    commands(sbatch=ACCEPT, scancel='echo "$@" > "$CALLS/scancel"')
    process = spawn(
        *("run", "s", "out", "--participant-label", "01", "--plugin", "SLURM"),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not Path("sbatch").exists():
        time.sleep(0.05)
    process.send_signal(getattr(signal, name))
    assert "Interrupted" in process.communicate(timeout=60)[0]
    assert Path("scancel").read_text() == "77\n"
