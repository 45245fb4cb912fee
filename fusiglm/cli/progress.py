"""The progress bar of a run on a terminal."""

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from fusiglm.engine.forecast import Forecast, Status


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
    more = f" and {len(status.running) - 1} more" if len(status.running) > 1 else ""
    running = f": {status.running[0]}{more}" if status.running else ""
    return f"{status.done} of {status.total} steps{_time_left(status.seconds_left)}{running}"


def live_bar(forecast: Forecast) -> Live:
    def line() -> Table:
        status, row = forecast.status(), Table.grid(padding=(0, 1))
        row.add_column(width=16)
        bar = ProgressBar(status.total, status.done, width=16)
        row.add_row(bar, Text(described(status), no_wrap=True, overflow="ellipsis"))
        return row

    return Live(console=Console(stderr=True), get_renderable=line, transient=True)
