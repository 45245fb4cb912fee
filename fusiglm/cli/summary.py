"""What a run prints: its inventory, its progress and its closing summary."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fusiglm.core.errors import FusiglmError, listing
from fusiglm.engine.forecast import Forecast
from fusiglm.engine.result import RunResult, WorkflowError
from fusiglm.io.stored.record import Inventory, Notice
from fusiglm.report.page import grouped

_MOST_LINES = 12


@contextmanager
def watching(forecast: Forecast, out: Path) -> Iterator[None]:
    """Show a progress bar on a terminal, and the summary of a run that fails."""
    try:
        if not sys.stderr.isatty():
            yield
            return
        from fusiglm.cli.progress import live_bar

        with live_bar(forecast):
            yield
    except WorkflowError as error:
        summarise(error.result, out)
        raise FusiglmError(
            "\n".join([*error.result.failures, f"The log is {error.result.log}"])
        ) from None


def _visible(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith(".")]


def show_inventory(inventory: Inventory) -> None:
    lines = list(inventory.holdings)
    for why, things in list(inventory.left_out.items())[:_MOST_LINES]:
        more = f" and {len(things) - 3} more" if len(things) > 3 else ""
        lines.append(f"Left out: {', '.join(things[:3])}{more} ({why}).")
    if len(inventory.left_out) > _MOST_LINES:
        lines.append("The report lists all that is left out.")
    print("\n".join(lines), flush=True)


def _show_notices(result: RunResult, most: int | None) -> None:
    notices = [Notice.model_validate(notice) for notice in result.notices]
    for level in ("warning", "notice"):
        found = list(grouped(notices, level).items())
        for text, steps in found[:most]:
            others = f" and {len(steps) - 1} more" if len(steps) > 1 else ""
            place = f" [{steps[0]}{others}]" if steps else ""
            print(f"{level}: {text}{place}")
        if most and len(found) > most:
            print(f"{level}: {len(found) - most} more are in the report.")


def summarise(result: RunResult, out: Path) -> None:
    for name in _visible(result.removed):
        print(f"removed {out / name}")
    _show_notices(result, _MOST_LINES)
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
    _show_notices(result, None)
    print(
        f"Dry run: up to {len(result.planned)} steps would run."
        if result.planned
        else "Dry run: nothing would run."
    )
