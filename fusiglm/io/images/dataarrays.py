"""Recordings loaded as, and maps saved from, `xarray.DataArray`."""

from pathlib import Path

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import OUTPUT_TYPES
from fusiglm.core.errors import InputError, naming
from fusiglm.io.bids_names import LABELLED, split_extension
from fusiglm.io.images.edges import ENDS, EdgeGrid
from fusiglm.io.images.labelled import grid_of, labelled_volumes, open_store, recording_of
from fusiglm.io.images.lazy import as_dataarray
from fusiglm.io.images.recordings import (
    extension_of,
    fitting_type,
    open_recording,
    read_kind,
    read_volumes,
    write_map,
)
from fusiglm.io.images.sidecar import sidecar_affines
from fusiglm.io.text import PathLike, absolute


def load_recording(path: PathLike) -> xr.DataArray:
    """Open a recording. Its frames are read only when they are needed.

    Parameters
    ----------
    path : path
        A NIfTI or Analyze image, a Zarr or NetCDF store, Iconeus's .scan, or a table of traces with
        a `time` column. See docs/formats.md for where the frame times are taken from.

    Returns
    -------
    DataArray
        The frames, with their times in the `time` coordinate. NIfTI and Analyze images have the
        dimensions (time, k, j, i), which are the file's axes in reverse, and times in seconds. They
        also have a `slice_time` coordinate if slices have their own clocks. Zarr and NetCDF keep
        their dimensions, and a table of traces has (time, region).

    Examples
    --------
    >>> from fusiglm import load_recording, simulate_study
    >>> study = simulate_study("study", n_subjects=1, n_runs=1, n_frames=200, shape=(8, 10))
    >>> run = load_recording("study/sub-01/fusi/sub-01_task-whisker_run-01_pwd.nii.gz")
    >>> dict(run.sizes)
    {'time': 200, 'k': 1, 'j': 8, 'i': 10}
    >>> run["time"].values[:3].round(1)
    array([0. , 0.4, 0.8])
    """
    path = absolute(path)
    if extension_of(path) not in LABELLED:
        array, affines = as_dataarray(open_recording(path)), sidecar_affines(path)
        array.attrs |= {"affines": {n: np.array(m) for n, m in affines.items()}} if affines else {}
        return array
    with naming(path):
        array, recording = open_store(path)
        own = recording_of(array, str(path)).timing
    times = np.array([clock.times for clock in recording.clocks()])
    if own is not None and np.array_equal(own.times, times):
        return array
    timed = as_dataarray(recording).coords
    return array.assign_coords({n: timed[n].variable for n in ("time", "slice_time") if n in timed})


def edges_of(array: xr.DataArray) -> EdgeGrid | None:
    """Return the grid of matrices that have the same regions along both their dimensions."""
    if not set(ENDS) <= set(array.dims) or "time" in array.dims:
        return None
    rows, columns = (list(map(str, array[end].values)) for end in ENDS)
    return EdgeGrid.of(rows) if rows == columns and len(rows) > 1 else None


def as_matrices(values: Floats, grid: EdgeGrid) -> xr.DataArray:
    """Return `(rows, edges)` values as symmetric matrices."""
    coords = {end: list(grid.nodes) for end in ENDS}
    return xr.DataArray(grid.as_square(values), coords, ("contrast_dim", *ENDS))


def load_map(path: PathLike) -> xr.DataArray:
    """Read a map, a mask or a label image.

    Parameters
    ----------
    path : path
        A NIfTI or Analyze image, a Zarr or NetCDF store, or a table of regions or edges, such as a
        file that `save_map` or a workflow wrote.

    Returns
    -------
    DataArray
        The map, with the spatial dimensions that `load_recording` gives its recording. A
        connectivity matrix is over `region_a` and `region_b`. If an image holds several volumes,
        they lie along a first dimension `contrast_dim`.

    Examples
    --------
    Read the labels of the two regions that respond in a simulated study.

    >>> import numpy as np
    >>> from fusiglm import load_map, simulate_study
    >>> study = simulate_study("study", n_subjects=1, n_runs=1, n_frames=200, shape=(8, 10))
    >>> labels = load_map("study/derivatives/truth_dseg.nii.gz")
    >>> labels.dims, np.unique(labels).tolist()
    (('k', 'j', 'i'), [0.0, 1.0, 2.0])
    """
    volumes, grid = read_volumes(path)
    labelled = (
        as_matrices(volumes, grid)
        if isinstance(grid, EdgeGrid)
        else labelled_volumes(volumes, grid)
    )
    array = labelled.assign_attrs(read_kind(absolute(path)))
    return array[0] if len(volumes) == 1 else array


def _save_curve(curve: xr.DataArray, path: Path) -> Path:
    from fusiglm.io.images.nifti import write_image

    grid, delays = grid_of(curve, ("delay",)), curve["delay"].values.astype(np.float64)
    if grid.suffix != ".nii.gz" or not np.allclose(np.diff(delays, 2), 0, atol=1e-6):
        raise InputError(
            f"{path}: NIfTI needs a single affine and evenly spaced delays. Save this curve as .nc."
        )
    values = curve.transpose("delay", *grid.dims).values.reshape(-1, grid.size)
    return write_image(path, values.astype(np.float32), grid, times=delays)


def save_map(stat_map: xr.DataArray, path: PathLike) -> Path:
    """Save a map, in the format that the path's extension names.

    Values are stored as float32, unless the map is named "pvalue" or has whole numbers that float32
    would change.

    Parameters
    ----------
    stat_map : DataArray
        A map with no `time` dimension. In NIfTI, the rows of an F contrast's effect, or the `delay`
        of a response curve, become the fourth axis.
    path : path
        The file to write: NIfTI (.nii or .nii.gz) for an image with a single affine, a table (.tsv)
        for regions or a matrix, or NetCDF (.nc). An existing file is replaced.

    Returns
    -------
    Path
        The absolute path of the file.

    Examples
    --------
    Save the mean image of a simulated run, and read it back.

    >>> import pandas as pd
    >>> from fusiglm import load_map, save_map, simulate_run
    >>> run = simulate_run(pd.DataFrame({"onset": [10], "duration": [5]}), {}, shape=(8, 10))
    >>> mean = run.mean("time", keep_attrs=True)  # The attributes hold the affine.
    >>> path = save_map(mean, "mean.nii.gz")
    >>> bool((load_map(path) == mean).all())
    True
    """
    path = absolute(path)
    if not isinstance(stat_map, xr.DataArray):
        raise TypeError('save_map takes one DataArray. Of a response curve, give curve["effect"].')
    if "delay" in stat_map.dims and split_extension(path.name)[1] in (".nii", ".nii.gz"):
        return _save_curve(stat_map, path)
    if (edges := edges_of(stat_map)) and path.suffix.lower() == ".tsv":
        if others := set(stat_map.dims) - {"contrast_dim", *ENDS}:
            raise InputError(f"{path}: a table holds one matrix. Select one {others.pop()} first.")
        return write_map(
            path, edges.of_square(stat_map.transpose(..., *ENDS).values, path), edges, ""
        )
    grid = grid_of(stat_map, ("contrast_dim",))
    allowed = {".nii.gz": (".nii.gz", ".nii", ".nc"), ".tsv": (".tsv", ".nc"), ".nc": (".nc",)}
    if "time" in stat_map.dims:
        raise InputError(f"{path}: a map has no time dimension. Select or average a frame first.")
    if not path.name.lower().endswith(allowed[grid.suffix]):
        raise InputError(
            f"{path}: a map over {grid.dims} cannot be saved in this format (NIfTI needs a single "
            f"affine). Use {' or '.join(allowed[grid.suffix])}."
        )
    values = stat_map.transpose(..., *grid.dims).values.reshape(-1, grid.size)
    name = str(stat_map.name or "value")
    kind = ""
    if name in (*OUTPUT_TYPES, "correlation"):
        measure = stat_map.attrs.get("effect_measure", "") if name == "effect" else ""
        kind = f"{name} {stat_map.attrs.get('stat_type', 't' if measure else '')} {measure}".strip()
    return write_map(path, values, grid, name, fitting_type(values, name), kind)
