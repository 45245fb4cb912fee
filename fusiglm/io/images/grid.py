"""Where the voxels of a recording or map are."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.errors import InputError, suggest
from fusiglm.core.numerics.layout import Layout

MM_PER_UNIT = {"mm": 1.0, "meter": 1e3, "micron": 1e-3, "unknown": 1.0}
VOXEL_AXES, WORLD_AXES = ("k", "j", "i"), ("z", "y", "x")


def swap_axes(affine: Any) -> Floats:
    """Turn NIfTI's order of an affine into confusius's, (k, j, i) to (z, y, x), or back."""
    order = [2, 1, 0, 3]
    return np.array(affine, dtype=np.float64)[..., order, :][..., order]


@dataclass(frozen=True)
class Grid:
    """Named spatial dimensions. Flat arrays run over them in C order.

    `affine` maps (i, j, k) to (x, y, z) as in NIfTI, with one matrix per pose if poses differ.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    affine: list[Any] | None = None
    unit: str = "unknown"
    nifti: dict[str, Any] = field(default_factory=dict)  # the header's own forms and codes
    coords: dict[str, list[Any]] = field(default_factory=dict)

    @classmethod
    def of_regions(cls, names: list[str]) -> "Grid":
        return cls(("region",), (len(names),), coords={"region": names})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Grid":
        return replace(cls(**stored), dims=tuple(stored["dims"]), shape=tuple(stored["shape"]))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def regions(self) -> list[str] | None:
        if self.dims != ("region",):
            return None
        return [str(name) for name in self.coords.get("region", range(self.size))]

    @property
    def names(self) -> list[str] | None:
        """What each entry is called, if the entries are no voxels."""
        return self.regions

    @property
    def key_columns(self) -> dict[str, list[str]]:
        """The columns of a table that say which entry each row is."""
        return {"region": self.regions or []}

    @property
    def image_dims(self) -> tuple[str | None, ...]:
        """The dimensions that stand for k, j and i; None where the grid has no such axis."""
        spatial = [dim for dim in self.dims if dim not in ("pose", "region")]
        for names in (VOXEL_AXES, WORLD_AXES):
            if set(spatial) <= set(names) or set(names) <= set(spatial):
                return tuple(name if name in spatial else None for name in names)
        return (None, None, None, *spatial)[-3:]

    @property
    def extra_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.dims if dim not in self.image_dims)

    @property
    def joined(self) -> tuple[bool, ...]:
        """Whether neighbours along each dimension touch."""
        return tuple(dim in self.image_dims for dim in self.dims)

    @property
    def layout(self) -> Layout:
        return Layout(self.shape, self.joined)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The lengths along k, j and i."""
        return tuple(self.length(dim) for dim in self.image_dims)

    @property
    def suffix(self) -> str:
        """The file type that can hold a map on this grid."""
        if self.regions is not None:
            return ".tsv"
        uneven = self.affine is None and any(dim in self.coords for dim in self.dims)
        return ".nc" if self.extra_dims or uneven else ".nii.gz"

    def length(self, dim: str | None) -> int:
        return 1 if dim is None else self.shape[self.dims.index(dim)]

    def as_images(self, values: Array) -> Array:
        """Arrange flat values as (poses, k, j, i)."""
        return values.reshape(self.shape).transpose(self._order).reshape(-1, *self.image_shape)

    @property
    def _order(self) -> list[int]:
        return [self.dims.index(dim) for dim in (*self.extra_dims, *self.image_dims) if dim]

    def ranking(self) -> Indices | None:
        """Return each voxel's place in (pose, k, j, i) order, unless that is the flat order."""
        if self._order == sorted(self._order):
            return None
        flat = np.arange(self.size)
        ordered = self.as_images(flat).ravel()
        return None if np.array_equal(ordered, flat) else np.argsort(ordered)

    def affines_mm(self) -> Floats | None:
        if self.affine is None:
            return None
        return np.array(self.affine).reshape(-1, 4, 4)[:, :3] * MM_PER_UNIT[self.unit]

    def voxel_size_mm(self) -> Floats | None:
        """Return the spacing along k, j and i."""
        affines = self.affines_mm()
        return None if affines is None else np.linalg.norm(affines[0, :, :3], axis=0)[::-1]

    def in_voxels(self, widths: float | dict[str, float]) -> list[float]:
        """Convert a width in mm, or one per axis name, to voxels along each dimension."""
        sizes = self.voxel_size_mm()
        if sizes is None or not any(self.joined):
            raise InputError(
                "smoothing_fwhm needs an image with evenly spaced coordinates, and this has none. "
                "Add coordinates in mm, or do not smooth."
            )
        names = {n: a for axes in (VOXEL_AXES, WORLD_AXES) for a, n in enumerate(axes)}
        names |= {dim: axis for axis, dim in enumerate(self.image_dims) if dim}
        wanted = widths if isinstance(widths, dict) else dict.fromkeys(VOXEL_AXES, widths)
        voxels = dict.fromkeys(self.dims, 0.0)
        for name, width in wanted.items():
            if name not in names:
                raise InputError(f"smoothing_fwhm names no axis: {name!r}. {suggest(name, names)}")
            if (dim := self.image_dims[names[name]]) and self.length(dim) > 1:
                voxels[dim] = width / sizes[names[name]]
                if not voxels[dim] < 10 * max(self.shape):
                    raise InputError(
                        f"smoothing_fwhm is {width:g} mm, but voxels measure "
                        f"{sizes[names[name]]:g} mm. Check the spatial unit of the recording."
                    )
        return list(voxels.values())

    def world(self, voxels: Indices) -> tuple[Indices, Floats]:
        """Return the (pose, i, j, k) and the (x, y, z) in mm of flat voxel indices."""
        ranking, images = self.ranking(), self.as_images(np.empty(self.size, dtype=bool))
        pose, k, j, i = np.unravel_index(
            voxels if ranking is None else ranking[voxels], images.shape
        )
        affines = self.affines_mm()
        if affines is None:
            return np.c_[pose, i, j, k], np.full((len(voxels), 3), np.nan)
        homogeneous = np.c_[i, j, k, np.ones(len(voxels))]
        if len(affines) == 1:
            return np.c_[pose, i, j, k], homogeneous @ affines[0].T
        places = np.einsum("vab,vb->va", affines[pose % len(affines)], homogeneous)
        return np.c_[pose, i, j, k], places

    def voxels_at(self, indices: Indices) -> Indices:
        """Return the flat voxels at rows of (pose, i, j, k)."""
        pose, i, j, k = indices.T
        ordered = np.ravel_multi_index((k, j, i), self.image_shape) + pose * math.prod(
            self.image_shape
        )
        ranking = self.ranking()
        return ordered if ranking is None else np.argsort(ranking)[ordered]

    def holds_same_voxels(self, other: "Grid") -> bool:
        return self._difference(other) is None

    def _difference(self, other: "Grid") -> str | None:
        mine, theirs = (g.as_images(np.empty(g.size, dtype=bool)).shape for g in (self, other))
        if mine != theirs:
            return f"their shapes differ ({self.shape[::-1]} and {other.shape[::-1]})"
        for dim in sorted(set(self.coords) & set(other.coords)):
            if not _same_labels(self.coords[dim], other.coords[dim]):
                return f"their {dim!r} coordinates differ"
        first, second = self.affines_mm(), other.affines_mm()
        if first is not None and second is not None:
            tolerance = 1e-3 * np.linalg.norm(first[0, :, :3], axis=0).min()
            # The step along an axis of length one places no voxel.
            used = [*(length > 1 for length in mine[:0:-1]), True]
            if not np.allclose(first[..., used], second[..., used], rtol=1e-5, atol=tolerance):
                return "their affines differ"
        return None

    def require_same(self, other: "Grid", names: tuple[object, object]) -> None:
        if not (difference := self._difference(other)):
            return
        remedy = (
            "Register them, and give the template and the transforms; or analyse regions instead "
            "of voxels."
        )
        mine, theirs = self.image_shape, other.image_shape
        if mine != theirs and sorted(mine) == sorted(theirs):
            remedy = f"Were the axes of one swapped when it was converted? If not: {remedy}"
        raise InputError(f"{names[1]}: not on the same grid as {names[0]}: {difference}. {remedy}")

    def united(self, others: Sequence["Grid"]) -> "Grid":
        """Return this grid, or for regions, one that holds those of the others too."""
        each = [grid.regions for grid in (self, *others)]
        if None in each:
            return self
        return Grid.of_regions(list(dict.fromkeys(name for own in each for name in own or ())))

    def index_into(self, other: "Grid", names: tuple[object, object]) -> Indices:
        """Return where each of this grid's voxels is in `other`; -1 for a region that it lacks."""
        if self.regions is not None and other.regions is not None:
            places = {name: index for index, name in enumerate(other.regions)}
            return np.array([places.get(name, -1) for name in self.regions], dtype=np.intp)
        if other.regions is None and other.names is not None:
            raise InputError(
                f"{names[1]}: it is a matrix of regions, and {names[0]} is not. Give one kind."
            )
        flat = np.arange(other.size)
        if set(self.dims) == set(other.dims):
            order = [other.dims.index(dim) for dim in self.dims]
            flat = flat.reshape(other.shape).transpose(order).ravel()
            other = replace(other, dims=self.dims, shape=tuple(other.shape[a] for a in order))
        self.require_same(other, names)
        ordered, ranking = other.as_images(flat).ravel(), self.ranking()
        return ordered if ranking is None else ordered[ranking]


def _same_labels(first: list[Any], second: list[Any]) -> bool:
    a, b = np.array(first), np.array(second)
    if a.shape == b.shape and a.dtype.kind in "iuf" and b.dtype.kind in "iuf":
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-5 * np.ptp(a)))
    return first == second


def common_grid(grids: list[Grid]) -> Grid:
    return grids[0].united(grids[1:])


def pick(values: Array, index: Indices) -> Floats:
    """Take values along the last axis by `Grid.index_into`, NaN where there is none."""
    picked = np.take(values, index, axis=-1).astype(np.float64, copy=False)
    picked[..., index < 0] = np.nan
    return picked
