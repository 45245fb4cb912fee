"""What ties a recording to a template: the call that the function and the nodes share."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fusiglm.core.errors import InputError, naming
from fusiglm.core.space.placement import Frame, Placement
from fusiglm.core.space.transforms import Chain
from fusiglm.io.images.views import View, upright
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
        return cls(template, recording, chains, flags[: len(items)], names, spec.affine_name)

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

    def chain(self, transforms: Sequence[Chain], inverted: Sequence[bool]) -> Chain:
        pairs = zip(transforms, inverted, strict=True)
        given = Chain.joined(each.inverse() if flag else each for each, flag in pairs)
        return replace(given, links=self._from_template.links + given.links)

    @cached_property
    def placement(self) -> Placement:
        template, own = self.template.frame, self._own_frame
        chain, shape = self.chain(self.transforms, self.inverted), self.template.volume.shape
        if not chain.is_planar:
            return Placement(template, own, chain)
        if shape[0] > 1 or own.shape[0] > 1 or len(own.affines) > 1:
            raise InputError(
                f"{self.recording.source}: {self.names[0]} is a 2-D transform, so this and the "
                "template must both be one slice, of shape (x, y, 1). Give a 3-D transform."
            )
        # Both slices are taken to the plane that the transform acts in.
        flat = [frame.flattened().affines[0] for frame in (template, own)]
        first, last = flat[0] @ np.linalg.inv(template.affines[0]), np.linalg.inv(flat[1])
        return Placement(template, own, chain.between(first, own.affines[0] @ last))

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
