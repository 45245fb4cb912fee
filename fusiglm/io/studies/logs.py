"""A rig's log of sampled lines: a table, MATLAB's vectors, or BIDS's _stim or _physio."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Floats
from fusiglm.core.errors import naming, warn
from fusiglm.core.intake.signals import check_order
from fusiglm.io.bids_names import ARRAYS, is_continuous, split_extension
from fusiglm.io.studies.signal_bundle import numeric_table
from fusiglm.io.studies.signal_tables import continuous_table
from fusiglm.io.tables.cells import too_large
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table

_TIME_NAMES = ("time", "t", "times", "timestamp", "timestamps")


def _of_arrays(path: Path) -> Table:
    """Take the longest vectors for lines. A matrix's are numbered, as in `data_2`."""
    from fusiglm.io.images.convert import open_variables

    columns: dict[str, Floats] = {}
    with open_variables(path) as variables:
        flat = {n: v for n, v in variables.items() if len(v.shape) <= 2 and v.dtype.kind in "buif"}
        length = max((max(each.shape) for each in flat.values()), default=0)
        lines = {name: each for name, each in flat.items() if length in each.shape}
        if sum(int(np.prod(each.shape)) for each in lines.values()) > limits.TABLE_CELLS:
            raise too_large(path)
        last = {name: name.replace("/", ".").rpartition(".")[2] for name in lines}
        counts = Counter(last.values())
        for name, each in lines.items():
            values = np.asarray(each.read((slice(None),) * len(each.shape)), np.float64)
            rows = np.moveaxis(values, values.shape.index(length), -1).reshape(-1, length)
            short = last[name] if counts[last[name]] == 1 else name
            names = [f"{short}_{n + 1}" for n in range(len(rows))] if len(rows) > 1 else [short]
            columns |= zip(names, rows, strict=True)
    return numeric_table(path, columns, length)


def _numbered_lines(first_row: list[str]) -> list[str]:
    return [f"line_{number}" for number in range(1, len(first_row) + 1)]


def read_lines(path: Path, known: Sequence[str] = ()) -> tuple[Table, Floats | None]:
    """Return a log, and its times in seconds if it states any."""
    if is_continuous(path):
        return continuous_table(path)
    if split_extension(path.name)[1] in ARRAYS:
        table = _of_arrays(path)
    else:
        table = read_table(path, ("time", *known), _numbered_lines).without_comments()
    return table, stated_times(table)


def stated_times(table: Table) -> Floats | None:
    """Return a log's times, and take their column out of it."""
    for name in _TIME_NAMES:
        name = next((own for own in table.columns if own.lower() == name), name)
        if column := table.time_column(name):
            times = table.seconds(name)
            del table.columns[column]
            return times
    return None


def log_of_columns(columns: Mapping[str, Floats]) -> tuple[Table, Floats | None]:
    table = numeric_table(
        Path("the log"), dict(columns), max(map(len, columns.values()), default=0)
    )
    return table, stated_times(table)


def checked_times(table: Table, times: Floats | None, rate: float | None) -> Floats:
    if times is None:
        if rate is None:
            raise table.error("the log has no time column. Add one, or give its rate in hertz.")
        return np.arange(len(table)) / rate
    with naming(table.path):
        check_order(times)
    steps = np.diff(times[np.isfinite(times)][:10_001])
    if steps.size > 100 and np.median(steps) >= 1 and not np.any(steps % 1):
        if rate and (steps == 1).all():
            return times / rate
        raise table.error(
            f"the log has a row only every {np.median(steps):g} s. If its times are in another "
            "unit, say so in their name, as in time_ms; if they count samples, give the rate."
        )
    if rate and steps.size and abs(rate * steps.mean() - 1) > 0.01:
        warn(f"{table.path.name}: its times were used. They do not have the rate of {rate:g} Hz.")
    return times
