"""A run's signals on the frames' clock, in one file that only the work folder holds."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.io.tables.column import Column, Numbers
from fusiglm.io.tables.table import Table

BUNDLE = "signals.npz"


@dataclass(frozen=True)
class TimedTable:
    table: Table
    times: Floats | None  # unless its rows are the frames


def is_bundle(path: Path) -> bool:
    return path.name.endswith(BUNDLE)


def numeric_table(path: Path, columns: dict[str, Floats], n_rows: int) -> Table:
    numbers: dict[str, Column] = {name: Numbers(values) for name, values in columns.items()}
    return Table(path, numbers, range(2, n_rows + 2), "\t")


def write_bundle(folder: Path, tables: Sequence[TimedTable]) -> Path:
    about = [(each.table.path.name, list(each.table.columns), len(each.table)) for each in tables]
    arrays: dict[str, Any] = {"about": json.dumps(about)}
    for number, each in enumerate(tables):
        arrays[f"values{number}"] = list(map(each.table.numbers, each.table.columns))
        arrays |= {} if each.times is None else {f"times{number}": each.times}
    np.savez(folder / BUNDLE, **arrays)
    return folder / BUNDLE


def read_bundle(path: Path) -> list[TimedTable]:
    with np.load(path) as file:
        return [
            TimedTable(
                numeric_table(
                    Path(name), dict(zip(columns, file[f"values{n}"], strict=True)), rows
                ),
                file.get(f"times{n}"),
            )
            for n, (name, columns, rows) in enumerate(json.loads(file["about"].item()))
        ]


def bundled_names(path: Path) -> list[str]:
    with np.load(path) as file:
        return [name for _, columns, _ in json.loads(file["about"].item()) for name in columns]
