"""What a run prints: its inventory, its progress and its closing summary."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fusiglm.cli.progress import live_bar, logged_progress
from fusiglm.core.errors import FusiglmError, listing
from fusiglm.engine.forecast import Forecast
from fusiglm.engine.result import RunResult, WorkflowError
from fusiglm.io.stored.record import Inventory, Notice
from fusiglm.report.remarks import remarks_of

_MOST_LINES = 12


@contextmanager
def watching(forecast: Forecast, out: Path) -> Iterator[None]:
    """Show progress, as a bar on a terminal or else as lines, and the summary of a failed run."""
    try:
        with live_bar(forecast) if sys.stderr.isatty() else logged_progress(forecast):
            yield
    except WorkflowError as error:
        summarise(error.result, out)
        raise FusiglmError(
            "\n".join([*error.result.failures, f"The log is {error.result.log}"])
        ) from None


def _visible(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith(".")]


def _first_three(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def show_inventory(inventory: Inventory) -> None:
    lines = list(inventory.holdings)
    for why, things in list(inventory.left_out.items())[:_MOST_LINES]:
        lines.append(f"Left out: {_first_three(things)} ({why}).")
    if len(inventory.left_out) > _MOST_LINES:
        lines.append("The report lists all that is left out.")
    print("\n".join(lines), flush=True)


def _line(level: str, text: str, places: Sequence[str], n_others: int) -> str:
    place = f" [{_first_three(places)}]" if places else ""
    return f"{level}: {text}{place}" + f" The report has {n_others} more like it." * bool(n_others)


def _show_notices(result: RunResult, *, has_report: bool) -> None:
    """Where a report has all the cases, print the worst of each kind."""
    notices = [Notice.model_validate(notice) for notice in result.notices]
    settings = [step.get("settings", {}) for step in result.steps]
    for level in ("warning", "notice"):
        found = remarks_of(notices, level, settings)
        for remark in found[: _MOST_LINES if has_report else None]:
            for case in remark.cases[: 1 if has_report else None]:
                print(_line(level, case.text, case.places, has_report * (len(remark.cases) - 1)))
        if has_report and len(found) > _MOST_LINES:
            print(f"{level}: {len(found) - _MOST_LINES} more are in the report.")


def summarise(result: RunResult, out: Path) -> None:
    for name in _visible(result.removed):
        print(f"removed {out / name}")
    _show_notices(result, has_report=True)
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
    _show_notices(result, has_report=False)
    print(
        f"Dry run: up to {len(result.planned)} steps would run."
        if result.planned
        else "Dry run: nothing would run."
    )
