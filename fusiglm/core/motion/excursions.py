"""Brief departures from the slowly drifting position at rest, as signals for a design.

Correction leaves what is not rigid, which is about proportional to the displacement; and aliasing,
which is periodic in it (Grootoonk et al., 2000, NeuroImage 11:49). A direction counts only if the
movement along it is clear, since the error of an estimate holds a trace of the responses.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.motion.trace import Trace, is_clear

SIZE = "motion_size"
_DRIFT_SECONDS = 20.0  # the standard deviation of the window in which a drift is a straight line
_MOST_DIRECTIONS = 4
# In voxels: a smaller shift aliases in proportion to itself.
_LEAST_ALIASING = 0.1


def _local_lines(values: Array, weights: Floats, width: float) -> Floats:
    """Return the weighted local linear regression of `(frames, n)` values."""
    n_frames, reach = len(values), min(int(4 * width) + 1, len(values))
    lags, length = np.arange(reach, -reach - 1, -1) / width, fft.next_fast_len(n_frames + 2 * reach)
    spectrum = fft.rfft(np.c_[weights, weights[:, None] * values], length, axis=0)
    windows = fft.rfft(np.exp(-0.5 * lags**2) * lags ** np.arange(3)[:, None], length)

    def sums(power: int, columns: slice) -> Floats:
        whole = fft.irfft(spectrum[:, columns] * windows[power, :, None], length, axis=0)
        return np.asarray(whole[reach : reach + n_frames])

    s0, s1, s2 = (sums(power, slice(1)) for power in range(3))
    s2 = s2 + 1e-3 * s0
    return (s2 * sums(0, slice(1, None)) - s1 * sums(1, slice(1, None))) / (s0 * s2 - s1**2)


def _weights_of_rest(displacement: Floats, width: float) -> Floats:
    """Return weights that are small in the frames which are far from the drift."""
    weights = np.ones(len(displacement))
    for _ in range(12):
        distance = np.linalg.norm(displacement - _local_lines(displacement, weights, width), axis=1)
        weights = 1e-4 + 1 / (1 + (distance / max(2 * np.percentile(distance, 25), 1e-3)) ** 2)
    return weights


def movement_signals(traces: Sequence[Trace], step: float) -> dict[str, Floats]:
    """Return the size of the excursions in mm, their signed components, and their aliasing."""
    width, share = max(_DRIFT_SECONDS / step, 2.0), 1 / np.sqrt(len(traces))
    displacement = share * np.hstack([trace.in_voxels for trace in traces])
    weights = _weights_of_rest(displacement, width)
    drift = _local_lines(displacement, weights, width)
    brief, directions = displacement - drift, []
    for direction in np.linalg.svd(brief, full_matrices=False)[2][:_MOST_DIRECTIONS]:
        own = np.split(share * direction, len(traces))
        pulls = np.hstack([t.influence @ part for t, part in zip(traces, own, strict=True)])
        pulls -= _local_lines(pulls, weights, width)
        if is_clear(brief @ direction[:, None], pulls[..., None], step):
            directions.append(direction * np.sign(direction[np.argmax(np.abs(direction))]))
    if not directions:
        return {}
    components = brief @ np.transpose(directions)
    brief, geometry = components @ np.array(directions), traces[0].geometry
    to_mm = np.tile((geometry.mm_per_unit / geometry.voxels_per_unit)[geometry.free], len(traces))
    signals = {SIZE: np.linalg.norm(brief * to_mm, axis=1)}
    for number, direction in enumerate(directions):
        signals[f"motion_pc{number + 1}"] = components[:, number] * np.linalg.norm(
            direction * to_mm
        )
    for place, axis in enumerate(geometry.free[geometry.free < 3]):
        rest, shift = (
            own[:, place :: geometry.free.size].mean(1) / share for own in (drift, brief)
        )
        if np.sort(np.abs(shift))[-3:].min() > _LEAST_ALIASING:
            waves = np.exp(2j * np.pi * (rest + shift)) - np.exp(2j * np.pi * rest)
            name = "xyz"[axis]
            signals |= {f"motion_sin_{name}": waves.imag, f"motion_cos_{name}": waves.real}
    return signals
