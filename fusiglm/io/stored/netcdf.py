"""Versioned NetCDF files: named arrays, and metadata as one JSON attribute."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.core.errors import InputError
from fusiglm.io.text import check_format, file_size, replacing

Variable: TypeAlias = tuple[tuple[str, ...], Array]

# Version 2 adds to first-level files a summary of the design, the allowance for a learned response,
# the common weights of the "auto" noise model, and the pieces and compared effects of a contrast.
# To a group's fit it adds the design's terms, variance groups, and several effects per animal.
# A run's fit also has its correlations and seed maps, and a contrast Fisher's z.
# Both may hold only the voxels of a template that are covered.
# Version 3 adds heights and times to peak to a run's fit, and to both what their effects measure.
# Both may be of the edges between regions.
FORMAT_VERSION = 3
# How netCDF-4 marks, in HDF5, a dimension that has no coordinate.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable.{:10d}"


class _Target(io.BufferedRandom):
    """A file that keeps a write error until it is closed, since HDF5 can crash after one."""

    error: OSError | None = None

    def _guarded(self, name: str, *arguments: Any) -> Any:
        try:
            return 0 if self.error else getattr(super(), name)(*arguments)
        except OSError as error:
            self.error = error
            return 0

    def write(self, data: Any) -> Any:
        return self._guarded("write", data)

    def seek(self, offset: int, whence: int = 0) -> Any:
        return self._guarded("seek", offset, whence)

    def truncate(self, size: int | None = None) -> Any:
        return self._guarded("truncate", size)

    def flush(self) -> None:
        self._guarded("flush")

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.error:
            raise self.error


def _add_dimension(file: Any, name: str, length: int, labels: list[Any] | None) -> None:
    if labels is None:
        file.create_dataset(name, (length,), ">f4").make_scale(_BARE_DIMENSION.format(length))
    else:
        text = bool(labels) and isinstance(labels[0], str)
        values = np.array(labels, dtype=h5py.string_dtype() if text else None)
        file.create_dataset(name, data=values).make_scale(name)


def _add_variable(file: Any, name: str, values: Array) -> Any:
    """Store a large array that has one unknown value, as a plain map's dof are, in no room."""
    if values.size > 2**16 and not np.isfinite(first := values.flat[0]):
        if (np.isnan(values) if np.isnan(first) else values == first).all():
            return file.create_dataset(name, values.shape, values.dtype, fillvalue=first)
    return file.create_dataset(name, data=values)


def write_netcdf(
    path: Path,
    kind: str,
    variables: Mapping[str, Variable],
    labels: Mapping[str, list[Any]],
    metadata: Mapping[str, Any],
    version: int,
) -> Path:
    """Write netCDF-4 through h5py, which takes a tenth of h5netcdf's time on small files."""
    with (
        replacing(path) as partial,
        _Target(io.FileIO(partial, "w+")) as raw,
        h5py.File(raw, "w") as file,
    ):
        file.attrs["format"], file.attrs["format_version"] = f"fusiglm-{kind}", version
        file.attrs["metadata"] = json.dumps(metadata)
        for name, (dims, values) in variables.items():
            dataset = _add_variable(file, name, values)
            for axis, dim in enumerate(dims):
                if dim not in file:
                    _add_dimension(file, dim, values.shape[axis], labels.get(dim))
                dataset.dims[axis].attach_scale(file[dim])
    return path


def is_stored(path: Path, kind: str) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with _open(path) as file:
        return bool(file.attrs.get("format") == f"fusiglm-{kind}")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    file_size(path)
    try:
        # Through a file object HDF5 takes no lock, which cluster file systems often refuse.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        raise InputError(
            f"{path}: this is not a complete fusiglm file ({error}). Compute it again."
        ) from None


@contextmanager
def read_netcdf(path: Path, kind: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield a file's arrays by name, and its metadata."""
    with _open(path) as file:
        version = file.attrs.get("format_version")
        found = {"format": file.attrs.get("format"), "format_version": np.asarray(version).tolist()}
        check_format(path, found, kind, FORMAT_VERSION)
        yield file, json.loads(file.attrs["metadata"])
