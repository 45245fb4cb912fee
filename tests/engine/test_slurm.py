"""The demo on a Slurm of one node, which this test starts on loopback and stops again."""

import getpass
import re
import socket
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from fusiglm import simulate_study
from fusiglm.cli import demo

from support import analyse, blank, fusiglm, results

pytestmark = pytest.mark.slurm

CONFIGURATION = """
ClusterName=fusiglm
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MpiDefault=none
MinJobAge=3600
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes={host} Default=YES State=UP
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def wait_for(condition, log):
    for _ in range(120):
        if condition():
            return
        time.sleep(0.25)
    pytest.fail(f"Slurm did not start:\n{log.read_text()}")


@pytest.fixture
def slurm(monkeypatch):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        log, key, host = folder / "log", folder / "munge.key", socket.gethostname().split(".")[0]

        def daemon(*command):
            process = subprocess.Popen(
                command, stdout=stack.enter_context(log.open("a")), stderr=subprocess.STDOUT
            )
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)

        key.write_bytes(np.random.default_rng().bytes(128))
        key.chmod(0o600)
        settings = {
            "host": host,
            "user": getpass.getuser(),
            "folder": folder,
            "ports": [free_port(), free_port()],
        }
        (folder / "slurm.conf").write_text(CONFIGURATION.format(**settings))
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        monkeypatch.setenv("PATH", "/usr/sbin", prepend=":")
        monkeypatch.delenv("LOGNAME", raising=False)
        files = [f"--{name}={folder}/munge.{name}" for name in ("socket", "pid-file", "seed-file")]
        daemon("munged", "--foreground", "--force", f"--key-file={key}", *files)
        wait_for((folder / "munge.socket").exists, log)
        daemon("slurmctld", "-D")
        daemon("slurmd", "-D", "-N", host)
        wait_for(lambda: output("sinfo", "-h", "-o", "%t").strip() == "idle", log)
        stack.callback(output, "scancel", "--partition=all")
        yield


def test_slurm_gives_the_local_maps_and_reports_failures(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "simulate_study", partial(simulate_study, n_subjects=3))
    assert fusiglm("demo", tmp_path / "local", "--nprocs", "2").status == 0
    study = tmp_path / "local" / "sourcedata"
    arguments = (study, tmp_path / "cluster", study / "code" / "model.toml", "--plugin", "SLURM")
    analyse(*arguments)
    assert results(tmp_path / "cluster") == results(tmp_path / "local")
    jobs = output("squeue", "-h", "--states=all", "-o", "%j %m %c").splitlines()
    steps = [
        re.fullmatch(r"\S+?_([a-z]+|(?:run|cluster)_courses)\.\S+ \d{3}M 1", job) for job in jobs
    ]
    assert all(steps), jobs
    of_runs = ("motion", "confounds", "fit", "run_courses", "cluster_courses")
    expected = {"hrf": 3} | dict.fromkeys(of_runs, 6)
    assert Counter(step[1] for step in steps) == expected
    broken = next(study.glob("sub-03/fusi/*.nii.gz"))
    blank(broken)
    # Under "auto", a blank recording would be refused before any job.
    given = 'transform = "../derivatives/transforms/sub-{subject}_to-phantom_xfm.txt"'
    arguments[2].write_text(arguments[2].read_text().replace('transform = "auto"', given))
    printed = analyse(*arguments, status=1)
    assert f"{broken}: no voxel in the mask or noise mask holds a signal" in printed
