"""A repeated analysis set beside the record of the first."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError
from fusiglm.engine import digests
from fusiglm.engine.result import RunResult
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import read_volumes
from fusiglm.io.stored.record import FinishedStep, MadeFile, Part, place_of, raw_inputs
from fusiglm.planner.record import changed_inputs

_RESULTS = (".nii.gz", ".nc", ".tsv")


@dataclass(frozen=True)
class Comparison:
    """How a repeated analysis compares with the record of the first.

    Each list has one line of text per finding.

    Attributes
    ----------
    run : RunResult
        What happened in the repeat.
    compared : int
        The number of recorded files that were compared.
    differences : list of str
        The files that differ. For a map, the line gives the largest difference.
    changed_inputs, changed_versions, changed_steps : list of str
        What may explain a difference: changes in the raw files, in the versions of libraries, and
        in the settings or code of steps.
    """

    run: RunResult = field(repr=False)
    compared: int
    differences: list[str]
    changed_inputs: list[str]
    changed_versions: list[str]
    changed_steps: list[str] = field(default_factory=list)

    @property
    def identical(self) -> bool:
        """Whether the same inputs gave the same results: no input changed, and no file differs."""
        return not self.differences and not self.changed_inputs


@dataclass(frozen=True)
class _Result:
    digest: str
    places: Sequence[Path]  # where it may still be found


def _numbers(path: Path) -> tuple[Floats, Grid]:
    from fusiglm.io.stored.contrast import load_contrast
    from fusiglm.io.stored.netcdf import is_stored

    if not is_stored(path, "contrast"):
        return read_volumes(path)
    stored = load_contrast(path)
    estimate = stored.estimate
    parts = (estimate.effect, estimate.covariance, estimate.dispersion, estimate.dof)
    return np.concatenate([part.ravel() for part in parts]), stored.grid


def _difference(old: _Result, new: _Result) -> str | None:
    """Say how two files of different bytes differ; None if only in what a release adds to them."""
    found = [[path for path in r.places if digests.current(path) == r.digest] for r in (old, new)]
    if not found[0]:
        return "differs from the record, and the original is missing or changed"
    if not found[1] or not found[0][0].name.endswith((*_RESULTS, ".nii")):
        return "differs"
    try:
        (before, grid), (after, other_grid) = (_numbers(paths[0]) for paths in found)
    except InputError:
        return "differs"
    if before.shape != after.shape or grid != other_grid:
        return "differs in its grid"
    if np.array_equal(before, after, equal_nan=True):
        return None
    with np.errstate(invalid="ignore"):
        largest = np.nanmax(np.append(np.abs(before - after), 0.0))
    moved = np.sum(np.isnan(before) != np.isnan(after))
    text = f"largest difference {largest:.3g}"
    return f"{text}, and {moved} voxels are NaN in only one" if moved else text


def _differences(
    first: dict[str, _Result], second: dict[str, _Result], old: Path, new: Path
) -> list[str]:
    differences = []
    for name in sorted(first.keys() | second.keys()):
        if name not in first or name not in second:
            differences.append(f"{name}: only in {old if name in first else new}")
        elif first[name].digest != second[name].digest:
            if text := _difference(first[name], second[name]):
                differences.append(f"{name}: {text}")
    return differences


def _changed_versions(before: Part, after: Part) -> list[str]:
    return [
        f"{name} {version[:12]} -> {after.versions.get(name, 'none')[:12]}"
        for name, version in before.versions.items()
        if after.versions.get(name) != version
    ]


def compare_published(
    run: RunResult, inputs: list[str], old: tuple[Path, Part], new: tuple[Path, Part]
) -> Comparison:
    """Compare the maps and tables of a study, by their names."""
    first, second = (
        {
            name: _Result(file.sha256, [place_of(folder, name)])
            for name, file in part.outputs.items()
            if name.endswith(_RESULTS) and file.step and not file.custom
        }
        for folder, part in (old, new)
    )
    if old[1].versions != new[1].versions:
        # A later release may give results that the earlier did not, such as a group's F test.
        second = {name: result for name, result in second.items() if name in first}
    differences = _differences(first, second, old[0], new[0])
    return Comparison(run, len(first), differences, inputs, _changed_versions(old[1], new[1]))


def _made(step: FinishedStep) -> dict[str, MadeFile]:
    return {name: made for name, made in step.outputs.items() if made.is_new}


def _step_results(folder: Path, part: Part, steps: Sequence[FinishedStep]) -> dict[str, _Result]:
    copies: dict[str, list[Path]] = {}
    for name, file in part.outputs.items():
        copies.setdefault(file.sha256, []).append(place_of(folder, name))
    return {
        f"{step.name}, {name}": _Result(
            made.sha256, [Path(made.path), *copies.get(made.sha256, [])]
        )
        for step in steps
        for name, made in _made(step).items()
    }


def _changed_steps(before: Part, after: Part) -> list[str]:
    lines, now = [], {step.name: step for step in after.steps}
    for old in before.steps:
        if (new := now.get(old.name)) is None:
            continue
        if old.code != new.code:
            lines.append(f"{old.name}: its code changed")
        for key in sorted(old.settings.keys() | new.settings.keys()):
            values = [step.settings.get(key) for step in (old, new)]
            # These paths tell only where the work and output folders are.
            if values[0] != values[1] and not any(made.role for made in new.outputs.values()):
                lines.append(f"{old.name}: {key} {values[0]!r:.80} -> {values[1]!r:.80}")
    return lines


def compare_steps(
    run: RunResult, old: tuple[Path, Sequence[Part]], new: tuple[Path, Part]
) -> Comparison:
    """Compare what each step made with the part, of a workflow's, that read the same files."""
    (folder, parts), after = old, new[1]
    read = raw_inputs(after.steps)
    before = max(parts, key=lambda part: len(raw_inputs(part.steps).keys() & read.keys()))
    # A part from an earlier run has kept only the steps behind its files.
    is_whole = all(step.status for step in before.steps)
    names = {step.name for step in before.steps}
    steps = [step for step in after.steps if is_whole or step.name in names]
    first = _step_results(folder, before, before.steps)
    differences = _differences(first, _step_results(new[0], after, steps), folder, new[0])
    known = raw_inputs(before.steps)
    inputs = changed_inputs(before.steps, Path, afresh=False)
    inputs += [f"new input: {path}" for path in raw_inputs(steps) if path not in known]
    versions = _changed_versions(before, after)
    return Comparison(run, len(first), differences, inputs, versions, _changed_steps(before, after))
