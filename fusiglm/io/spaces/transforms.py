"""The one reader of transforms, whatever their format."""

import io
import re
import struct
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, naming, warn
from fusiglm.core.space.transforms import Affine, Chain, Warp
from fusiglm.io.bids_names import split_extension, with_extension
from fusiglm.io.images.grid import MM_PER_UNIT, Grid, swap_axes
from fusiglm.io.spaces import itk, itk_files
from fusiglm.io.spaces.itk_headers import itk_affine
from fusiglm.io.text import PathLike, absolute, file_size, read_json, read_text, write_atomically

_FORMATS = "Give a file of ITK or ANTs, a displacement field, or 4 rows of 4 numbers."
_SPLINE, _FIELD = "bspline_transform", "displacement_field_transform"  # in confusius's sidecars
# FLIRT ends each of its sixteen numbers with two spaces.
_FLIRT = re.compile(r"(?:(?:\S+  ){4}\r?\n){4}\s*")


def check_invertible(matrices: Floats, what: str) -> None:
    if not np.isfinite(matrices).all():
        raise InputError(f"some numbers of {what} are not finite. Export it again.")
    if (np.linalg.matrix_rank(matrices[..., :3, :3]) < 3).any():
        raise InputError(
            f"{what} flattens space, so it has no inverse. Give every axis a size, a slice's "
            "thickness included."
        )


def checked_matrix(values: ArrayLike) -> Floats:
    matrix = np.array(values, dtype=np.float64)
    if matrix.shape[-2:] != (4, 4):
        raise InputError(f"the matrix has the shape {matrix.shape}. {_FORMATS}")
    if not np.allclose(matrix[..., 3, :], [0, 0, 0, 1], rtol=0, atol=1e-6):
        is_turned = np.allclose(matrix[..., 3], [0, 0, 0, 1], rtol=0, atol=1e-6)
        remedy = "It is made for rows of points: transpose it." if is_turned else _FORMATS
        raise InputError(f"the matrix's last row is not 0 0 0 1. {remedy}")
    matrix[..., 3, :] = [0, 0, 0, 1]
    check_invertible(matrix, "the matrix")
    return matrix


def matrix_chain(values: ArrayLike) -> Chain:
    if (matrix := checked_matrix(values)).ndim != 2:
        raise InputError(f"it holds {len(matrix)} matrices. Give one.")
    return Chain.of_matrix(matrix)


def _plain_matrix(text: str) -> Chain:
    lines = filter(None, (re.split("[#%]", line)[0].strip() for line in text.splitlines()))
    rows = [re.sub(r"[\[\]\"]", " ", line).strip(" \t,;") for line in lines]
    cells = [re.split(r"[\s;]+", row) for row in rows if row]
    # Commas are decimal marks only if the numbers stand apart without them.
    if all(len(row) == 4 and not any(cell.endswith(",") for cell in row) for row in cells):
        cells = [[cell.replace(",", ".") for cell in row] for row in cells]
    else:
        cells = [re.split(r"[\s;,]+", row) for row in rows if row]
    if [len(row) for row in cells] != [4] * 4:
        raise InputError(f"this is no transform that is read. {_FORMATS}")
    return matrix_chain([[float(cell.replace("\u2212", "-")) for cell in row] for row in cells])


def _of_confusius(shifts: Floats, grid: Grid, about: dict[str, Any]) -> Chain:
    """Its shifts are along z, y and x. A B-spline may be followed by the affine it started from."""
    if len(shifts) != 3 or about.get("order", 3) != 3:
        raise InputError(
            "only confusius's cubic B-splines and fields of three components are read. Save it as "
            "a displacement field, with its sample_displacement_field_like."
        )
    affine = np.r_[np.reshape(grid.affines_mm(), (3, 4)), np.eye(4)[3:]]  # type: ignore[arg-type]
    warp = Warp(shifts[::-1] * MM_PER_UNIT[grid.unit], affine, about["type"] == _SPLINE)
    start = about.get("ConfUSIusAffines", {}).get("bspline_initialization")
    if start is None or not warp.is_spline:
        return Chain((warp,))
    return Chain((warp, Affine(swap_axes(checked_matrix(start)))))


def _nifti_field(path: Path) -> Chain:
    from fusiglm.io.images.nifti import read_vectors

    shifts, grid, intent = read_vectors(path)
    if not np.isfinite(shifts).all():
        raise InputError("some of its displacements are not finite. Repeat the registration.")
    sidecar = with_extension(path, ".json")
    about = read_json(sidecar) if sidecar.is_file() else {}
    if about.get("type") in (_SPLINE, _FIELD):
        return _of_confusius(shifts, grid, about)
    if intent == "none":
        warn(
            f"{path.name} does not say that it is a field of ITK or ANTs, but was read as one. If "
            "confusius saved it, put its .json beside it."
        )
    if intent == "displacement vector" and len(shifts) == 3:
        # NIfTI's own code for a field has its own directions; ITK's "vector" has ITK's.
        shifts[:2] *= -1
    return Chain((itk.field_of(shifts, itk_affine(grid)),), len(shifts) == 2, is_itk=True)


def _read(path: Path) -> Chain:
    extension = split_extension(path.name)[1]
    if extension in (".nii", ".nii.gz"):
        return _nifti_field(path)
    if path.is_dir():
        raise InputError(f"this is a folder. {_FORMATS}")
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"MATLAB"):
        raise InputError(
            "this is a MATLAB file. If it is a Transf.mat, `fusiglm convert` turns it into a "
            "transform that is read."
        )
    if start.startswith(b"\x93NUMPY"):
        return matrix_chain(np.load(path, mmap_mode="r", allow_pickle=False))
    if h5py.is_hdf5(path):
        return itk.chain_of(itk_files.hdf5_entries(path))
    if b"\0" in start[:4] and itk_files.is_itk_matlab(start):
        return itk.chain_of(itk_files.matlab_entries(path))
    text = read_text(path)
    if itk_files.is_itk_text(text):
        return itk.chain_of(itk_files.text_entries(text))
    if extension == ".mat" or _FLIRT.fullmatch(text):
        raise InputError(
            "this is a matrix as FSL writes it, which is not in world coordinates. Convert it to "
            "ITK's form, as c3d_affine_tool does. If it is a plain 4 by 4, name it .txt, and leave "
            "no spaces at the ends of its lines."
        )
    return _plain_matrix(text)


def read_transform(path: PathLike) -> Chain:
    path = absolute(path)
    file_size(path)
    with naming(path):
        try:
            chain = _read(path)
        except InputError:
            raise
        except (
            ValueError,
            TypeError,
            AttributeError,
            KeyError,
            IndexError,
            OSError,
            struct.error,
        ) as error:
            raise InputError(
                f"this is no readable transform, or it is truncated ({error}). {_FORMATS}"
            ) from None
        check_invertible(chain.matrix, "the transform")
        for link in chain.links:
            if isinstance(link, Warp):
                scaled = link.affine / np.maximum(np.abs(link.affine).max(axis=0), 1e-300)
                check_invertible(scaled, "the field's grid")
    return chain


def write_matrix(path: Path, matrix: Floats) -> Path:
    text = io.StringIO()
    about = "From the template's world to the recording's, in NIfTI's x, y and z, in mm."
    np.savetxt(text, matrix + 0.0, "%.12g", header=about)
    return write_atomically(path, text.getvalue().encode())
