"""A workflow with a node of your own between fusiglm's: it adds a linear trend to the design.

python custom_workflow.py RECORDING EVENTS CONTRAST WORK_DIR
"""

import argparse
from pathlib import Path

from nipype import Function, Node, Workflow

from fusiglm.interfaces import BuildDesign, ComputeContrast, FitFirstLevel
from fusiglm.workflows import run_workflow


def add_trend(design_file: str) -> str:
    # Nipype runs this function's source on its own, so it imports what it needs.
    import os

    import numpy as np
    import pandas as pd

    design = pd.read_csv(design_file, sep="\t")
    design["trend"] = np.linspace(-1, 1, len(design))
    design.to_csv("design.tsv", sep="\t", index=False)
    return os.path.abspath("design.tsv")


def build(recording: Path, events: Path, contrast: str) -> Workflow:
    hrf = {"name": "gamma", "peak_delay": 2.0, "dispersion": 0.6}
    design = Node(
        BuildDesign(in_file=recording, events_file=events, hrf_model=hrf, drift_model=None),
        "design",
    )
    trend = Node(Function(["design_file"], ["design_file"], add_trend), "trend")
    fit = Node(
        FitFirstLevel(in_file=recording, noise_model="auto", signal_scaling="percent"), "fit"
    )
    test = Node(ComputeContrast(contrast=contrast), "contrast")
    workflow = Workflow("custom")
    workflow.connect(
        [
            (design, trend, [("design_file", "design_file")]),
            # The notes say how the design was made, which the new table does not.
            (design, fit, [("notes_file", "notes_file")]),
            (trend, fit, [("design_file", "design_file")]),
            (fit, test, [("fit_file", "fit_file")]),
        ]
    )
    return workflow


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit one run, with a node of your own.")
    for name, kind in {
        "recording": Path,
        "events": Path,
        "contrast": str,
        "work_dir": Path,
    }.items():
        parser.add_argument(name, type=kind)
    arguments = parser.parse_args()
    workflow = build(arguments.recording, arguments.events, arguments.contrast)
    result = run_workflow(workflow, work_dir=arguments.work_dir)
    print(result.steps[-1]["outputs"]["zscore_file"]["path"])


if __name__ == "__main__":
    main()
