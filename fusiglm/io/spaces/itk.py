"""What the parameters of ITK's transforms mean, turned from its coordinates into NIfTI's.

A linear one takes x to M (x - centre) + centre + translation. The centre is its fixed parameters.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError
from fusiglm.core.space.transforms import LPS, Affine, Chain, Link, Warp
from fusiglm.io.spaces.itk_files import Entry

_MATRICES = (
    "AffineTransform",
    "MatrixOffsetTransformBase",
    "FixedCenterOfRotationAffineTransform",
    "Rigid3DTransform",
)
_SPLINE, _FIELD = "BSplineTransform", "DisplacementFieldTransform"


def _turn(axis: int, angle: float) -> Floats:
    matrix, plane = np.eye(3), [(axis + 1) % 3, (axis + 2) % 3]
    matrix[np.ix_(plane, plane)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return matrix


def _euler(angles: Floats, fixed: Floats) -> Floats:
    x, y, z = (_turn(axis, angle) for axis, angle in enumerate(angles))
    return z @ y @ x if fixed[3:].any() else z @ x @ y


def _versor(vector: Floats) -> Floats:
    """Return the rotation of the unit quaternion whose imaginary part is given."""
    length = float(np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector / max(length, 1.0))
    return np.eye(3) + 2 * np.sqrt(max(1 - length**2, 0.0)) * cross + 2 * cross @ cross


def _skewed(p: Floats) -> Floats:
    skews = np.zeros((3, 3))
    skews[~np.eye(3, dtype=bool)] = p[9:]
    return _versor(p[:3]) + np.diag(p[6:9] - 1) + skews


def _composed(p: Floats) -> Floats:
    skews = np.eye(3)
    skews[np.triu_indices(3, 1)] = p[9:]
    return _versor(p[:3]) @ np.diag(p[6:9]) @ skews


# For each class: how many parameters it has, where its translation starts, and its matrix.
_LINEAR: dict[str, tuple[int, int, Callable[[Floats, Floats], Floats]]] = {
    "Euler2DTransform": (3, 1, lambda p, _: _turn(2, p[0])[:2, :2]),
    "Rigid2DTransform": (3, 1, lambda p, _: _turn(2, p[0])[:2, :2]),
    "Similarity2DTransform": (4, 2, lambda p, _: p[0] * _turn(2, p[1])[:2, :2]),
    "Euler3DTransform": (6, 3, lambda p, fixed: _euler(p[:3], fixed)),
    "VersorTransform": (3, 3, lambda p, _: _versor(p)),
    "VersorRigid3DTransform": (6, 3, lambda p, _: _versor(p[:3])),
    "Similarity3DTransform": (7, 3, lambda p, _: p[6] * _versor(p[:3])),
    "ScaleVersor3DTransform": (9, 3, lambda p, _: _versor(p[:3]) + np.diag(p[6:] - 1)),
    "ScaleSkewVersor3DTransform": (15, 3, lambda p, _: _skewed(p)),
    "ComposeScaleSkewVersor3DTransform": (12, 3, lambda p, _: _composed(p)),
}


def _form(entry: Entry) -> tuple[int, int, Callable[[Floats, Floats], Floats]]:
    n = entry.n_dims
    any_size = dict.fromkeys(_MATRICES, (n * n + n, n * n, lambda p, _: p[: n * n].reshape(n, n)))
    any_size["IdentityTransform"] = (0, 0, lambda *_: np.eye(n))
    any_size["TranslationTransform"] = (n, 0, lambda *_: np.eye(n))
    any_size["ScaleTransform"] = (n, n, lambda p, _: np.diag(p))
    if entry.kind not in any_size | _LINEAR:
        raise InputError(
            f"ITK's {entry.kind} is not read. Export it as an AffineTransform or as a "
            "displacement field."
        )
    return (any_size | _LINEAR)[entry.kind]


def _incomplete(entry: Entry) -> InputError:
    return InputError(
        f"its {entry.kind} has {entry.parameters.size} parameters and {entry.fixed.size} fixed "
        "ones, which cannot be right. Is it truncated? Export it again."
    )


def _linear(entry: Entry) -> Affine:
    (count, start, matrix_of), n = _form(entry), entry.n_dims
    has_centre = entry.kind not in ("IdentityTransform", "TranslationTransform")
    if entry.parameters.size != count or (has_centre and entry.fixed.size < n):
        raise _incomplete(entry)
    matrix, affine = matrix_of(entry.parameters, entry.fixed), np.eye(4)
    centre = entry.fixed[:n] if has_centre else np.zeros(n)
    translation = entry.parameters[start : start + n] if start < count else 0.0
    affine[:n, :n], affine[:n, 3] = matrix, translation + centre - matrix @ centre
    return Affine(LPS @ affine @ LPS)


def field_of(shifts: Floats, affine: Floats, *, is_spline: bool = False) -> Warp:
    """Return the warp of `(2 or 3, k, j, i)` shifts in ITK's directions, on a NIfTI affine."""
    whole = np.zeros((3, *shifts.shape[1:]))
    whole[: len(shifts)] = shifts
    whole[:2] *= -1
    if len(shifts) == 2:
        # No z moves a point off the one plane.
        affine = affine.copy()
        affine[2], affine[:, 2] = 0.0, 0.0
        affine[2, 2] = 1e9
    return Warp(whole, affine, is_spline)


def _warp(entry: Entry) -> Warp:
    n, fixed, affine = entry.n_dims, entry.fixed, np.eye(4)
    if fixed.size != n * (n + 3) or entry.parameters.size != n * fixed[:n].prod():
        raise _incomplete(entry)
    affine[:n, :n] = fixed[3 * n :].reshape(n, n) * fixed[2 * n : 3 * n]
    affine[:n, 3] = fixed[n : 2 * n]
    shape = (1, *fixed[:n].astype(int)[::-1])[-3:]
    if entry.kind == _SPLINE:
        return field_of(entry.parameters.reshape(n, *shape), LPS @ affine, is_spline=True)
    return field_of(np.moveaxis(entry.parameters.reshape(*shape, n), -1, 0), LPS @ affine)


def chain_of(entries: Sequence[Entry]) -> Chain:
    parts = [entry for entry in entries if entry.kind != "CompositeTransform"]
    if not parts:
        raise InputError("it holds no transform. Export it again; a composite, as .h5 or .tfm.")
    if len(parts) > 1 and entries[0].kind != "CompositeTransform":
        raise InputError(
            f"it lists {len(parts)} separate transforms, as for the frames of a run. Give one, "
            "or a composite."
        )
    if not all(np.isfinite(np.hstack([e.parameters, e.fixed])).all() for e in parts):
        raise InputError("some of its numbers are not finite. Repeat the registration.")
    # A composite applies its last entry first.
    links: list[Link] = [
        _warp(entry) if entry.kind in (_SPLINE, _FIELD) else _linear(entry) for entry in parts[::-1]
    ]
    return Chain(tuple(links), all(entry.n_dims == 2 for entry in parts), is_itk=True)


def affine_text(matrix: Floats) -> str:
    """Return ITK's text for a 4 by 4 in NIfTI's coordinates."""
    own = LPS @ matrix @ LPS + 0.0
    numbers = " ".join(f"{number:.10g}" for number in (*own[:3, :3].ravel(), *own[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
