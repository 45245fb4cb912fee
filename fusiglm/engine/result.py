"""What a run returns, or raises."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fusiglm.core.errors import FusiglmError


@dataclass
class RunResult:
    """What happened when a workflow ran, or in a dry run what would happen.

    Attributes
    ----------
    planned : dict of str
        The reason to run each step that was not up to date, by the step's name.
    steps : list of dict
        The steps as in provenance.json. Each has a "name", an "interface", a "status" of "ran",
        "cached" or "failed", and its "outputs" or its "error". A dry run has none.
    not_run : list of str
        The steps that could not run because they depend on one that failed.
    notices : list of dict
        Each warning or notice: its "level", its "text", and any "step" that gave it.
    log : Path or None
        The file that holds the tracebacks, if anything failed.
    removed : list of str
        The files that were removed from the output folder because the model no longer asks for
        them. In a dry run, they are those that would be removed.
    out_of_date : dict of str
        The files that were kept from an earlier run but are no longer current, with the reasons.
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
        """A list with the name and the error message of each step that failed."""
        return [f"{s['name']}: {s['error']}" for s in self.steps if s["status"] == "failed"]


class WorkflowError(FusiglmError):
    """Some steps of a workflow failed. Those that do not depend on them have finished.

    Parameters
    ----------
    result : RunResult
        What happened to every step. It is kept as the attribute `result`.
    """

    def __init__(self, result: RunResult) -> None:
        super().__init__("\n".join([*result.failures, f"Details: {result.log}"]))
        self.result = result
