"""The part of a template that some recordings cover, which may be a small share of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.numerics.layout import Layout
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.views import View


@dataclass(frozen=True, eq=False, kw_only=True)
class CoveredGrid(Grid):
    """Flat arrays run over `voxels` alone. Maps are written on the whole template."""

    whole: Grid  # over k, j and i
    voxels: Indices = field(repr=False)  # ascending
    view: View | None = None  # how the recordings lay in it

    @classmethod
    def of(cls, whole: Grid, voxels: Indices, view: View | None = None) -> "CoveredGrid":
        return cls(("voxel",), (voxels.size,), whole=whole, voxels=voxels, view=view)

    def only(self, voxels: Indices) -> "CoveredGrid":
        """Return the grid of other voxels of the same template."""
        return replace(self, shape=(voxels.size,), voxels=voxels)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CoveredGrid):
            return False
        return self.whole == other.whole and np.array_equal(self.voxels, other.voxels)

    def to_json(self) -> dict[str, Any]:
        """Return all but the voxels, which are stored as an array."""
        return {"template": self.whole.to_json(), "view": self.view and vars(self.view)}

    @property
    def extra_dims(self) -> tuple[str, ...]:
        return ()

    @property
    def suffix(self) -> str:
        return ".nii.gz"

    @property
    def layout(self) -> Layout:
        """The smallest box that holds the voxels."""
        indices = [own - own.min() for own in np.unravel_index(self.voxels, self.whole.shape)]
        shape = tuple(int(own.max()) + 1 for own in indices)
        return Layout(shape, self.whole.joined, np.ravel_multi_index(indices, shape))

    def voxel_size_mm(self) -> Floats | None:
        return self.whole.voxel_size_mm()

    def world(self, voxels: Indices) -> tuple[Indices, Floats]:
        return self.whole.world(self.voxels[voxels])

    def voxels_at(self, indices: Indices) -> Indices:
        return self.places_of(self.whole.voxels_at(indices))

    def on_whole(self, values: Array) -> Array:
        """Return `(..., voxels)` values on the whole template."""
        whole = np.full((*values.shape[:-1], self.whole.size), np.nan, values.dtype)
        whole[..., self.voxels] = values
        return whole

    def index_into(self, other: Grid, names: tuple[object, object]) -> Indices:
        if not isinstance(other, CoveredGrid):
            if other.dims == self.whole.dims:
                self.whole.require_same(other, names)
                return self.voxels
            return self.whole.index_into(other, names)[self.voxels]
        self.whole.require_same(other.whole, names)
        places, found = self.places_of(other.voxels), np.full(self.size, -1)
        shared = np.flatnonzero(places >= 0)
        found[places[shared]] = shared
        return found

    @cached_property
    def _places(self) -> Array:
        """For each voxel of the template, one more than its place here; zero if it has none."""
        places = np.zeros(self.whole.size, np.int32)
        places[self.voxels] = np.arange(1, self.size + 1)
        return places

    def places_of(self, voxels: Indices) -> Indices:
        """Return where voxels of the template are among the covered ones, or -1."""
        return self._places[voxels].astype(np.intp) - 1


def count_cover(whole: Grid, voxels: Sequence[Indices]) -> tuple[Indices, Indices]:
    """Return the voxels that are in any of some sets, and in how many."""
    counts = np.zeros(whole.size, np.min_scalar_type(len(voxels)))
    for own in voxels:
        counts[own] += 1
    union = np.flatnonzero(counts > 0)
    return union, counts[union]
