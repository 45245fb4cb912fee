"""Transforms and templates estimated from the vessels: what the functions and the nodes share."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.space.estimation import Estimated, Registrar, fits_better_mirrored
from fusiglm.core.space.template import Built, build
from fusiglm.core.space.vessels import Vessels
from fusiglm.io.images.grid import VOXEL_AXES, Grid
from fusiglm.models.spaces.images import Image

_MEND = "Look at it in the report, and if it is wrong, give that run's transform or exclude it."
_TURNED = "If the probe was turned round, reverse x in the affine; else left and right are swapped."
_BEYOND_MIRRORS = 0.78  # real slices fit their own mirror images less well than this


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
        pair = checked_vessels(image, anatomy), checked_vessels(template)
        found = Registrar(*pair).estimate(affine=registration == "affine")
        may_be = found.is_poor or (pair[0].thin_axis is not None and found.fit < _BEYOND_MIRRORS)
        is_turned = may_be and fits_better_mirrored(*pair, found)
    who = label or os.path.basename(image.source)
    if is_turned:
        warn(f"{who} fits the template better mirrored, so its place is in doubt. {_TURNED}")
        return replace(found, is_poor=True)
    if found.is_poor:
        warn(
            f"{who} fits the template poorly wherever it is put (r = {found.fit:.2f}), so its "
            f"place is in doubt. It may show another plane, or need an affine. {_MEND}"
        )
    elif found.rival_mm is not None:
        warn(
            f"{who} fits the template nearly as well in another place, {found.rival_mm:.1f} mm "
            f"away, so its place is in doubt. {_MEND}"
        )
    return found


def _warn_of_places(built: Built, names: Sequence[str], kinds: Sequence[str]) -> None:
    apart = []
    for kind in dict.fromkeys(kinds):
        own = ([n for n in place if kinds[n] == kind] for place in built.places)
        apart += [n for place in sorted(own, key=len, reverse=True)[1:] for n in place]
    if turned := [names[n] for n in apart if n in built.mirrored]:
        warn(
            f"the vessels of {listing(turned, 6)} are a mirror image of the others', so they are "
            f"kept apart in the template, and are not pooled. {_TURNED}"
        )
    if unlike := [names[n] for n in apart if n not in built.mirrored]:
        warn(
            f"the runs seem to show {len(built.places)} different planes, which are kept apart in "
            f"the template and are not pooled. These are unlike most: {listing(unlike, 6)}. If "
            "they are of another plane, exclude them, lower min_coverage, or register all to a 3-D "
            "angiogram. If they are only turned far, give their transforms."
        )


def study_template(
    anatomies: Sequence[tuple[Image, Array]],
    subjects: Sequence[str] | None,
    registration: str,
    labels: Sequence[str] | None = None,
    kinds: Sequence[str] | None = None,
) -> tuple[Array, Grid]:
    """Return the flat values of a template, zero where no image reaches, and its grid.

    Only images of the same one of the `kinds` are expected to show one place.
    """
    names = labels or [os.path.basename(image.source) for image, _ in anatomies]
    subjects = subjects or list(map(str, range(len(anatomies))))
    if not anatomies or not len(anatomies) == len(subjects) == len(names) == len(kinds or names):
        raise InputError(
            f"there are {len(anatomies)} images, {len(subjects)} subjects and {len(names)} labels. "
            "Give one image or more, and for each its subject, or none at all."
        )
    with single_blas():
        images = [checked_vessels(*each) for each in anatomies]
        built = build(images, list(map(str, subjects)), affine=registration == "affine")
    _warn_of_places(built, names, kinds or [""] * len(names))
    frame = built.template.frame
    # The header holds float32, and the template must be the same before and after it is saved.
    affine = frame.affines[0].astype(np.float32).tolist()
    return np.nan_to_num(built.template.values).ravel(), Grid(VOXEL_AXES, frame.shape, affine, "mm")
