"""The shipped group analysis, as a script to copy and adapt.

python group_analysis.py STUDY OUT [MODEL]
"""

import argparse
from pathlib import Path

from fusiglm import FusiglmError
from fusiglm.workflows import init_study_wf, run_workflow


def main() -> None:
    parser = argparse.ArgumentParser(description="Analyse a study, from its runs to group maps.")
    parser.add_argument("study", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("model", type=Path, nargs="?", default=Path(__file__).with_suffix(".toml"))
    arguments = parser.parse_args()
    try:
        result = run_workflow(init_study_wf(arguments.study, arguments.model), arguments.out)
    except FusiglmError as error:
        raise SystemExit(str(error)) from None
    print(f"{len(result.steps)} steps are done. Report: {arguments.out / 'report.html'}")


if __name__ == "__main__":
    main()
