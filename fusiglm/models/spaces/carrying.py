"""Contrasts and images carried to a template, and images carried from it to a recording."""

from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.readouts.curves import Curves
from fusiglm.core.space import sampling
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.grid import pick
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.io.stored.courses import CourseFile, StoredCourses
from fusiglm.models.spaces.images import Image, in_grid_order, in_image_order
from fusiglm.models.spaces.registration import Registration

# The least share of an atlas that lies in its template, or else of the template in it.
_SPANS = 0.75


@dataclass(frozen=True)
class OnTemplate:
    values: Floats
    grid: CoveredGrid
    independent_share: float


def is_smooth(values: Array, interpolation: str | None) -> bool:
    """Say whether to interpolate. Whole numbers may be labels, which must not be mixed."""
    if interpolation is not None:
        return interpolation == "linear"
    return values.dtype.kind == "f" and bool((np.nan_to_num(values) % 1 != 0).any())


def covers_nothing(registration: Registration) -> InputError:
    return InputError(
        f"{registration.recording.source}: it covers no voxel of the template. Check the "
        "transform. A slice that is thinner than the template's voxels needs a finer template."
    )


def carried(values: Array, registration: Registration, *, smooth: bool) -> OnTemplate:
    ordered = in_image_order(values, registration.recording.grid)
    found = registration.placement.to_template(ordered, smooth=smooth)
    if not found.voxels.size:
        raise covers_nothing(registration)
    grid = CoveredGrid.of(registration.template.volume, found.voxels, registration.view)
    return OnTemplate(found.values, grid, found.independent_share)


def to_template(values: Array, registration: Registration, interpolation: str | None) -> OnTemplate:
    """Carry `(maps, voxels)` values, in which only NaN is missing."""
    smooth = is_smooth(values, interpolation)
    if smooth and np.mean(values == 0) > 0.01:
        notify("a map's exact zeros were interpolated as values. If they are missing, use NaN.")
    return carried(values, registration, smooth=smooth)


def check_in_template(image: Image, template: Image, recording: Image | None = None) -> None:
    """Refuse an image that its affine would place in a template's space by mistake."""
    if template.grid.holds_same_voxels(image.grid):
        return
    if image.grid.image_shape == template.grid.image_shape:
        raise InputError(
            f"{image.source}: it has the shape of the template {template.source}, but another "
            "affine. Give both the same header."
        )
    spanned = template.frame.share_within(image.frame)
    if recording and recording.grid.holds_same_voxels(image.grid) and spanned < _SPANS:
        raise InputError(
            f"{image.source}: it is on the grid of {recording.source}, and not in the template's "
            "space. Use it without a transform."
        )
    extent = np.max(np.multiply(template.volume.shape, np.asarray(template.grid.voxel_size_mm())))
    is_huge = np.min(np.asarray(image.grid.voxel_size_mm())) > extent / 4
    if is_huge or max(spanned, image.frame.share_within(template.frame)) < _SPANS:
        warn(
            f"{image.source}: its affine does not lay it over the template, so it may label the "
            "wrong places. Check its origin and its unit."
        )


def to_recording(image: Image, registration: Registration, interpolation: str | None) -> Floats:
    """Return an image of the template's space at the middle of each of the recording's voxels."""
    check_in_template(image, registration.template, registration.recording)
    points = registration.placement.in_template()
    if is_smooth(image.values, interpolation):
        ordered = in_image_order(image.values, image.grid)[None]
        found = sampling.linear(ordered, image.volume.shape, image.frame.places(points))[0]
    else:
        found = pick(image.values, image.voxels_at(points))
    return in_grid_order(found, registration.recording.grid)


def _carry_rows(
    rows: Array, registration: Registration, interpolation: str | None, mask: Image | None
) -> OnTemplate:
    """Carry those `(rows, voxels)` values that hold anything, and keep what lies in the mask."""
    needed = np.isfinite(rows).any(axis=1)
    placed = carried(rows[needed], registration, smooth=interpolation != "nearest")
    found, grid = placed.values, placed.grid
    if mask is not None:
        check_in_template(mask, registration.template, registration.recording)
        points = grid.world(np.arange(grid.size))[1].T
        inside = np.nan_to_num(pick(mask.values, mask.voxels_at(points))) != 0
        if not inside.any():
            raise InputError(f"{mask.source}: the recording covers none of this mask. Check both.")
        found, grid = found[:, inside], grid.only(grid.voxels[inside])
    on_template = np.full((len(rows), grid.size), np.nan)
    on_template[needed] = found
    return OnTemplate(on_template, grid, placed.independent_share)


def carry_contrast(
    stored: StoredContrast,
    registration: Registration,
    interpolation: str | None,
    mask: Image | None,
) -> StoredContrast:
    """Interpolate the effects, and with the same weights their variances.

    That is the variance if neighbours share all their noise, and otherwise too large. So a t
    value is about what it was on the recording's own grid.
    """
    estimate, n_rows = stored.estimate, len(stored.estimate.effect)
    tested = np.vstack(
        [estimate.effect, estimate.covariance.reshape(-1, n_rows**2).T, estimate.dispersion]
    )
    dof = np.where(estimate.present, estimate.dof, np.nan)
    usual_dof = np.unique(dof[~np.isnan(dof)])
    rows = np.vstack(
        [
            np.where(estimate.present, tested, np.nan),
            dof if usual_dof.size > 1 else np.full(dof.size, np.nan),
            np.full(dof.size, np.nan) if estimate.fisher is None else estimate.fisher,
            stored.background,
            *stored.compared.values(),
        ]
    )
    placed = _carry_rows(rows, registration, interpolation, mask)
    on_template, grid = placed.values, placed.grid
    effect, covariance, (dispersion, dof, fisher, background, *compared) = np.split(
        on_template, [n_rows, n_rows + n_rows**2]
    )
    if usual_dof.size == 1:
        dof = np.where(np.isfinite(effect[0]), usual_dof[0], np.nan)
    moved = replace(
        estimate,
        effect=effect,
        covariance=covariance.T.reshape(-1, n_rows, n_rows),
        dispersion=dispersion,
        dof=dof,
        fisher=None if estimate.fisher is None else fisher,
    )
    by_name = dict(zip(stored.compared, compared, strict=True))
    info = stored.info | {"independent_share": placed.independent_share}
    return StoredContrast(moved, grid, info, background, by_name)


def carry_courses(
    file: CourseFile, registration: Registration, interpolation: str | None, mask: Image | None
) -> StoredCourses:
    """The variances are interpolated as a contrast's are, so the bands may be too wide."""
    curves = file.read()
    rows = np.reshape(curves.arrays, (-1, file.grid.size))
    placed = _carry_rows(rows, registration, interpolation, mask)
    arrays = placed.values.astype(np.float32).reshape(3, *curves.effect.shape[:2], -1)
    return StoredCourses(Curves(curves.axes, *arrays), placed.grid, file.info)
