"""NIfTI and Analyze images: frames read in order without seeking, and maps written."""

import logging
import math
import os
import zlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip, isal_zlib

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.errors import InputError
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.frames import Recording, check_size
from fusiglm.io.images.grid import MM_PER_UNIT, VOXEL_AXES, Grid
from fusiglm.io.images.sidecar import HeaderTiming, read_timing
from fusiglm.io.images.sparse import gzip_sparse
from fusiglm.io.stamps import is_settled, stamp
from fusiglm.io.text import file_size, replacing, write_atomically

_DAMAGE: tuple[Any, ...] = (OSError, EOFError, zlib.error, isal_zlib.error)
# NIfTI's name for what each kind of map holds, and how many parameters that takes.
_INTENTS = {"t": ("t test", 1), "F": ("f test", 2), "effect": ("estimate", 0)}
_INTENTS |= dict.fromkeys(("z", "zscore"), ("z score", 0))
_INTENTS |= dict.fromkeys(("p", "pvalue"), ("p value", 0))
_CIFTI = (".dtseries.nii", ".ptseries.nii", ".dscalar.nii", ".pscalar.nii", ".dlabel.nii")
# At levels 1 and 2, ISA-L's bytes now and then depend on where its state lies in memory.
_LEVEL = 3
# Deflate cannot shrink anything by more than this.
_BEST_COMPRESSION = 1032


class _Voxels:
    """The data part of an image file."""

    def __init__(self, proxy: Any, n_frames: int, size: int) -> None:
        self.path, self.offset = Path(proxy.file_like), int(proxy.offset)
        self.stored, self.n_frames, self.size = np.dtype(proxy.dtype), n_frames, size
        self.slope, self.intercept = float(proxy.slope), float(proxy.inter)
        self.scaled = (self.slope, self.intercept) != (1.0, 0.0)
        self.dtype = np.dtype(np.float64) if self.scaled else self.stored.newbyteorder("=")
        self.compressed = self.path.suffix.lower() == ".gz"
        self.end = self.offset + n_frames * size * self.stored.itemsize
        self.stream: Any = None

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        if self.stream is not None:
            self.stream.close()
            self.stream = None

    def damaged(self) -> InputError:
        return InputError(
            f"{self.path}: the file is truncated or damaged: it does not hold the {self.end} bytes "
            "that its header claims. Copy or export it again."
        )

    def check_complete(self) -> None:
        size = file_size(self.path)
        if self.end > size * (_BEST_COMPRESSION if self.compressed else 1):
            raise self.damaged()
        if self.compressed:
            with self.path.open("rb") as file:
                file.seek(-4, os.SEEK_END)
                stated = int.from_bytes(file.read(), "little")
            # The trailer gives the length, unless the file is cut short or was written in parts.
            if stated != self.end % 2**32:
                self.read(self.n_frames - 1, self.n_frames)

    def read(self, start: int, stop: int) -> Array:
        frames = np.empty((stop - start, self.size), self.stored)
        buffer, position = frames.reshape(-1).view(np.uint8), start * self.size * frames.itemsize
        try:
            if self.stream is None:
                self.stream = igzip.open(self.path) if self.compressed else self.path.open("rb")
            self.stream.seek(self.offset + position)
            # GzipFile's own readinto inflates into a new bytes object, and then copies that.
            if getattr(self.stream, "_buffer", self.stream).readinto(buffer) != buffer.size:
                raise EOFError
            if stop == self.n_frames:
                # Gzip compares its checksum only at the end.
                while self.stream.read(2**16):
                    pass
                self.close()
        except _DAMAGE:
            self.close()
            raise self.damaged() from None
        if self.scaled:
            return frames.astype(np.float64) * self.slope + self.intercept
        return frames.astype(self.dtype, copy=False)

    def identity(self) -> Hashable | None:
        found = stamp(self.path)
        layout = (self.offset, self.stored.str, self.n_frames, self.size)
        scale = (self.slope, self.intercept)
        return (self.path, *found, *layout, *scale) if is_settled(found) else None

    def mapped(self) -> Array:
        return np.memmap(self.path, self.stored, "r", self.offset, (self.n_frames, self.size))


def _surface(path: Path) -> InputError:
    return InputError(
        f"{path}: this is CIFTI, which is not read. Give the volume as NIfTI, or the parcels' "
        "signals as a table of traces."
    )


def _load_header(path: Path) -> Any:
    file_size(path)
    logger = logging.getLogger("nibabel.global")
    logger.disabled, before = True, logger.disabled
    try:
        image: Any = nibabel.load(path)
        image.dataobj.offset  # noqa: B018 - only NIfTI and Analyze have one
    except Exception as error:  # nibabel fails in many ways on a damaged header.
        if path.name.lower().endswith(_CIFTI):
            raise _surface(path) from None
        raise InputError(
            f"{path}: this is not a readable NIfTI or Analyze image, or it is truncated "
            f"({' '.join(str(error).split())}). Copy or export it again."
        ) from None
    finally:
        logger.disabled = before
    if isinstance(image, nibabel.Cifti2Image):
        raise _surface(path)
    return image


def _geometry(path: Path, image: Any, shape: tuple[int, ...]) -> tuple[Grid, HeaderTiming]:
    header, forms, units, slice_axis = image.header, {}, ("unknown", "unknown"), "k"
    try:
        if isinstance(header, nibabel.Nifti1Header):
            forms = {name: int(header[name]) for name in ("qform_code", "sform_code")}
            forms |= {"qform": header.get_qform().tolist()} if forms["qform_code"] else {}
            sizes, lengths = header["pixdim"][1:4], np.linalg.norm(image.affine[:3, :3], axis=0)
            # ITK takes its spacing from these, whatever the sform says.
            if "qform" not in forms and not np.allclose(sizes, lengths, rtol=1e-4):
                forms |= (
                    {"pixdim": sizes.tolist()} if np.isfinite(sizes).all() and lengths.all() else {}
                )
            units = header.get_xyzt_units()
            along = header.get_dim_info()[2]
            slice_axis = "k" if along is None else "ijk"[along]
        if not np.isfinite(image.affine).all():
            raise ValueError("the affine is not finite")
    except (KeyError, ValueError, nibabel.spatialimages.HeaderDataError) as error:
        raise InputError(f"{path}: the header is damaged ({error}). Export it again.") from None
    unit = units[0] if units[0] in MM_PER_UNIT else "unknown"
    grid = Grid(VOXEL_AXES, shape[::-1], image.affine.tolist(), unit, forms)
    # The shortest decimal that gives this float32 is the number that was meant.
    step, offset = float(str(header["pixdim"][4])), float(header["toffset"]) if forms else 0.0
    return grid, HeaderTiming(step, units[1], slice_axis, offset)


def open_image(path: Path, *, timed: bool) -> Recording:
    """Open an image whose fourth axis, if it has one, counts frames."""
    image = _load_header(path)
    shape = (*(int(length) for length in image.shape), 1, 1, 1)
    if math.prod(shape[4:]) != 1:
        raise InputError(
            f"{path}: the image has shape {image.shape}, but NIfTI's axes are x, y, z and time. "
            "Save one pose per file, or use Zarr or NetCDF."
        )
    check_size(path, shape[3], shape[:3], image.get_data_dtype())
    grid, header = _geometry(path, image, shape[:3])
    voxels = _Voxels(image.dataobj, shape[3], grid.size)
    voxels.check_complete()
    mappable = not voxels.compressed and voxels.dtype == voxels.stored and not voxels.scaled
    aligned = voxels.offset % voxels.stored.itemsize == 0
    direct = voxels.mapped if mappable and aligned else None
    recording = Recording(str(path), grid, shape[3], voxels.dtype, None, voxels.read, direct)
    if not timed:
        return recording
    if shape[3] < 2:
        raise InputError(
            f"{path}: the image has shape {image.shape} and so no time axis. "
            "Save it as (x, y, z, time), with z of length one for a single slice."
        )
    timing = read_timing(path, header, shape[3], grid)
    return replace(recording, timing=timing, identity=voxels.identity())


def read_vectors(path: Path) -> tuple[Floats, Grid, str]:
    """Return a field's `(components, k, j, i)` vectors, its grid and its intent."""
    image = _load_header(path)
    shape = tuple(int(length) for length in image.shape)
    if shape[3:] not in ((1, 3), (1, 2)) or (shape[4] == 2 and shape[2] > 1):
        raise InputError(
            f"{path}: the image has shape {shape}, but a displacement field of ITK or ANTs has "
            "(x, y, z, 1, 3). Give one; FSL's and SPM's fields must be converted."
        )
    check_size(path, shape[4], shape[:3], image.get_data_dtype())
    grid = _geometry(path, image, shape[:3])[0]
    voxels = _Voxels(image.dataobj, shape[4], grid.size)
    voxels.check_complete()
    vectors = voxels.read(0, shape[4]).astype(np.float64).reshape(-1, *grid.shape)
    return vectors, grid, image.header.get_intent()[0]


def _make_header(grid: Grid, shape: tuple[int, ...], dtype: Any) -> Any:
    """Return a fresh header with the grid's geometry, for data of shape (i, j, k, ...)."""
    header: Any = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    affine = np.eye(4) if grid.affine is None else np.array(grid.affine)
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_xyzt_units(grid.unit)
    header.set_sform(affine, grid.nifti.get("sform_code", 2))
    qform = np.array(grid.nifti.get("qform", affine))
    if np.linalg.matrix_rank(qform) == 4:
        header.set_qform(qform, grid.nifti.get("qform_code", 0))
    else:
        # A slice of no thickness has no qform, which is what would set the sizes.
        header["pixdim"][1:4] = np.linalg.norm(affine[:3, :3], axis=0)
    header["pixdim"][1:4] = grid.nifti.get("pixdim", header["pixdim"][1:4])
    header.set_data_offset(header.single_vox_offset)
    return header


def _header_bytes(header: Any) -> bytes:
    return bytes(header.binaryblock.ljust(header.get_data_offset(), b"\0"))


def read_scale(path: Path) -> float:
    """Return the step between the values that a file can hold, if it has a scale factor."""
    return abs(float(_load_header(path).dataobj.slope))


def count_dimensions(path: Path) -> int:
    return len(_load_header(path).shape)


def read_description(path: Path) -> str:
    return str(_load_header(path).header["descrip"].item().decode("ascii", "replace"))


def write_image(
    path: Path,
    volumes: Array,
    grid: Grid,
    description: str = "",
    intent: tuple[str, Sequence[float]] = ("", ()),
    times: Floats | None = None,
    fill: float = np.nan,
) -> Path:
    """Write `(volumes, voxels)` values. The same values always give the same bytes.

    `intent` is what they are, with any degrees of freedom. `times` are the volumes', evenly spaced.
    `fill` is the value of a template's voxels that the grid does not cover.
    """
    whole = grid.whole if isinstance(grid, CoveredGrid) else grid
    shape = whole.image_shape[::-1]
    count = len(volumes) * whole.size // math.prod(shape)
    header = _make_header(whole, (*shape, count) if count > 1 else shape, volumes.dtype)
    header["descrip"] = description
    code, n_parameters = _INTENTS.get(intent[0], ("none", 0))
    if len(intent[1]) == n_parameters:
        header.set_intent(code, intent[1])
    if times is not None and times.size > 1:
        header.set_xyzt_units(grid.unit, "sec")
        header["toffset"], header["pixdim"][4] = times[0], times[1] - times[0]
    if isinstance(grid, CoveredGrid):
        packed = gzip_sparse(_header_bytes(header), grid.voxels, volumes, whole.size, fill, _LEVEL)
        return write_atomically(path, packed)
    content = b"".join([_header_bytes(header), *(grid.as_images(v).tobytes() for v in volumes)])
    if path.suffix.lower() == ".gz":
        content = igzip.compress(content, compresslevel=_LEVEL, mtime=0)
    return write_atomically(path, content)


def write_recording(
    path: Path, chunks: Iterable[Array], n_frames: int, dtype: Any, grid: Grid, step: float
) -> None:
    """Write chunks of (time, k, j, i) frames that are `step` seconds apart."""
    header = _make_header(grid, (*grid.shape[::-1], n_frames), dtype)
    header.set_xyzt_units(grid.unit, "sec")
    header["pixdim"][4] = step
    with replacing(path) as partial, partial.open("wb") as raw:
        compressed = path.suffix.lower() == ".gz"
        with igzip.IGzipFile("", "wb", _LEVEL, raw, mtime=0) if compressed else raw as file:
            file.write(_header_bytes(header))
            for frames in chunks:
                file.write(np.ascontiguousarray(frames, dtype).reshape(-1).view(np.uint8).data)
