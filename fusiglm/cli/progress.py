"""The progress of a run: a bar on a terminal, and a line now and then in a log."""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

from fusiglm.engine.forecast import Forecast, Status

# Seconds before a log's first line. Each wait is longer than the last, up to the longest.
_FIRST_WAIT, _GROWTH, _LONGEST_WAIT = 10.0, 1.3, 600.0


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 90:
        return f", about {max(5 * round(seconds / 5), 5)} s left"
    minutes = round(seconds / 60)
    return f", about {minutes} min left" if minutes < 120 else f", about {minutes / 60:.1f} h left"


def described(status: Status) -> str:
    if status.total is None:
        return "Checking the inputs"
    if status.done == status.total:
        return "Writing the results and the report"
    more = f" and {len(status.running) - 1} more" if len(status.running) > 1 else ""
    running = f": {status.running[0]}{more}" if status.running else ""
    return f"{status.done} of {status.total} steps{_time_left(status.seconds_left)}{running}"


@contextmanager
def logged_progress(forecast: Forecast, wait: float = _FIRST_WAIT) -> Iterator[None]:
    is_over = threading.Event()

    def report(wait: float) -> None:
        while not is_over.wait(wait):
            status = forecast.status()
            # The first steps include start-up, and a line in a log cannot be taken back.
            if status.done < (status.total or 0) / 4:
                status = replace(status, seconds_left=None)
            print(described(status), file=sys.stderr, flush=True)
            wait = min(_GROWTH * wait, _LONGEST_WAIT)

    reporter = threading.Thread(target=report, args=(wait,), daemon=True)
    reporter.start()
    try:
        yield
    finally:
        is_over.set()
        reporter.join()


def live_bar(forecast: Forecast) -> AbstractContextManager[object]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def line() -> Table:
        status, row = forecast.status(), Table.grid(padding=(0, 1))
        row.add_column(width=16)
        bar = ProgressBar(status.total, status.done, width=16)
        row.add_row(bar, Text(described(status), no_wrap=True, overflow="ellipsis"))
        return row

    return Live(console=Console(stderr=True), get_renderable=line, transient=True)
