"""`fusiglm init`."""

import sys
from argparse import Namespace

from fusiglm.checks.proposal import propose_model
from fusiglm.io.studies.reader import read_study


def command(arguments: Namespace) -> int:
    text = propose_model(read_study(arguments.study))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(text)
    return 0
