"""The command's arguments and exit status. Nothing heavy is imported until a command runs."""

import argparse
import gc
import json
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from fusiglm import __version__
from fusiglm.core.errors import FusiglmError, InputError

_STUDY = "a BIDS folder, a table of runs or a table of maps"
_MOVED = "where the study is now, if it has moved"


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(
            """give a JSON object, such as '{"sbatch_args": "-p short"}'"""
        )
    return value


def _sizes(text: str) -> list[float]:
    try:
        return [float(size) for size in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size in mm, such as 0.1") from None


def _add_resources(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    add(
        "--nprocs",
        type=int,
        metavar="N",
        help="cores to use (default: all); on a cluster, each fit's CPUs",
    )
    add(
        "--mem-gb",
        type=float,
        metavar="G",
        help="memory for all steps together (default: 90%% of the machine's)",
    )
    add(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="the disposable cache (default: <OUT>_work)",
    )
    add(
        "--plugin",
        default="MultiProc",
        metavar="NAME",
        help="MultiProc (default), Linear, SLURM, ...",
    )
    add(
        "--plugin-args",
        type=_json_object,
        default={},
        metavar="JSON",
        help="the plugin's own settings",
    )


class _Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        from fusiglm.cli.manual import directions

        return f"{super().format_help()}\n{directions()}\n"


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fusiglm",
        description="The general linear model for functional ultrasound imaging.",
        epilog="Exit status: 0 done; 1 a step failed or a check found a difference; 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"fusiglm {__version__}")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )

    def command(name: str, summary: str, more: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}. {more}"
        )

    demo = command(
        "demo",
        "simulate a study with known truth, then analyse it",
        "The study goes in OUT/sourcedata.",
    )
    demo.add_argument("out", type=Path, metavar="OUT", help="the output folder")
    demo.add_argument(
        "--rig",
        action="store_true",
        help="only write the tutorial's study to OUT, as MATLAB files and logs of triggers",
    )
    _add_resources(demo)
    demo.set_defaults(level=None, participant_label=None, dry_run=False)  # It ends in `run`.

    init = command(
        "init",
        "print a commented model file that fits a study",
        "Save it, edit it, and give it to run as --model.",
    )
    init.add_argument("study", type=Path, metavar="STUDY", help=_STUDY)
    init.add_argument(
        "--formula", help="the group design to write contrasts for, such as '1 + genotype * sex'"
    )

    run = command("run", "analyse a study", "Running it again recomputes only what has changed.")
    run.add_argument("study", type=Path, metavar="STUDY", help=_STUDY)
    run.add_argument("out", type=Path, metavar="OUT", help="the output folder")
    run.add_argument(
        "--model", type=Path, metavar="FILE", help="the TOML model file (default: what init prints)"
    )
    run.add_argument(
        "--level",
        choices=("first", "group"),
        help="stop at the subjects' maps, or start from those in OUT",
    )
    run.add_argument(
        "--participant-label",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="run only these subjects' first level; with --level group, the group of only these",
    )
    _add_resources(run)

    verify = command(
        "verify",
        "check inputs and outputs against the provenance record",
        "Every file is read anew.",
    )
    verify.add_argument("out", type=Path, metavar="OUT", help="the output folder of a run")
    verify.add_argument("--study", type=Path, metavar="PATH", help=_MOVED)

    rerun = command("rerun", "repeat an analysis from its record, and compare", "OUT is only read.")
    rerun.add_argument("out", type=Path, metavar="OUT", help="the output folder of a run")
    rerun.add_argument("new_out", type=Path, metavar="NEW_OUT", help="the folder for the repeat")
    rerun.add_argument("--study", type=Path, metavar="PATH", help=_MOVED)
    _add_resources(rerun)
    for each in (run, rerun):
        each.add_argument(
            "--dry-run",
            action="store_true",
            help="check the inputs, and say what would run and why, and what would be removed",
        )

    convert = command(
        "convert",
        "convert a MATLAB, NumPy or HDF5 array to NIfTI, or a Transf.mat to a transform",
        "Without the options, it lists what the file holds.",
    )
    add = convert.add_argument
    add("file", type=Path, metavar="FILE", help="a .mat (v5 or v7.3), .npy or HDF5 file")
    add(
        "out",
        type=Path,
        nargs="?",
        metavar="OUT.nii.gz",
        help="the image to write, or OUT.txt for a Transf",
    )
    add("--variable", metavar="NAME", help="the array to take, if the file holds several")
    add(
        "--axes",
        metavar="AXES",
        help="the array's axes in order: x across, y depth, z slices, t time, trial; as in y,x,t. "
        "For a Transf, how the recording's x, y and z run in the brain (default: LR,DV,AP)",
    )
    add("--rate", type=float, metavar="HZ", help="frames per second")
    add(
        "--trial-period",
        type=float,
        metavar="SECONDS",
        help="from the start of one trial to the next; by default a round number",
    )
    add(
        "--voxel-size",
        type=_sizes,
        nargs="+",
        metavar="MM",
        help="one size, or those along x, y and z",
    )
    add("--template", type=Path, metavar="FILE", help="the atlas that a Transf leads to, as NIfTI")
    add(
        "--origin",
        type=float,
        nargs=3,
        metavar="MM",
        help="for a Transf, how far the recording's origin is from the anatomical scan's first "
        "voxel, along x, y and z",
    )
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def script() -> int:
    """Run as a process of its own, where garbage collection would take a fifth of start-up."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(import_module(f"fusiglm.cli.{arguments.command}").command(arguments))
    except FusiglmError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        from fusiglm.engine.failures import explain

        print(
            f"error: {explain(error, getattr(arguments, 'out', None) or Path.cwd())}",
            file=sys.stderr,
        )
        return 1
    except MemoryError:
        print("error: there was not enough memory. Check the sizes of the inputs.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        return 130
