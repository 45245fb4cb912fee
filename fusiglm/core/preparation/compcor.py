"""CompCor: the principal components of noisy voxels (Behzadi et al., 2007, NeuroImage 37:90).

The voxels of highest variance are often those that respond, and a component that holds their
response gives every other voxel a false one. So the components are those of the task's residuals.

Residuals lack whatever part of the noise happens to resemble the task. Left at that, a fit would
lose the noise from its variance and keep it in its effect, and p-values would be too small. That
part has the component's own spatial pattern, so it is found by regressing the task's maps on those
patterns, robustly against the voxels that respond, and is put back.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.errors import InputError
from fusiglm.core.noise.cosines import to_cosines
from fusiglm.core.numerics.basis import orthonormalise
from fusiglm.core.numerics.tails import SD_PER_MAD

# What is put back must be no larger than noise would be this often; otherwise it is a response.
_PLAUSIBLE = 1e-4
_SPECTRUM_WIDTH = 41


def _residuals(values: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Return the residuals and the coefficients, both in units of the residuals' spread."""
    coefficients = vectors.T @ values
    left = values - vectors @ coefficients
    spread = np.maximum(left.std(axis=0), np.finfo(float).tiny)
    return left / spread, coefficients / spread


def _leading(values: Floats, count: int) -> Floats:
    if values.shape[1] < values.shape[0]:
        leading = values @ np.linalg.eigh(values.T @ values)[1][:, ::-1][:, :count]
    else:
        leading = np.linalg.eigh(values @ values.T)[1][:, ::-1][:, :count]
    return np.asarray(leading / np.linalg.norm(leading, axis=0))


def _robust_fit(patterns: Floats, maps: Floats) -> Floats:
    """Regress `(voxels, maps)` on `(voxels, patterns)`, without the voxels that fit badly."""
    weights = np.ones(len(maps))
    for attempt in range(30):
        root = np.sqrt(weights)[:, None]
        slopes = np.linalg.lstsq(root * patterns, root * maps)[0]
        errors = maps - patterns @ slopes
        errors /= np.maximum(SD_PER_MAD * np.median(np.abs(errors), axis=0), 1e-12)
        distance = np.abs(errors).max(axis=1)
        # Least absolute errors give the start that Tukey's biweight needs.
        weights = (
            1 / np.maximum(distance, 0.5)
            if attempt < 20
            else np.maximum(1 - (distance / 5) ** 2, 0) ** 2
        )
    return np.asarray(slopes)


def _is_noise(part: Floats, component: Floats, task: Floats) -> bool:
    """Say whether a component's own spectrum could give it so large a part along the task."""
    power = ndimage.uniform_filter1d(to_cosines(component) ** 2, _SPECTRUM_WIDTH)
    cosines = to_cosines(task)
    # The task has taken its share of the power at its own frequencies.
    power /= np.maximum(1 - ndimage.uniform_filter1d(np.sum(cosines**2, 1), _SPECTRUM_WIDTH), 0.1)
    squares = part @ np.linalg.lstsq(cosines.T @ (power[:, None] * cosines), part)[0]
    return bool(special.fdtrc(part.size, _SPECTRUM_WIDTH / 2, squares / part.size) > _PLAUSIBLE)


def principal_signals(
    noisy: Floats,
    kept: Flags,
    count: int,
    task: Sequence[Floats] = (),
    others: Floats | None = None,
) -> Floats:
    """Return the components of `(frames, voxels)`; censored frames get zero.

    The columns `task` span the responses, and `others` are then voxels from all over the image.
    """
    vectors = np.linalg.qr(np.vander(np.flatnonzero(kept) / kept.size, 2))[0]
    if task:
        columns = np.column_stack(task)[kept]
        columns -= vectors @ (vectors.T @ columns)
        vectors = np.c_[vectors, orthonormalise(columns).vectors] if columns.any() else vectors
    if count > min(kept.sum() - vectors.shape[1], noisy.shape[1]):
        raise InputError(
            f"compcor asks for {count} components, but there are only {noisy.shape[1]} noise "
            f"voxels and {kept.sum()} frames. Ask for fewer, or use a larger noise mask."
        )
    leading, responses = _leading(_residuals(noisy[kept], vectors)[0], count), vectors[:, 2:]
    if responses.size and others is not None and others.shape[1] > 2 * count:
        left, maps = _residuals(others[kept], vectors)
        parts = _robust_fit(left.T @ leading, maps[2:].T)
        for component, part in zip(leading.T, parts, strict=True):
            if _is_noise(part, component, responses):
                component += responses @ part
    peaks = leading[np.argmax(np.abs(leading), axis=0), np.arange(count)]
    components = np.zeros((kept.size, count))
    components[kept] = leading * np.sign(peaks) / leading.std(axis=0)
    return components
