"""Nodes run through one of Nipype's own plugins, such as SLURM."""

import math
import os
import re
import shutil
from pathlib import Path
from typing import Any

import nipype.pipeline.plugins as plugins

from fusiglm.core.errors import FusiglmError, InputError, suggest
from fusiglm.engine.failures import StepError, explain
from fusiglm.engine.local import Report
from fusiglm.engine.node import FAILURE, RECORD, StepNode, read_record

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
    if name in _BATCH and re.search(r"[^\w./+@,=:-]", os.path.realpath(work_dir)):
        raise InputError(
            f"{work_dir}: Nipype passes this path to the shell unquoted. "
            "Choose a work folder (-w) with no spaces or special characters."
        )


def _request_resources(node: StepNode, cores: int | None, user_args: str) -> None:
    node.run_without_submitting = node.interface.light
    if node.duty.any_threads:
        node.n_procs = cores or 1
    if node.interface.light:
        return
    wanted = [] if "--mem" in user_args else [f"--mem={math.ceil(node.mem_gb * 1024)}M"]
    if not re.search(r"(^|\s)(-c|--cpus-per-task)", user_args):
        wanted.append(f"--cpus-per-task={node.n_procs}")
    node.plugin_args = {"sbatch_args": " ".join(wanted)} | node.plugin_args


def _failure_of(node: Any, logs: Path) -> StepError:
    stored = read_record(Path(node.output_dir()) / FAILURE)
    if stored:
        return StepError(stored["message"], stored["details"])
    return StepError(
        f"its job ended with no result, or it failed. See the job's output and {logs}."
    )


def run_with_plugin(
    graph: Any, name: str, arguments: dict[str, Any], cores: int | None, config: Any, report: Report
) -> None:
    """Run a graph. `cores` is the number that each threaded job asks for."""
    for node in graph:
        if isinstance(node, StepNode):
            _request_resources(node, cores, arguments.get("sbatch_args", ""))
    seen: dict[Any, bool] = {}
    logs = Path(config["execution"]["crashdump_dir"])

    def on_status(node: Any, status: str) -> None:
        if status == "start" or node in seen or node not in graph:
            return
        ended = not isinstance(node, StepNode) or read_record(node.folder / RECORD)
        seen[node] = status == "end" and bool(ended)
        report(node, None if seen[node] else _failure_of(node, logs))

    os.environ.setdefault("LOGNAME", "fusiglm")
    try:
        plugin = getattr(plugins, f"{name}Plugin")(
            plugin_args=arguments | {"status_callback": on_status}
        )
        plugin.run(graph, config=config, updatehash=False)
    except Exception as error:
        if all(seen.values()):
            cause = " ".join(str(error).split())[-400:]
            raise FusiglmError(f"the {name} plugin failed: {cause}") from explain(error, logs)
