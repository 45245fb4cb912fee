"""`fusiglm run`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from fusiglm.cli.summary import show_plan, summarise, watching
from fusiglm.workflows import run_study


def analyse(study: Path, model: Path | None, arguments: Namespace, **options: Any) -> None:
    names = ("work_dir", "plugin", "plugin_args", "nprocs", "mem_gb")
    options |= {name: getattr(arguments, name) for name in names}
    with watching(arguments.out) as progress:
        result = run_study(study, arguments.out, model, progress=progress, **options)
    if options.get("dry_run"):
        show_plan(result)
    else:
        summarise(result, arguments.out)


def command(arguments: Namespace) -> int:
    level, participants = arguments.level, arguments.participant_label
    analyse(
        arguments.study,
        arguments.model,
        arguments,
        level=level,
        participants=participants,
        dry_run=arguments.dry_run,
    )
    return 0
