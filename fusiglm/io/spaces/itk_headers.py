"""Where ITK takes a NIfTI image to lie, which is not always where nibabel does."""

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.space.transforms import LPS
from fusiglm.io.images.grid import MM_PER_UNIT, Grid

_SCANNER = 1  # NIfTI's code for the scanner's own coordinates


def _directions(affine: Floats) -> Floats:
    return np.asarray(affine[:3, :3] / np.maximum(np.linalg.norm(affine[:3, :3], axis=0), 1e-300))


def itk_affine(grid: Grid) -> Floats:
    """Return ITK's affine of a grid's first pose, in NIfTI's coordinates and in mm."""
    forms, own = grid.nifti, np.reshape(grid.affine or (), (-1, 4, 4))[0]
    qform, code = np.array(forms.get("qform", own)), forms.get("sform_code", _SCANNER)
    is_square = np.allclose(_directions(own).T @ _directions(own), np.eye(3), atol=1e-4)
    if "qform" in forms:
        chosen = own if is_square and code == _SCANNER else qform
    else:
        chosen = own if code else LPS
    affine = np.array(chosen)
    affine[:3, :3] = _directions(chosen) * forms.get(
        "pixdim", np.linalg.norm(qform[:3, :3], axis=0)
    )
    affine[:3] *= MM_PER_UNIT[grid.unit]
    return affine


def in_two_dimensions(affine: Floats, *, keeps_direction: bool) -> Floats:
    """Return ITK's affine of a slice that is read as 2-D: at z = 0, and without its direction.

    Only a file that is itself 2-D keeps that.
    """
    flat = affine.copy()
    if not keeps_direction:
        flat[:3, :3] = LPS[:3, :3] * np.linalg.norm(affine[:3, :3], axis=0)
    flat[2], flat[:, 2] = np.eye(4)[2], np.eye(4)[2]
    return flat
