"""Files of time courses, averaged over the runs of each animal and then over animals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from fusiglm.core.errors import InputError, listing, suggest, warn
from fusiglm.core.readouts.curves import Axes, Curves, mean_of_runs
from fusiglm.io.images.covered import CoveredGrid, count_cover
from fusiglm.io.images.grid import Grid, common_grid
from fusiglm.io.stored.courses import CourseFile, StoredCourses
from fusiglm.io.text import PathLike

Cell: TypeAlias = tuple[str, ...]  # a level of each factor


def _common_grid(files: Sequence[CourseFile]) -> Grid:
    placed = [file.grid for file in files if isinstance(file.grid, CoveredGrid)]
    if not placed:
        return common_grid([file.grid for file in files])
    for file in files:
        if not isinstance(file.grid, CoveredGrid):
            raise InputError(f"{file.path}: others are on a template. Carry this one there too.")
        placed[0].whole.require_same(file.grid.whole, (files[0].path, file.path))
    return placed[0].only(count_cover(placed[0].whole, [grid.voxels for grid in placed])[0])


@dataclass(frozen=True)
class Collection:
    """Files, and the axes and the grid that hold all of them."""

    files: list[CourseFile]
    axes: Axes
    grid: Grid

    @classmethod
    def of(cls, paths: Sequence[PathLike], condition: str | None) -> "Collection":
        if not paths:
            raise InputError("course_files is empty. Give at least one.")
        files = list(map(CourseFile.of, paths))
        if len(units := {file.info["units"] for file in files}) > 1:
            raise InputError(
                f"{paths[0]}: the time courses differ in units ({listing(sorted(units))}). "
                "Estimate all with the same signal_scaling."
            )
        axes = Axes.spanning([file.axes for file in files])
        if condition is not None:
            if condition not in axes.conditions:
                raise InputError(
                    f"{paths[0]}: no time course is of {condition!r}. "
                    f"{suggest(condition, axes.conditions)}"
                )
            axes = replace(axes, conditions=(condition,))
        return cls(files, axes, _common_grid(files))

    def stored(self, curves: Curves) -> StoredCourses:
        return StoredCourses(curves, self.grid, self.files[0].info)

    def _each(self, files: Sequence[CourseFile]) -> Iterator[Curves]:
        for file in files:
            voxels = self.grid.index_into(file.grid, (self.files[0].path, file.path))
            yield file.read(self.axes.conditions).placed(self.axes, voxels)

    def animal(self, files: Sequence[CourseFile]) -> Curves:
        # The bins of a phase, which have no point at the onset, reach as far as each run does.
        if len({file.axes.delays[-1] for file in files if 0 in file.axes.delays}) > 1:
            warn(
                "the runs' time courses end at different delays, so their mean may have a step "
                "there. Give one window for all."
            )
        return next(self._each(files)) if len(files) == 1 else mean_of_runs(self._each(files))


def by_cell(
    files: Sequence[CourseFile], subjects: Sequence[str], factors: Mapping[str, Sequence[Any]]
) -> dict[Cell, dict[str, list[CourseFile]]]:
    """Return the files of each subject, in each combination of levels."""
    for name, values in {"subjects": subjects, **factors}.items():
        if len(values) != len(files):
            raise InputError(
                f"there are {len(values)} values of {name!r} for {len(files)} course_files. Give "
                "one for each."
            )
    cells: dict[Cell, dict[str, list[CourseFile]]] = {}
    for index, (file, subject) in enumerate(zip(files, subjects, strict=True)):
        cell = tuple(str(values[index]) for values in factors.values())
        cells.setdefault(cell, {}).setdefault(subject, []).append(file)
    return dict(sorted(cells.items()))
