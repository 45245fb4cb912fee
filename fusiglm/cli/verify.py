"""`fusiglm verify`."""

from argparse import Namespace

from fusiglm.checks.record import changed_inputs, changed_outputs, locator
from fusiglm.io.stored.record import load_record


def command(arguments: Namespace) -> int:
    record = load_record(arguments.out)
    faults = changed_inputs(record, locator(record, arguments.study))
    faults += changed_outputs(record, arguments.out)
    counted = f"{len(record.inputs)} inputs and {len(record.outputs)} outputs"
    for fault in faults:
        print(fault)
    print(
        f"{len(faults)} difference(s) among {counted}."
        if faults
        else f"All {counted} match the record."
    )
    if pending := record.pending_steps:
        print(f"The analysis is incomplete: {len(pending)} step(s) failed or have not run.")
    return int(bool(faults))
