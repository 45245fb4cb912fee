"""`fusiglm verify`."""

from argparse import Namespace
from collections import Counter

from fusiglm.core.errors import counted
from fusiglm.io.stored.record import load_record, raw_inputs
from fusiglm.planner.record import changed_inputs, changed_outputs, locator


def command(arguments: Namespace) -> int:
    record, faults = load_record(arguments.out), []
    inputs: set[str] = set()
    outputs: dict[str, str | None] = {}
    for number, part in enumerate(record.parts):
        # What is known to be out of date no longer answers for its inputs.
        steps = part.steps_behind(part.current.values()) if number else part.steps
        faults += changed_inputs(
            steps, locator(part, arguments.study), all_sidecars=record.format_version > 1
        )
        faults += changed_outputs(part, arguments.out)
        inputs.update(raw_inputs(steps))
        outputs |= {name: file.out_of_date for name, file in part.outputs.items()}
    checked, faults = f"{len(inputs)} inputs and {len(outputs)} outputs", [*dict.fromkeys(faults)]
    for fault in faults:
        print(fault)
    print(
        f"{counted(len(faults), 'difference')} among {checked}."
        if faults
        else f"All {checked} match the record."
    )
    reasons = Counter(why for name, why in outputs.items() if why and not name.startswith("."))
    for reason, count in reasons.items():
        print(f"{count} outputs are out of date: {reason}.")
    if pending := record.pending_steps:
        print(f"The analysis is incomplete: {counted(len(pending), 'step')} failed or did not run.")
    return int(bool(faults))
