"""The entries of ITK's transform files: text, MATLAB v4 and HDF5."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError
from fusiglm.io.text import read_bytes

_KIND = re.compile(r"(\w+?)_(?:double|float)_([23])_\2")
_MATLAB_HEADER = 20


@dataclass(frozen=True)
class Entry:
    kind: str  # ITK's class, such as AffineTransform
    n_dims: int
    parameters: Floats
    fixed: Floats

    @classmethod
    def of(cls, name: str, parameters: object, fixed: object) -> "Entry":
        if not (found := _KIND.fullmatch(name.strip("\0 "))):
            raise InputError(f"{name[:80]!r} is no 2-D or 3-D transform of ITK. Export it again.")
        arrays = (np.asarray(values, np.float64).ravel() for values in (parameters, fixed))
        return cls(found[1], int(found[2]), *arrays)


def is_itk_text(text: str) -> bool:
    return bool(re.search(r"^\s*Transform\s*:", text, re.M))


def text_entries(text: str) -> list[Entry]:
    entries = []
    for block in re.split(r"^\s*Transform\s*:", text, flags=re.M)[1:]:
        name, *lines = block.splitlines() or [""]
        fields = {key.strip(): rest for key, _, rest in (line.partition(":") for line in lines)}
        numbers = [fields.get(key, "").split() for key in ("Parameters", "FixedParameters")]
        entries.append(Entry.of(name, *([float(word) for word in words] for words in numbers)))
    return entries


def is_itk_matlab(start: bytes) -> bool:
    """Say whether a file starts with a v4 variable that is named as a transform."""
    return bool(_KIND.match(start[_MATLAB_HEADER:].decode("latin-1")))


def matlab_entries(path: Path) -> list[Entry]:
    """Read the variables in order. SciPy would keep only the last of those named "fixed"."""
    raw, position, variables = read_bytes(path, limits.TRANSFORM_BYTES), 0, []
    order = "<" if struct.unpack_from("<I", raw)[0] < 1000 else ">"
    while position < len(raw):
        code, rows, columns, _, length = struct.unpack_from(f"{order}5I", raw, position)
        position += _MATLAB_HEADER + length
        dtype = np.dtype(order + ("f4" if code // 10 % 10 else "f8"))
        values = np.frombuffer(raw, dtype, rows * columns, position)
        variables.append((raw[position - length : position].decode("latin-1"), values))
        position += values.nbytes
    pairs = zip(variables[::2], variables[1::2], strict=True)
    return [Entry.of(name, parameters, fixed) for (name, parameters), (_, fixed) in pairs]


def _stored_numbers(group: h5py.Group, name: str) -> Floats:
    # ITK misspelt these names until version 4.12.
    dataset = group.get(f"Transform{name}", group.get(f"Tranform{name}"))
    if dataset is None:
        return np.empty(0)
    if dataset.size * 8 > limits.TRANSFORM_BYTES:
        raise InputError(f"it claims {dataset.size} parameters, over the limit. Check the file.")
    return np.asarray(dataset[()])


def hdf5_entries(path: Path) -> list[Entry]:
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        if "TransformGroup" not in file:
            raise InputError(
                "this HDF5 file holds no transform of ITK. If it is a Transf.mat, `fusiglm "
                "convert` turns it into one that is read."
            )
        groups = [file["TransformGroup"][name] for name in sorted(file["TransformGroup"], key=int)]
        return [
            Entry.of(
                np.ravel(group["TransformType"].asstr()[()])[0],
                _stored_numbers(group, "Parameters"),
                _stored_numbers(group, "FixedParameters"),
            )
            for group in groups
        ]
