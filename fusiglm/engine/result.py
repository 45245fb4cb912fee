"""What a run returns, or raises."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fusiglm.core.errors import FusiglmError


@dataclass
class RunResult:
    """What a run did.

    Attributes
    ----------
    steps : list of dict
        As in provenance.json: "name", "interface", "status", and "outputs" or "error".
    planned : dict
        Why each step that was not up to date had to run, or in a dry run would.
    not_run : list of str
        The steps that came after a failed one.
    notices : list of dict
        The "level" and "text" of each warning or notice, and the "step" that gave it.
    log : Path or None
        The tracebacks, if anything failed.
    removed : list of str
        The files of the output folder that the model no longer asks for; in a dry run, those that
        would be removed.
    out_of_date : dict
        Why each file that was kept from an earlier run is no longer current.
    """

    planned: dict[str, str]
    steps: list[dict[str, Any]] = field(default_factory=list)
    not_run: list[str] = field(default_factory=list)
    notices: list[dict[str, str]] = field(default_factory=list)
    log: Path | None = None
    removed: list[str] = field(default_factory=list)
    out_of_date: dict[str, str] = field(default_factory=dict)

    @property
    def failures(self) -> list[str]:
        return [f"{s['name']}: {s['error']}" for s in self.steps if s["status"] == "failed"]


class WorkflowError(FusiglmError):
    """Some steps failed. The others have finished, and `result` lists all of them."""

    def __init__(self, result: RunResult) -> None:
        super().__init__("\n".join([*result.failures, f"Details: {result.log}"]))
        self.result = result
