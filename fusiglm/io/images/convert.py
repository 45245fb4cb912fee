"""Arrays in MATLAB, NumPy and HDF5 files, converted to NIfTI with a sidecar."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.core.errors import InputError, notify, suggest
from fusiglm.io.bids_names import split_extension, with_extension
from fusiglm.io.images.frames import IN_MEMORY_BYTES, check_size
from fusiglm.io.images.grid import VOXEL_AXES, Grid
from fusiglm.io.images.nifti import write_image, write_recording
from fusiglm.io.text import file_size, json_bytes, write_atomically
from fusiglm.specs.rig import RecordingsSpec

_REST = 60.0
_MOST_ELEMENTS, _DEEPEST = 100, 8  # of a cell or struct array, and of those within each other


@dataclass(frozen=True)
class Variable:
    """An array with its axes in the order that its own program shows them."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], Array]

    @classmethod
    def of(cls, array: Any, *, reverse: bool = False) -> "Variable":
        if reverse:
            return cls(array.shape[::-1], array.dtype, lambda key: array[key[::-1]].T)
        return cls(array.shape, array.dtype, lambda key: array[key])


def _matlab_fields(prefix: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names or value.dtype == object:
        for index, item in enumerate(value.ravel(order="F")[:_MOST_ELEMENTS], start=1):
            place = prefix if value.size == 1 else f"{prefix}({index})"
            fields = {f"{place}.{n}": item[n] for n in value.dtype.names or ()} or {place: item}
            for name, content in fields.items():
                yield from _matlab_fields(name, content)
    elif value.dtype.kind in "buifc":
        yield prefix, Variable.of(value)


def _matlab_items(name: str, item: Any, depth: int = 0) -> Iterator[tuple[str, Variable]]:
    """Yield the arrays in a variable of a v7.3 file, under the names that v5 would give them."""
    if depth > _DEEPEST:
        return
    if isinstance(item, h5py.Group):
        for field, content in item.items():
            # In a struct array, each field is a bare list of references, one for each element.
            if _has_references(content) and "MATLAB_class" not in content.attrs:
                for place, each in _elements(name, content):
                    yield from _matlab_items(f"{place}.{field}", each, depth + 1)
            else:
                yield from _matlab_items(f"{name}.{field}", content, depth + 1)
    elif _has_references(item):
        for place, each in _elements(name, item):
            yield from _matlab_items(place, each, depth + 1)
    elif item.shape and item.attrs.get("MATLAB_class") != b"char":
        if not item.attrs.get("MATLAB_empty"):
            # MATLAB stores its arrays with their axes reversed.
            yield name, Variable.of(item, reverse=True)


def _has_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _elements(name: str, references: Any) -> Iterator[tuple[str, Any]]:
    for index, reference in enumerate(references[()].ravel()[:_MOST_ELEMENTS], start=1):
        yield name if references.size == 1 else f"{name}({index})", references.file[reference]


def _hdf5_variables(file: Any, from_matlab: bool) -> dict[str, Variable]:
    if from_matlab:
        variables = (pair for pair in file.items() if not pair[0].startswith("#"))
        return dict(found for pair in variables for found in _matlab_items(*pair))
    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#"):
            found[name] = Variable.of(item)

    file.visititems(visit)
    return found


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    file_size(path)
    with ExitStack() as opened:
        try:
            with path.open("rb") as raw:
                start = raw.read(6)
            if h5py.is_hdf5(path):
                file = opened.enter_context(h5py.File(path, "r"))
                found = _hdf5_variables(file, start == b"MATLAB")
            elif start == b"\x93NUMPY":
                found = {"array": Variable.of(np.load(path, mmap_mode="r", allow_pickle=False))}
            else:
                from scipy.io import loadmat

                stored = loadmat(path)
                found = dict(pair for item in stored.items() for pair in _matlab_fields(*item))
        except Exception as error:  # Each reader fails in its own way.
            raise InputError(
                f"{path}: this is not a readable MATLAB, .npy or HDF5 file of numbers, or it is "
                f"truncated ({error}). Export it again."
            ) from None
        yield found


def parse_axes(text: str, shape: tuple[int, ...], *, timed: bool = True) -> list[str]:
    words = re.sub("trials?", "n", text.lower()).replace("time", "t").replace(",", " ").split()
    axes = list("".join(words))
    if (
        len(axes) != len(shape)
        or len(set(axes)) < len(axes)
        or not ({"t"} <= set(axes) <= set("xyztn") if timed else set(axes) <= set("xyz"))
    ):
        raise InputError(
            f"--axes is {text!r}, but the array has shape {shape}. Name each of its axes once, in "
            "order, from x, y, z, t and trial; t goes with --rate."
        )
    return axes


def _grid(axes: list[str], shape: tuple[int, ...], voxel_size: Sequence[float]) -> Grid:
    named = [axis for axis in "xyz" if axis in axes]
    owners = {1: "xyz", 3: "xyz", len(named): named}.get(len(voxel_size))
    if owners is None or not all(0 < size < np.inf for size in voxel_size):
        raise InputError(
            "--voxel-size takes positive sizes in mm: one for all axes, or x, y and z."
        )
    sizes = dict(zip(owners, voxel_size, strict=False))
    if "z" not in sizes:
        notify(
            f"the slice's thickness was not given, and was taken to be {voxel_size[0]:g} mm. The "
            "clusters' volumes depend on it, so give it as the third voxel size."
        )
    affine = np.diag([*(sizes.get(axis, voxel_size[0]) for axis in "xyz"), 1.0])
    lengths = tuple(shape[axes.index(axis)] if axis in axes else 1 for axis in "zyx")
    return Grid(VOXEL_AXES, lengths, affine.tolist(), "mm")


def _trial_period(period: float | None, seconds: float) -> float:
    """By default trials start at round numbers, too far apart for a response to carry over."""
    if period is None:
        return 100.0 * math.ceil((seconds + _REST) / 100)
    if not seconds * (1 - 1e-6) <= period < np.inf:
        raise InputError(
            f"--trial-period is {period:g}, but a trial lasts {seconds:g} s. Give the seconds from "
            "the start of one trial to the start of the next."
        )
    return period


def refuse_to_replace(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(
                f"{path}: the file exists, and is not replaced. Remove it, or choose another name."
            )


def _chosen(source: Path, variables: dict[str, Variable], name: str, out: Path) -> Variable:
    name = name.lstrip("/")
    if name not in variables:
        raise InputError(f"{source}: there is no variable {name!r}. {suggest(name, variables)}")
    if split_extension(out.name)[1] not in (".nii", ".nii.gz"):
        raise InputError(f"{out}: the output must end in .nii.gz or .nii.")
    return variables[name]


def convert_image(
    source: Path,
    variables: dict[str, Variable],
    name: str,
    axes_text: str,
    voxel_size: Sequence[float],
    out: Path,
) -> None:
    """Write a variable that has no time axis, such as an atlas, as (x, y, z)."""
    variable = _chosen(source, variables, name, out)
    refuse_to_replace(out)
    axes = parse_axes(axes_text, variable.shape, timed=False)
    grid = _grid(axes, variable.shape, voxel_size)
    check_size(source, 1, grid.shape, variable.dtype)
    values = variable.read((slice(None),) * len(axes))
    values = values.transpose([axes.index(axis) for axis in "zyx" if axis in axes])
    dtype = np.promote_types(variable.dtype, np.float32).newbyteorder("=")
    write_image(out, values.astype(dtype).reshape(1, -1), grid)


@dataclass(frozen=True)
class Converted:
    sidecar: Path
    n_trials: int
    trial_period: float | None


def convert(
    source: Path,
    variables: dict[str, Variable],
    name: str,
    axes_text: str,
    rate: float,
    voxel_size: Sequence[float],
    out: Path,
    trial_period: float | None = None,
) -> Converted:
    """Write one variable as (x, y, z, time) with a sidecar. Trials follow each other in time."""
    variable = _chosen(source, variables, name, out)
    sidecar = with_extension(out, ".json")
    refuse_to_replace(out, sidecar)
    if not 0 < rate < np.inf:
        raise InputError(f"--rate is {rate}. Give the frames per second.")
    axes = parse_axes(axes_text, variable.shape)
    grid, n_frames = _grid(axes, variable.shape, voxel_size), variable.shape[axes.index("t")]
    n_trials = variable.shape[axes.index("n")] if "n" in axes else 1
    timing: dict[str, Any] = {"RepetitionTime": 1 / rate}
    if "n" in axes:
        trial_period = _trial_period(trial_period, n_frames / rate)
    elif trial_period is not None:
        raise InputError("--trial-period needs a trial axis. Name it in --axes, as in y,x,t,trial.")
    check_size(source, n_frames * n_trials, grid.shape, variable.dtype)
    if trial_period and n_trials > 1:
        times = np.arange(n_trials)[:, None] * trial_period + np.arange(n_frames) / rate
        timing = {"VolumeTiming": times.ravel().round(9).tolist()}
    dtype = np.promote_types(variable.dtype, np.float32).newbyteorder("=")
    count = max(IN_MEMORY_BYTES // 2 // (math.prod(grid.shape) * dtype.itemsize), 1)

    def chunks() -> Iterator[Array]:
        order = [axes.index(axis) for axis in "ntzyx" if axis in axes]
        for trial, start in itertools.product(range(n_trials), range(0, n_frames, count)):
            wanted = {"n": slice(trial, trial + 1), "t": slice(start, start + count)}
            frames = variable.read(tuple(wanted.get(axis, slice(None)) for axis in axes))
            yield frames.transpose(order)[0] if "n" in axes else frames.transpose(order)

    write_recording(out, chunks(), n_frames * n_trials, dtype, grid, 1 / rate)
    return Converted(write_atomically(sidecar, json_bytes(timing)), n_trials, trial_period)


def candidates_for_frames(variables: dict[str, Variable]) -> list[str]:
    """Return the arrays that could be a recording, the largest first."""
    deep = [name for name, each in variables.items() if sum(n > 1 for n in each.shape) >= 3]
    return sorted(deep or variables, key=lambda name: -math.prod(variables[name].shape))


def convert_as_stated(source: Path, spec: RecordingsSpec, out: Path) -> list[Path]:
    """Convert as the model file says. Return the image and its sidecar."""
    with open_variables(source) as variables:
        found = candidates_for_frames(variables)
        name = spec.variable or (found[0] if len(found) == 1 else None)
        if not (name and spec.axes and spec.rate and spec.voxel_size):
            stated = dict(spec) | {"variable": name, "trial_period": 0}
            held = "; ".join(f"{each} of shape {variables[each].shape}" for each in found[:6])
            raise InputError(
                f"{source}: it holds {held or 'no array'}. Give [recordings] "
                f"{', '.join(key for key, value in stated.items() if value is None)} in the model "
                "file, since these are never guessed. `fusiglm init` prints the lines."
            )
        settings = spec.axes, spec.rate, spec.voxel_size, out, spec.trial_period
        try:
            return [out, convert(source, variables, name, *settings).sidecar]
        except InputError as error:
            text = re.sub(r"--(\w+)-?(size|period)?", _as_key, str(error))
            raise InputError(f"{source}: {text.removeprefix(f'{source}: ')}") from None


def _as_key(flag: re.Match[str]) -> str:
    is_ours = flag[1] in ("axes", "rate", "voxel", "trial")
    return f"[recordings] {'_'.join(filter(None, flag.groups()))}" if is_ours else flag[0]
