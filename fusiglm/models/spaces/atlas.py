"""A label image with its names, merged up a hierarchy and joined or parted by hemisphere."""

import os
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.errors import InputError, naming, suggest, warn
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.grid import Grid, pick
from fusiglm.io.images.nifti import read_scale
from fusiglm.io.spaces.structures import Structures, read_structures
from fusiglm.io.text import PathLike
from fusiglm.models.spaces.carrying import check_in_template
from fusiglm.models.spaces.images import Image, in_grid_order
from fusiglm.models.spaces.region_names import (
    as_listed,
    warn_of_unnamed,
    without_side,
    without_sides,
)
from fusiglm.models.spaces.registration import Registration
from fusiglm.specs.settings import RegionSpec

_SUFFIXES = {0: "", 1: "-L", 2: "-R"}  # by BrainGlobe's numbers for the hemispheres
# The least share of its labels that an atlas's mirror image must have, to show its midline.
_SYMMETRY = 0.7


def _chosen(structures: Structures, wanted: list[str]) -> set[int]:
    known = {name: label for label, name in structures.aliases.items()}
    known |= {name: label for label, name in structures.names.items()}
    # A table with a column for each side has one name for both.
    sided = (
        [n] if n in known else [n + s for s in ("-L", "-R") if n + s in known] or [n]
        for n in wanted
    )
    wanted = [name for names in sided for name in names]
    for name in wanted:
        if name not in known:
            raise InputError(
                f"merge_regions names {name!r}, which is not listed. {suggest(name, known)}"
            )
    return {known[name] for name in wanted}


def _merged(structures: Structures, labels: list[int], into: int | list[str] | None) -> list[int]:
    """Return the region that each label is a part of, or zero."""
    if into is None:
        return labels
    if isinstance(into, int) and not structures.parents:
        raise InputError(
            "merge_regions needs a hierarchy. Give region_names with a column structure_id_path "
            "or parent, as BrainGlobe's has."
        )
    lines = [structures.lineage(label) for label in labels]
    if isinstance(into, int):
        return [line[max(len(line) - 1 - into, 0)] for line in lines]
    chosen = _chosen(structures, into)
    return [next((label for label in line if label in chosen), 0) for line in lines]


@dataclass(frozen=True)
class Atlas:
    image: Image
    structures: Structures
    names_source: object
    spec: RegionSpec
    hemispheres: Image | None

    @classmethod
    def of(
        cls, regions: Any, names_file: PathLike | None, hemispheres: Any, spec: RegionSpec
    ) -> "Atlas":
        image, structures = Image.of(regions, "regions"), read_structures(names_file)
        sides = None if hemispheres is None else Image.of(hemispheres, "hemisphere_map")
        return cls(image, structures, names_file or image.source, spec, sides)

    def _sides_by_symmetry(self, voxels: Indices) -> Indices:
        """Part the atlas at the plane across x in which it mirrors itself."""
        image = self.image
        steps = image.frame.affines[0, 0, 2::-1]
        axis = int(np.abs(steps).argmax())
        labels = np.moveaxis(image.grid.as_images(image.values)[0], axis, 0)
        labels = labels[:, :: labels.shape[1] // 64 + 1, :: labels.shape[2] // 64 + 1]
        surround = 0 if (labels == 0).any() else labels.flat[0]
        inside = np.nan_to_num(labels) != surround
        first, last = np.flatnonzero(inside.any(axis=(1, 2)))[[0, -1]] if inside.any() else (0, 0)
        part = labels[first : last + 1]
        if first == last or np.mean((part == part[::-1])[inside[first : last + 1]]) < _SYMMETRY:
            raise InputError(
                f"{image.source}: it does not mirror itself along the x of its affine, so its "
                "hemispheres are not known. Give hemisphere_map, or correct the affine."
            )
        ranking = image.grid.ranking()
        ordered = voxels if ranking is None else ranking[voxels]
        places = np.unravel_index(ordered, image.grid.image_shape)[axis]
        if self.spec.left_side is None and self.structures.of_brainglobe:
            warn(
                f"{os.path.basename(image.source)}: left and right may be swapped. The left was "
                "taken to be at low x, as NIfTI has it, but a BrainGlobe atlas that confusius "
                "saved has it at high x. Set left_side to 'low_x' or 'high_x', or give "
                "hemisphere_map."
            )
        rightwards = -steps[axis] if self.spec.left_side == "high_x" else steps[axis]
        return np.where((places - (first + last) / 2) * rightwards > 0, 2, 1)

    def _sides(self, voxels: Indices) -> Indices:
        if self.spec.hemispheres != "split":
            return np.zeros(voxels.size, dtype=np.intp)
        if (sides := self.hemispheres) is None:
            return self._sides_by_symmetry(voxels)
        order = self.image.grid.index_into(sides.grid, (self.image.source, sides.source))
        found = np.nan_to_num(sides.values[order[voxels]])
        if not np.isin(found, list(_SUFFIXES)).all():
            raise InputError(f"{sides.source}: it must hold 1 on the left, and 2 on the right.")
        return found.astype(np.intp)

    def _whole_numbers(self, voxels: Indices) -> Floats:
        values, tolerance = np.nan_to_num(pick(self.image.values, voxels)), 1e-3
        error = np.abs(values - np.rint(values)).max()
        if error > tolerance and self.image.is_nifti:
            # A scale factor rounds every value to one of its steps.
            step = read_scale(Path(self.image.source))
            tolerance = 0.51 * step if step < 0.9 else tolerance
        if error > tolerance:
            raise InputError(
                f"{self.image.source}: a label image holds whole numbers, zero outside the "
                "regions. If it was resampled, use nearest-neighbour interpolation; if it has a "
                "scale factor, export it again as int32."
            )
        return np.asarray(np.rint(values))

    def _names(self, labels: list[int]) -> tuple[list[int], list[str]]:
        """Return the region that each label is a part of, or zero, and its name."""
        listed, structures = labels, self.structures
        if self.image.values.dtype == np.float32:
            listed = as_listed(labels, structures, self.image.source)
        warn_of_unnamed(listed, structures, self.names_source)
        with naming(self.names_source):
            merged = _merged(structures, listed, self.spec.merge_regions)
        names = [structures.names.get(label, str(label)) for label in merged]
        if self.spec.hemispheres == "merge":
            names = without_sides(names, structures)
        return merged, names

    def _parents(self, regions: set[tuple[int, int]]) -> dict[str, str]:
        """Return what some regions, each a label and a side, are parts of, if that is whole."""
        structures, into = self.structures, self.spec.merge_regions
        parents: dict[str, str] = {}
        if not structures.parents:
            return {}
        whole = _chosen(structures, into) if isinstance(into, list) else structures.names.keys()
        for label, side in sorted(regions):
            line = [structures.names[n] for n in structures.lineage(label) if n in whole]
            if self.spec.hemispheres == "merge":
                line = list(dict.fromkeys(map(without_side, line)))
            parents |= dict(pairwise(name + _SUFFIXES[side] for name in line))
        return parents

    def _at(self, voxels: Indices) -> Regions:
        """Return the regions of some of the atlas's voxels, among which -1 is none."""
        values = self._whole_numbers(voxels)
        inside = np.flatnonzero(values)
        codes = 3 * values[inside].astype(np.int64) + self._sides(voxels[inside])
        distinct, owner = np.unique(codes, return_inverse=True)
        merged, names = self._names((distinct // 3).tolist())
        numbers: dict[str, int] = {}
        table = np.zeros(distinct.size, dtype=np.intp)
        for index in sorted(np.flatnonzero(merged), key=lambda index: merged[index]):
            name = names[index] + _SUFFIXES[distinct[index] % 3]
            table[index] = numbers.setdefault(name, len(numbers) + 1)
        labels = np.zeros(voxels.size, dtype=np.intp)
        labels[inside] = table[owner]
        parents = self._parents(set(zip(merged, (distinct % 3).tolist(), strict=True)))
        return Regions(labels, {number: name for name, number in numbers.items()}, parents)

    def every(self) -> Regions:
        """Return the regions of some voxels, among which is each label at each side."""
        voxels = np.flatnonzero(np.diff(self.image.values, prepend=0))
        return self._at(np.r_[voxels, np.maximum(voxels - 1, 0), self.image.grid.size - 1])

    def at_points(self, points: Floats) -> Regions:
        return self._at(self.image.voxels_at(points))

    def on(self, grid: Grid, owner: object) -> Regions:
        """Return the regions of a grid: the atlas's own, or a part of a template."""
        if not isinstance(grid, CoveredGrid):
            return self._at(grid.index_into(self.image.grid, (owner, self.image.source)))
        check_in_template(self.image, Image(f"of {owner}", grid.whole))
        return self.at_points(grid.world(np.arange(grid.size))[1].T)

    def carried(self, registration: Registration) -> Regions:
        """Return the regions of a recording's voxels, from an atlas in the template's space."""
        check_in_template(self.image, registration.template, registration.recording)
        points = registration.placement.in_template()
        return self.at_points(in_grid_order(points, registration.recording.grid))
