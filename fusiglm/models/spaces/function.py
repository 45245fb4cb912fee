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
_KEPT = ("long_name", "stat_type", "design_variance", "cmap", "units")


def _layout(image: Image) -> Template:
    if image.array is not None:
        return Template.of([image.array], image.source)
    coords, attrs = grid_labels(image.grid)
    blank = np.broadcast_to(np.nan, image.grid.shape)
    return Template.of([xr.DataArray(blank, coords, image.grid.dims, attrs=attrs)], image.source)


def estimate_transform(recording: Any, template: Any, *, registration: str = "rigid") -> Floats:
    """Register a recording's vessels to a template's. A poor or ambiguous fit gets a warning.

    Parameters
    ----------
    recording : DataArray or path
        A run in power or dB, or its mean image: a slice, a volume or several poses.
    template : DataArray or path
        An image of vessels. A slice's plane is found in a volume.
    registration : {"rigid", "affine"}

    Returns
    -------
    (4, 4) ndarray
        It takes a point of the template to the same place in the recording, over NIfTI's x, y and
        z in mm, as `apply_transform` takes it.
    """
    spec = RegistrationSpec.check({"registration": registration})
    anatomy, reference = anatomy_of(recording, "recording"), Image.of(template, "template")
    return register(*anatomy, reference, spec.registration).matrix


def build_template(
    recordings: Sequence[Any], subjects: Sequence[str] | None = None, *, registration: str = "rigid"
) -> xr.DataArray:
    """Align some recordings with each other, and average their vessels.

    Parameters
    ----------
    recordings : list of DataArray or path
        Runs in power or dB, or their mean images, in any order.
    subjects : list of str, optional
        Whose each is, so that every animal counts once. By default each is another's.
    registration : {"rigid", "affine"}

    Returns
    -------
    DataArray over (k, j, i)
        The template, at the animals' mean position, and zero where none reaches. Different planes
        of the brain lie apart in it, with a warning.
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
    """Return a map on a template's grid, NaN where the map does not reach.

    Parameters
    ----------
    image, template : DataArray or path
    transform : path, (4, 4) array, or list of those, optional
        It takes a point of the template to the same place in the recording. An array is over
        NIfTI's x, y and z, in mm. Without any, the images' affines are used.
    invert_transform : bool or list of bool
        Whether each was made the other way round.
    affine_name : str, optional
        One of confusius's `affines`, such as "world_to_brain", in whose space the recording is.
    interpolation : {"linear", "nearest"}, optional
        By default "nearest" for whole numbers, and otherwise "linear".
    recording : DataArray or path, optional
        The run that the map is of. Its mean image is checked against the template.
    to_recording : bool
        Carry an image of the template's space, such as an atlas, onto `recording` instead.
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
