"""Templates built, transforms estimated and maps carried, for labelled arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.dataarrays import load_map
from fusiglm.io.images.labelled import grid_labels, labelled_volumes
from fusiglm.models.arrays.template import Template
from fusiglm.models.spaces import carrying
from fusiglm.models.spaces.anatomy import anatomy_of
from fusiglm.models.spaces.checking import check_registration
from fusiglm.models.spaces.estimating import register, study_template
from fusiglm.models.spaces.images import Image, in_grid_order
from fusiglm.models.spaces.registration import Registration
from fusiglm.specs.settings import RegistrationSpec, ResampleSpec

# What a map's attributes say of the map itself, and not of its place.
_KEPT = (
    "long_name",
    "stat_type",
    "effect_measure",
    "signal_scaling",
    "design_variance",
    "cmap",
    "units",
)


def _layout(image: Image) -> Template:
    if image.array is not None:
        return Template.of([image.array], image.source)
    coords, attrs = grid_labels(image.grid)
    blank = np.broadcast_to(np.nan, image.grid.shape)
    return Template.of([xr.DataArray(blank, coords, image.grid.dims, attrs=attrs)], image.source)


def estimate_transform(recording: Any, template: Any, *, registration: str = "rigid") -> Floats:
    """Register a recording's vessels to a template's. A poor or ambiguous fit gets a warning.

    The method and its limits are described in docs/templates.md.

    Parameters
    ----------
    recording : DataArray or path
        A run in power or dB, or its mean image: a slice, a volume or several poses.
    template : DataArray or path
        An image of vessels. If it is a volume and the recording a slice, the slice's plane is found
        in it.
    registration : {"rigid", "affine"}
        "rigid" estimates shifts and rotations. Use "affine" for brains that differ in size.

    Returns
    -------
    (4, 4) ndarray
        The matrix that takes a point of the template to the same place in the recording, over
        NIfTI's x, y and z in mm. `apply_transform` takes it as it is.

    Examples
    --------
    Shift a simulated image by three voxels of 0.1 mm, and recover that translation.

    >>> import pandas as pd
    >>> from fusiglm import estimate_transform, simulate_run
    >>> run = simulate_run(pd.DataFrame({"onset": [10], "duration": [5]}), {}, shape=(48, 64))
    >>> template = run.mean("time", keep_attrs=True)
    >>> transform = estimate_transform(template.roll(i=3), template)
    >>> round(float(transform[0, 3]), 1)
    0.3
    """
    spec = RegistrationSpec.check({"registration": registration})
    anatomy, reference = anatomy_of(recording, "recording"), Image.of(template, "template")
    return register(*anatomy, reference, spec.registration).matrix


def build_template(
    recordings: Sequence[Any], subjects: Sequence[str] | None = None, *, registration: str = "rigid"
) -> xr.DataArray:
    """Align several recordings with each other, and average their vessels.

    The method and its limits are described in docs/templates.md.

    Parameters
    ----------
    recordings : list of DataArray or path
        Runs in power or dB, or their mean images, in any order.
    subjects : list of str, optional
        The animal of each recording, so that every animal counts once. By default each recording is
        taken to be of a different animal.
    registration : {"rigid", "affine"}
        "rigid" estimates shifts and rotations. Use "affine" for brains that differ in size.

    Returns
    -------
    DataArray
        The template over (k, j, i), in arbitrary units. It lies at the animals' mean position, and
        is zero where no recording reaches. Slices through different planes of the brain are kept in
        separate planes of it, with a warning.

    Examples
    --------
    The template of two simulated images that are 0.4 mm apart lies halfway between them.

    >>> import pandas as pd
    >>> from fusiglm import build_template, estimate_transform, simulate_run
    >>> run = simulate_run(pd.DataFrame({"onset": [10], "duration": [5]}), {}, shape=(48, 64))
    >>> mean = run.mean("time", keep_attrs=True)
    >>> images = [mean, mean.roll(i=4)]
    >>> template = build_template(images)
    >>> [round(float(estimate_transform(image, template)[0, 3]), 1) for image in images]
    [-0.2, 0.2]
    """
    spec = RegistrationSpec.check({"registration": registration})
    if not isinstance(recordings, list | tuple):
        raise TypeError("recordings must be a list of paths or of DataArray.")
    anatomies = [anatomy_of(each, f"recording {n}") for n, each in enumerate(recordings, start=1)]
    owners = None if subjects is None else list(subjects)
    values, grid = study_template(anatomies, owners, spec.registration)
    return labelled_volumes(values[None], grid)[0].rename("template")


def apply_transform(
    image: Any,
    template: Any,
    transform: Any = None,
    *,
    invert_transform: bool | list[bool] = False,
    affine_name: str | None = None,
    interpolation: str | None = None,
    recording: Any = None,
    to_recording: bool = False,
) -> xr.DataArray:
    """Resample a map from a recording's grid to a template's, or the other way.

    Parameters
    ----------
    image : DataArray or path
        The map to resample, such as an effect or its variance. It has no `time` dimension.
    template : DataArray or path
        An image on the template's grid.
    transform : path, (4, 4) array, or list of those, optional
        It takes a point of the template to the same place in the recording. An array is over
        NIfTI's x, y and z in mm, and docs/templates.md lists the formats of files. In a list, the
        transform nearest the template comes first. By default the images' own affines place them.
    invert_transform : bool or list of bool
        Whether the transform, or each in the list, runs from the recording to the template instead.
    affine_name : str, optional
        The name of an affine that confusius stored in the recording's `affines`, such as
        "world_to_brain". The recording is put in that space before any other transform.
    interpolation : {"linear", "nearest"}, optional
        By default "nearest" for an image of whole numbers, and otherwise "linear".
    recording : DataArray or path, optional
        The run that the map was computed from. Its mean image is checked against the template, and
        a poor match gets a warning.
    to_recording : bool
        If true, `image` is in the template's space, as an atlas is, and is resampled to the grid of
        `recording`, which must then be given.

    Returns
    -------
    DataArray
        The map on the template's grid, with NaN where it does not reach. With `to_recording`, it is
        on the recording's grid.

    Examples
    --------
    Bring a simulated image that is shifted by three voxels back onto its template.

    >>> import pandas as pd
    >>> import xarray as xr
    >>> from fusiglm import apply_transform, estimate_transform, simulate_run
    >>> run = simulate_run(pd.DataFrame({"onset": [10], "duration": [5]}), {}, shape=(48, 64))
    >>> template = run.mean("time", keep_attrs=True)
    >>> shifted = template.roll(i=3)
    >>> aligned = apply_transform(shifted, template, estimate_transform(shifted, template))
    >>> [round(float(xr.corr(image, template)), 1) for image in (shifted, aligned)]
    [0.6, 1.0]
    """
    spec = ResampleSpec.check(
        {
            "invert_transform": invert_transform,
            "affine_name": affine_name,
            "interpolation": interpolation,
            "to_recording": to_recording,
        }
    )
    given, reference = Image.of(image), Image.of(template, "template")
    array = load_map(image) if given.array is None else given.array
    if "time" in array.dims:
        raise InputError("image has a time dimension. Fit the run on its own grid, and give maps.")
    if recording is None and to_recording:
        raise InputError("to_recording needs the recording. Give it.")
    own = given if recording is None else Image.of(recording, "recording")
    registration = Registration.of(reference, own, transform, spec)
    check_registration(
        registration, None if recording is None else anatomy_of(recording, "recording")[1]
    )
    about = {key: array.attrs[key] for key in _KEPT if key in array.attrs}
    if to_recording:
        layout, values = _layout(own), carrying.to_recording(given, registration, interpolation)
    else:
        maps = array.transpose(..., *given.grid.dims).values.reshape(-1, given.grid.size)
        maps = maps[:, own.grid.index_into(given.grid, (own.source, given.source))]
        found, layout = carrying.to_template(maps, registration, interpolation), _layout(reference)
        values = in_grid_order(found.grid.on_whole(found.values), reference.grid)
        about["independent_share"] = found.independent_share
        values = values if "contrast_dim" in array.dims else values[0]
    result = layout.wrap(values, "value").rename(array.name)
    placed = {key: value for key, value in result.attrs.items() if key not in _KEPT}
    result.attrs = placed | about
    return result
