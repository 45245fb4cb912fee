"""Time courses written for people: tidy tables of regions or clusters, and images over time."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fusiglm.core.arrays import Array, Flags
from fusiglm.core.readouts.curves import mean_of_animals
from fusiglm.core.readouts.features import common_span, features_of
from fusiglm.io.images.recordings import write_stack
from fusiglm.io.stored.courses import StoredCourses, save_courses
from fusiglm.io.tables.tables import side_by_side, write_table
from fusiglm.io.text import json_bytes, write_atomically
from fusiglm.models.readouts.averaging import Collection, by_cell

Columns: TypeAlias = dict[str, list[Any]]

DESCRIPTIVE = (
    "The clusters were chosen on these same data, so their curves are descriptive: they overstate "
    "the tested effect, and neither their bands nor their features can test it again."
)


def _numbers(values: Array) -> list[float]:
    """Return values with no more digits than float32 holds."""
    rounded = (float(f"{value:.6g}") for value in values.ravel().tolist())
    return [int(value) if value.is_integer() else value for value in rounded]


def _places(stored: StoredCourses, n_rows: int) -> Columns:
    """Name `n_rows` rows for each condition in each region."""
    regions, clusters = stored.grid.regions or [], stored.info.get("clusters")
    pairs = [(c, r) for c in stored.curves.axes.conditions for r in regions for _ in range(n_rows)]
    columns: Columns = {"region": [region for _, region in pairs]}
    if clusters is not None:
        keys = enumerate(("map", "cluster"))
        columns = {key: [clusters[region][place] for _, region in pairs] for place, key in keys}
    return columns | {"condition": [condition for condition, _ in pairs]}


def course_rows(stored: StoredCourses, *, of_group: bool = False) -> Columns:
    curves = stored.curves
    delays = np.broadcast_to(curves.axes.delays[:, None], curves.effect.shape)
    values = {"delay": delays, **curves.with_errors()}
    values |= {"n_subjects": curves.dof + 1} if of_group else {"dof": curves.dof.round(1)}
    numbers = {name: _numbers(np.swapaxes(own, 1, 2)) for name, own in values.items()}
    return _places(stored, curves.axes.delays.size) | numbers


def _feature_rows(stored: StoredCourses, span: Flags | None = None) -> Columns:
    features = features_of(stored.curves, span)
    return _places(stored, 1) | {name: _numbers(values) for name, values in features.items()}


def _stacked(parts: Sequence[tuple[Mapping[str, str], Columns]]) -> Columns:
    """Put tables below each other, each after the labels that go with it."""
    table: Columns = {}
    for labels, rows in parts:
        repeated = {name: [label] * len(rows["condition"]) for name, label in labels.items()}
        for name, values in side_by_side(repeated, rows, keeps_names="second").items():
            table.setdefault(name, []).extend(values)
    return table


def _write_metadata(folder: Path, stored: StoredCourses, more: Mapping[str, Any]) -> Path:
    delays = stored.curves.axes.delays
    metadata = {
        "Units": stored.info["units"],
        "Conditions": list(stored.curves.axes.conditions),
        "FirstDelay": delays[0],
        "DelayStep": round(delays[1] - delays[0], 6),
    }
    metadata |= {"Description": DESCRIPTIVE} if "clusters" in stored.info else {}
    return write_atomically(folder / "metadata.json", json_bytes(metadata | dict(more)))


def _write_images(folder: Path, stored: StoredCourses) -> dict[str, Path]:
    curves, grid = stored.curves, stored.grid
    if grid.regions is not None or len(curves.axes.conditions) > 1:
        return {}
    images = zip(("effect", "ci_low", "ci_high"), (curves.effect, *curves.band()), strict=True)
    return {
        f"{name}_file": write_stack(folder / name, values[0], grid, "delay", curves.axes.delays)
        for name, values in images
    }


def write_animal(folder: Path, stored: StoredCourses) -> dict[str, Path]:
    """Write the courses of a run or an animal, under the nodes' output names."""
    made = {"course_file": save_courses(folder / "timecourses.nc", stored)}
    if stored.grid.regions is not None:
        made["table_file"] = write_table(folder / "timecourses.tsv", course_rows(stored))
        made["features_file"] = write_table(folder / "features.tsv", _feature_rows(stored))
    made |= _write_images(folder, stored)
    return made | {"metadata_file": _write_metadata(folder, stored, {})}


def write_group(
    folder: Path,
    collection: Collection,
    subjects: Sequence[str],
    factors: Mapping[str, Sequence[Any]],
    min_coverage: float,
) -> dict[str, Path]:
    cells, made = by_cell(collection.files, subjects, factors), {}
    means, animals = [], []
    for cell, members in cells.items():
        labels = dict(zip(factors, cell, strict=True))
        curves = mean_of_animals(map(collection.animal, members.values()), min_coverage)
        mean = collection.stored(curves)
        means.append((labels, mean))
        if collection.grid.regions is not None:
            for subject, files in members.items():
                own = collection.stored(collection.animal(files))
                animals.append((side_by_side({"subject": subject}, labels), own))
    if len(cells) == 1:
        made = _write_images(folder, mean)
        made["course_file"] = save_courses(folder / "timecourses.nc", mean)
    if animals:
        span = common_span([own.curves for _, own in animals])
        tables = {
            "table": [(labels, course_rows(own, of_group=True)) for labels, own in means],
            "animals": [(labels, course_rows(own)) for labels, own in animals],
            "features": [(labels, _feature_rows(own, span)) for labels, own in animals],
        }
        for name, parts in tables.items():
            made[f"{name}_file"] = write_table(folder / f"{name}.tsv", _stacked(parts))
    about = {"NumberOfSubjects": len(set(subjects)), "Subjects": list(dict.fromkeys(subjects))}
    levels = {"Levels": [labels for labels, _ in means]} if factors else {}
    return made | {"metadata_file": _write_metadata(folder, mean, about | levels)}
