"""The progress bar and the closing summary of a run."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fusiglm.core.errors import FusiglmError, listing
from fusiglm.engine.result import RunResult, WorkflowError
from fusiglm.io.stored.record import Notice
from fusiglm.report.page import grouped

_MOST_LINES = 12


@contextmanager
def watching(out: Path) -> Iterator[Callable[[int, int], None] | None]:
    """Show a progress bar on a terminal, and the summary of a run that fails."""
    try:
        if not sys.stderr.isatty():
            yield None
            return
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Checking inputs", total=None)
            yield lambda done, total: bar.update(
                task, description="Steps", completed=done, total=total
            )
    except WorkflowError as error:
        summarise(error.result, out)
        raise FusiglmError(
            "\n".join([*error.result.failures, f"The log is {error.result.log}"])
        ) from None


def _visible(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith(".")]


def summarise(result: RunResult, out: Path) -> None:
    for name in _visible(result.removed):
        print(f"removed {out / name}")
    notices = [Notice.model_validate(notice) for notice in result.notices]
    for level in ("warning", "notice"):
        found = list(grouped(notices, level).items())
        for text, steps in found[:_MOST_LINES]:
            others = f" and {len(steps) - 1} more" if len(steps) > 1 else ""
            place = f" [{steps[0]}{others}]" if steps else ""
            print(f"{level}: {text}{place}")
        if len(found) > _MOST_LINES:
            print(f"{level}: {len(found) - _MOST_LINES} more are in the report.")
    if removed := _visible(result.removed):
        print(f"{len(removed)} files that the model no longer asks for were removed; see above.")
    if stale := _visible(result.out_of_date):
        places = sorted({name.partition("/")[0] for name in stale})
        print(f"{len(stale)} earlier files were kept, but are out of date: {listing(places)}.")
    counts = Counter(step["status"] for step in result.steps)
    parts = [f"{counts['ran']} steps ran", f"{counts['cached']} were reused"]
    if counts["failed"]:
        parts += [
            f"{counts['failed']} failed",
            f"{len(result.not_run)} depend on those and did not run",
        ]
    print(f"{', '.join(parts)}. Report: {out / 'report.html'}")


def show_plan(result: RunResult) -> None:
    for name, reason in result.planned.items():
        print(f"would run {name}: {reason}")
    for name in _visible(result.removed):
        print(f"would remove {name}")
    print(
        f"Dry run: up to {len(result.planned)} steps would run."
        if result.planned
        else "Dry run: nothing would run."
    )
