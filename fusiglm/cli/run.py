"""`fusiglm run`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from fusiglm.cli.summary import show_inventory, show_plan, summarise, watching
from fusiglm.engine.request import Request, Resources
from fusiglm.workflows.loading import load_study
from fusiglm.workflows.study import run_loaded


def resources_of(arguments: Namespace) -> Resources:
    return Resources(arguments.plugin, arguments.plugin_args, arguments.nprocs, arguments.mem_gb)


def analyse(
    study: Path,
    model: Path | None,
    arguments: Namespace,
    *,
    level: str | None = None,
    participants: Sequence[str] | None = None,
    dry_run: bool = False,
) -> None:
    resources = resources_of(arguments)
    given = load_study(study, model)
    show_inventory(given.inventory)
    with watching(arguments.out) as forecast:
        request = Request(
            arguments.out, arguments.work_dir, resources, dry_run=dry_run, forecast=forecast
        )
        result = run_loaded(given, request, level, participants)
    if dry_run:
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
