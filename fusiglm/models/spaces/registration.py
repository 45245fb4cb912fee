"""What ties a recording to a template: the call that the function and the nodes share."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, naming
from fusiglm.core.space.placement import Frame, Placement
from fusiglm.core.space.transforms import LPS, Chain, Warp
from fusiglm.io.images.nifti import count_dimensions
from fusiglm.io.images.views import View, upright
from fusiglm.io.spaces.itk_headers import in_two_dimensions, itk_affine
from fusiglm.io.spaces.stored_affines import in_named_space
from fusiglm.io.spaces.transforms import matrix_chain, read_transform
from fusiglm.models.spaces.images import Image, frame_of
from fusiglm.specs.settings import TransformSpec


def _listed(transform: Any) -> list[Any]:
    """Return the items of a chain. A list of four rows is one matrix."""
    if transform is None:
        return []
    is_chain = isinstance(transform, list | tuple) and all(
        isinstance(item, str | os.PathLike) or np.ndim(item) == 2 for item in transform
    )
    return list(transform) if is_chain else [transform]


def _read(item: Any) -> Chain:
    if isinstance(item, str | os.PathLike):
        return read_transform(item)
    with naming("transform"):
        if hasattr(item, "dims"):
            raise InputError("a DataArray is not read. Give a file, or a 4 by 4 NumPy array.")
        return matrix_chain(item)


@dataclass(frozen=True)
class Registration:
    template: Image
    recording: Image
    transforms: Sequence[Chain]  # as they were given, from the template to the recording
    inverted: Sequence[bool]
    names: Sequence[str]  # the transforms' files
    affine_name: str | None = None
    keeps_directions: bool = False  # whether 2-D transforms do, also for files of (x, y, 1)

    @classmethod
    def of(
        cls, template: Image, recording: Image, transform: Any, spec: TransformSpec
    ) -> "Registration":
        items, flags = _listed(transform), spec.invert_transform
        flags = [flags] * len(items) if isinstance(flags, bool) else flags
        if items and len(flags) != len(items):
            raise InputError(
                f"{recording.source}: invert_transform has {len(flags)} values for {len(items)} "
                "transforms. Give one for each, or one for all."
            )
        names = [os.path.basename(i) for i in items if isinstance(i, str | os.PathLike)]
        chains = list(map(_read, items))
        own = cls(template, recording, chains, flags[: len(items)], names, spec.affine_name)
        return own._with_likelier_reading() if Chain.joined(chains).is_planar else own

    def _with_likelier_reading(self) -> "Registration":
        """Keep the slices' directions if a 2-D transform shows that its tool did."""
        kept = replace(self, keeps_directions=True)
        links = (link for chain in self.transforms for link in chain.links)
        grids = [link.affine[:2, :2] for link in links if isinstance(link, Warp)]
        is_turned = any(not np.allclose(np.sign(grid.round(9)), LPS[:2, :2]) for grid in grids)
        own, other = (each.placement.reaches()[0].voxels.size for each in (self, kept))
        return kept if is_turned or own < other / 2 else self

    @cached_property
    def _own_frame(self) -> Frame:
        recording = self.recording
        if not self.affine_name or recording.grid.affine is None:
            return recording.frame
        affines = recording.stored_affines()
        grid = in_named_space(recording.grid, affines, self.affine_name, recording.source)
        return frame_of(grid, recording.source)

    @cached_property
    def _from_template(self) -> Chain:
        """The template's own affine of that name, if it has one."""
        template = self.template
        if not self.affine_name or self.affine_name not in (affines := template.stored_affines()):
            return Chain()
        grid = in_named_space(template.volume, affines, self.affine_name, template.source)
        named = frame_of(grid, template.source).affines[0]
        return Chain.of_matrix(named @ np.linalg.inv(template.frame.affines[0]))

    def _itk_worlds(self, *, planar: bool) -> tuple[Floats, Floats]:
        """Return what takes the template's world to ITK's, and ITK's to the recording's."""
        template, own = self.template, self._own_frame
        theirs = [template.frame.affines[0], own.affines[0]]
        if not self.affine_name:
            theirs = [itk_affine(image.grid) for image in (template, self.recording)]
        if planar:
            is_flat = not template.is_nifti or count_dimensions(Path(template.source)) == 2
            keeps = is_flat or self.keeps_directions
            theirs = [in_two_dimensions(each, keeps_direction=keeps) for each in theirs]
        return (
            theirs[0] @ np.linalg.inv(template.frame.affines[0]),
            own.affines[0] @ np.linalg.inv(theirs[1]),
        )

    def itk_matrix(self, matrix: Floats) -> Floats:
        """Return the matrix that does in ITK what a plain one does here."""
        first, last = self._itk_worlds(planar=False)
        return np.asarray(np.linalg.solve(last, matrix) @ np.linalg.inv(first))

    def chain(self, transforms: Sequence[Chain], inverted: Sequence[bool]) -> Chain:
        pairs = zip(transforms, inverted, strict=True)
        given = Chain.joined(each.inverse() if flag else each for each, flag in pairs)
        if any(each.is_itk for each in transforms):
            first, last = self._itk_worlds(planar=given.is_planar)
            ends = transforms[0].is_itk, transforms[-1].is_itk
            given = given.between(first if ends[0] else np.eye(4), last if ends[1] else np.eye(4))
        return replace(given, links=self._from_template.links + given.links)

    @cached_property
    def placement(self) -> Placement:
        own, shape = self._own_frame, self.template.volume.shape
        chain = self.chain(self.transforms, self.inverted)
        if chain.is_planar and (shape[0] > 1 or own.shape[0] > 1 or len(own.affines) > 1):
            raise InputError(
                f"{self.recording.source}: {self.names[0]} is a 2-D transform, so this and the "
                "template must both be one slice, of shape (x, y, 1). Give a 3-D transform."
            )
        return Placement(self.template.frame, own, chain)

    @property
    def view(self) -> View:
        """The template cut as the recording's slices are, with their depth down the page."""
        own, whole, placement = upright(self.recording.grid), self.template.volume, self.placement
        to_template = placement.transform.matrix @ placement.template.affines[0]
        steps = np.linalg.solve(to_template, placement.recording.affines[0])[2::-1, 2::-1]
        lengths = np.abs(steps) * np.asarray(whole.voxel_size_mm())[:, None]
        is_slice = 1 in whole.shape
        through = whole.shape.index(1) if is_slice else int(lengths[:, own.through].argmax())
        lengths[through] = -1
        return upright(whole, through, int(lengths[:, own.down].argmax()))
