"""`fusiglm convert`."""

from argparse import Namespace
from pathlib import Path

from fusiglm.core.errors import InputError
from fusiglm.io.images.convert import (
    Variable,
    convert,
    convert_image,
    open_variables,
    refuse_to_replace,
)
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.spaces.transf import USUAL_AXES, struct_of, transf_matrix
from fusiglm.io.spaces.transforms import write_matrix


def _convert_transf(arguments: Namespace, variables: dict[str, Variable]) -> int:
    out, axes = arguments.out, arguments.axes or USUAL_AXES
    if not (out and arguments.template):
        advice = "holds a Transf. To convert it, give OUT.txt, and the atlas as --template."
        if out:
            raise InputError(f"{arguments.file}: nothing was written; it {advice}")
        print(f"{arguments.file} {advice}")
        return 0
    if out.suffix.lower() != ".txt":
        raise InputError(
            f"{out}: a Transf becomes a 4 by 4 matrix, so the output must end in .txt."
        )
    refuse_to_replace(out)
    matrix = transf_matrix(arguments.file, variables, arguments.template, axes, arguments.origin)
    write_matrix(out, matrix)
    start = ", ".join(f"{mm:g}" for mm in arguments.origin or (0, 0, 0))
    print(
        f"Wrote {out}, for recordings whose x, y and z run {axes}, and whose origin is {start} mm "
        "from the first voxel of the anatomical scan. If they differ, give --axes or --origin."
    )
    return 0


def _described(path: Path) -> str:
    """Say what a recording holds, so that a wrong order of axes or a wrong unit shows."""
    recording = open_recording(path)
    shape, sizes = recording.grid.image_shape[::-1], recording.grid.voxel_size_mm()
    text = f"It has {recording.n_frames} frames of {' x '.join(map(str, shape))} voxels"
    if sizes is not None:
        text += f", {shape[0] * sizes[2]:.3g} mm across and {shape[1] * sizes[1]:.3g} mm deep"
    return f"{text}, and lasts {recording.n_frames * recording.clocks()[0].step:.4g} s."


def command(arguments: Namespace) -> int:
    with open_variables(arguments.file) as variables:
        if struct_of(variables) and not arguments.variable:
            return _convert_transf(arguments, variables)
        name = arguments.variable or (next(iter(variables)) if len(variables) == 1 else None)
        needed = {
            "OUT.nii.gz": arguments.out,
            "--variable": name,
            "--axes": arguments.axes,
            "--rate": arguments.rate,
            "--voxel-size": arguments.voxel_size,
        }
        is_image = arguments.axes and "t" not in arguments.axes.lower() and arguments.rate is None
        if is_image:
            del needed["--rate"]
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
        if is_image:
            convert_image(
                arguments.file, variables, str(name), arguments.axes, sizes, arguments.out
            )
            print(f"Wrote {arguments.out}, an image with no time axis.")
            return 0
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
    print(_described(arguments.out))
    if (period := made.trial_period) and made.n_trials > 1:
        print(
            f"The {made.n_trials} trials start {period:g} s apart. Give onsets on that clock: 2 s "
            f"into each trial is at 2, {period + 2:g} and so on."
        )
    return 0
