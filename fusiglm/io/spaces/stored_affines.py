"""The named affines that confusius keeps with an image, each from its world to another space."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.errors import InputError, naming, suggest
from fusiglm.io.bids_names import LABELLED
from fusiglm.io.images.grid import Grid, swap_axes
from fusiglm.io.images.recordings import extension_of
from fusiglm.io.images.sidecar import sidecar_affines
from fusiglm.io.spaces.transforms import checked_matrix


def _table(value: Any) -> dict[str, Any]:
    return dict(value) if isinstance(value, dict) else {}


def affines_of_array(attrs: dict[Any, Any], grid: Grid) -> dict[str, Any]:
    """Return affines over (z, y, x): those among an array's attributes, and of a NIfTI header."""
    forms = {"world_to_sform": np.eye(4)} if grid.nifti.get("sform_code") else {}
    if "qform" in grid.nifti and np.linalg.matrix_rank(grid.affine or 0) == 4:
        forms["world_to_qform"] = swap_axes(grid.nifti["qform"] @ np.linalg.inv(grid.affine))  # type: ignore[arg-type]
    return _table(attrs.get("affines")) | forms


def affines_of_file(path: Path, grid: Grid) -> dict[str, Any]:
    if extension_of(path) in LABELLED:
        from fusiglm.io.images.labelled import open_array

        with open_array(path, timed=False) as array:
            return affines_of_array(array.attrs, grid)
    return affines_of_array({"affines": sidecar_affines(path)}, grid)


def in_named_space(grid: Grid, affines: dict[str, Any], name: str, source: object) -> Grid:
    """Return a grid with the space that a named affine leads to as its world."""
    with naming(source):
        if name not in affines:
            raise InputError(f"it has no affine {name!r}. {suggest(name, affines)}")
        try:
            matrices = swap_axes(checked_matrix(affines[name]))
            return replace(grid, affine=(matrices @ np.array(grid.affine)).tolist(), nifti={})
        except (ValueError, TypeError) as error:
            raise InputError(
                f"its affine {name!r} is not 4 by 4, or one such for each pose ({error})"
            ) from None
