"""Nodes run as Slurm jobs, each watched by a thread."""

import math
import os
import re
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fusiglm.engine import digests
from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.nodes.base import FAILURE, RECORD, read_record, stored_failure
from fusiglm.engine.runners.job import packed
from fusiglm.engine.runners.scheduler import CannotSendError

_MOST_JOBS = 200
_TICK, _LONGEST_PAUSE = 0.25, 30.0  # seconds between looks at the folder, and at the queue
_PATIENCE = 3600.0  # seconds for which squeue may fail before a job is given up
_FILTERS = ("SQUEUE_", "SCANCEL_")
# The ways in which a user may have set each thing that we would otherwise ask for.
_SPELLINGS = {
    "mem": r"--mem\b",
    "cpus-per-task": r"-c|--cpus-per-task",
    "job-name": r"-J|--job-name",
    "output": r"-o|--output",
}


@dataclass(frozen=True, order=True)
class _Job:
    number: str
    cluster: str  # empty, unless sbatch has named one

    @property
    def place(self) -> list[str]:
        return [f"--clusters={self.cluster}"] if self.cluster else []


def _call(command: str | list[str]) -> tuple[bool, str]:
    """Return whether a command succeeded, and what it printed."""
    is_query = isinstance(command, list)
    try:
        done = subprocess.run(
            command,
            shell=isinstance(command, str),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=300,
            # These would filter the jobs, or change how they are listed.
            env={k: v for k, v in os.environ.items() if not (is_query and k.startswith(_FILTERS))},
            # An interrupt must not end sbatch before we learn which job to cancel.
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    failed = bool(done.returncode)
    return not failed, " ".join((done.stdout + done.stderr if failed else done.stdout).split())


def _template(given: str) -> str:
    with suppress(OSError, ValueError):
        return Path(given).read_text()
    return given


def _ended(folder: Path) -> bool:
    return (folder / RECORD).exists() or (folder / FAILURE).exists()


class SlurmJobs:
    """Takes the `plugin_args` of Nipype's SLURM plugin."""

    def __init__(self, arguments: Mapping[str, Any], folder: Path) -> None:
        self.arguments, self.folder = arguments, folder
        self.template = _template(arguments.get("template", "#!/bin/bash"))
        self.threads = ThreadPoolExecutor(int(min(arguments.get("max_jobs", 1e9), _MOST_JOBS)))
        self.stopping, self.submitting = threading.Event(), threading.Lock()
        self.unfinished: set[_Job] = set()

    def _options(self, node: Any, log: Path) -> str:
        """Return the user's options of sbatch, and ours where neither they nor the template say."""
        general = "" if node.plugin_args.get("overwrite") else self.arguments.get("sbatch_args", "")
        theirs = f"{general} {node.plugin_args.get('sbatch_args', '')}"
        stated = " ".join(["", theirs, *re.findall(r"^#SBATCH\b([^#\n]*)", self.template, re.M)])
        ours = {
            "mem": f"{math.ceil(node.mem_gb * 1024)}M",
            "cpus-per-task": node.n_procs,
            "job-name": f"{node.name}.fusiglm",
            "output": str(log).replace("%", "%%"),
        }
        wanted = [
            f"--{name}={value}"
            for name, value in ours.items()
            if not re.search(rf"\s({_SPELLINGS[name]})", stated)
        ]
        return f"{shlex.join(wanted)} {theirs}"

    def submit(self, node: Any) -> Future[Any]:
        stem = self.folder / digests.of_bytes(str(node.folder).encode())[:16]
        content, options = packed(node), self._options(node, stem.with_suffix(".out"))
        return self.threads.submit(self._run, content, options, stem, node.folder)

    def _sbatch(self, options: str, script: Path) -> _Job:
        pattern = self.arguments.get("jobid_re", r"(?:Submitted batch job |^(?=\d))(\d+)")
        for attempt in range(1 + self.arguments.get("max_tries", 2)):
            self.stopping.wait(self.arguments.get("retry_timeout", 2) if attempt else 0)
            with self.submitting:
                if self.stopping.is_set():
                    raise StepError("the run was stopped.")
                accepted, text = _call(f"sbatch {options} {shlex.quote(str(script))}")
                if accepted and (job := re.search(pattern, text)):
                    named = re.search(rf"{re.escape(job[1])}(?: on cluster |;)(\S+)", text)
                    self.unfinished.add(found := _Job(job[1], named[1] if named else ""))
                    return found
            if accepted:
                raise StepError(f"sbatch gave no job number, but: {text}. Set jobid_re.")
        raise StepError(f"sbatch refused its job: {text} (check sbatch_args and the template).")

    def _wait(self, job: _Job, folder: Path) -> None:
        """Return when a job has ended. If squeue fails, the job is taken to be running still."""
        pause, asked = 2 * _TICK, time.monotonic()
        answered = asked
        while not _ended(folder):
            if self.stopping.wait(_TICK):
                raise StepError("the run was stopped.")
            if time.monotonic() < asked + pause:
                continue
            pause, asked = min(1.3 * pause, _LONGEST_PAUSE), time.monotonic()
            works, text = _call(["squeue", *job.place, "-j", job.number])
            if (works and not re.search(rf"\b{job.number}\b", text)) or "Invalid job id" in text:
                return
            if works:
                answered = asked
            elif asked > answered + _PATIENCE:
                raise StepError(f"squeue has failed for an hour: {text}")

    def _run(self, content: bytes, options: str, stem: Path, folder: Path) -> StepError | None:
        if not content:
            return CannotSendError("it cannot be pickled.")
        node_file, script, log = (stem.with_suffix(end) for end in (".pkl", ".sh", ".out"))
        self.folder.mkdir(parents=True, exist_ok=True)
        log.unlink(missing_ok=True)
        node_file.write_bytes(content)
        command = shlex.join([sys.executable, "-m", "fusiglm.engine.runners.job", str(node_file)])
        script.write_text(f"{self.template.rstrip()}\n{command}\n", encoding="utf-8")
        job = self._sbatch(options, script)
        self._wait(job, folder)
        self.unfinished.discard(job)
        # A shared file system can show a job's files late.
        deadline = time.monotonic() + self.arguments.get("job_finished_timeout", 5)
        while not _ended(folder) and time.monotonic() < deadline:
            time.sleep(_TICK)
        if read_record(folder / RECORD):
            return None
        if failure := stored_failure(folder):
            return failure
        output = log.read_text(errors="replace").strip() if log.exists() else ""
        last = f": {output.splitlines()[-1]}" if output else ""
        return StepError(
            f"its job {job.number} ended with no result{last}. Its output is {log}", output
        )

    def collect(self, future: Future[Any], folder: Path) -> StepError | None:
        error = future.exception()
        return explain(error, folder) if error else future.result()

    def close(self) -> None:
        self.stopping.set()
        with self.submitting:
            unfinished = sorted(self.unfinished)
            for cluster in sorted({job.cluster for job in unfinished}):
                jobs = [job for job in unfinished if job.cluster == cluster]
                _call(["scancel", *jobs[0].place, *(job.number for job in jobs)])
        self.threads.shutdown(wait=False, cancel_futures=True)
