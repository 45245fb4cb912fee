"""The Transf.mat of whole-brain-fUS and PyfUS, as a transform in millimetres.

Its M multiplies a row (AP, DV, LR, 1) of indices that count from one. It takes the animal's
anatomical scan, resampled to the atlas's voxel size, to the atlas, whose axes are (DV, AP, LR).
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, naming
from fusiglm.io.images.convert import Variable
from fusiglm.io.images.recordings import read_grid
from fusiglm.io.spaces.transforms import checked_matrix

USUAL_AXES = "LR,DV,AP"
_ORDER = ("AP", "DV", "LR")
_USUAL_MICRONS = 50.0


def struct_of(variables: dict[str, Variable]) -> str | None:
    """Return the name of the struct in a MATLAB file that is a Transf, if there is one."""
    for name, variable in variables.items():
        if name.endswith(".M") and variable.shape == (4, 4) and f"{name[:-2]}.size" in variables:
            return name[:-2]
    return None


def _whole(variable: Variable) -> Floats:
    return np.asarray(variable.read((slice(None),) * len(variable.shape)), np.float64)


def _scan_to_world(axes: str, origin: Sequence[float] | None, sizes: Floats) -> Floats:
    """Return the affine from the scan's (AP, DV, LR) indices to the recording's world."""
    names = re.split(r"[\s,.]+", axes.strip().upper())
    forward = [name if name in _ORDER else name[::-1] for name in names]
    if sorted(forward) != sorted(_ORDER):
        raise InputError(
            f"--axes is {axes!r}. For a Transf, say which way the recording's x, y and z run in "
            f"the brain, as in {USUAL_AXES}; RL, VD and PA are the reverse."
        )
    if origin is None and forward != names:
        raise InputError(
            f"--axes is {axes!r}, so the recording starts at the far end of the scan. Say where, "
            "with --origin."
        )
    if origin is not None and (len(origin) != 3 or not np.isfinite(origin).all()):
        raise InputError("--origin takes three numbers in mm, along the recording's x, y and z.")
    affine = np.zeros((4, 4))
    for row, (name, start) in enumerate(zip(names, origin or (0, 0, 0), strict=True)):
        column, sign = _ORDER.index(forward[row]), 1 if name in _ORDER else -1
        affine[row, column], affine[row, 3] = sign * sizes[column], -sign * (sizes[column] + start)
    affine[3, 3] = 1
    return affine


def _atlas_affine(template: Path, shape: list[int]) -> Floats:
    grid, affine = read_grid(template), np.eye(4)
    if (affines := grid.affines_mm()) is None or list(grid.image_shape[::-1]) != shape:
        raise InputError(
            f"{template}: its shape is {grid.image_shape[::-1]}, but the Transf is for an atlas of "
            f"{tuple(shape)}. Give that atlas, with its array in the order DV, AP, LR."
        )
    affine[:3] = affines[0]
    return affine


def transf_matrix(
    source: Path,
    variables: dict[str, Variable],
    template: Path,
    axes: str,
    origin: Sequence[float] | None,
) -> Floats:
    """Return the affine from the template's world to the recording's."""
    struct = struct_of(variables)
    microns = np.full(3, _USUAL_MICRONS)
    if stated := variables.get(f"{struct}.VoxelSize"):
        microns = _whole(stated).ravel()
    with naming(source):
        if microns.size != 3 or not (microns > 0).all():
            raise InputError("its VoxelSize is not three sizes in microns. Export it again.")
        to_atlas = checked_matrix(_whole(variables[f"{struct}.M"]).T)
    from_array = np.array([[0, 1, 0, 1], [1, 0, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]])
    atlas = _atlas_affine(
        template, _whole(variables[f"{struct}.size"]).astype(int).ravel().tolist()
    )
    to_world = _scan_to_world(axes, origin, microns[[1, 0, 2]] / 1000)
    return to_world @ np.linalg.inv(to_atlas) @ from_array @ np.linalg.inv(atlas)
