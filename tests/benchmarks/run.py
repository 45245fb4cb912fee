"""Print the benchmark table: `make bench`, or `make bench PARTS="fits studies"` for some of it."""

import os
import sys
import warnings
from importlib import import_module

from harness import machine

PARTS = {
    "fits": ("fits", "main"),
    "segments": ("fits", "segments"),
    "long": ("fits", "long_run"),
    "designs": ("designs", "main"),
    "trials": ("trials", "main"),
    "usual": ("usual", "studies"),
    "wide": ("usual", "wide_designs"),
    "permutations": ("permutations", "main"),
    "studies": ("studies", "main"),
    "report": ("studies", "report"),
    "scheduling": ("studies", "scheduling"),
    "first-use": ("studies", "first_use"),
    "templates": ("templates", "main"),
    "registration": ("registration", "main"),
    "connectivity": ("connectivity", "main"),
    "logs": ("logs", "main"),
    "motion": ("motion", "main"),
    "large": ("large", "main"),
    "stored": ("large", "stored_size"),
}

if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    warnings.simplefilter("ignore")
    print(machine(), "\n\n| Work | Measured | Target | Met |\n|---|---|---|---|", flush=True)
    for part in sys.argv[1:] or PARTS:
        module, function = PARTS[part]
        getattr(import_module(module), function)()
