"""The anatomy of images that are pooled voxel by voxel, with no template."""

from collections.abc import Sequence

import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.space.misalignment import Misalignment, measure_misalignment
from fusiglm.io.images.grid import Grid
from fusiglm.models.spaces.images import Image

_REMEDY = (
    'Set [inputs] template = "auto"; in Python or a workflow, see build_template and '
    "estimate_transform."
)


def misalignment_of(anatomies: Sequence[tuple[Grid, Array]]) -> Misalignment:
    if len(anatomies) < 2 or all(np.isnan(values).all() for _, values in anatomies):
        return Misalignment()
    try:
        images = [Image("", grid).vessels(values) for grid, values in anatomies]
    except InputError:  # Regions have no place, and maps on a template have been given theirs.
        return Misalignment()
    with single_blas():
        return measure_misalignment(images)


def warn_of_misalignment(anatomies: Sequence[tuple[Grid, Array]], names: Sequence[str]) -> None:
    found = misalignment_of(anatomies)
    if found.largest_mm:
        first, second = (names[index] for index in sorted(found.pair))
        warn(
            f"the vessels lie up to {found.largest_mm:.2g} mm apart ({first} and {second}), so "
            f"different places are pooled in each voxel. {_REMEDY}"
        )
    if found.unlike:
        warn(
            f"the vessels of {listing([names[index] for index in found.unlike], 4)} do not match "
            f"those of {names[found.reference]}, but they are pooled voxel by voxel. If they are "
            "of another plane, exclude them, or analyse regions."
        )
