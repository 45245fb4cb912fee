"""A signal taken from its own times to others, without aliasing."""

import numpy as np

from fusiglm.core.arrays import Floats

# The filter runs on means over this many parts of a step, and reaches this many steps each way.
_PARTS, _REACH = 16, 12
# A Kaiser window that passes 0.35 of the new rate, and is 60 dB down from half of it.
_CUTOFF, _BETA = 0.425, 5.65
# Up to this many samples for each new one, there is next to nothing that could alias.
_ABOUT_AS_FAST = 1.2


def _integral(times: Floats, values: Floats, at: Floats) -> Floats:
    """Integrate the straight lines between samples, from the first up to each of `at`."""
    intervals = np.diff(times)
    whole = np.append(0.0, np.cumsum(intervals * (values[1:] + values[:-1]) / 2))
    left = np.clip(np.searchsorted(times, at) - 1, 0, intervals.size - 1)
    beyond, slopes = at - times[left], np.diff(values)[left] / intervals[left]
    return whole[left] + beyond * (values[left] + slopes * beyond / 2)


def resample(times: Floats, values: Floats, wanted: Floats, step: float) -> Floats:
    """Return a signal at `wanted` times that are about `step` apart. Its ends are held."""
    if np.median(np.diff(times)) * _ABOUT_AS_FAST >= step:
        return np.interp(wanted, times, values)
    start = max(times[0], min(wanted.min(), times[-1]) - _REACH * step)
    stop = min(times[-1], max(wanted.max(), times[0]) + _REACH * step)
    edges = np.linspace(start, stop, max(round((stop - start) / step * _PARTS), 1) + 1)
    level = values.mean()
    means = np.diff(_integral(times, values - level, edges)) / np.diff(edges)
    lags = np.arange(-_REACH * _PARTS, _REACH * _PARTS + 1) / _PARTS
    taps = np.sinc(2 * _CUTOFF * lags) * np.kaiser(lags.size, _BETA)
    smooth = np.convolve(np.pad(means, _REACH * _PARTS, "symmetric"), taps / taps.sum(), "valid")
    return level + np.interp(wanted, (edges[1:] + edges[:-1]) / 2, smooth)
