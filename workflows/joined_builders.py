"""The two builders joined: each animal's first level, then a group for each contrast.

python joined_builders.py STUDY OUT MODEL
"""

import argparse
from pathlib import Path

from nipype import IdentityInterface, JoinNode, Node, Workflow

from fusiglm.interfaces import ListRuns
from fusiglm.workflows import init_first_level_wf, init_group_wf, run_workflow


def build(study: Path, model: Path) -> Workflow:
    subjects = ListRuns(study=study).run().outputs.subjects
    info = Node(IdentityInterface(["subject"]), "info", iterables=("subject", subjects))
    runs = Node(ListRuns(study=study), "runs")
    first, group = init_first_level_wf(model), init_group_wf(model)
    join = JoinNode(IdentityInterface(["files"]), "join", joinsource="info", joinfield="files")
    if (study / "participants.tsv").exists():
        group.inputs.inputnode.covariates_file = (study / "participants.tsv").absolute()
    tables = ("in_files", "events_files", "confounds_files")
    workflow = Workflow("joined")
    workflow.connect(
        [
            (info, runs, [("subject", "subject")]),
            (info, first, [("subject", "inputnode.subject")]),
            (runs, first, [(name, f"inputnode.{name}") for name in tables]),
            (first, join, [("outputnode.contrast_files", "files")]),
            (join, group, [("files", "inputnode.contrast_files")]),
        ]
    )
    return workflow


def main() -> None:
    parser = argparse.ArgumentParser(description="Analyse a study with the two builders.")
    for name in ("study", "out", "model"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    result = run_workflow(build(arguments.study, arguments.model), arguments.out)
    print(f"{len(result.steps)} steps are done. Report: {arguments.out / 'report.html'}")


if __name__ == "__main__":
    main()
