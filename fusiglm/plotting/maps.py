"""A map over an image of the brain."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.dataarrays import load_map
from fusiglm.io.text import PathLike
from fusiglm.models.arrays.template import Template
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.plotting.axes import colours_of, draw
from fusiglm.report.drawing.colours import COOL_TO_WARM, ColourScale
from fusiglm.report.maps import Underlay, region_marks, threshold_scale
from fusiglm.specs.settings import RegionSpec


def _scale(
    values: Floats, label: str, vmin: float | None, vmax: float | None, cmap: Any
) -> ColourScale | None:
    shown = values[np.nan_to_num(values) != 0]
    if not shown.size or (vmin is None and vmax is None and cmap is None):
        return threshold_scale(values, label)
    largest = float(np.abs(shown).max())
    if vmin is None and cmap is None:
        return ColourScale.beyond(np.abs(shown).min(), vmax or largest, shown, label)
    high = largest if vmax is None else vmax
    low = vmin if vmin is not None else -high if shown.min() < 0 else 0.0
    if low >= high:
        raise InputError(f"the colours would run from {low:g} to {high:g}. Check vmin and vmax.")
    usual = COOL_TO_WARM if low < 0 else COOL_TO_WARM[4:]
    return ColourScale.between(low, high, usual if cmap is None else colours_of(cmap), label)


def plot_map(
    stat_map: Any,
    background: Any = None,
    *,
    ax: Any = None,
    label: str = "z",
    threshold: float = 0.0,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: Any = None,
    mask: Any = None,
    regions: Any = None,
    region_names: PathLike | None = None,
) -> Any:
    """Draw a map over a mean image in dB, upright by its affine.

    Zero and NaN voxels are transparent. A volume is drawn as a mosaic of up to 24 slices.

    Parameters
    ----------
    stat_map : DataArray or path
        One map, such as a thresholded z map or an effect.
    background : DataArray or path, optional
        A mean image, a template or a recording, on the map's grid.
    ax : Axes, optional
        Where to draw. By default a new figure.
    label : str
        That of the colour bar. Left at "z", it is the map's kind if that is known.
    threshold : float
        Voxels whose absolute value is below this are transparent too.
    vmin, vmax : float, optional
        The values at the ends of the colours. By default `vmax` is the largest absolute value, and
        `vmin` is `-vmax`, or zero if nothing is negative.
    cmap : str or Colormap, optional
        A colour map of Matplotlib's. By default positive values are warm and negative ones cool,
        from the smallest that is shown.
    mask : DataArray or path, optional
        Only voxels where this is not zero are drawn. Give the thresholded z map to show an effect
        where it is significant.
    regions : DataArray or path, optional
        A label image on the map's grid, whose borders are drawn.
    region_names : path, optional
        Its table of names. If they end in -L and -R, the sides are marked.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> from fusiglm.plotting import plot_map
    >>> z = xr.DataArray(np.random.default_rng(0).normal(size=(1, 20, 30)), dims=("k", "j", "i"))
    >>> ax = plot_map(z, threshold=2, vmax=4, cmap="coolwarm")
    >>> ax.images[0].get_array().shape
    (20, 30, 3)
    """
    if isinstance(stat_map, str | os.PathLike):
        stat_map = load_map(stat_map)
    if not isinstance(stat_map, xr.DataArray):
        raise InputError("plot_map takes one map, as a DataArray or the path of its file.")
    template = Template.of([stat_map], "stat_map")
    if template.grid.names:
        raise InputError("regions have no image. Use plot_forest for them, or plot_matrix.")
    values = template.flatten(stat_map, "stat_map")
    values[np.abs(values) < threshold] = 0
    if mask is not None:
        values[np.isfinite(values) & (np.nan_to_num(template.flatten(mask, "mask")) == 0)] = 0
    if "time" in getattr(background, "dims", ()):
        background = background.mean("time", keep_attrs=True)
    under = values * np.nan if background is None else template.flatten(background, "background")
    underlay = Underlay.of(values, under, template.grid)
    if regions is not None:
        found = Atlas.of(regions, region_names, None, RegionSpec()).on(template.grid, "stat_map")
        shown = replace(found, labels=found.labels[underlay.mosaic.voxels])
        underlay.marks.extend(region_marks(underlay.mosaic, shown))
    if label == "z" and (kind := stat_map.attrs.get("long_name", "zscore")) != "zscore":
        label = kind
    return draw(underlay.panel(values, _scale(values, label, vmin, vmax, cmap)), ax)
