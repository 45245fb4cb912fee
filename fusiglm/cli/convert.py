"""`fusiglm convert`."""

from argparse import Namespace

from fusiglm.core.errors import InputError
from fusiglm.io.images.convert import convert, open_variables


def command(arguments: Namespace) -> int:
    with open_variables(arguments.file) as variables:
        name = arguments.variable or (next(iter(variables)) if len(variables) == 1 else None)
        needed = {
            "OUT.nii.gz": arguments.out,
            "--variable": name,
            "--axes": arguments.axes,
            "--rate": arguments.rate,
            "--voxel-size": arguments.voxel_size,
        }
        if missing := [flag for flag, value in needed.items() if value is None]:
            print(f"{arguments.file} holds:")
            for label, variable in variables.items():
                print(f"  {label}: shape {variable.shape}, {variable.dtype}")
            advice = f"to convert, also give {', '.join(missing)}. The time axis is never guessed."
            if arguments.out:
                raise InputError(f"{arguments.file}: nothing was written; {advice}")
            print(advice[0].upper() + advice[1:])
            return 0
        sizes = [size for some in arguments.voxel_size for size in some]
        made = convert(
            arguments.file,
            variables,
            str(name),
            arguments.axes,
            arguments.rate,
            sizes,
            arguments.out,
            arguments.trial_period,
        )
    print(f"Wrote {arguments.out} and {made.sidecar}.")
    if (period := made.trial_period) and made.n_trials > 1:
        print(
            f"The {made.n_trials} trials start {period:g} s apart. Give onsets on that clock: 2 s "
            f"into each trial is at 2, {period + 2:g} and so on."
        )
    return 0
