"""Which way up an image is drawn."""

from dataclasses import dataclass

import numpy as np

from fusiglm.io.images.grid import Grid

_Y, _Z = 1, 2
_STANDARD_SPACES = (3, 4)  # NIfTI's codes for Talairach and MNI


@dataclass(frozen=True)
class View:
    """An image's axes among (k, j, i), and whether each runs against the page."""

    through: int
    down: int
    across: int
    flips_down: bool = False
    flips_across: bool = False


def upright(grid: Grid, through: int | None = None, down: int | None = None) -> View:
    """Return the view of a grid from its affine, unless some of its axes are given.

    Depth runs down the page. But in NIfTI, z points to the top of the head.
    """
    if through is None:
        through = grid.image_shape.index(1) if 1 in grid.image_shape else 0
    shown, affines = [axis for axis in range(3) if axis != through], grid.affines_mm()
    if affines is None:
        return View(through, shown[0], shown[1])
    steps = affines[0, :, 2::-1].T  # in the world, along k, j and i
    follows = np.abs(steps).argmax(axis=1).tolist()
    if down is None:
        down = max(shown, key=lambda axis: follows[axis])
    (across,) = set(shown) - {down}
    upward = {_Z} if grid.nifti.get("sform_code") or grid.nifti.get("qform_code") else set()
    upward |= {_Y} if grid.nifti.get("sform_code") in _STANDARD_SPACES else set()
    falls = [bool(step[world] < 0) for step, world in zip(steps, follows, strict=True)]
    return View(through, down, across, falls[down] != (follows[down] in upward), falls[across])
