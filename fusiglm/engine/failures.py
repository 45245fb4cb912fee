"""Exceptions reduced to one line that a user can act on."""

import errno
import shutil
import traceback
from contextlib import suppress
from pathlib import Path

from fusiglm.core.errors import FusiglmError

_NO_SPACE = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))


class StepError(FusiglmError, RuntimeError):
    """A failure of one node, with the traceback kept apart for the log.

    It is a RuntimeError as the failure of one of Nipype's own nodes is.
    """

    def __init__(self, message: str, details: str = "") -> None:
        super().__init__(message, details)
        self.message, self.details = message, details

    def __str__(self) -> str:
        return self.message


def _is_out_of_space(error: BaseException | None, folder: Path) -> bool:
    while error is not None:
        if getattr(error, "errno", None) in _NO_SPACE:
            return True
        error = error.__cause__ or error.__context__
    # HDF5 can lose the cause on its way up.
    with suppress(OSError):
        return shutil.disk_usage(folder).free < 2**16
    return False


def explain(error: BaseException, folder: Path) -> StepError:
    if isinstance(error, StepError):
        return error
    if isinstance(error, FusiglmError):
        message = " ".join(str(error).splitlines())
    elif _is_out_of_space(error, folder):
        message = (
            f"{folder}: the disk is full (no space left, or over a quota). Free some space or "
            "choose another folder, then run again; finished steps are kept."
        )
    elif isinstance(error, MemoryError):
        message = "there was not enough memory. Lower --nprocs or --mem-gb, then run again."
    elif isinstance(error, OSError):
        message = (
            f"{error.filename or folder}: {error.strerror or error}. Check the path "
            "and its permissions."
        )
    else:
        # Nipype puts a whole traceback in the message, with the cause on its last line.
        message = f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1].strip()}"
    return StepError(message, "".join(traceback.format_exception(error)))
