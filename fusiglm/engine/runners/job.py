"""A node sent to another process. A cluster's job runs this module, on a file that holds one."""

import os
import pickle
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from fusiglm.engine.failures import StepError
from fusiglm.engine.runners.scheduler import CannotSendError, run_node


def packed(node: Any) -> bytes:
    """Pickle a node, with the classes of a script or notebook by value. Empty if it cannot be."""
    try:
        return pickle.dumps((os.getcwd(), sys.path, cloudpickle.dumps(node)))
    except Exception:
        return b""


def run_packed(content: bytes) -> StepError | None:
    try:
        folder, search, pickled = pickle.loads(content)
        sys.path += [entry for entry in search if entry not in sys.path]
        if os.path.isdir(folder):
            os.chdir(folder)
        node = pickle.loads(pickled)
    except Exception as error:
        return CannotSendError(f"{type(error).__name__}: {error}")
    return run_node(node)


if __name__ == "__main__":
    failure = run_packed(Path(sys.argv[1]).read_bytes())
    sys.exit(str(failure) if failure else 0)
