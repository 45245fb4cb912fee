"""`fusiglm rerun`."""

from argparse import Namespace

from fusiglm.cli.run import request_of
from fusiglm.cli.summary import show_plan, summarise, watching
from fusiglm.workflows.rerun import rerun


def command(arguments: Namespace) -> int:
    request = request_of(arguments, arguments.new_out)
    with watching(request.forecast, arguments.new_out):
        found = rerun(arguments.out, arguments.study, request)
    for line in found.changed_inputs:
        print(line)
    if arguments.dry_run:
        show_plan(found.run)
        return 0
    summarise(found.run, arguments.new_out)
    for line in found.differences:
        print(line)
    if found.changed_versions or found.differences:
        print(f"Versions that differ: {', '.join(found.changed_versions) or 'none'}.")
    if found.differences:
        print(f"{len(found.differences)} of {found.compared} maps and tables differ.")
    else:
        print(f"All {found.compared} maps and tables are identical.")
    return int(not found.identical)
