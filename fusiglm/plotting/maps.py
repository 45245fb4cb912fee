"""A map over an image of the brain."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, counted, notify
from fusiglm.io.bids_names import own_sidecar
from fusiglm.io.images.dataarrays import load_map
from fusiglm.io.text import PathLike, read_json
from fusiglm.models.arrays.template import Template
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.plotting.axes import colours_of, draw
from fusiglm.report.drawing.colours import ColourScale
from fusiglm.report.maps import Underlay, region_marks
from fusiglm.specs.settings import RegionSpec

# Values under this share of the largest are near zero.
_FAINT = 0.15
# A map with more than this share of its voxels other than zero has not been thresholded.
_DENSE = 0.95


def _units(path: Path) -> str | None:
    sidecar = own_sidecar(path)
    return read_json(sidecar).get("Units") if sidecar else None


def _open(stat_map: Any) -> tuple[xr.DataArray, str]:
    """Return a map, and what its values are. An array that does not say is taken to be of z."""
    kind, units = "zscore", None
    if isinstance(stat_map, str | os.PathLike):
        stat_map, kind, units = load_map(stat_map), "", _units(Path(stat_map))
    if not isinstance(stat_map, xr.DataArray):
        raise InputError("plot_map takes one map, as a DataArray or the path of its file.")
    if "contrast_dim" in stat_map.dims:
        raise InputError(
            f"this holds {stat_map.sizes['contrast_dim']} maps, such as delays or the rows of an F "
            "contrast. Choose one, as in load_map(path)[0]."
        )
    kind = stat_map.attrs.get("long_name", kind)
    return stat_map, "z" if kind == "zscore" else units if kind == "effect" and units else kind


def _hide_other_sign(values: Floats, vmin: float | None, vmax: float | None) -> None:
    """The end of a scale of increases must not stand for a decrease, or the other way round."""
    hidden = (values < 0) & (vmin is not None and vmin >= 0)
    hidden |= (values > 0) & (vmax is not None and vmax <= 0)
    if hidden.any():
        notify(f"the colours' limits leave out {counted(hidden.sum(), 'voxel')} of the other sign.")
        values[hidden] = 0


def _scale(
    shown: Floats, label: str, vmin: float | None, vmax: float | None, cmap: Any, *, is_cut: bool
) -> ColourScale:
    sizes, is_signed = np.abs(shown), bool(shown.min() < 0)
    high = float(sizes.max()) if vmax is None else vmax
    low = vmin if vmin is not None else (-high or float(shown.min())) if is_signed else 0.0
    if low >= high:
        raise InputError(f"the colours would run from {low:g} to {high:g}. Check vmin and vmax.")
    if cmap is not None:
        scale = ColourScale.between(low, high, colours_of(cmap), label)
    elif is_cut and vmin is None and sizes.min() <= high:
        scale = ColourScale.beyond(sizes.min(), high, shown, label)
    else:
        scale = ColourScale.about_zero(low, high, label)
    return replace(scale, clipped=(bool(shown.min() < low), bool(shown.max() > high)))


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
        That of the colour bar. Left at "z", it is the map's kind or its units.
    threshold : float
        Voxels whose absolute value is below this are transparent too.
    vmin, vmax : float, optional
        The values at the ends of the colours. By default `vmax` is the largest absolute value, and
        `vmin` is `-vmax`, or zero if nothing is negative. If both limits have one sign, voxels of
        the other sign are not drawn.
    cmap : str or Colormap, optional
        A colour map of Matplotlib's. By default positive values are warm and negative ones cool,
        and values near zero fade out.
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
    stat_map, kind = _open(stat_map)
    template = Template.of([stat_map], "stat_map")
    if template.grid.names:
        raise InputError("regions have no image. Use plot_forest for them, or plot_matrix.")
    values = template.flatten(stat_map, "stat_map")
    values[np.abs(values) < threshold] = 0
    if mask is not None:
        values[np.isfinite(values) & (np.nan_to_num(template.flatten(mask, "mask")) == 0)] = 0
    _hide_other_sign(values, vmin, vmax)
    if "time" in getattr(background, "dims", ()):
        background = background.mean("time", keep_attrs=True)
    under = values * np.nan if background is None else template.flatten(background, "background")
    underlay = Underlay.of(values, under, template.grid)
    if regions is not None:
        found = Atlas.of(regions, region_names, None, RegionSpec()).on(template.grid, "stat_map")
        shown = replace(found, labels=found.labels[underlay.mosaic.voxels])
        underlay.marks.extend(region_marks(underlay.mosaic, shown))
    if not (shown := values[np.nan_to_num(values) != 0]).size:
        return draw(underlay.panel(values, None), ax)
    is_dense = shown.size > _DENSE * np.isfinite(values).sum()
    label, is_cut = kind if label == "z" else label, kind == "z" and not is_dense
    scale = _scale(shown, label, vmin, vmax, cmap, is_cut=is_cut)
    opacity = None
    if cmap is None and is_dense and shown.min() < 0:
        # The values near zero of a map that has no threshold would hide the vessels.
        opacity = np.minimum(np.abs(values) / (_FAINT * np.abs(scale.limits).max()), 1) ** 2
    return draw(underlay.panel(values, scale, opacity), ax)
