"""The spatial layout that several labelled arrays share, and maps made in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.contrasts.estimate import OUTPUT_TYPES, Estimate, two_sided_pvalue
from fusiglm.core.errors import InputError, listing
from fusiglm.io.images.dataarrays import as_matrices, edges_of, load_map
from fusiglm.io.images.edges import ENDS, EdgeGrid
from fusiglm.io.images.grid import Grid, pick
from fusiglm.io.images.labelled import grid_of
from fusiglm.io.images.recordings import as_mask


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_equal(v, second[k]) for k, v in first.items())
    try:
        return first is second or bool(np.array_equal(first, second))
    except (TypeError, ValueError):
        return False


@dataclass(frozen=True)
class Template:
    blank: xr.DataArray  # dimensions, coordinates, indexes and attributes, with no data of its own
    grid: Grid
    name: str

    @classmethod
    def of(cls, arrays: Sequence[xr.DataArray], name: str) -> "Template":
        first = arrays[0]
        if grid := edges_of(first):
            return EdgeTemplate.on(grid.united(list(filter(None, map(edges_of, arrays)))), name)
        timed = [key for key, coord in first.coords.items() if "time" in coord.dims]
        spatial = first.drop_vars(timed).isel(time=0, missing_dims="ignore")
        blank = spatial.copy(deep=False, data=np.broadcast_to(np.nan, spatial.shape))
        blank.encoding = {}
        blank.attrs = {
            key: value
            for key, value in first.attrs.items()
            if all(key in other.attrs and _equal(value, other.attrs[key]) for other in arrays[1:])
            and key not in ("design_variance", "independent_share")
        }
        return cls(blank, grid_of(first), name)

    def index_into(self, array: xr.DataArray, name: str) -> Array:
        grid = grid_of(array)
        if set(grid.dims) != set(self.grid.dims) and (
            grid.affine is None or self.grid.affine is None
        ):
            raise InputError(
                f"{name} has the dimensions {grid.dims} but {self.name} has {self.grid.dims}. "
                "Give them the same spatial dimensions."
            )
        return self.grid.index_into(grid, (self.name, name))

    def flatten(self, values: Any, name: str) -> Floats:
        """Return a map in the template's voxel order: from an array, labelled or not, or a file."""
        if isinstance(values, str) or hasattr(values, "__fspath__"):
            values, name = load_map(values), str(values)
        if not isinstance(values, xr.DataArray):
            if np.shape(values) != self.grid.shape:
                raise InputError(
                    f"{name} has shape {np.shape(values)} but {self.name} has {self.grid.shape}."
                )
            return np.ravel(values).astype(np.float64)
        if extra := {"time", "contrast_dim"} & set(values.dims):
            raise InputError(f"{name} has a {extra.pop()!r} dimension. Give one spatial map.")
        return pick(values.values.ravel(), self.index_into(values, name))

    def mask(self, mask: Any, name: str = "mask") -> Flags:
        if mask is None:
            return np.ones(self.grid.size, dtype=bool)
        if (
            isinstance(mask, xr.DataArray)
            and not mask.attrs
            and mask.coords.equals(self.blank.coords)
        ):
            # A comparison drops the attributes that hold the affine.
            mask = mask.assign_attrs(self.blank.attrs)
        return as_mask(self.flatten(mask, name), name)

    def wrap(self, values: Array, name: str, rows: str = "contrast_dim") -> xr.DataArray:
        blank = self.blank
        if values.ndim == 2:
            blank = blank.expand_dims({rows: np.arange(len(values))})
        array = blank.copy(deep=False, data=np.array(values).reshape(blank.shape)).rename(name)
        array.attrs = self.blank.attrs | {"long_name": name, "cmap": "coolwarm"}
        return array

    def contrast_map(
        self, estimate: Estimate, output_type: str, two_sided: bool, n_jobs: int | None
    ) -> xr.DataArray:
        if output_type == "dof":
            return self.wrap(estimate.dof, "dof")
        if output_type == "correlation":
            if (correlation := estimate.correlation) is None:
                raise InputError(
                    "only a first-level t contrast against zero, whose conditions are in the same "
                    "runs, has a correlation. Choose another output_type."
                )
            return self.wrap(correlation, "correlation")
        if output_type not in OUTPUT_TYPES:
            known = listing([*OUTPUT_TYPES, "dof", "correlation"])
            raise InputError(f"output_type is {output_type!r}. Use one of {known}.")
        if output_type in ("effect", "variance"):
            values = estimate.reported()[output_type == "variance"]
        else:
            maps = estimate.maps(n_jobs)
            if two_sided and estimate.stat_type == "t":
                maps["pvalue"] = two_sided_pvalue(maps["zscore"])
            values = maps[output_type]
        array = self.wrap(values, output_type)
        array.attrs["stat_type"] = estimate.stat_type
        if output_type == "effect" and estimate.scale:
            array.attrs["effect_measure"] = estimate.scale.measure
        if output_type == "effect" and estimate.design_variance:
            array.attrs["design_variance"] = estimate.design_variance
        return array


@dataclass(frozen=True)
class EdgeTemplate(Template):
    """Symmetric matrices of regions, in which each edge counts once."""

    grid: EdgeGrid

    @classmethod
    def on(cls, grid: EdgeGrid, name: str) -> "EdgeTemplate":
        return cls(as_matrices(np.full((1, grid.size), np.nan), grid)[0], grid, name)

    def flatten(self, values: Any, name: str) -> Floats:
        if isinstance(values, str) or hasattr(values, "__fspath__"):
            values, name = load_map(values), str(values)
        if not isinstance(values, xr.DataArray) and np.shape(values) == self.blank.shape:
            values = self.blank.copy(data=values)
        if not isinstance(values, xr.DataArray) or not (own := edges_of(values)) or values.ndim > 2:
            raise InputError(
                f"{name} is no single matrix over {' and '.join(ENDS)}. Give one; of phases, "
                "select it with .sel(condition=...)."
            )
        return pick(
            own.of_square(values.values, name), self.grid.index_into(own, (self.name, name))
        )

    def wrap(self, values: Array, name: str, rows: str = "contrast_dim") -> xr.DataArray:
        return super().wrap(self.grid.as_square(values).reshape(*values.shape[:-1], -1), name, rows)
