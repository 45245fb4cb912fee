"""Nipype's classic graph: iterables, SelectFiles, MapNode, JoinNode and DataSink.

python classic_workflow.py STUDY OUT CONTRAST
"""

import argparse
from pathlib import Path

from nipype import DataSink, IdentityInterface, JoinNode, MapNode, Node, SelectFiles, Workflow

from fusiglm.interfaces import (
    BuildDesign,
    CombineFixedEffects,
    ComputeContrast,
    FitFirstLevel,
    FitSecondLevel,
    ThresholdMap,
)
from fusiglm.workflows import run_workflow

TEMPLATES = {
    "recordings": "sub-{subject}/fusi/*_pwd.nii.gz",
    "events": "sub-{subject}/fusi/*_events.tsv",
}


def build(study: Path, out: Path, contrast: str) -> Workflow:
    subjects = sorted(folder.name.removeprefix("sub-") for folder in study.glob("sub-*"))
    info = Node(IdentityInterface(["subject"]), "info", iterables=("subject", subjects))
    select = Node(SelectFiles(TEMPLATES, base_directory=study.absolute()), "select")
    design = MapNode(BuildDesign(hrf_model="mouse"), ["in_file", "events_file"], "design")
    fit = MapNode(
        FitFirstLevel(noise_model="auto", signal_scaling="percent"),
        ["in_file", "design_file"],
        "fit",
    )
    per_run = MapNode(ComputeContrast(contrast=contrast), "fit_file", "per_run")
    combine = Node(CombineFixedEffects(), "combine")
    group = JoinNode(FitSecondLevel(), "group", joinsource="info", joinfield="in_files")
    mean = Node(ComputeContrast(contrast="intercept", contrast_name="mean"), "mean")
    threshold = Node(ThresholdMap(), "threshold")
    # A sink that followed both the subjects and the group would run once for each subject.
    animal_sink, group_sink = (
        Node(DataSink(base_directory=str(out.absolute()), parameterization=False), name)
        for name in ("animal_sink", "group_sink")
    )
    workflow = Workflow("classic")
    workflow.connect(
        [
            (info, select, [("subject", "subject")]),
            (select, design, [("recordings", "in_file"), ("events", "events_file")]),
            (select, fit, [("recordings", "in_file")]),
            (design, fit, [("design_file", "design_file")]),
            (fit, per_run, [("fit_file", "fit_file")]),
            (per_run, combine, [("contrast_file", "contrast_files")]),
            (combine, animal_sink, [("effect_file", "animals")]),
            (combine, group, [("contrast_file", "in_files")]),
            (group, mean, [("fit_file", "fit_file")]),
            (mean, threshold, [("contrast_file", "contrast_file")]),
            (mean, group_sink, [("effect_file", "group.@effect")]),
            (threshold, group_sink, [("thresholded_file", "group.@z")]),
        ]
    )
    return workflow


def main() -> None:
    parser = argparse.ArgumentParser(description="Test one contrast across a study's animals.")
    for name, kind in {"study": Path, "out": Path, "contrast": str}.items():
        parser.add_argument(name, type=kind)
    arguments = parser.parse_args()
    result = run_workflow(build(arguments.study, arguments.out, arguments.contrast), arguments.out)
    for notice in result.notices:
        print(f"{notice['level']}: {notice['text']}")
    print(f"{len(result.steps)} steps are done. The maps are in {arguments.out}.")


if __name__ == "__main__":
    main()
