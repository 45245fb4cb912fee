"""The one reader of recordings, and of maps and masks, whatever their format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.errors import InputError, naming, warn
from fusiglm.io.bids_names import LABELLED, SCAN, split_extension
from fusiglm.io.images.edges import ENDS, EdgeGrid, read_square, write_square
from fusiglm.io.images.frames import Recording, Timing
from fusiglm.io.images.grid import VOXEL_AXES, Grid, pick
from fusiglm.io.images.iconeus import open_scan
from fusiglm.io.tables.tables import read_table, side_by_side, write_table
from fusiglm.io.text import PathLike, absolute, file_size, json_bytes, write_atomically

IMAGES = (".nii.gz", ".nii", ".img", ".hdr", ".img.gz", ".hdr.gz")
TABLES = (".tsv", ".csv", ".txt", ".xlsx")

_EXACT_IN_FLOAT32 = 2**24


def extension_of(path: Path) -> str:
    extension = split_extension(path.name)[1]
    if extension == ".xls":
        raise InputError(f"{path}: Excel's old .xls format is not read. Save it as .xlsx or CSV.")
    if extension not in (*IMAGES, *LABELLED, *TABLES, SCAN):
        file_size(path)
        raise InputError(
            f"{path}: the format {extension!r} is not read directly. Give NIfTI, Analyze, Zarr, "
            "NetCDF, .scan or a table of traces. MATLAB, NumPy and HDF5 arrays go through "
            "`fusiglm convert`, or in a study, through the model's [recordings]."
        )
    return extension


def _open_traces(path: Path) -> Recording:
    table = read_table(path, ("time",)).without_comments()
    times = table.seconds("time")
    names = [name for name in table.columns if name != table.time_column("time")]
    if not names or len(table) < 2:
        raise table.error("traces need a time column, a column per region and a row per frame.")
    data = np.column_stack([table.numbers(name) for name in names])
    for name in np.array(names)[(np.diff(data, axis=0) == 1).all(axis=0)]:
        warn(f"{path.name}: the column {str(name)!r} counts frames, but is fitted. Remove it.")
    timing = Timing(times[None], source=f"the time column of {path.name}", has_unit=False)
    return Recording.of_array(str(path), Grid.of_regions(names), timing, data)


def open_recording(path: PathLike) -> Recording:
    """Open a recording, reading no more than its header and timing."""
    path = absolute(path)
    extension = extension_of(path)
    if extension in TABLES:
        return _open_traces(path)
    if extension in IMAGES:
        from fusiglm.io.images.nifti import open_image

        return open_image(path, timed=True)
    if extension == SCAN:
        return open_scan(path)[0]
    from fusiglm.io.images.labelled import open_store

    with naming(path):
        return open_store(path)[1]


def write_traces(stem: Path, traces: Recording) -> Path:
    """Write region traces as TSV or, if one time column cannot describe them, as NetCDF."""
    regions = traces.grid.regions or []
    if traces.n_clocks == 1 and not any(name.lower().startswith("time") for name in regions):
        columns = dict(zip(regions, traces.matrix().T, strict=True))
        return write_table(stem.with_suffix(".tsv"), {"time": traces.clocks()[0].times} | columns)
    from fusiglm.io.images.lazy import as_dataarray

    as_dataarray(traces).to_netcdf(stem.with_suffix(".nc"), engine="h5netcdf")
    return stem.with_suffix(".nc")


def write_frames(stem: Path, recording: Recording) -> list[Path]:
    """Write a recording as NIfTI with a sidecar or, if those cannot describe it, as NetCDF."""
    grid, path = recording.grid, stem.with_suffix(".nii")
    if grid.regions:
        return [write_traces(stem, recording)]
    if recording.n_clocks > 1 or grid.dims != VOXEL_AXES or grid.suffix not in IMAGES:
        from fusiglm.io.images.labelled import write_array
        from fusiglm.io.images.lazy import as_dataarray

        return [write_array(stem.with_suffix(".nc"), as_dataarray(recording))]
    from fusiglm.io.images.nifti import write_recording

    clock, chunks = recording.clocks()[0], (frames for _, frames in recording.chunks())
    write_recording(path, chunks, recording.n_frames, recording.dtype, grid, clock.step)
    timing = json_bytes({"VolumeTiming": clock.times.tolist()})
    return [path, write_atomically(stem.with_suffix(".json"), timing)]


def _open_untimed(path: Path) -> Recording:
    """Open a NIfTI, Analyze or .scan file, which may be a single image."""
    if extension_of(path) == SCAN:
        return open_scan(path, timed=False)[0]
    from fusiglm.io.images.nifti import open_image

    return open_image(path, timed=False)


def read_extent(path: Path) -> tuple[Grid, int]:
    """Return a file's grid, and how many frames it has, which is one for a single image."""
    extension = extension_of(path)
    if extension in TABLES:
        return Grid.of_regions([]), open_recording(path).n_frames
    if extension in (*IMAGES, SCAN):
        image = _open_untimed(path)
        return image.grid, image.n_frames
    from fusiglm.io.images.labelled import grid_of, open_array

    with naming(path), open_array(path, timed=False) as array:
        return grid_of(array, ("time", "contrast_dim")), int(array.sizes.get("time", 1))


def read_grid(path: PathLike) -> Grid:
    """Return the grid of a recording or a map, from its header."""
    path = absolute(path)
    return Grid.of_regions([]) if extension_of(path) in TABLES else read_extent(path)[0]


def _read_as_stored(path: PathLike) -> tuple[Array, Grid]:
    path = absolute(path)
    extension = extension_of(path)
    if extension in TABLES:
        table = read_table(path, ("region", ENDS[0]))
        if next(iter(table.columns), None) == ENDS[0]:
            return read_square(table)
        regions = [name or "" for name in table.text("region")]
        if len(set(regions)) < len(regions) or len(table.columns) < 2:
            raise table.error("a map needs one row per region, and a column of values.")
        values = [table.numbers(name) for name in table.columns if name != "region"]
        return np.array(values), Grid.of_regions(regions)
    if extension in (*IMAGES, SCAN):
        image = _open_untimed(path)
        return image.read(0, image.n_frames), image.grid
    from fusiglm.io.images.labelled import grid_of, open_array

    with naming(path), open_array(path, timed=False) as array:
        grid = grid_of(array, ("time", "contrast_dim"))
        return array.transpose(..., *grid.dims).values.reshape(-1, grid.size), grid


def read_volumes(path: PathLike) -> tuple[Floats, Grid]:
    """Return the `(volumes, voxels)` values of a map file, and their grid."""
    volumes, grid = _read_as_stored(path)
    return volumes.astype(np.float64), grid


def read_image(path: PathLike) -> tuple[Array, Grid]:
    """Return one map in the type that it is stored in, which matters for a whole template."""
    volumes, grid = _read_as_stored(path)
    if len(volumes) != 1:
        raise InputError(
            f"{path}: expected one map, but it holds {len(volumes)}. Give a single one."
        )
    return volumes[0], grid


def read_map(path: PathLike) -> tuple[Floats, Grid]:
    values, grid = read_image(path)
    return values.astype(np.float64), grid


def read_map_on(path: PathLike, grid: Grid, owner: object) -> Floats:
    """Read a map that must lie on the grid of `owner`."""
    values, own = read_image(path)
    return pick(values, grid.index_into(own, (owner, path)))


def as_mask(values: Array, source: object) -> Flags:
    mask = np.nan_to_num(values) != 0
    if not mask.any():
        raise InputError(f"{source}: the mask holds no voxel. Mark voxels with a nonzero value.")
    return np.asarray(mask)


def read_mask(path: PathLike, grid: Grid, owner: object) -> Flags:
    return as_mask(read_map_on(path, grid, owner), path)


def read_kind(path: Path) -> dict[str, str]:
    """Return what `write_map` was told of a map's kind."""
    extension, words = extension_of(path), []
    if extension in IMAGES:
        from fusiglm.io.images.nifti import read_description

        words = read_description(path).split()
    elif extension in LABELLED:
        from fusiglm.io.images.labelled import open_array

        with open_array(path, timed=False) as array:
            words = str(array.attrs.get("description", "")).split()
    named = dict(zip(("long_name", "stat_type", "effect_measure"), words[1:], strict=False))
    return named if words[:1] == ["fusiglm"] else {}


def fitting_type(values: Array, name: str | None) -> type:
    """Return float32, unless it would lose small p-values or change large labels."""
    large = values[np.abs(values) > _EXACT_IN_FLOAT32]
    with np.errstate(over="ignore", invalid="ignore"):
        are_labels = not np.any(large % 1) and np.any(large.astype(np.float32) != large)
    return np.float64 if name == "pvalue" or are_labels else np.float32


def write_map(
    path: Path,
    values: Array,
    grid: Grid,
    name: str,
    dtype: type = np.float32,
    kind: str = "",
    dof: Sequence[float] = (),
    *,
    fill: float = np.nan,
) -> Path:
    """Write `(voxels,)` or `(rows, voxels)` values in the format of the path's extension.

    `kind` is the output type, the test and any measure, such as "zscore F" or "effect t height".
    `dof` are those of a t or F map.
    `fill` is the value of a template's voxels that the grid does not cover.
    """
    description = f"fusiglm {kind}"
    extension, volumes = split_extension(path.name)[1], np.atleast_2d(values)
    if isinstance(grid, EdgeGrid):
        return write_square(path, volumes, grid)
    if extension == ".tsv":
        names = [name] if len(volumes) == 1 else [f"{name}_{k + 1}" for k in range(len(volumes))]
        return write_table(path, {"region": grid.regions} | dict(zip(names, volumes, strict=True)))
    with np.errstate(over="ignore"):
        volumes = volumes.astype(dtype)
    if extension in IMAGES:
        from fusiglm.io.images.nifti import write_image

        intent = kind.partition(" ")[2] if name == "statistic" else name
        return write_image(path, volumes, grid, description, (intent, dof), fill=fill)
    from fusiglm.io.images.labelled import labelled_volumes, write_array

    array = labelled_volumes(volumes, grid).rename(name).assign_attrs(description=description)
    return write_array(path, array[0] if len(volumes) == 1 else array)


def write_stack(stem: Path, volumes: Array, grid: Grid, axis: str, labels: Array) -> Path:
    """Write `(volumes, voxels)` values along an `axis` of evenly spaced labels, in any format."""
    path, volumes = stem.with_name(stem.name + grid.suffix), volumes.astype(np.float32)
    if grid.regions is not None:
        columns = dict(zip(grid.regions, volumes.T, strict=True))
        return write_table(path, side_by_side({axis: labels}, columns, keeps_names="second"))
    if grid.suffix in IMAGES:
        from fusiglm.io.images.nifti import write_image

        return write_image(path, volumes, grid, times=labels if axis == "delay" else None)
    from fusiglm.io.images.labelled import labelled_volumes, write_array

    array = labelled_volumes(volumes, grid, axis).rename("effect")
    return write_array(path, array.assign_coords({axis: labels}))
