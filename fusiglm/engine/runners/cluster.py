"""A graph run under a plugin's name: by our scheduler, or through a batch plugin of Nipype's."""

import math
import os
import re
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from fusiglm.core.errors import FusiglmError, InputError, suggest
from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.nodes.base import RECORD, read_record, stored_failure
from fusiglm.engine.nodes.code import is_users
from fusiglm.engine.nodes.mapped import StepMapNode
from fusiglm.engine.nodes.nipype_patch import has_our_class
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.request import Resources
from fusiglm.engine.runners.scheduler import Report, Scheduler
from fusiglm.engine.runners.slurm import SlurmJobs

LOCAL = ("MultiProc", "Linear")
_BATCH = {
    "SLURM": "sbatch",
    "SGE": "qsub",
    "PBS": "qsub",
    "LSF": "bsub",
    "OAR": "oarsub",
    "Condor": "condor_qsub",
}


def check_plugin(name: str, work_dir: Path) -> None:
    # The graph plugins return before their jobs end, which leaves nothing to publish.
    known = [*LOCAL, "LegacyMultiProc", *_BATCH]
    if name not in known:
        raise InputError(f"the plugin {name!r} is not supported. {suggest(name, known)}")
    if name in _BATCH and not shutil.which(_BATCH[name]):
        raise InputError(f"the {name} plugin needs {_BATCH[name]}, which is not on the PATH.")
    unquoted = name in _BATCH and name != "SLURM"
    if unquoted and re.search(r"[^\w./+@,=:-]", os.path.realpath(work_dir)):
        raise InputError(
            f"{work_dir}: Nipype passes this path to the shell unquoted. "
            "Choose a work folder (-w) with no spaces or special characters."
        )


@contextmanager
def _stopping_in_order() -> Iterator[None]:
    """Take a request to end, or a closed terminal, as an interrupt, so that jobs are cancelled."""
    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # Under nohup, or with a handler of the user's, the signal is not ours to take.
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _failure_of(node: Any, logs: Path) -> StepError:
    return stored_failure(node.folder) or StepError(
        f"its job ended with no result, or it failed. See the job's output and {logs}."
    )


def _run_through_nipype(graph: Any, resources: Resources, config: Any, report: Report) -> None:
    # Imported only here, since it needs modules that Windows lacks.
    from nipype.pipeline import plugins

    for node in graph:
        # These plugins pickle a class by its name, which a job cannot find in the user's script.
        if is_users(type(node.interface).__module__) or not has_our_class(node):
            node.run_without_submitting = True
    seen: dict[Any, bool] = {}
    logs = Path(config["execution"]["crashdump_dir"])

    def on_status(node: Any, status: str) -> None:
        if status == "start" or node in seen:
            return
        if isinstance(node, StepMapNode) and not all(seen.get(i, True) for i in node.items or ()):
            return
        seen[node] = status == "end" and bool(read_record(node.folder / RECORD))
        report(node, None if seen[node] else _failure_of(node, logs))

    os.environ.setdefault("LOGNAME", "fusiglm")
    try:
        plugin = getattr(plugins, f"{resources.plugin}Plugin")(
            plugin_args=resources.plugin_args | {"status_callback": on_status}
        )
        plugin.run(graph, config=config, updatehash=False)
    except Exception as error:
        if all(seen.values()):
            cause = " ".join(str(error).split())[-400:]
            message = f"the {resources.plugin} plugin failed: {cause}"
            raise FusiglmError(message) from explain(error, logs)


def run_on_cluster(
    graph: Any, resources: Resources, work: Path, config: Any, report: Report
) -> None:
    for node in graph:
        if isinstance(node.interface, Step) and node.interface.is_light():
            node.run_without_submitting = True
        if node.metadata.any_threads:
            node.n_procs = resources.nprocs or 1
    if resources.plugin != "SLURM":
        _run_through_nipype(graph, resources, config, report)
        return
    jobs = SlurmJobs(resources.plugin_args, work / "jobs")
    with _stopping_in_order(), closing(jobs):
        Scheduler(graph, jobs, math.inf, math.inf).run(report)
