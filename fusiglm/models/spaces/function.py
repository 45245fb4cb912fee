"""`apply_transform`: a map carried between a recording and a template, as a labelled array."""

from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.errors import InputError
from fusiglm.io.images.dataarrays import load_map
from fusiglm.io.images.labelled import grid_labels, recording_of
from fusiglm.io.images.recordings import open_recording
from fusiglm.models.arrays.template import Template
from fusiglm.models.spaces import carrying
from fusiglm.models.spaces.checking import check_registration, early_mean
from fusiglm.models.spaces.images import Image, in_grid_order
from fusiglm.models.spaces.registration import Registration
from fusiglm.specs.settings import ResampleSpec

# What a map's attributes say of the map itself, and not of its place.
_KEPT = ("long_name", "stat_type", "design_variance", "cmap", "units")


def _layout(image: Image) -> Template:
    if image.array is not None:
        return Template.of([image.array], image.source)
    coords, attrs = grid_labels(image.grid)
    blank = np.broadcast_to(np.nan, image.grid.shape)
    return Template.of([xr.DataArray(blank, coords, image.grid.dims, attrs=attrs)], image.source)


def _anatomy(recording: Image) -> Any:
    if recording.array is None:
        return early_mean(open_recording(recording.source))
    if "time" in recording.array.dims:
        return early_mean(recording_of(recording.array, recording.source))
    return recording.values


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
    check_registration(registration, None if recording is None else _anatomy(own))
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
