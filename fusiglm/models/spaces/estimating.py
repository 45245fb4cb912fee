"""Transforms and templates estimated from the vessels: what the functions and the nodes share."""

import os
from collections.abc import Sequence

import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.space.estimation import Estimated, Registrar
from fusiglm.core.space.template import build
from fusiglm.core.space.vessels import Vessels
from fusiglm.io.images.grid import VOXEL_AXES, Grid
from fusiglm.models.spaces.images import Image

_MEND = "Look at it in the report, and if it is wrong, give that run's transform or exclude it."


def checked_vessels(image: Image, values: Array | None = None) -> Vessels:
    if not (vessels := image.vessels(values)).shows_vessels:
        raise InputError(
            f"{image.source}: it shows no vessels to register: it is centred, uniform or too "
            "small. Give images as they were recorded, in power or dB, or give the transforms."
        )
    return vessels


def register(
    image: Image, anatomy: Array, template: Image, registration: str, label: str | None = None
) -> Estimated:
    """Find the transform from a template to an image, and warn if it is in doubt."""
    template.volume  # noqa: B018 - it refuses several poses
    with single_blas():
        registrar = Registrar(checked_vessels(image, anatomy), checked_vessels(template))
        found = registrar.estimate(affine=registration == "affine")
    who = label or os.path.basename(image.source)
    if found.is_poor:
        warn(
            f"{who} fits the template poorly wherever it is put (r = {found.fit:.2f}), so its "
            f"place is in doubt. It may show another plane, or be mirrored. {_MEND}"
        )
    elif found.rival_mm is not None:
        warn(
            f"{who} fits the template nearly as well in another place, {found.rival_mm:.1f} mm "
            f"away, so its place is in doubt. {_MEND}"
        )
    return found


def study_template(
    anatomies: Sequence[tuple[Image, Array]],
    subjects: Sequence[str] | None,
    registration: str,
    labels: Sequence[str] | None = None,
) -> tuple[Array, Grid]:
    """Return the flat values of a template, zero where no image reaches, and its grid."""
    names = labels or [os.path.basename(image.source) for image, _ in anatomies]
    subjects = subjects or list(map(str, range(len(anatomies))))
    if not anatomies or not len(anatomies) == len(subjects) == len(names):
        raise InputError(
            f"there are {len(anatomies)} images, {len(subjects)} subjects and {len(names)} labels. "
            "Give one image or more, and for each its subject, or none at all."
        )
    with single_blas():
        images = [checked_vessels(*each) for each in anatomies]
        built = build(images, list(map(str, subjects)), affine=registration == "affine")
    if len(built.places) > 1:
        others = "; ".join(listing([names[n] for n in own], 6) for own in built.places[1:])
        warn(
            f"the runs show {len(built.places)} different planes or places, which lie apart in the "
            f"template and are not pooled. These are unlike most: {others}. Exclude them, lower "
            "min_coverage, or register all to a 3-D angiogram."
        )
    frame = built.template.frame
    # The header holds float32, and the template must be the same before and after it is saved.
    affine = frame.affines[0].astype(np.float32).tolist()
    return np.nan_to_num(built.template.values).ravel(), Grid(VOXEL_AXES, frame.shape, affine, "mm")
