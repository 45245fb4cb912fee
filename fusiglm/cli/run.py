"""`fusiglm run`."""

from argparse import Namespace
from pathlib import Path

from fusiglm.cli.summary import show_inventory, show_plan, summarise, watching
from fusiglm.engine.request import Request, Resources
from fusiglm.workflows.loading import load_study
from fusiglm.workflows.study import for_intake, run_loaded


def request_of(arguments: Namespace, out: Path) -> Request:
    resources = Resources(
        arguments.plugin, arguments.plugin_args, arguments.nprocs, arguments.mem_gb
    )
    return Request(out, arguments.work_dir, resources, dry_run=arguments.dry_run)


def command(arguments: Namespace) -> int:
    request = request_of(arguments, arguments.out)
    reading = for_intake(request, arguments.level, arguments.participant_label)
    given = load_study(arguments.study, arguments.model, reading)
    if given.inventory:
        show_inventory(given.inventory)
    with watching(request.forecast, arguments.out):
        result = run_loaded(given, request, arguments.level, arguments.participant_label)
    if arguments.dry_run:
        show_plan(result)
    else:
        summarise(result, arguments.out)
    return 0
