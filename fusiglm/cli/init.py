"""`fusiglm init`."""

import sys
from argparse import Namespace

from fusiglm.core.errors import warn
from fusiglm.io.studies.reader import read_study
from fusiglm.planner.proposal import propose_model


def command(arguments: Namespace) -> int:
    study = read_study(arguments.study)
    for stray in (each for each in study.unused if each.warns):
        warn(str(stray))
    text = propose_model(study, arguments.formula)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(text)
    return 0
